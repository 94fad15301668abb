"""The primal step: the value and the policy, under the current multiplier and disturbance."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from neuraldensity.neural.collocation import control_pool, edge_pool, jitter, resample, tightest, viable
from neuraldensity.neural.rounds import hjb
from neuraldensity.neural.rounds.ambush import Ambush
from neuraldensity.neural.rounds.guard import Guard
from neuraldensity.neural.rounds.ridges import states_on_ridges
from neuraldensity.neural.safety.game import input_distance
from neuraldensity.neural.stage import Rates, Stage
from neuraldensity.neural.workspace import Workspace


@dataclass(frozen=True)
class ControlTuning:
    """Batch sizes are in batches, and lengths in clearance scales."""

    first_rates: Rates = Rates(2.0, 0.6)
    mature_rates: Rates = Rates(0.35, 0.006)
    """Of the last planned round. The policy rides close to the edge by then, and noise would cross it."""
    mending_rates: Rates = Rates(0.08, 0.003)
    """Of the rounds after it. At a higher rate each would end with rare failures of its own."""
    early_steps: float = 0.7
    mature_steps: float = 1.5
    """Of `control_steps`. Early rounds only find σ's level and the policy's shape; the last ones decide the cost."""
    stress_batch: float = 0.25
    stress_weight: float = 0.43
    detour_batch: float = 0.25
    clear_gain: float = 0.05
    """A detour must save more than this, in asinh V. Less may be the value's error."""
    paying_share: float = 0.003
    """If fewer pay, later rounds try none."""
    imitation: float = 8.0
    value_targets: int = 3
    """The value is fitted at this many states from the first half of each rollout."""
    continued: float = 1 / 6
    """This share of the rollouts starts where earlier ones ended. The value is read there, and in many states the pool
    holds nothing like them: its errors would feed on themselves, and lead the policy astray."""
    ridge_share: float = 1 / 8
    ridge_width: float = 0.01
    """Of the pool and of the domain, for the states around the lines on which runs part."""
    ridge_room: float = 0.04
    """The true margin has a kink on such a line, and the learned one rounds it upward. So runs there keep this much
    more, and look as far ahead as the guard ever does."""
    ridge_weight: float = 0.5
    guard_batch: float = 4
    guard_inside: float = 0.15
    guard_outside: float = 0.05
    """The guard's states lie within these distances of the edge."""
    most_reach: float = 6.0
    """After an unsafe run in a stopping test the guard looks farther ahead, up to this many times, so that the
    policy commits to an escape sooner."""
    widest_value_scale: float = 100.0
    """In the policy's costs. The value errs by a few thousandths of its scale, and the policy follows those errors."""
    narrowest_value_scale: float = 1 / 256
    """Of the first guess. The network must still reach the value of a doomed state."""


CONTROL = ControlTuning()


def round_pool(work: Workspace, count: int) -> Tensor:
    model = work.model
    band = 2 * max((model.standoff / model.clearance_scale.like(model.standoff)).tolist(), default=0)
    with torch.no_grad():
        return control_pool(model, work.rounds.points, work.plan.scaled(count), band)


def narrow_value_scale(work: Workspace) -> None:
    """The first guess comes from a random control's cost, and a safe policy's can be a ten-thousandth of that. An
    unsafe policy's says nothing, and the rounds after the planned ones learn too slowly to follow a change."""
    shape, last = work.model.shape, work.rounds.history[-1]
    if work.settings.value_scale is None and last["round"] and not last["violating_mass"] and work.rounds_left >= 0:
        least = CONTROL.narrowest_value_scale * work.plan.value_scale
        scale = max(CONTROL.widest_value_scale * abs(last["cost"]), least)
        work.model.shape = replace(shape, value_scale=min(shape.value_scale, scale))


