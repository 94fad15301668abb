"""The two players of h(x) = max_u min_d min_t clearance(x_t): the backup and the adversary."""

from typing import NamedTuple

import torch
from torch import Tensor

from neuraldensity import flow
from neuraldensity.compiled.special import batch_mean
from neuraldensity.control.networks import NeuralModel
from neuraldensity.sets import InputSet

SOFTNESS = 0.1
"""The temperature of the minimum over constraints, in clearance scales."""
STEEPEST_RUN = 5.0
"""The cap on one run's gradient, in means of its batch."""


class Detours(NamedTuple):
    """For each run, inputs that replace a player's own for its first few steps. Each count is (batch, 1)."""

    control: Tensor
    control_steps: Tensor
    disturbance: Tensor
    disturbance_steps: Tensor


class Game:
    """Rollouts of the backup against the adversary. Their gradients raise what the backup wants, and are reversed for
    the adversary."""

    def __init__(self, model: NeuralModel, order: int) -> None:
        self.model, self.order, self._loop = model, order, model.system.loop(self._advance)

    def play(self, starts: Tensor, steps: int, step: float, detours: Detours | None = None) -> Tensor:
        """The path, (steps + 1, batch, states)."""
        given = [starts.new_tensor(step).expand(steps, len(starts), 1)]
        if detours is not None:
            index = torch.arange(steps, device=starts.device)[:, None, None]
            given += [index < detours.control_steps, detours.control.expand(steps, -1, -1)]
            given += [index < detours.disturbance_steps, detours.disturbance.expand(steps, -1, -1)]
        return torch.cat([starts[None], self._loop([starts], given, steps)[1][0]])

    def _advance(self, state: Tensor, step: Tensor, *detours: Tensor) -> tuple[Tensor, Tensor]:
        control, disturbance = self.model.backup(state), self.model.adversary(state.detach())
        if control.requires_grad:
            control.register_hook(tamed)
        if disturbance.requires_grad:
            disturbance.register_hook(lambda gradient: -tamed(gradient))
        if detours:
            swerves, swerve, provokes, provocation = detours
            control, disturbance = (
                torch.where(swerves, swerve, control),
                torch.where(provokes, provocation, disturbance),
            )
        after = flow.step(self.model.system, state, control, disturbance, step, self.order)
        return after, after


def tamed(gradient: Tensor) -> Tensor:
    """Cap each run's gradient near the batch's mean. Runs that graze a switching surface would drown the rest."""
    size = gradient.norm(dim=-1, keepdim=True)
    return gradient * (STEEPEST_RUN * batch_mean(size) / (size + 1e-30)).clamp(max=1)


def scaled_clearance(model: NeuralModel, path: Tensor) -> Tensor:
    clearance = model.system.clearance(path.flatten(0, 1)) / model.clearance_scale.like(path)
    return clearance.unflatten(0, path.shape[:2])


def input_distance(inputs: InputSet, found: Tensor, wanted: Tensor) -> Tensor:
    return ((found - wanted) / inputs.radius.like(found).clamp(min=1e-30)).square().sum(-1) / max(inputs.size, 1)


def soft_least(values: Tensor) -> Tensor:
    return -SOFTNESS * torch.logsumexp(-values / SOFTNESS, -1) if values.shape[-1] > 1 else values[..., 0]
