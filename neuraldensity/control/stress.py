"""Closed-loop runs from the supply under every kind of stress, shared by the stopping tests and the audit."""

import torch

from neuraldensity import signals
from neuraldensity.control.model import Model
from neuraldensity.flow import Runs, simulate
from neuraldensity.signals import Feedback
from neuraldensity.system import System, least

KEPT_STANDOFF = 0.25


def run_length(system: System) -> float:
    """Twelve discount times, after which the surviving density is under 1e-5 of the supply."""
    return 12 / system.discount


def stress_runs(
    model: Model, policy: Feedback, count: int, duration: float, *, period: float | None = None, samples: int = 1
) -> Runs:
    """About `count` runs, half of them from the tenth of the supply with the least margin."""
    system, device = model.system, model.standoff.device
    each = max(2, count // 3 if system.is_game else count)
    like = torch.empty(each, device=device)
    kinds = list(signals.stress_signals(system, like, model.disturbance, model.adversary, duration).values())
    total = each * len(kinds)
    offered = system.supply.sample(5 * total, device)
    tightest = offered[least(model.spare(offered)).argsort()[: total // 2]]
    starts = torch.cat([tightest, system.supply.sample(total - len(tightest), device)])[torch.randperm(total)]
    every = max(1, round(duration / (period or system.period) / samples))
    return simulate(system, policy, signals.side_by_side(kinds), starts, duration, period=period, record_every=every)


def close_calls(model: Model, runs: Runs) -> torch.Tensor:
    """The runs that used up most of the stand-off. If some do, a larger sample would hold unsafe ones."""
    room = torch.minimum(KEPT_STANDOFF * model.standoff, 0.5 * model.margins(runs.states[0])).clamp(min=0)
    return runs.unsafe | (runs.clearance < room).any(-1)
