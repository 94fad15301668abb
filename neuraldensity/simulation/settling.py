"""Whether a run may still be on its way to danger. The discount prices cost, and must not limit safety."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from neuraldensity.definition.system import System, least

LONGEST = 64
"""No run goes on for more than this many times its planned length."""
FORESIGHT = 1000
"""A run has not settled if it would reach danger, at its present pace, within this many."""
SAMPLES = 64
"""Of each stretch that is judged."""
WINDOWS = 4
NEW_GROUND = 0.01, 0.1
"""Of the domain's width, for a run that advances in every window and for one that does not. Under random inputs a run
that plainly recurs still sets small records."""
STEADY, FASTEST = 0.2, 4
"""Growth is steady if the ratio of one window's to the last changes by less than this share. Of the runs that nothing
else keeps going, so many with the fastest such growth are followed."""
ALIKE, FEW = 1e-4, 64
"""Runs that stay within this share of the domain's width have merged. So few are all followed."""


def distinct(system: System, late: Tensor, lowest: Tensor) -> Tensor:
    """The numbers of the runs worth following, from their (samples, runs, states). Thousands may creep along one
    attractor, and then the one with the least clearance stands for those that have merged with it."""
    order = least(lowest).argsort()
    if len(order) > FEW:
        places = system.to_cube(late[[0, len(late) // 2, -1]])[:, order].transpose(0, 1).flatten(1)
        cells, groups = (places / ALIKE).round().unique(dim=0, return_inverse=True)
        ranks = torch.arange(len(order), device=order.device)
        order = order[ranks[: len(cells)].scatter_reduce(0, groups, ranks, "amin", include_self=False)]
    return order.sort().values


def unsettled(system: System, earlier: Tensor, late: Tensor, windows_ahead: float, roams: bool = False) -> Tensor:
    """From the (samples, runs, states) of the first and second half of some runs: those that are still reaching new
    ground, or losing clearance fast enough to have none left after `windows_ahead` more quarters of `late`. A run
    that `roams` is sent to new ground on purpose, so only its clearance counts."""
    if len(late) < WINDOWS:
        return torch.zeros_like(late[0, :, 0], dtype=torch.bool)
    windows = late.tensor_split(WINDOWS)
    lowest = _lowest(system, windows)
    first, second, third = falls = -lowest.diff(dim=0)
    # Where the falls die away, only the pace that they tend to lasts (Aitken's extrapolation).
    lasting = torch.where(third < first / 2, (first * third - second**2) / (first - 2 * second + third), third)
    ahead = lasting.nan_to_num(0).clamp(min=0).minimum(third) * windows_ahead + 2 * WINDOWS * third
    closing = ((falls > 0).all(0) & (ahead > lowest[-1])).any(-1)
    if roams:
        return closing

    cubes = [system.to_cube(part).clamp(0, 1) for part in (earlier, *windows)]
    reach = torch.stack([torch.cat([part.amax(0), -part.amin(0)], -1) for part in cubes])
    growth, is_steady = reach[-1] - reach[:-1].amax(0), (reach[1:].diff(dim=0) >= 0).all(0)
    moving = closing | (growth > torch.where(is_steady, *NEW_GROUND)).any(-1)
    crossing = _windows_to_cross(system, late).masked_fill(moving, math.inf)
    soonest, fastest = crossing.topk(min(FASTEST, len(crossing)), largest=False)
    return moving.index_fill(0, fastest[soonest < windows_ahead], True)


def _windows_to_cross(system: System, late: Tensor) -> Tensor:
    """Until each run has crossed the domain, if an axis goes on growing steadily. Wear or an unstable mode can be
    too small for any clearance to show it."""
    windows = system.domain.project(late[len(late) % WINDOWS :]).double().unflatten(0, (WINDOWS, -1))
    first, second, third = growths = torch.cat([windows.amax(1), -windows.amin(1)], -1).diff(dim=0)
    ratio, left = third / second, system.width.like(third).repeat(2) / third
    is_steady = (growths > 0).all(0) & (ratio > 0.99) & ((ratio * first / second).log().abs() < STEADY)
    needed = torch.where(ratio > 1 + 1e-9, (left * (ratio - 1)).log1p() / ratio.log(), left)
    return torch.where(is_steady, needed, math.inf).amin(-1)


def danger_due(system: System, times: Tensor, late: Tensor) -> float:
    """When the first of these runs has no clearance left, if those that lose it steadily keep their last pace."""
    if len(late) < WINDOWS or not late.shape[1]:
        return math.inf
    lowest = _lowest(system, late.tensor_split(WINDOWS))
    *_, before, last = (window[-1] for window in times.tensor_split(WINDOWS))
    falls = -lowest.diff(dim=0)
    return torch.where((falls > 0).all(0), last + (last - before) * lowest[-1] / falls[-1], math.inf).min().item()


def _lowest(system: System, windows: Sequence[Tensor]) -> Tensor:
    """The least clearances in each: (windows, runs, constraints)."""
    return torch.stack([system.clearance(part.flatten(0, 1)).unflatten(0, part.shape[:2]).amin(0) for part in windows])
