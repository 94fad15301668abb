"""The primal step: the value and the policy, under the current multiplier and disturbance."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity import flow
from neuraldensity.control.networks import View
from neuraldensity.neural import hjb
from neuraldensity.neural.collocation import control_pool, edge_pool, tightest
from neuraldensity.neural.guard import Guard
from neuraldensity.neural.stage import Rates, Stage
from neuraldensity.neural.workspace import Workspace


@dataclass(frozen=True)
class ControlTuning:
    """Batch sizes are in batches, and lengths in clearance scales."""

    first_rates: Rates = Rates(2.0, 0.6)
    mature_rates: Rates = Rates(0.35, 0.006)
    """From the last planned round on. The policy rides close to the edge by then, and noise would cross it."""
    early_steps: float = 0.7
    mature_steps: float = 1.5
    """Of `control_steps`. Early rounds only find σ's level and the policy's shape; the last ones decide the cost."""
    stress_batch: float = 0.25
    stress_weight: float = 0.43
    value_targets: int = 3
    """The value is fitted at this many states from the first half of each rollout."""
    guard_batch: float = 4
    guard_inside: float = 0.15
    guard_outside: float = 0.05
    """The guard's states lie within these distances of the edge."""
    most_reach: float = 6.0
    """After a failed stopping test the guard looks farther ahead, up to this many times, so that the policy commits
    to an escape sooner."""


CONTROL = ControlTuning()


def round_pool(work: Workspace, count: int) -> Tensor:
    model = work.model
    band = 2 * max((model.standoff / model.clearance_scale.like(model.standoff)).tolist(), default=0)
    with torch.no_grad():
        return control_pool(model, work.progress.points, work.plan.scaled(count), band)


