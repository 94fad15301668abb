"""The controller beside the legacy one and the CBF filter at every α, from the same starts."""

from typing import Any

import torch
from torch import Tensor

from neuraldensity import flow, signals
from neuraldensity.control.cbf import cbf_law
from neuraldensity.control.model import Model
from neuraldensity.problem import defines
from neuraldensity.scales import measure_scales
from neuraldensity.seeding import seeded
from neuraldensity.settings import AuditSettings
from neuraldensity.signals import Feedback
from neuraldensity.system import System, least

ALPHAS_IN_DISCOUNTS = (1, 2.5, 5, 10, 15, 25, 50, 100)
LIFETIMES = 8
PLOT_SAMPLES = 400
CRASH = 0.5
"""A CBF run ends once it is this many clearance scales deep in danger. Each step there would be a failed search."""


def example_start(system: System) -> Tensor:
    if system.problem.example_start is not None:
        return system.lifted(torch.tensor(system.problem.example_start, dtype=torch.float32)[None], is_typical=True)[0]
    with seeded("example"):
        starts = system.supply.sample(15)
    return starts[least(system.clearance(starts)).argsort()[7]]


@torch.no_grad()
def compare(model: Model, policy: Feedback, settings: AuditSettings, seed: int) -> dict[str, Any]:
    """The first start is the example; means are over the others."""
    system = model.system
    count, duration = settings.comparison_runs, min(LIFETIMES, settings.lifetimes) / system.discount
    steps = round(duration / system.period)
    with seeded(seed, "comparison"):
        starts = torch.cat([example_start(system)[None], system.supply.sample(count)])
        signal = signals.priced(system, starts, model.disturbance, steps, system.period)

    def run(controller: Feedback | flow.Tuned, copies: int = 1, **options: Any) -> flow.Runs:
        rows = torch.arange(len(starts)).repeat(copies)
        shared, every = signals.of_runs(signal, rows), max(1, steps // PLOT_SAMPLES)
        return flow.simulate(system, controller, shared, starts[rows], duration, record_every=every, **options)

    result: dict[str, Any] = {
        "runs": count,
        "disturbance": "ordinary" if system.ordinary else "worst case",
        "example_start": starts[0, : system.own.size].tolist(),
        "trained": _entry(system, run(policy), slice(None)),
    }
    if system.has_legacy:
        result["legacy"] = _entry(system, run(system.legacy), slice(None))
    if system.has_legacy and system.has_constraints:
        alphas = [multiple * system.discount for multiple in ALPHAS_IN_DISCOUNTS]
        rates = torch.tensor(alphas).repeat_interleave(len(starts))
        crash = -CRASH * torch.tensor(measure_scales(system).clearance)
        runs, entries = run(flow.Tuned(cbf_law(model), rates), len(alphas), give_up_below=crash), []
        for index, alpha in enumerate(alphas):
            rows = slice(index * len(starts), (index + 1) * len(starts))
            entries.append(
                {
                    "alpha": alpha,
                    "infeasible_share": runs.flagged[rows].mean().item(),
                    **_entry(system, runs, rows),
                }
            )
        result["cbf"] = min(entries, key=lambda entry: (entry["unsafe_runs"], entry["cost"]))
        result["cbf_barrier"] = (
            "problem's own" if defines(model.trained.system.problem, "barrier") else "learned margin"
        )
        result["cbf_sweep"] = [
            {key: value for key, value in entry.items() if key not in ("costs", "example")} for entry in entries
        ]
    return result


def _entry(system: System, runs: flow.Runs, rows: slice) -> dict[str, Any]:
    shown = slice(len(runs.times) // 2)  # the second half hardly counts toward the cost
    cost, states = runs.cost[rows], runs.states[shown, rows][:, 0]
    return {
        "cost": cost[1:].mean().item(),
        "unsafe_runs": int(runs.unsafe[rows][1:].sum()),
        "example_cost": cost[0].item(),
        "costs": cost[1:].tolist(),
        "example": {
            "times": runs.times[shown].tolist(),
            "states": states[:, : system.own.size].tolist(),
            "controls": runs.controls[shown, rows][:, 0].tolist(),
            "clearance": least(system.clearance(states)).tolist(),
        },
    }
