"""One time step of the HJB equation at every node: its transitions, its penalty, and the best inputs for it."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from neuraldensity.definition.system import System, least
from neuraldensity.grid.margin import Margin, candidates
from neuraldensity.grid.mesh import CHUNK, Mesh
from neuraldensity.simulation import flow
from neuraldensity.simulation.integrator import unless_blown_up

SEARCH_RADII = [3.0**-power for power in range(1, 6)]
FARTHEST_OVERSHOOT = 2.0


class Scheme:
    """V(x) = w·(C + σ·violation) + γ·V(next x), with V interpolated.

    The violation is the margin lost below the stand-off that some other control would have kept. Interpolation
    carries mass across the edge of the safe set whatever the policy does, and charging for that would only make
    the controller timid.
    """

    def __init__(self, system: System, mesh: Mesh, margin: Margin, step: float, standoff: float) -> None:
        self.system, self.mesh, self.margin, self.step, self.standoff = system, mesh, margin, step, standoff
        self.length, self.decay = flow.discounted_length(system.discount, step), math.exp(-system.discount * step)
        self.attainable = torch.full((mesh.size,), -torch.inf, dtype=torch.float64)
        self.safest = margin.backup.clone()
        if system.has_constraints:
            for rows in mesh.chunks():
                for control in [margin.backup[rows], *candidates(system.controls)]:
                    control = control.expand_as(self.safest[rows])
                    after = self._margin_after(rows, control)
                    self.safest[rows] = torch.where(
                        (after > self.attainable[rows])[:, None], control, self.safest[rows]
                    )
                    self.attainable[rows] = torch.maximum(self.attainable[rows], after)

    def over_nodes(self, function: Callable[[slice], Tensor]) -> Tensor:
        return torch.cat([function(rows) for rows in self.mesh.chunks()])

    def advance(self, rows: slice | Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        states = self.mesh.nodes[rows]
        return unless_blown_up(self.system, states, flow.step(self.system, states, control, disturbance, self.step))

    def margin_at(self, states: Tensor) -> Tensor:
        return least(self.system.clearance(states)) - self.mesh.interpolate(self.margin.deficit, states)

    def _margin_after(self, rows: slice | Tensor, control: Tensor) -> Tensor:
        return self.margin_at(self.advance(rows, control, self.margin.adversary[rows]))

    def violation(self, rows: slice | Tensor, control: Tensor) -> Tensor:
        """In stand-offs."""
        if not self.system.has_constraints:
            return torch.zeros(len(control), dtype=torch.float64)
        return (
            self.attainable[rows].clamp(max=self.standoff) - self._margin_after(rows, control)
        ).relu() / self.standoff

    def transitions(self, control: Tensor, disturbance: Tensor, blameless: Tensor | None = None) -> sparse.csr_array:
        """Mass at `blameless` nodes beyond the edge got there by interpolation alone, and is put back on the edge."""
        after = self.over_nodes(lambda rows: self.advance(rows, control[rows], disturbance[rows]))
        if blameless is not None:
            for rows in (blameless & self.system.has_constraints & (self.attainable < 0)).nonzero()[:, 0].split(CHUNK):
                after[rows] = self._onto_edge(after[rows])
        return self.mesh.weights(after)

    def _onto_edge(self, states: Tensor) -> Tensor:
        """Newton steps along the margin's gradient."""
        system = self.system
        nudges = torch.diag(0.005 * system.width.like(states))
        for _ in range(2 if len(states) else 0):
            slope = (
                torch.stack([self.margin_at(states + nudge) - self.margin_at(states - nudge) for nudge in nudges], -1)
                / 2
            )
            move = slope * (-self.margin_at(states).clamp(max=0) / slope.square().sum(-1).clamp(min=1e-30))[:, None]
            states = system.confine(states + move.clamp(-20, 20).float() @ nudges)
        return states

    def best_control(self, value: np.ndarray, multiplier: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        """argmin over the control set: the best of a few candidates, then a pattern search around it."""
        inputs = self.system.controls
        directions = (candidates(inputs)[:-1] - inputs.center.exact).float()

        def improve(rows: slice) -> Tensor:
            states = self.mesh.nodes[rows]
            best, best_score = control[rows].clone(), torch.full((len(states),), torch.inf, dtype=torch.float64)

            def offer(trial: Tensor) -> None:
                after = self.mesh.interpolate(value, self.advance(rows, trial, disturbance[rows]))
                score = self.length * self.system.cost(states, trial) + self.decay * after
                hopeful = (score < best_score).nonzero()[:, 0]  # the penalty can only add, so it is needed for few
                nodes = hopeful + rows.start
                if len(hopeful):
                    score[hopeful] += self.length * multiplier[nodes] * self.violation(nodes, trial[hopeful])
                better = score < best_score
                torch.where(better[:, None], trial, best, out=best)
                torch.where(better, score, best_score, out=best_score)

            for trial in (control[rows], self.system.legacy(states), self.safest[rows]):
                offer(trial)
            for radius in SEARCH_RADII:
                center = best.clone()
                for direction in directions:
                    offer(inputs.project(center + radius * direction))
            return best

        return self.over_nodes(improve)

    def worst_disturbance(self, danger: np.ndarray, control: Tensor, disturbance: Tensor, inertia: float) -> Tensor:
        """argmax of the danger value after one step. The present choice stays unless another gains `inertia` on it."""

        def improve(rows: slice) -> Tensor:
            present = disturbance[rows]
            trials = torch.stack(
                [present, *(trial.expand_as(present) for trial in candidates(self.system.disturbances))]
            )
            scores = torch.stack(
                [self.mesh.interpolate(danger, self.advance(rows, control[rows], trial)) for trial in trials]
            )
            scores[0] += inertia * (1 - self.decay)
            return trials[scores.argmax(0), torch.arange(len(present))]

        return self.over_nodes(improve)

    def overshoot(self, control: Tensor) -> Tensor:
        """The control beyond its limits that would regain the stand-off, at nodes where no real control can.

        Interpolated and then clipped, it reaches the limit at the edge of the safe set instead of a cell beyond it.
        """
        inputs = self.system.controls
        center, radius = inputs.center.like(control), inputs.radius.like(control)

        def beyond(rows: slice) -> Tensor:
            shortfall = (self.standoff - self.attainable[rows]).relu()
            retreat = 0.25 * (control[rows] - center)
            gain = self._margin_after(rows, control[rows]) - self._margin_after(rows, control[rows] - retreat)
            extra = (shortfall / gain.clamp(min=1e-6 * self.standoff)).float()[:, None] * retreat * (gain > 0)[:, None]
            length = (extra / radius.clamp(min=1e-30)).norm(dim=-1, keepdim=True)
            return extra / (length / FARTHEST_OVERSHOOT).clamp(min=1)

        return self.over_nodes(beyond) if self.system.has_constraints else torch.zeros_like(control)
