"""Redraw the README's figure from a cruise-control run: python benchmarks/figure.py RUN"""

import sys
from pathlib import Path

from neuraldensity import load_controller
from neuraldensity.definition.system import System
from neuraldensity.report import plots
from neuraldensity.store.runs import read_report

if __name__ == "__main__":
    run = Path(sys.argv[1])
    figure = plots.comparison_figure(System(load_controller(run).problem), read_report(run).comparison)
    (Path(__file__).parents[1] / "docs" / "comparison.png").write_bytes(plots.png(figure))
