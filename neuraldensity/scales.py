"""Lengths, times and costs measured from the problem, so that no default depends on its units."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.seeding import seeded
from neuraldensity.system import System

SAMPLES = 2048


@dataclass(frozen=True)
class Scales:
    clearance: list[float]
    """The mean clearance of the supply, for each constraint."""
    cost: float
    """The mean running cost of a random control."""
    horizon: float
    """How long full control takes to sweep the slowest axis that it acts on: about the longest escape."""
    stable_step: float
    """The longest step that still resolves the fastest mode under the legacy controller."""


def measure_scales(system: System) -> Scales:
    with seeded("scales"):
        starts = system.supply.sample(SAMPLES)
        cost = float(system.cost(starts, system.controls.sample(SAMPLES)).abs().mean())
        return Scales(
            clearance=[value or 1.0 for value in system.clearance(starts).abs().mean(0).tolist()],
            cost=cost or 1.0,
            horizon=_sweep_time(system),
            stable_step=max(system.period, 0.5 / max(_fastest_mode(system, starts[:256]), system.discount)),
        )


def _sweep_time(system: System) -> float:
    states = system.domain.sample(SAMPLES)
    calm = system.disturbances.center.like(states).expand(SAMPLES, -1)
    controls = torch.cat([system.controls.corners(), system.controls.center.exact[None]]).float()
    rates = torch.stack([system.dynamics(states, control.expand(SAMPLES, -1), calm) for control in controls])
    authority = ((rates.amax(0) - rates.amin(0)) / 2).quantile(0.75, dim=0)
    times = system.width.like(states) / authority
    # An axis that the control barely touches is moved through the others, and says nothing about the escape.
    acted_on = times[times <= 10 * times.min()]
    return min(max(float(acted_on.max()), 10 * system.period), 10 / system.discount)


@torch.enable_grad()
def _fastest_mode(system: System, starts: Tensor) -> float:
    states = starts.clone().requires_grad_()
    calm = system.disturbances.center.like(states).expand(len(states), -1)
    rates = system.dynamics(states, system.legacy(states), calm) + 0 * states
    rows = [torch.autograd.grad(rates[:, axis].sum(), states, retain_graph=True)[0] for axis in range(system.size)]
    width = system.width.exact
    jacobian = torch.stack(rows, 1).double().nan_to_num(0, 0, 0) * width / width[:, None]
    return float(torch.linalg.eigvals(jacobian).abs().amax(-1).quantile(0.9))
