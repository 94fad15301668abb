"""The grid solver's model: tables on a rectilinear grid, interpolated multilinearly."""

import functools
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from neuraldensity.compiled.special import Table, is_tracing, traced_lookup
from neuraldensity.definition.system import System, least
from neuraldensity.models.model import Filtering, Model


def _box_edges(axis: Tensor) -> Tensor:
    return torch.cat([axis[:1], (axis[1:] + axis[:-1]) / 2, axis[-1:]])


def node_volumes(axes: list[Tensor]) -> Tensor:
    """The volume that each node stands for."""
    return functools.reduce(torch.kron, (_box_edges(axis).diff() for axis in axes))


class GridModel(Model):
    """`tables` hold one row for each node, in C order. A periodic axis has a node at both of its ends.

    `policy` holds the offset from the legacy control, before clipping.
    `deficit` is the least clearance less the margin.
    """

    solver = "grid"

    def __init__(self, system: System, axes: list[Tensor], tables: dict[str, Tensor], standoff: Tensor) -> None:
        self.system, self.axes, self.tables, self.standoff = system, axes, tables, standoff

    def lookup(self, name: str, state: Tensor) -> Tensor:
        state, table = self.system.into_domain(state), Table(self.axes, self.tables[name])
        if is_tracing() and not state.requires_grad:
            return traced_lookup(table, state)
        row, offsets, fractions = torch.zeros_like(state[:, 0], dtype=torch.long), table.offsets, []
        for axis, coordinate in zip(self.axes, state.T.contiguous(), strict=True):
            axis = axis.to(state)
            cell = torch.searchsorted(axis[1:-1], coordinate.detach(), right=True)
            fractions.append((coordinate - axis[cell]) / axis.diff()[cell])
            row = row * len(axis) + cell
        corners = self.tables[name].index_select(0, (torch.tensor(offsets)[:, None] + row).flatten())
        values = corners.unflatten(0, (len(offsets), len(state))).to(state)
        for fraction in fractions:
            low, high = values.chunk(2)
            values = torch.lerp(low, high, fraction[:, None])
        return values[0]

    def solved_control(self, state: Tensor) -> Tensor:
        return self.system.controls.project(self.system.legacy(state) + self.lookup("policy", state))

    def value(self, state: Tensor) -> Tensor:
        return self.lookup("value", state)[:, 0]

    def density(self, state: Tensor) -> Tensor:
        return self.lookup("density", state)[:, 0].masked_fill(self.system.outside(state), 0)

    def sample_density(self, count: int) -> Tensor:
        """Nodes by their mass, each moved to a random point of the box that it stands for."""
        mass = self.tables["density"][:, 0].double() * node_volumes(self.axes)
        rows = torch.searchsorted(mass.cumsum(0), torch.rand(count).double() * mass.sum()).clamp(max=len(mass) - 1)
        indices = torch.unravel_index(rows, [len(axis) for axis in self.axes])
        edges = map(_box_edges, self.axes)
        return torch.stack(
            [
                torch.lerp(ends[at], ends[at + 1], torch.rand(count).double())
                for ends, at in zip(edges, indices, strict=True)
            ],
            -1,
        ).float()

    def multiplier(self, state: Tensor) -> Tensor:
        return self.lookup("multiplier", state)[:, 0]

    def disturbance(self, state: Tensor) -> Tensor:
        return self.system.disturbances.project(self.lookup("disturbance", state))

    def margins(self, state: Tensor) -> Tensor:
        """The grid solves one game for all constraints together, so every column is the same."""
        clearance = self.system.clearance(state)
        return (least(clearance)[:, None] - self.lookup("deficit", state)).expand_as(clearance)

    def spare(self, state: Tensor) -> Tensor:
        return self.margins(state) - self.standoff

    def backup(self, state: Tensor) -> Tensor:
        return self.system.controls.project(self.lookup("backup", state))

    def adversary(self, state: Tensor) -> Tensor:
        return self.system.disturbances.project(self.lookup("adversary", state))

    def contents(self) -> dict[str, Any]:
        filtering = asdict(self.filtering) if self.filtering.is_measured else None
        return {"axes": self.axes, "tables": self.tables, "standoff": self.standoff, "filtering": filtering}

    @classmethod
    def restore(cls, system: System, contents: dict[str, Any]) -> "GridModel":
        model = cls(system, contents["axes"], contents["tables"], contents["standoff"])
        if contents["filtering"]:
            model.filtering = Filtering(**contents["filtering"])
        return model
