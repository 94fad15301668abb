"""Teach the policy the backup's answer wherever its own would lose the stand-off.

Gradients through a rollout cannot do this alone. Where an obstacle can be passed on either side the two pulls cancel,
and the policy would drive straight on along the line between them.
"""

import torch
from torch import Tensor

from neuraldensity import flow
from neuraldensity.control.networks import NeuralModel, View
from neuraldensity.neural.collocation import CHUNK
from neuraldensity.neural.margin import input_distance
from neuraldensity.system import least


class Guard:
    @torch.no_grad()
    def __init__(self, model: NeuralModel, states: Tensor, look_ahead: float) -> None:
        self.model, self.look_ahead = model, look_ahead
        self.view = View(*map(torch.cat, zip(*map(model.view, states.split(CHUNK)), strict=True)))
        self.backup, self.adversary = model.backup(states), model.adversary(states)
        self.owed = self._spare_after(states, self.backup, self.adversary).clamp(max=0)
        self.price = model.multiplier_of(self.view) / model.shape.cost_scale

    def _spare_after(self, states: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        """The least over constraints, in stand-offs."""
        after = flow.step(self.model.system, states, control, disturbance, self.look_ahead, order=2)
        return least(self.model.spare(after) / self.model.standoff)

    def loss(self, rows: Tensor) -> Tensor:
        """Most of `rows` pass, so they are sifted without gradients first."""
        with torch.no_grad():
            view = View(*(part[rows] for part in self.view))
            regret = self.owed[rows] - self._spare_after(view.state, self.model.policy_of(view), self.adversary[rows])
            failed = regret > 0
        control = self.model.policy_of(View(*(part[failed] for part in view)))
        distance = input_distance(self.model.system.controls, control, self.backup[rows[failed]])
        return (self.price[rows[failed]] * regret[failed].asinh() * distance).sum() / len(rows)
