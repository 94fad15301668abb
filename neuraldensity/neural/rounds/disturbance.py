"""The adversary's step: the danger value Vᵈ, and the disturbance that raises it most against the current policy."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.models.networks import View
from neuraldensity.neural.rounds import hjb
from neuraldensity.neural.rounds.control import round_pool
from neuraldensity.neural.safety.game import input_distance, soft_least
from neuraldensity.neural.stage import Rates, Stage
from neuraldensity.neural.workspace import Workspace


@dataclass(frozen=True)
class DisturbanceTuning:
    rates: Rates = Rates(0.3, 0.05)
    anchor: float = 0.3
    """The price of departing from the margin's adversary. Left free, the disturbance eases off wherever that draws
    the policy a little closer to the edge, and the policy then learns to count on it."""
    reach: float = 0.3
    """Where the soft indicator of danger falls, in clearance scales."""
    trial_batch: float = 8


DISTURBANCE = DisturbanceTuning()


class DisturbanceStage(Stage):
    """The danger network holds κVᵈ. A hard indicator would leave it 0, with no gradient, once the policy is safe."""

    title = "disturbance"
    trains = ("disturbance", "danger")

    def __init__(self, work: Workspace) -> None:
        super().__init__(work, work.plan.scaled(work.settings.disturbance_steps), DISTURBANCE.rates)
        self.pool = round_pool(work, 2 * work.settings.population)
        self.rollouts = self._rollouts("disturbance")

    def losses(self) -> dict[str, Tensor]:
        form = self.work.settings.hjb_residual
        states = self.pool[self.draw(self.pool)]
        residual, danger = (self._pointwise if form == "pointwise" else self._integrated)(states)
        return {f"hjb_{form}": residual, "objective": self._departure(states) - danger}

    def diagnostics(self) -> dict[str, Tensor]:
        return {"hjb_pointwise": self._pointwise(self.pool[self.draw(self.pool)])[0]}

    @torch.no_grad()
    def beats_the_adversary(self) -> bool:
        """Gradients through a saturated input can promise a gain that is not there."""
        states = self.pool[self.draw(self.pool, DISTURBANCE.trial_batch)]
        rival = self._rollouts("adversary")
        return bool(self._integrated(states)[1] - self._departure(states) > self._integrated(states, rival)[1])

    def _rollouts(self, network: str) -> hjb.Rollouts:
        return hjb.Rollouts(
            self.work,
            lambda view: self.model.disturbance_of(network, view.encoded.detach()),
            lambda view, _: self.system.discount * self._indicator(view),
        )

    def _departure(self, states: Tensor) -> Tensor:
        found, wanted = self.model.disturbance(states), self.model.adversary(states)
        return DISTURBANCE.anchor * input_distance(self.system.disturbances, found, wanted).mean()

    def _indicator(self, view: View) -> Tensor:
        spare = soft_least(view.spare / self.model.clearance_scale.like(view.spare))
        return 0.5 - torch.atan(spare / DISTURBANCE.reach) / torch.pi

    def _integrated(self, starts: Tensor, rollouts: hjb.Rollouts | None = None) -> tuple[Tensor, Tensor]:
        model = self.model
        last, _, running = (rollouts or self.rollouts)(starts)
        with hjb.frozen(model.networks["danger"]):
            final = model.danger_of(model.view(last)).clamp(0, 1)
        danger = hjb.returns(self.system, running, final, self.rollouts.step)[0]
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
