"""The primal step: the value and the policy, under the current multiplier and disturbance."""

from collections.abc import Callable

import torch
from torch import Tensor

from neuraldensity import flow
from neuraldensity.control.networks import View
from neuraldensity.neural import hjb
from neuraldensity.neural.collocation import control_pool, edge_pool, tightest
from neuraldensity.neural.guard import Guard
from neuraldensity.neural.stage import Stage
from neuraldensity.neural.workspace import Workspace

MOST_REACH = 6.0
STRESS_BATCH = 0.3
VALUE_TARGETS = 3
"""How many states of each rollout the value is fitted at."""


def round_pool(work: Workspace) -> Tensor:
    model = work.model
    band = 2 * max((model.standoff / model.clearance_scale.like(model.standoff)).tolist(), default=0)
    with torch.no_grad():
        return control_pool(model, work.progress.points, work.plan.scaled(16 * work.settings.population), band)


class ControlStage(Stage):
    title = "control"
    trains = ("policy", "value")

    def __init__(self, work: Workspace) -> None:
        rate = 0.2**work.maturity
        super().__init__(work, work.plan.scaled(work.settings.control_steps), rate, rate * 0.3 * 0.1**work.maturity)
        self.pool, self.tight = round_pool(work), None
        if self.system.is_game and self.system.has_constraints:
            self.tight = tightest(self.model, self.pool, len(self.pool) // 2)
        self.guard = None
        if self.system.has_constraints:
            # After a failed stopping test the guard looks farther ahead, so the policy commits to an escape sooner.
            reach, count = min(work.progress.caution**2, MOST_REACH), len(self.pool) // 2
            edge = edge_pool(
                self.model, work.progress.points["reached"].to(work.device), count, 0.15 * reach**0.5, 0.05
            )
            states = torch.cat([edge, tightest(self.model, self.pool, count)])
            self.guard = Guard(self.model, states, reach * max(self.system.period, work.plan.rollout_step / 2))

    def losses(self) -> dict[str, Tensor]:
        guard = {} if self.guard is None else {"guard": self.guard.loss(self.draw(self.guard.owed, 4))}
        if self.work.settings.hjb_residual == "pointwise":
            residual, objective = self._pointwise(self.pool[self.draw(self.pool, 2)])
            return {"hjb_pointwise": residual, "objective": objective, **guard}
        residual, objective = self._integrated(
            self.pool[self.draw(self.pool, 1 - STRESS_BATCH if self.tight is not None else 1)]
        )
        return {"hjb_integrated": residual, "objective": objective, **guard}

    def diagnostics(self) -> dict[str, Tensor]:
        return {"hjb_pointwise": self._pointwise(self.pool[self.draw(self.pool)])[0]}

    def _integrated(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """Extra runs face the margin's adversary and pay the penalty alone. Without them the policy would learn to
        rely on the one disturbance that its cost is priced under."""
        model, system, scale = self.model, self.system, self.model.shape.value_scale
        steps, step, priced = self.work.settings.rollout_steps, self.work.plan.rollout_step, len(starts)
        if self.tight is not None:
            starts = torch.cat([starts, self.tight[self.draw(self.tight, STRESS_BATCH)]])
        rollout = hjb.roll(model, starts, self._disturbances(priced, len(starts) - priced), steps, step)
        penalty = self._penalty(rollout.middles, rollout.controls).view(steps, -1)
        cost = system.cost(rollout.middles.state, rollout.controls).view(steps, -1)

        # The policy descends through V(x_h), which must not itself move to flatter the policy.
        model.networks["value"].requires_grad_(False)
        final = model.value(rollout.states[-1, :priced])
        model.networks["value"].requires_grad_(True)
        running = (cost + penalty)[:, :priced]
        squashed = (hjb.returns(system, running, final if system.has_cost else final.relu(), step) / scale).asinh()
        stress = (penalty[:, priced:].sum(0) * step / scale).asinh().sum() / priced

        taken = [index * steps // (2 * VALUE_TARGETS) for index in range(VALUE_TARGETS)]
        states = rollout.states[taken, :priced].detach().flatten(0, 1)
        with torch.no_grad():
            view = model.view(states)
        miss = (model.squashed_value_of(view) - squashed[taken].detach().flatten()) * ~system.outside(states)
        return miss.square().mean(), squashed[0].mean() + stress

    def _disturbances(self, priced: int, stressed: int) -> Callable[[View, int], Tensor]:
        """A stressed run holds a random extreme for a random time, for a third of them none, and then meets the
        adversary."""
        model, inputs, steps = self.model, self.system.disturbances, self.work.settings.rollout_steps
        process = self.system.ordinary
        ordinary = None
        if process is not None:
            ordinary = inputs.project(process.sample(priced, steps, self.work.plan.rollout_step).to(self.pool))
        held = inputs.sample_extremes(stressed, self.device)
        turn = torch.randint(-steps // 3, 2 * steps // 3, (stressed, 1), device=self.device)

        def disturb(view: View, index: int) -> Tensor:
            usual = model.disturbance_of("disturbance", view.encoded[:priced]) if ordinary is None else ordinary[index]
            if not stressed:
                return usual
            return torch.cat(
                [usual, torch.where(index < turn, held, model.disturbance_of("adversary", view.encoded[priced:]))]
            )

        return disturb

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
