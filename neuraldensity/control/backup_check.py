"""The live filter's check: runs of the backup from where an input leads, and the pushes that do better."""

import torch
from torch import Tensor

from neuraldensity.compiled.special import only_where, repeated
from neuraldensity.definition.sets import Constant
from neuraldensity.definition.system import least
from neuraldensity.models.model import Filtering, Model
from neuraldensity.simulation import flow

VETO = -0.25, -0.5
"""An input whose check ends between these is blended toward the backup, and below them replaced by it."""
LOST = -1.0
"""Below this reserve the learned margin expects the backup to reach danger."""
COMMITMENTS = 1 / 16, 1 / 8, 1 / 4, 1 / 2
"""A push that is to get a state back into the safe set is tried for each of these shares of the check's steps. With one
length only, what remains of a good push is not among those tried a period later, and the push is dropped halfway."""


class BackupCheck:
    """Its answers are reserves: lengths counted in allowances, above the first."""

    def __init__(self, model: Model, setup: Filtering, period: float) -> None:
        self.model, self.setup, self.period, self._allowance = model, setup, period, Constant(setup.allowance)

    def counted(self, lengths: Tensor) -> Tensor:
        return lengths / self._allowance.like(lengths) - 1

    def outcomes(self, state: Tensor, controls: Tensor, disturbance: Tensor) -> Tensor:
        """The least reserve that the backup keeps after one period of each of `controls`: (controls, batch, 1)."""
        return torch.minimum(*self._escapes(state, controls, disturbance, self.period)).amin(0)

    def rescue(self, state: Tensor, disturbance: Tensor, doubt: Tensor) -> Tensor:
        """Where an obstacle can be passed on either side, the backup dithers on the line between. A push off that
        line then does better than the backup itself. Each is tried for a whole step of the check: what a shorter
        period changes is lost in the check's own error."""
        system, backup = self.model.system, self.model.backup(state)
        options = torch.cat([system.controls.project(backup[None]), self._pushes(backup)])
        each = _deferred(*self._escapes(state, options, disturbance, max(self.period, self.setup.step)))
        outcomes = _sparing(each) if system.is_game else each.amin(0)
        outcomes = (outcomes - doubt).nan_to_num(-torch.inf)
        return _best_of(options[1:], outcomes[1:], backup, torch.where(outcomes[0] >= VETO[0], torch.inf, outcomes[0]))

    def recovered(self, state: Tensor, control: Tensor, disturbance: Tensor, reserve: Tensor) -> list[Tensor]:
        """`control`, or outside the safe set a longer push that does better. A disturbance that keeps switching can
        pin a dithering backup to its line, undo every short push, and so wear the room down."""
        seen, left = self._escapes(state, control[None], disturbance, self.period)
        is_outside = (reserve.amin(-1) < LOST) | (torch.minimum(seen, left).amin(0)[0, :, 0] < VETO[1])
        so_far = _deferred(seen, left)[:, 0, :, 0].T
        return list(only_where(is_outside, self._committed, (state, control, disturbance, so_far), [control]))

    def _committed(self, state: Tensor, control: Tensor, disturbance: Tensor, so_far: Tensor) -> list[Tensor]:
        """`so_far` is the outcome of `control`: (batch, disturbances)."""
        lengths = sorted({max(1, round(share * self.setup.steps)) for share in COMMITMENTS})
        further = torch.cat([torch.full_like(control[:, :1], length - 1) for length in lengths], -1)
        best = so_far.amin(-1, keepdim=True).nan_to_num(-torch.inf)
        # One length after another: side by side, their runs would nearly double the stack that an export needs.
        return [repeated(self._improved, [control, best, further, state, disturbance, so_far], len(lengths))[0]]

    def _improved(self, choice: Tensor, best: Tensor, further: Tensor, *fixed: Tensor) -> list[Tensor]:
        """Tries the pushes for the first of the lengths in `further`, which then goes to the back."""
        state, disturbance, so_far = fixed
        pushes, hold = self._pushes(self.model.backup(state)), max(self.period, self.setup.step)
        each = _deferred(*self._escapes(state, pushes, disturbance, hold, further[:, :1]))
        outcomes = _sparing(torch.cat([so_far.T[:, None, :, None], each], 1))[1:].nan_to_num(-torch.inf)
        choice, best = _best_of(pushes, outcomes, choice, best), torch.maximum(best, outcomes.amax(0))
        return [choice, best, torch.cat([further[:, 1:], further[:, :1]], -1), *fixed]

    def _pushes(self, backup: Tensor) -> Tensor:
        """Inputs as far as they go to either side of the backup's: (pushes, batch, inputs)."""
        inputs = self.model.system.controls
        axes = torch.arange(inputs.size) % 2 == torch.arange(min(inputs.size, 2))[:, None]
        offsets = 2 * (axes * inputs.radius.like(backup))[:, None]
        return inputs.project(torch.cat([backup + offsets, backup - offsets]))

    def _escapes(
        self, state: Tensor, controls: Tensor, disturbance: Tensor, hold: float, further: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The least clearance on the backup's run after each of `controls` was held for `hold` and for its `further`
        steps of the check, and the learned margin at the end: (disturbances, controls, batch, 1).

        The learned adversary can be weak, so the backup also faces `disturbance` and its opposite, each held.
        """
        model, system = self.model, self.model.system
        opposite = system.disturbances.opposite(disturbance)
        pushes = torch.stack([disturbance, disturbance, opposite] if system.is_game else [disturbance])
        shape = len(pushes), *controls.shape[:2], -1
        start, control, held = (part.expand(shape).flatten(0, 2) for part in (state, controls, pushes[:, None]))
        learned = len(start) // len(pushes)

        def advance(now: Tensor, lowest: Tensor, control: Tensor, push: Tensor, step: float) -> list[Tensor]:
            after, seen = flow.swept(system, now, control, push, step)
            return [after, torch.minimum(lowest, least(self.counted(seen)))]

        def escape(now: Tensor, lowest: Tensor, held: Tensor, *commitment: Tensor) -> list[Tensor]:
            push, acting = torch.cat([model.adversary(now[:learned]), held[learned:]]), model.backup(now)
            if commitment:
                control, steps_left = commitment
                acting, commitment = torch.where(steps_left > 0, control, acting), (control, steps_left - 1)
            return [*advance(now, lowest, acting, push, self.setup.step), held, *commitment]

        first = advance(start, torch.full_like(start[:, 0], torch.inf), control, held, hold)
        commitment = [] if further is None else [control, further.expand(shape).flatten(0, 2)]
        last, lowest, *_ = repeated(escape, [*first, held, *commitment], self.setup.steps)
        left = least(self.counted(model.margins(last)))
        return lowest.view(*shape[:3], 1), left.view(*shape[:3], 1)


def _best_of(options: Tensor, outcomes: Tensor, choice: Tensor, best: Tensor) -> Tensor:
    """The option with the highest outcome, or `choice` if none exceeds `best`."""
    for option, found in zip(options, outcomes, strict=True):
        choice, best = torch.where(found > best, option, choice), torch.maximum(found, best)
    return choice


def _deferred(seen: Tensor, margin: Tensor) -> Tensor:
    """A run's outcome, in which its last margin keeps its order but is never below the veto. Later pushes can mend what
    is lacking at the end of the check, so it is not worth clearance that the run itself would lose."""
    lack = (VETO[0] - margin).clamp(min=0)
    return torch.minimum(seen, margin.clamp(min=VETO[0]) + (VETO[1] - VETO[0]) * lack / (1 + lack))


def _sparing(outcomes: Tensor) -> Tensor:
    """Each input's worst outcome. It is -inf if the input fails under some disturbance, and does worse there than the
    first input. Such a push pays now, under the disturbance that may be acting, for one that may never come, and would
    do so again in every period."""
    return torch.where((outcomes < outcomes[:, :1].clamp(max=VETO[0])).any(0), -torch.inf, outcomes.amin(0))
