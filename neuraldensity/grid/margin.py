"""The margin on the grid, by semi-Lagrangian dynamic programming over the game."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from neuraldensity.definition.sets import Box, InputSet
from neuraldensity.definition.system import System, least
from neuraldensity.grid import kernels
from neuraldensity.grid.mesh import CHUNK, Mesh
from neuraldensity.models.tables import node_volumes
from neuraldensity.simulation import flow
from neuraldensity.simulation.integrator import is_sound

MOST_HORIZONS = 32
POSTPONED_SHARE = 0.01


@dataclass(frozen=True)
class Margin:
    deficit: np.ndarray
    """Least clearance less margin. Interpolating this, and not the margin, keeps the clearance exact."""
    backup: Tensor
    adversary: Tensor
    horizons: int = 1
    """How many of the first horizon were needed."""


def candidates(inputs: InputSet) -> Tensor:
    """The extremes, for inputs that enter linearly, and points between them, for singular arcs and other inputs."""
    if inputs.is_point:
        return inputs.center.exact[None].float()
    if isinstance(inputs, Box) and inputs.size == 2:
        return inputs.from_unit(torch.cartesian_prod(*[torch.tensor([-1.0, 1.0, 0.0])] * 2))
    return torch.cat([inputs.corners(), inputs.center.exact[None]]).float()


def solve_margin(
    system: System, mesh: Mesh, horizon: float, steps: int, substeps: int = 2, change: float | None = None
) -> Margin:
    """Few long steps, because each interpolation smears the margin. Clearance is also checked within each.

    With `change`, the horizon is doubled until hardly any of the safe set would end that far in danger after twice as
    long.
    """
    controls, disturbances = candidates(system.controls), candidates(system.disturbances)
    moves = _moves(system, mesh, controls, disturbances, horizon / steps, substeps)
    clearance = least(system.clearance(mesh.nodes)).numpy()

    def swept(deficit: np.ndarray, more: int, horizons: int) -> Margin:
        backup, adversary = np.zeros((2, mesh.size), np.int32)
        for _ in range(more * steps):
            deficit = kernels.game_sweep(
                deficit, clearance, moves, mesh.strides, len(controls), len(disturbances), backup, adversary
            )
        return Margin(deficit, controls[backup], disturbances[adversary], horizons)

    margin, volumes = swept(np.zeros(mesh.size, np.float32), 1, 1), node_volumes(mesh.axes).numpy()
    while change is not None and margin.horizons < MOST_HORIZONS:
        longer, is_safe = swept(margin.deficit, margin.horizons, 2 * margin.horizons), margin.deficit < clearance
        is_postponed = is_safe & (longer.deficit > clearance + change)
        if volumes @ is_postponed <= POSTPONED_SHARE * (volumes @ is_safe):
            break
        margin = longer
    return margin


def _moves(
    system: System, mesh: Mesh, controls: Tensor, disturbances: Tensor, step: float, substeps: int
) -> tuple[np.ndarray, ...]:
    """Where every pair of inputs takes every node: cell, fractions, clearance at the end, least clearance on the
    way. A step that blows up is taken back, and counts as danger."""
    lost = -least(system.clearance(mesh.nodes)).abs().max()
    pairs = len(controls) * len(disturbances)
    rows = mesh.size * pairs
    cells, fractions = np.empty(rows, np.int32), np.empty((rows, system.size), np.float32)
    end_clearance, path_clearance = np.empty((2, rows), np.float32)
    size = max(1, 2 * CHUNK // pairs)
    control = controls.repeat_interleave(len(disturbances), 0).repeat(size, 1)
    disturbance = disturbances.repeat(len(controls) * size, 1)
    for chunk in mesh.chunks(size):
        state = mesh.nodes[chunk].repeat_interleave(pairs, 0)
        seen = [least(system.clearance(state))]
        for _ in range(substeps):
            after = flow.step(system, state, control[: len(state)], disturbance[: len(state)], step / substeps)
            state = torch.where(stands := is_sound(system, state, after), after, state)
            seen.append(torch.where(stands[:, 0], least(system.clearance(state)), lost))
        span = slice(chunk.start * pairs, chunk.stop * pairs)
        cells[span], fractions[span] = mesh.locate(state)
        end_clearance[span], path_clearance[span] = seen[-1].numpy(), torch.stack(seen).amin(0).numpy()
    return cells, fractions, end_clearance, path_clearance
