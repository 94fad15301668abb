"""How many nodes there are, whether they fit in memory, and where they go."""

import math
import os
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import GridSettings
from neuraldensity.definition.system import System, least
from neuraldensity.grid.margin import candidates
from neuraldensity.simulation import flow, signals
from neuraldensity.simulation.scales import Scales

DEFAULT_BUDGET = {1: 2001, 2: 90_000, 3: 500_000, 4: 500_000}
BINS = 1000


def node_counts(system: System, settings: GridSettings) -> list[int]:
    if system.size not in DEFAULT_BUDGET:
        raise InputError(
            f"The grid solver takes up to four states and this problem has {system.size}: "
            "even 30 nodes an axis would be "
            f"{30.0**system.size:.1e} nodes. Use solver=neural."
        )
    budget = settings.node_budget or DEFAULT_BUDGET[system.size]
    counts = list(settings.nodes or [max(3, round(budget ** (1 / system.size)))] * system.size)
    if len(counts) != system.size:
        raise InputError(f"nodes={counts} has {len(counts)} entries for {system.size} states. Give one for each state.")
    moves = len(candidates(system.controls)) * len(candidates(system.disturbances)) if system.has_constraints else 0
    nodes = math.prod(counts)
    needed, available = nodes * (max(moves * 4 * (system.size + 3), 40 * 2**system.size) + 300), _memory()
    if needed > 0.8 * available or nodes >= 2**31:
        raise InputError(
            f"A grid of {nodes:,} nodes needs about {needed / 1e9:,.1f} GB, and this machine "
            f"has {available / 1e9:.1f} GB. "
            "Lower nodes or node_budget, or use solver=neural."
        )
    return counts


def _memory() -> int:
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no container limit
        return physical


def uniform_axes(system: System, counts: list[int]) -> list[Tensor]:
    return [
        torch.linspace(axis.low, axis.high, count, dtype=torch.float64)
        for axis, count in zip(system.states, counts, strict=True)
    ]


def graded_axes(system: System, scales: Scales, counts: list[int]) -> list[Tensor]:
    """Crowd the nodes where the legacy controller spends its time, and where it meets danger."""
    states, weight = _pilot(system, scales)
    axes = []
    for axis, count, coordinate in zip(system.states, counts, states.T, strict=True):
        visits, edges = np.histogram(coordinate, BINS, (axis.low, axis.high), weights=weight)
        visits = visits / visits.mean()
        crowding = 0.25 + sum(gaussian_filter1d(visits, BINS * blur) ** 0.7 / 2 for blur in (0.008, 0.04))
        share = np.concatenate([[0], np.cumsum(crowding)]) / np.sum(crowding)
        nodes = np.interp(np.linspace(0, 1, count), share, edges)
        nodes[[0, -1]] = axis.low, axis.high
        axes.append(torch.from_numpy(nodes))
    return axes


def _pilot(system: System, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """Discounted visits under held extreme disturbances. A run stays where it first meets danger."""
    step = max(system.period, min(scales.horizon / 100, scales.stable_step / 2))
    with seeded("grid pilot"):
        starts = system.supply.sample(2000)
        signal = signals.recorded(system.disturbances.sample_extremes(len(starts))[None], step)
        runs = flow.simulate(system, system.legacy, signal, starts, 4 / system.discount, period=step, record_every=1)
    safe = (least(system.clearance(runs.states.flatten(0, 1))) >= 0).view(runs.states.shape[:2]).cumprod(0)
    time = torch.minimum(torch.arange(len(safe))[:, None], (safe.sum(0) - 1).clamp(min=0))
    states = system.into_domain(runs.states[time, torch.arange(len(starts))].flatten(0, 1))
    # Runs that fail are the ones that the controller must work on.
    weight = (-system.discount * runs.times)[:, None].exp() * (4 - 3 * safe[-1])
    return states.double().numpy(), weight.flatten().double().numpy()
