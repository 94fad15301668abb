"""The adversary's step: the danger value Vᵈ, and the disturbance that raises it most against the current policy."""

import torch
from torch import Tensor

from neuraldensity.control.networks import View
from neuraldensity.neural import hjb
from neuraldensity.neural.control import round_pool
from neuraldensity.neural.margin import input_distance, soft_least
from neuraldensity.neural.stage import Stage
from neuraldensity.neural.workspace import Workspace

ANCHOR = 0.3
"""The price of departing from the margin's adversary. Left free, the disturbance eases off wherever that draws the
policy a little closer to the edge, and the policy then learns to count on it."""
REACH = 0.3
"""Where the soft indicator of danger falls, in clearance scales."""


class DisturbanceStage(Stage):
    """The danger network holds κVᵈ. A hard indicator would leave it 0, with no gradient, once the policy is safe."""

    title = "disturbance"
    trains = ("disturbance", "danger")

    def __init__(self, work: Workspace) -> None:
        super().__init__(work, work.plan.scaled(work.settings.disturbance_steps), 0.3, 0.05)
        self.pool = round_pool(work)

    def losses(self) -> dict[str, Tensor]:
        form = self.work.settings.hjb_residual
        model, states = self.model, self.pool[self.draw(self.pool)]
        residual, danger = (self._pointwise if form == "pointwise" else self._integrated)(states)
        straying = input_distance(self.system.disturbances, model.disturbance(states), model.adversary(states)).mean()
        return {f"hjb_{form}": residual, "objective": ANCHOR * straying - danger}

    def diagnostics(self) -> dict[str, Tensor]:
        return {"hjb_pointwise": self._pointwise(self.pool[self.draw(self.pool)])[0]}

    def _indicator(self, view: View) -> Tensor:
        return 0.5 - torch.atan(soft_least(view.spare / self.model.clearance_scale.like(view.spare)) / REACH) / torch.pi

    def _integrated(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        model, system = self.model, self.system
        steps, step = self.work.settings.rollout_steps, self.work.plan.rollout_step
        rollout = hjb.roll(
            model, starts, lambda view, _: model.disturbance_of("disturbance", view.encoded.detach()), steps, step
        )
        model.networks["danger"].requires_grad_(False)
        final = model.danger_of(model.view(rollout.states[-1])).clamp(0, 1)
        model.networks["danger"].requires_grad_(True)
        danger = hjb.returns(system, system.discount * self._indicator(rollout.middles), final, step)[0]
        return (model.danger_of(model.view(starts)) - danger.detach()).square().mean(), danger.mean()

    def _pointwise(self, states: Tensor) -> tuple[Tensor, Tensor]:
        model, system = self.model, self.system
        view = model.view(states)
        control, disturbance, running = model.policy_of(view), model.disturbance(states), self._indicator(view)
        danger, slope = hjb.value_and_slope(lambda state: model.danger_of(model.view(state)), states)
        slope = slope / system.discount
        residual = hjb.hamiltonian(system, running, slope, states, control, disturbance.detach()) - danger
        return residual.square().mean(), hjb.hamiltonian(
            system, running, slope.detach(), states, control, disturbance
        ).mean()
