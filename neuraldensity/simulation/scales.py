"""Lengths, times and costs measured from the problem, so that no default depends on its units."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.definition.sets import Ball
from neuraldensity.definition.system import System
from neuraldensity.simulation.period import Sampled

SAMPLES = 2048
FARTHER = 1.5
NEGLIGIBLE_COST = 1e-6
"""Of a random control's."""


@dataclass(frozen=True)
class Scales:
    clearance: list[float]
    """The mean clearance of the supply, for each constraint. It is less for one that is merely far from the supply."""
    cost: float
    """The mean running cost of a random control."""
    horizon: float
    """How long full control takes to sweep the slowest axis that it acts on: about the longest escape."""
    stable_step: float
    """The longest step that still resolves the fastest mode under the legacy controller."""
    lively_step: float
    """The same for the modes that swing or grow. Those that only decay, as a lag does, forgive a held input."""


@torch.inference_mode(False)
def measure_scales(system: System) -> Scales:
    if isinstance(system, Sampled):
        return replace(measure_scales(system.smooth), stable_step=system.period)
    with seeded("scales"):
        starts = system.supply.sample(SAMPLES)
        cost = float(system.cost(starts, system.controls.sample(SAMPLES)).abs().mean())
        modes = _modes(system, starts[:256])
        steps = [
            max(system.period, 0.5 / max(float(rates.amax(-1).quantile(0.9)), system.discount))
            for rates in (modes.abs(), torch.maximum(modes.real, modes.imag))
        ]
        return Scales(
            clearance=_clearance_scales(system, starts),
            cost=cost or 1.0,
            horizon=_sweep_time(system),
            stable_step=steps[0],
            lively_step=steps[1],
        )


def duality_gap(primal: float, dual: float, random_cost: float) -> float:
    """Relative to the larger. Where danger comes too late to be priced both are 0 but for rounding, and it is relative
    to a millionth of what a random control would cost."""
    return abs(primal - dual) / max(abs(primal), abs(dual), NEGLIGIBLE_COST * random_cost)


def input_units(system: System) -> Tensor:
    """For each input, a change that costs as much as any other's; the largest is 1. Where the cost does not say,
    they are in proportion to the inputs' ranges."""
    inputs, radius = system.controls, system.controls.radius.exact
    if isinstance(inputs, Ball) or not system.has_cost:
        return torch.ones_like(radius)
    with seeded("input units"), torch.no_grad():
        states = system.supply.sample(256)
        middle = inputs.center.like(states).expand(len(states), -1)
        ends = [[system.cost(states, middle + side * axis) for side in (-1, 1)] for axis in radius.float().diag()]
        plain = system.cost(states, middle)
    bends = torch.stack([(low + high - 2 * plain).double().mean() for low, high in ends])
    is_curved = ((bends > 1e-5 * plain.abs().mean()) | (radius == 0)).all()
    units = torch.where(radius > 0, radius / bends.sqrt() if is_curved else radius, radius.max() * 1e-9)
    return units / units.max()


@torch.enable_grad()
def _clearance_scales(system: System, starts: Tensor) -> list[float]:
    """A far obstacle must be passed as precisely as a near one. So, measured in widths of the domain, no scale is much
    longer than the shortest, unless that would quarter it."""
    states = starts.clone().requires_grad_()
    clearance = system.clearance(states) + 0 * states[:, :1]
    means = clearance.detach().abs().mean(0)
    means = torch.where(means > 0, means, 1)
    if len(means) < 2:
        return means.tolist()
    slopes = [torch.autograd.grad(column.sum(), states, retain_graph=True)[0] for column in clearance.T]
    distances = means / (torch.stack(slopes).nan_to_num(0, 0, 0) * system.width.like(states)).norm(dim=-1).mean(-1)
    return (means * (FARTHER * distances.min() / distances).nan_to_num(1).clamp(0.25, 1)).tolist()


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
def _modes(system: System, starts: Tensor) -> Tensor:
    states = starts.clone().requires_grad_()
    calm = system.disturbances.center.like(states).expand(len(states), -1)
    rates = system.dynamics(states, system.legacy(states), calm) + 0 * states
    rows = [torch.autograd.grad(rates[:, axis].sum(), states, retain_graph=True)[0] for axis in range(system.size)]
    width = system.width.exact
    jacobian = torch.stack(rows, 1).double().nan_to_num(0, 0, 0) * width / width[:, None]
    return torch.linalg.eigvals(jacobian)
