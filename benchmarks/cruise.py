"""A cruise-control run against the optimum, the CBF and the exact margin: python benchmarks/cruise.py RUN [RUN ...]"""

import sys
from pathlib import Path

import torch
from table import against_optimum

import neuraldensity as nd
from neuraldensity.base.files import read_json
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System


def describe(run: Path) -> str:
    controller, report = nd.load_controller(run), read_json(run / "report.json")
    with seeded("benchmark"):
        states = System(controller.problem).domain.sample(400_000)
    exact = controller.problem.exact_margin(states)
    near = exact.abs() <= 3
    error = torch.sqrt((controller.margin(states[near]) - exact[near]).square().mean())
    last, comparison = report["history"][-1], report["comparison"]
    best = comparison["cbf"]
    rival = nd.CbfFilter(controller, best["alpha"], best["look_ahead"])
    ours, theirs, starts = against_optimum(controller, [rival], count=200, steps=400)
    return (
        f"{run.name}: {report['status']}, {ours:.3f} × the optimum against the CBF's {theirs:.3f} on {starts} starts, "
        "from (13, 13, 25) "
        f"{comparison['trained']['example_cost']:.2f} against the CBF's "
        f"{min(entry['example_cost'] for entry in comparison['cbf_sweep']):.2f}, margin error {error:.4f} m rms, "
        f"mass error {abs(last['mass_ratio'] - 1):.2g}, duality gap {last['duality_gap']:.2g}"
    )


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        print(describe(Path(folder)))