class ControlStage(Stage):
    title = "control"
    trains = ("policy", "value")

    def __init__(self, work: Workspace) -> None:
        rates = CONTROL.first_rates.toward(CONTROL.mature_rates, work.maturity)
        share = CONTROL.early_steps if work.rounds_left > 0 else CONTROL.mature_steps if work.rounds_left == 0 else 1
        super().__init__(work, work.plan.scaled(share * work.settings.control_steps), rates)
        model, system = self.model, self.system
        self.pool = round_pool(work, 16 * work.settings.population)
        self.tight = tightest(model, self.pool, len(self.pool) // 2) if system.has_constraints else self.pool
        self.guard = self._guard() if system.has_constraints else None
        span = work.settings.rollout_steps, work.plan.rollout_step
        self.priced = hjb.Rollouts(model, self._usual, self._running, *span)
        self.stressed = hjb.Rollouts(model, self._ambush, self._penalty, *span)
        self.final_value, self.value_miss = system.fused(self._final_value), system.fused(self._value_miss)

    def _guard(self) -> Guard:
        work = self.work
        reach, reached = min(work.progress.caution**2, CONTROL.most_reach), work.progress.points["reached"]
        depths = CONTROL.guard_inside * reach**0.5, CONTROL.guard_outside
        edge = edge_pool(self.model, reached.to(work.device), len(self.tight), *depths)
        look_ahead = reach * max(self.system.period, work.plan.rollout_step / 2)
        return Guard(self.model, torch.cat([edge, self.tight]), look_ahead)

    def losses(self) -> dict[str, Tensor]:
        form = self.work.settings.hjb_residual
        if form == "pointwise":
            residual, objective = self._pointwise(self.pool[self.draw(self.pool, 2)])
        elif self.system.is_game and self.system.has_constraints:
            residual, objective = self._integrated(self.pool[self.draw(self.pool, 1 - CONTROL.stress_batch)])
            stress = self._stress(self.tight[self.draw(self.tight, CONTROL.stress_batch)])
            objective = objective + CONTROL.stress_weight * stress
        else:
            residual, objective = self._integrated(self.pool[self.draw(self.pool)])
        losses = {f"hjb_{form}": residual, "objective": objective}
        if self.guard is not None:
            losses["guard"] = self.guard.loss(self.draw(self.guard.owed, CONTROL.guard_batch))
        return losses

    def diagnostics(self) -> dict[str, Tensor]:
        return {"hjb_pointwise": self._pointwise(self.pool[self.draw(self.pool)])[0]}

    def _integrated(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        system, steps, step = self.system, self.priced.steps, self.priced.step
        process, inputs = system.ordinary, system.disturbances
        cues = [] if process is None else [inputs.project(process.sample(len(starts), steps, step).to(starts))]
        last, states, running = self.priced(starts, *cues)
        returns = hjb.returns(system, running, self.final_value(last)[0], step)
        squashed = (returns / self.model.shape.value_scale).asinh()
        taken = [index * steps // (2 * CONTROL.value_targets) for index in range(CONTROL.value_targets)]
        (miss,) = self.value_miss(states[taken].flatten(0, 1), squashed.detach()[taken].flatten())
        return miss.mean(), squashed[0].mean()

    def _final_value(self, state: Tensor) -> list[Tensor]:
        with hjb.frozen(self.model.networks["value"]):
            value = self.model.value(state)
        return [value if self.system.has_cost else value.relu()]

    def _value_miss(self, state: Tensor, target: Tensor) -> list[Tensor]:
        return [
            ((self.model.squashed_value_of(self.model.view(state)) - target) * ~self.system.outside(state)).square()
        ]

    def _usual(self, view: View, ordinary: Tensor | None = None) -> Tensor:
        return self.model.disturbance_of("disturbance", view.encoded) if ordinary is None else ordinary

    def _running(self, view: View, controls: Tensor) -> Tensor:
        return self.system.cost(view.state, controls) + self._penalty(view, controls)

    def _stress(self, starts: Tensor) -> Tensor:
        """These runs face the margin's adversary and pay the penalty alone. Without them the policy would learn to
        rely on the one disturbance that its cost is priced under.

        Each first holds a random extreme for a random time, a third of them for none.
        """
        steps, step = self.stressed.steps, self.stressed.step
        held = self.system.disturbances.sample_extremes(len(starts), self.device).expand(steps, -1, -1)
        turn = torch.randint(-steps // 3, 2 * steps // 3, (len(starts), 1), device=self.device)
        penalty = self.stressed(starts, torch.arange(steps, device=self.device)[:, None, None] < turn, held)[2]
        return (penalty.sum(0) * step / self.model.shape.value_scale).asinh().mean()

    def _ambush(self, view: View, holding: Tensor, held: Tensor) -> Tensor:
        return torch.where(holding, held, self.model.disturbance_of("adversary", view.encoded))

    def _penalty(self, view: View, controls: Tensor) -> Tensor:
        """Under an ordinary disturbance, safety is still priced on where the worst one would take the state next."""
        model, system = self.model, self.system
        if system.ordinary is None or not system.has_constraints:
            return hjb.penalty(model, view)
        worst = model.disturbance_of("adversary", view.encoded.detach())
        return hjb.penalty(model, model.view(flow.step(system, view.state, controls, worst, system.period, order=2)))

    def _pointwise(self, states: Tensor) -> tuple[Tensor, Tensor]:
        model, system = self.model, self.system
        with torch.no_grad():
            view, disturbance = model.view(states), model.disturbance(states)
        value, slope = hjb.value_and_slope(model.value, states)
        control = model.policy_of(view)
        running = system.cost(states, control) + hjb.penalty(model, view)
        unit = system.discount * (value.detach().square() + model.shape.value_scale**2).sqrt()
        residual = (
            hjb.hamiltonian(system, running.detach(), slope, states, control.detach(), disturbance)
            - system.discount * value
        )
        objective = hjb.hamiltonian(system, running, slope.detach(), states, control, disturbance)
        return (residual / unit).square().mean(), (objective / unit).mean()
