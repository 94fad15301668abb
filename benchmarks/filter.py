"""The live filter of some runs: under hostile commands, and its safe set beside the grid solver's.

python benchmarks/filter.py [--runs 2000] RUN[=PROBLEM_FILE] ...
"""

import argparse
from pathlib import Path

from stages import model_of

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.control.filter import Filter
from neuraldensity.definition.system import least
from neuraldensity.evidence.hostile import safe_states
from neuraldensity.evidence.safe_set import attack_filter
from neuraldensity.grid.solver import GridSolver

STATES = 20_000


def row(argument: str, runs: int) -> list[str]:
    model, run = model_of(argument), argument.partition("=")[0]
    with seeded("benchmark"):
        states = model.system.domain.sample(STATES)
    ours, ratio = len(safe_states(Filter(model), states)[0]), "no grid"
    if model.system.size <= 4:
        grid = GridSolver(model.system, nd.GridSettings(), seed=0)
        grid.find_margin()
        ratio = f"{ours / int((least(grid.model.margins(states)) >= 0).sum()):.2f}"
    unsafe = f"{attack_filter(model, nd.AuditSettings(), 0, runs)['unsafe_runs']} of {runs}" if runs else "not tried"
    return [f"`{Path(run).name}`", f"{model.filtering.horizon:.3g}", f"{ours / STATES:.1%}", ratio, unsafe]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", nargs="+", metavar="RUN[=PROBLEM_FILE]")
    parser.add_argument("--runs", type=int, default=2000)
    options = parser.parse_args()
    print("| run | horizon | share of the domain | / the grid's | unsafe |\n" + "|---" * 5 + "|")
    for folder in options.folders:
        print("| " + " | ".join(row(folder, options.runs)) + " |", flush=True)