class ControlStage(Stage):
    title = "control"
    trains = ("policy", "value")

    def __init__(self, work: Workspace) -> None:
        rates = CONTROL.first_rates.toward(CONTROL.mature_rates, work.maturity)
        rates = CONTROL.mending_rates if work.rounds_left < 0 else rates
        share = CONTROL.early_steps if work.rounds_left > 0 else CONTROL.mature_steps if work.rounds_left == 0 else 1
        super().__init__(work, work.plan.scaled(share * work.settings.control_steps), rates)
        model, system = self.model, self.system
        self.pool = round_pool(work, 16 * work.settings.population)
        self.ridge_guard = self._ridge_guard() if system.has_constraints and work.position.round > 1 else None
        self.tight = tightest(model, self.pool, len(self.pool) // 2) if system.has_constraints else self.pool
        self.guard = self._guard() if system.has_constraints else None
        self.priced, self.ends = hjb.priced_rollouts(work), self.pool
        # In the first round the value is too rough to say whether a detour paid.
        takes_detours = work.rounds.detours_pay and work.position.round > 1
        self.detours = hjb.priced_rollouts(work, takes_detours=True) if takes_detours else None
        self.straying, self.paid = system.fused(self._straying), list[float]()
        self.ambush = Ambush(work, self.tight)
        self.final_value, self.value_miss = system.fused(self._final_value), system.fused(self._value_miss)

    def _ridge_guard(self) -> Guard | None:
        """Rollouts from these states would make the runs beside them dearer, so they are taught by imitation alone."""
        found = viable(self.model, states_on_ridges(self.work), CONTROL.guard_outside)
        if not len(found):
            return None
        found = tightest(self.model, found, len(found) // 3)
        states = jitter(self.system, resample(found, round(CONTROL.ridge_share * len(self.pool))), CONTROL.ridge_width)
        return Guard(self.model, states, CONTROL.most_reach * self._least_look_ahead, CONTROL.ridge_room)

    def _guard(self) -> Guard:
        work = self.work
        reach, reached = min(work.rounds.foresight, CONTROL.most_reach), work.rounds.points["reached"]
        depths = CONTROL.guard_inside * reach**0.5, CONTROL.guard_outside
        edge = edge_pool(self.model, reached.to(work.device), len(self.tight), *depths)
        return Guard(self.model, torch.cat([edge, self.tight]), reach * self._least_look_ahead)

    @property
    def _least_look_ahead(self) -> float:
        return max(self.system.period, self.work.plan.rollout_step / 2)

    def losses(self) -> dict[str, Tensor]:
        form = self.work.settings.hjb_residual
        if form == "pointwise":
            residual, objective = self._pointwise(self.pool[self.draw(self.pool, 2)])
        elif self.system.is_game and self.system.has_constraints:
            residual, objective = self._integrated(self._starts(1 - CONTROL.stress_batch))
            stress = self.ambush.loss(self.ambush.pool[self.draw(self.ambush.pool, CONTROL.stress_batch)])
            objective = objective + CONTROL.stress_weight * stress
        else:
            residual, objective = self._integrated(self._starts(1))
        losses = {f"hjb_{form}": residual, "objective": objective}
        if self.guard is not None:
            losses["guard"] = self.guard.loss(self.draw(self.guard.owed, CONTROL.guard_batch))
        if self.ridge_guard is not None:
            losses["ridges"] = CONTROL.ridge_weight * self.ridge_guard.loss(self.draw(self.ridge_guard.owed))
        return losses

    @property
    def detours_pay(self) -> bool:
        """Whether they still did in the second half of the stage, if it tried any."""
        late = self.paid[len(self.paid) // 2 :]
        return sum(late) > CONTROL.paying_share * len(late) if late else self.work.rounds.detours_pay

    def diagnostics(self) -> dict[str, Tensor]:
        return {"hjb_pointwise": self._pointwise(self.pool[self.draw(self.pool)])[0]}

    def _starts(self, batches: float) -> Tensor:
        fresh = self.pool[self.draw(self.pool, batches)]
        count = round(CONTROL.continued * len(fresh))
        return torch.cat([fresh[count:], resample(self.ends, count)])

    def _integrated(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        system, steps, step = self.system, self.priced.steps, self.priced.step
        cues = hjb.ordinary_cues(system, starts, steps, step)
        last, states, running = self.priced(starts, *cues)
        self.ends = system.into_domain(last.detach())
        returns = hjb.returns(system, running, self.final_value(last)[0], step)
        squashed = (returns / self.model.shape.value_scale).asinh()
        taken = [index * steps // (2 * CONTROL.value_targets) for index in range(CONTROL.value_targets)]
        (miss,) = self.value_miss(states[taken].flatten(0, 1), squashed.detach()[taken].flatten())
        objective = squashed[0].mean()
        if self.detours is not None:
            tried = round(CONTROL.detour_batch * self.work.settings.batch_size)
            objective = objective + self._regret(
                starts[:tried], squashed[0, :tried].detach(), [cue[:, :tried] for cue in cues]
            )
        return miss.mean(), objective

    def _regret(self, starts: Tensor, own: Tensor, cues: list[Tensor]) -> Tensor:
        """Gradients cannot tell that another route is cheaper, so detours that paid off are imitated."""
        assert self.detours is not None
        model, system, steps = self.model, self.system, self.detours.steps
        with torch.no_grad():
            push = system.controls.sample_extremes(len(starts), self.device) - system.controls.center.like(starts)
            push = push / system.controls.radius.like(starts).clamp(min=1e-30)
            turn = torch.randint(1, max(2, 2 * steps // 3), (len(starts), 1), device=self.device)
            swerves = torch.arange(steps, device=self.device)[:, None, None] < turn
            last, states, running = self.detours(starts, *cues, swerves, push.expand(steps, -1, -1))
            found = hjb.returns(system, running, self.final_value(last)[0], self.detours.step)[0]
            gain = own - (found / model.shape.value_scale).asinh() - CONTROL.clear_gain
            (time, run) = torch.where(swerves[..., 0] & (gain > 0))
        self.paid.append((gain > 0).float().mean().item())
        if not len(run):
            return own.new_zeros(())
        (distance,) = self.straying(states[time, run], push[run])
        return CONTROL.imitation * (gain[run].clamp(max=1) * distance / turn[run, 0]).sum() / len(starts)

    def _straying(self, state: Tensor, correction: Tensor) -> list[Tensor]:
        wanted = self.model.corrected(state, correction).detach()
        return [input_distance(self.system.controls, self.model.policy_of(self.model.view(state)), wanted)]

    def _final_value(self, state: Tensor) -> list[Tensor]:
        with hjb.frozen(self.model.networks["value"]):
            value = self.model.value(state)
        return [value if self.system.has_cost else value.relu()]

    def _value_miss(self, state: Tensor, target: Tensor) -> list[Tensor]:
        return [
            ((self.model.squashed_value_of(self.model.view(state)) - target) * ~self.system.outside(state)).square()
        ]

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
