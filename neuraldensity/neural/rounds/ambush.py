"""The policy's rollouts against the adversary, which pay the penalty alone. Without them the policy would learn to rely
on the one disturbance that its cost is priced under."""

from functools import partial

import torch
from torch import Tensor

from neuraldensity.models.networks import View
from neuraldensity.neural.records import Round
from neuraldensity.neural.rounds import hjb
from neuraldensity.neural.rounds.multiplier import MULTIPLIER
from neuraldensity.neural.rounds.survey import SHALLOW
from neuraldensity.neural.workspace import Workspace

PATIENT_STEPS, PATIENT_WEIGHT = 16, 8
"""Multiples of the usual. What keeps a slow state from winding up can cost margin at first, so short rollouts teach the
opposite, and so do the priced ones."""
UNSEEN = 1e-3
"""The population shows nothing of the stress runs' failures if its share in danger is less than this much of theirs."""


def calls_for_patience(figures: Round) -> bool:
    """Whether many stress runs failed deeply, though the policy's own population hardly did. A slow creep into danger
    looks the same, but shows in the worst case too. Long rollouts would only unsettle that policy."""
    unsafe, is_deep = figures.get("ambushed_runs", 0), figures.get("depth", 0) > SHALLOW
    return is_deep and unsafe > MULTIPLIER.telling_failures and figures["violating_mass"] < UNSEEN * unsafe


class Ambush:
    """Each run holds a random extreme for a random time, a third of them for none, and then faces the adversary."""

    def __init__(self, work: Workspace, tight: Tensor) -> None:
        self._model, self._is_patient = work.model, any(map(calls_for_patience, work.rounds.history[1:]))
        pace = work.plan.pace(PATIENT_STEPS * work.settings.rollout_steps) if self._is_patient else None
        self._rollouts = hjb.Rollouts(work, self._disturbance, partial(hjb.worst_penalty, work.model), pace=pace)
        # The margin knows nothing of a wind-up, which can begin anywhere.
        self.pool = (
            torch.cat([tight, work.system.supply.sample(len(tight), work.device)]) if self._is_patient else tight
        )

    def loss(self, starts: Tensor) -> Tensor:
        inputs, steps, device = self._model.system.disturbances, self._rollouts.steps, starts.device
        held = inputs.sample_extremes(len(starts), device).expand(steps, -1, -1)
        turn = torch.randint(-steps // 3, 2 * steps // 3, (len(starts), 1), device=device)
        holding = torch.arange(steps, device=device)[:, None, None] < turn
        if self._is_patient:  # the adversary may never have learned to change sides, so half hold the opposite instead
            held = torch.where(holding, held, inputs.opposite(held[0]))
            holding = holding | (torch.rand(len(starts), 1, device=device) < 0.5)
        penalty = self._rollouts(starts, holding, held)[2]
        loss = (penalty.sum(0) * self._rollouts.step / self._model.shape.value_scale).asinh().mean()
        return PATIENT_WEIGHT * loss if self._is_patient else loss

    def _disturbance(self, view: View, holding: Tensor, held: Tensor) -> Tensor:
        return torch.where(holding, held, self._model.disturbance_of("adversary", view.encoded))
