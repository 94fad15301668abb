"""The live filter: the input nearest a command that keeps the state in the safe set, whatever the disturbance."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from neuraldensity.compiled.special import only_where, repeated
from neuraldensity.control.backup_check import LOST, VETO, BackupCheck
from neuraldensity.control.shield import sendable
from neuraldensity.definition.sets import Ball, Constant
from neuraldensity.models.model import Model, Policy
from neuraldensity.simulation import flow
from neuraldensity.simulation.scales import input_units
from neuraldensity.simulation.signals import Feedback

EASING = 20.0
"""The fastest rate at which a reserve may decay, in 1 / horizon."""
EARLY_EASING, EARLY_SHARE = 5.0, 2 / 3
"""Of a decay beyond this rate, this share is corrected. Any single rate is too late for a disturbance that lasts, or
too fussy for one that passes."""
BUFFER = 0.25
"""The filter steers to this much reserve, so that small errors do not call the backup."""
ROUNDING = 2e-3
"""A shortfall this small is let pass, or a car at rest would be met with full braking. What it
creeps by ends just below a reserve of 0, where the input is blended toward the backup."""
DOUBT, MOST_DOUBT = 0.75, 3.0
"""The levels of the veto rise by this share of the learned reserve, up to this much. A check that finds so much less
than was promised is in a hole of the margin, typically beside a line between two routes, where the check's own long
steps mislead it too."""
NUDGE = 0.05
"""Of each input's half-width."""
BISECTIONS = 7


