"""Redraw the README's figure from a cruise-control run: python benchmarks/figure.py RUN"""

import sys
from pathlib import Path

from neuraldensity import load_controller
from neuraldensity.base.files import read_json
from neuraldensity.definition.system import System
from neuraldensity.report import plots
from neuraldensity.store.report import Report

if __name__ == "__main__":
    run = Path(sys.argv[1])
    comparison = Report.from_json(read_json(run / "report.json")).comparison
    figure = plots.comparison_figure(System(load_controller(run).problem), comparison)
    (Path(__file__).parents[1] / "docs" / "comparison.png").write_bytes(plots.png(figure))
