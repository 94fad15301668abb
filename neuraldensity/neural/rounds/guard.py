"""Teach the policy the backup's answer wherever its own would lose the stand-off.

Gradients through a rollout cannot do this alone. Where an obstacle can be passed on either side the two pulls cancel,
and the policy would drive straight on along the line between them.
"""

import torch
from torch import Tensor

from neuraldensity.models.networks import NeuralModel, View
from neuraldensity.neural.collocation import CHUNK
from neuraldensity.neural.safety.game import input_distances
from neuraldensity.simulation import flow


class Guard:
    @torch.no_grad()
    def __init__(self, model: NeuralModel, states: Tensor, look_ahead: float, room: float = 0.0) -> None:
        """`room`, in clearance scales, is kept on top of the stand-off."""
        self.model, self.look_ahead = model, look_ahead
        self.room = room * model.clearance_scale.like(states)
        self.view = View(*map(torch.cat, zip(*map(model.view, states.split(CHUNK)), strict=True)))
        self.backup, self.adversary = model.backup(states), model.adversary(states)
        self.owed = self._spare_after(states, self.backup, self.adversary).clamp(max=0)
        self.price = model.multiplier_of(self.view) / model.shape.cost_scale
        self._sift, self._distance = (
            model.system.fused(self._spare_under_policy),
            model.system.fused(self._distance_from_backup),
        )

    def _spare_after(self, states: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        """For each control the least in its reach, in stand-offs."""
        after = flow.step(self.model.system, states, control, disturbance, self.look_ahead, order=2)
        return self.model.least_in_reach((self.model.spare(after) - self.room) / self.model.standoff)

    def loss(self, rows: Tensor) -> Tensor:
        """Most of `rows` pass, so they are sifted without gradients first."""
        with torch.no_grad():
            (spare,) = self._sift(*(part.index_select(0, rows) for part in (*self.view, self.adversary)))
        regret = (self.owed[rows] - spare).nan_to_num(0).relu()
        failed = rows[has_failed := regret.any(-1)]
        (distance,) = self._distance(*(part.index_select(0, failed) for part in (*self.view, self.backup)))
        return (self.price[failed, None] * regret[has_failed].asinh() * distance).mean(-1).sum() / len(rows)

    def _spare_under_policy(self, *rows: Tensor) -> list[Tensor]:
        view = View(*rows[:-1])
        return [self._spare_after(view.state, self.model.policy_of(view), rows[-1])]

    def _distance_from_backup(self, *rows: Tensor) -> list[Tensor]:
        return [input_distances(self.model.system.controls, self.model.policy_of(View(*rows[:-1])), rows[-1])]