class Filter:
    """Each learned reserve may fall by at most a share of itself in a period, and not below 0. The nearest input that
    promises this is then checked by running the backup from where it leads. If that fails, the backup acts, or a push
    that was seen to do better. Reserves are counted in allowances, above the first.

    A `period` longer than the system's stands in for it. Without `skip_passed` nothing that carries a gradient
    branches on the data. Without `recover` a state outside the safe set gets no longer push.
    """

    def __init__(
        self,
        model: Model,
        period: float | None = None,
        skip_passed: bool = True,
        check: bool = True,
        recover: bool = True,
    ) -> None:
        self.model, self.system, self.skip_passed, self.check = model, model.system, skip_passed, check
        self.period, self.setup = period or self.system.period, model.filtering
        self.recovers = recover
        # An override by a choice costs the same however little was needed, so it comes as late as it can.
        eases = not self.system.has_choice
        self.decays = [eases * math.exp(-rate * self.period / self.setup.horizon) for rate in (EASING, EARLY_EASING)]
        self._weights, self._check = (
            Constant(input_units(self.system) ** 2),
            BackupCheck(model, self.setup, self.period),
        )

    def __call__(self, state: Tensor, desired: Tensor) -> tuple[Tensor, Tensor]:
        """The controls, and where they differ from the commands. Those must lie in the control set."""
        if not self.system.has_constraints:
            return desired, torch.zeros_like(desired[:, 0], dtype=torch.bool)
        wanted = self.system.controls.snap(desired)
        disturbance, ahead = self._worst(state, desired := self.system.sendable(state, wanted))
        floor = self._floor(reserve := self.reserve(state), ahead)
        acts, arguments = ~(ahead >= floor).all(-1), (state, desired, disturbance, ahead, floor)
        control, disturbance = self._where(acts, self._nearest, arguments, [desired, disturbance])
        control = (
            self._checked(state, sendable(self.model, state, control), disturbance, reserve) if self.check else control
        )
        control = sendable(self.model, state, control)
        return control, (control != wanted).any(-1)

    def in_safe_set(self, state: Tensor) -> Tensor:
        """Where the learned reserves and the check both say that the backup holds."""
        hopeful = (self.reserve(state) >= 0).all(-1)
        return only_where(hopeful, lambda state: [self.backups_outcome(state) >= VETO[1]], [state], [hopeful])[0]

    def backups_outcome(self, state: Tensor) -> Tensor:
        """The least reserve that the check expects the backup to keep: (batch,)."""
        backup = self.model.backup(state)
        return self._check.outcomes(state, backup[None], self._worst(state, backup)[0])[0, :, 0]

    def reserve(self, state: Tensor) -> Tensor:
        return self._check.counted(self.model.reserve(state))

    def _floor(self, reserve: Tensor, ahead: Tensor) -> Tensor:
        """What must be left after one period, if the command would leave `ahead`."""
        floor, early = (BUFFER + decay * (reserve - BUFFER) for decay in self.decays)
        return torch.maximum(floor, torch.lerp(ahead, early, EARLY_SHARE)).clamp(min=0)

    def _checked(self, state: Tensor, control: Tensor, disturbance: Tensor, reserve: Tensor) -> Tensor:
        """The learned margin has holes, which hostile commands find. A run of the backup does not share them."""
        doubt = (DOUBT * reserve.amin(-1, keepdim=True)).clamp(0, MOST_DOUBT)
        outcome = self._check.outcomes(state, control[None], disturbance)[0] - doubt
        arguments = state, control, disturbance, outcome, doubt
        (control,) = self._where(~(outcome[:, 0] >= VETO[0]), self._vetoed, arguments, [control])
        if not self.recovers:
            return control
        # Beyond the domain the margin was hardly trained, and a long push that it favours can wreck a run that held.
        may_be_lost = ((reserve.amin(-1) < LOST) | ((outcome + doubt)[:, 0] < VETO[1])) & ~self.system.outside(state)
        # A push carries no gradient, so even then these runs are spared where they are not needed.
        given = [part.detach() for part in (state, control, disturbance, reserve)]
        (recovered,) = only_where(may_be_lost, self._check.recovered, given, [control.detach()])
        return torch.where(recovered == control, control, recovered)

    def _vetoed(
        self, state: Tensor, control: Tensor, disturbance: Tensor, outcome: Tensor, doubt: Tensor
    ) -> Sequence[Tensor]:
        rescue, share = self._check.rescue(state, disturbance, doubt), (VETO[0] - outcome) / (VETO[0] - VETO[1])
        control = self.system.controls.project(torch.where(share < 1, torch.lerp(control, rescue, share), rescue))
        return self._where(share[:, 0] < 1, self._confirmed, (state, control, disturbance, rescue), [control])

    def _confirmed(self, state: Tensor, blend: Tensor, disturbance: Tensor, rescue: Tensor) -> list[Tensor]:
        """A blend of two inputs can end worse than either."""
        return [torch.where(self._check.outcomes(state, blend[None], disturbance)[0] >= VETO[1], blend, rescue)]

    def _where(
        self, mask: Tensor, function: Callable[..., Sequence[Tensor]], arguments: Sequence[Tensor], rest: list[Tensor]
    ) -> Sequence[Tensor]:
        if self.skip_passed:
            return only_where(mask, function, arguments, rest)
        return [torch.where(mask[:, None], *pair) for pair in zip(function(*arguments), rest, strict=True)]

    def _ahead(self, state: Tensor, controls: Tensor, disturbances: Tensor) -> Tensor:
        """The reserves after one period: (pairs, batch, constraints), for inputs stacked on a leading axis. A dip of
        the clearance within the period counts too."""
        shape = (max(len(controls), len(disturbances)), len(state), -1)
        start, control, push = (part.expand(shape).flatten(0, 1) for part in (state[None], controls, disturbances))
        after, lowest = flow.swept(self.system, start, control, push, self.period)
        return self._check.counted(torch.minimum(self.model.reserve(after), lowest)).unflatten(0, shape[:2])

    def _worst(self, state: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        """The disturbance that leaves the least reserve, and each constraint's least reserve under any."""
        inputs, tried = self.system.disturbances, self.model.adversary(state)[None]
        if not self.system.is_game:
            return tried[0], self._ahead(state, control[None], tried)[0]
        tried = torch.cat([inputs.around(tried[0]), tried])
        ahead = self._ahead(state, control[None], tried)
        if inputs.size > 1 and (isinstance(inputs, Ball) or len(tried) <= 2**inputs.size) and not inputs.needs_guess:
            # These corners only outline the set. Together they point to its worst member.
            tightest = ahead[:-1].amin(-1)
            offsets = tried[:-1] - inputs.center.like(state)
            steepest = inputs.extreme(((tightest.mean(0) - tightest)[..., None] * offsets).sum(0))[None]
            tried, ahead = torch.cat([tried, steepest]), torch.cat([ahead, self._ahead(state, control[None], steepest)])
        worst, lowest = tried[0], ahead[0].amin(-1, keepdim=True)
        for disturbance, reserve in zip(tried[1:], ahead[1:].amin(-1, keepdim=True), strict=True):
            worst, lowest = torch.where(reserve < lowest, disturbance, worst), torch.minimum(reserve, lowest)
        return worst, ahead.amin(0)

    def _nearest(
        self, state: Tensor, desired: Tensor, disturbance: Tensor, ahead: Tensor, floor: Tensor
    ) -> Sequence[Tensor]:
        """The input, and the worst disturbance against it. The search tries one disturbance and allows for what the
        others added. Its answer is checked on all."""
        backup = self.model.backup(state)
        plain, rescued = self._ahead(state, torch.stack([desired, backup]), disturbance[None])
        others = ahead - plain
        # No input is asked for more than the backup would give.
        needed = torch.minimum(floor, rescued + others) - ROUNDING
        needed = needed.clamp(min=-BUFFER) - others
        near, far = (_marked(*pair) for pair in ((desired, plain - needed), (backup, rescued - needed)))
        guess = (desired + backup) / 2
        if desired.shape[1] > 1:
            guess = self._projected(state, desired, disturbance, plain, needed)
        _, last_near, far, *_ = repeated(self._narrowed, [guess, near, far, state, disturbance, needed], BISECTIONS)
        # Interpolating the last bracket keeps the input continuous in the state.
        share = (last_near[:, -1:] / (last_near[:, -1:] - far[:, -1:]).clamp(max=-1e-12)).clamp(0, 1)
        control = torch.where(far[:, -1:] >= 0, torch.lerp(last_near[:, :-1], far[:, :-1], share), backup)
        control = self.system.controls.project(torch.where(near[:, -1:] >= 0, desired, control))
        disturbance, ahead = self._worst(state, control)
        shortfall = -ahead.amin(-1, keepdim=True) / BUFFER
        return torch.where(shortfall < 1, torch.lerp(control, backup, shortfall.clamp(min=0)), backup), disturbance

    def _narrowed(self, control: Tensor, near: Tensor, far: Tensor, *fixed: Tensor) -> list[Tensor]:
        """`control` replaces one end of the bracket. Each end is an input, and the slack that it leaves."""
        state, disturbance, needed = fixed
        tried = _marked(control, self._ahead(state, control[None], disturbance[None])[0] - needed)
        holds = tried[:, -1:] >= 0
        near, far = torch.where(holds, near, tried), torch.where(holds, tried, far)
        return [(near[:, :-1] + far[:, :-1]) / 2, near, far, *fixed]

    def _projected(self, state: Tensor, desired: Tensor, disturbance: Tensor, plain: Tensor, needed: Tensor) -> Tensor:
        """The nearest input that would do if the reserves were linear in it: each turn mends the worst constraint."""
        inputs = self.system.controls
        nudges = NUDGE * torch.diag(inputs.radius.like(desired))[:, None]
        nudges = torch.where(desired > inputs.center.like(desired), -nudges, nudges)
        lengths = nudges.sum(-1, keepdim=True)
        changes = self._ahead(state, desired + nudges, disturbance[None]) - plain
        slopes = (changes * lengths / lengths.square().clamp(min=1e-30)).permute(1, 2, 0)
        raw = control = desired
        for _ in range(inputs.size + 2):
            short = plain - needed + (slopes * (control - desired)[:, None]).sum(-1)
            worst = short.amin(-1, keepdim=True)
            slope = (slopes * (short == worst)[..., None]).sum(1)
            direction = slope * self._weights.like(slope)
            free = -inputs.inward(-direction, raw - control)
            gain = torch.maximum((slope * free).sum(-1, keepdim=True), 1e-4 * (slope * direction).sum(-1, keepdim=True))
            raw = raw - direction * worst.clamp(max=0) / gain.clamp(min=1e-30)
            control = inputs.project(raw)
        return control


class FilteredLegacy(Policy):
    """The legacy controller behind the live filter, or the middle of the input set where there is none."""

    searches = True

    def __init__(self, model: Model, period: float | None = None, check: bool = True) -> None:
        # Switching between choices never settles, so the check would run in every period of every run.
        self._model, self._period, self._check = model, period, check and not model.system.has_choice

    def __call__(self, state: Tensor) -> Tensor:
        guard = Filter(self._model, self._period, not torch.is_grad_enabled(), self._check)
        return guard(state, self._model.system.legacy(state))[0]

    def in_steps_of(self, period: float) -> tuple[Feedback, bool]:
        """A filter that rides the edge would cross it if its input were held for longer than it was told."""
        return FilteredLegacy(self._model, period, self._check), False


def _marked(control: Tensor, slack: Tensor) -> Tensor:
    return torch.cat([control, slack.amin(-1, keepdim=True)], -1)
