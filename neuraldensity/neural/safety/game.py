"""The two players of h(x) = max_u min_d min_t clearance(x_t): the backup and the adversary."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from neuraldensity.compiled.special import batch_mean
from neuraldensity.definition.sets import InputSet
from neuraldensity.definition.system import System, least
from neuraldensity.models.networks import NeuralModel
from neuraldensity.neural.plan import Plan
from neuraldensity.simulation import flow
from neuraldensity.simulation.integrator import parts_of

SOFTNESS = 0.1
"""The temperature of the minimum over constraints, in clearance scales."""
STEEPEST_RUN = 5.0
"""The cap on one run's gradient, in means of its batch."""
STEEPEST_MARGIN = 50.0
"""In clearance scales for each width of the domain."""
LOST = 1.0
"""In clearance scales."""
FAR_OUT = 100.0
"""In widths of the domain."""
OVERFLOWING = 1e15
"""A gradient whose square, summed over a row, is about to leave float32."""


class Detours(NamedTuple):
    """For each run, inputs that replace a player's own for its first few steps. Each count is (batch, 1)."""

    control: Tensor
    control_steps: Tensor
    disturbance: Tensor
    disturbance_steps: Tensor


class Play(NamedTuple):
    states: Tensor
    """At the start of each step: (steps, batch, size)."""
    clearance: Tensor
    """The least after that start, in scales."""
    lowest: Tensor
    """The least of those over all steps."""
    usual: Tensor
    """The mean over the steps of the tightest, squashed: (batch,)."""


class Game:
    """Rollouts of the backup against the adversary. Their gradients raise what the backup wants, and are reversed for
    the adversary. The networks are asked once a step, and the legacy controller under the backup once a sub-step."""

    def __init__(self, model: NeuralModel, plan: Plan, runs: int = 1) -> None:
        """The loss must be a mean over `runs`."""
        self.model, self._loop = model, model.system.loop(self._advance)
        self._division = (
            plan.margin_substeps,
            parts_of(model.system, plan.margin_horizon / plan.margin_steps / plan.margin_substeps),
        )
        self._steepest = STEEPEST_MARGIN / runs

    def play(self, starts: Tensor, steps: int, step: float, detours: Detours | None = None) -> Play:
        given = [starts.new_tensor(step).expand(steps, len(starts), 1)]
        if detours is not None:
            index = torch.arange(steps, device=starts.device)[:, None, None]
            given += [index < detours.control_steps, detours.control.expand(steps, -1, -1)]
            given += [index < detours.disturbance_steps, detours.disturbance.expand(steps, -1, -1)]
        unseen = starts.new_full((len(starts), self.model.system.constraint_count), torch.inf)
        (_, lowest, total), (states, clearance) = self._loop(
            [starts, unseen, starts.new_zeros(len(starts))], given, steps
        )
        return Play(states, clearance, lowest, total / steps)

    def _advance(
        self, state: Tensor, lowest: Tensor, total: Tensor, step: Tensor, *detours: Tensor
    ) -> tuple[Tensor, ...]:
        model = self.model
        outputs, disturbance = model.backup_outputs(state), model.adversary(state.detach())
        if outputs.requires_grad:
            outputs.register_hook(tamed)
        if disturbance.requires_grad:
            disturbance.register_hook(lambda gradient: -tamed(gradient))
        if detours:
            disturbance = torch.where(detours[2], detours[3], disturbance)

        def law(now: Tensor) -> Tensor:
            control = model.backup_of(outputs, now)
            return torch.where(detours[0], detours[1], control) if detours else control

        after = flow.steer(model.system, state, law, disturbance, step, *self._division)
        # A run that is lost stays where it is. It may turn chaotic, and its gradients would drown the batch's.
        is_lost = least(scaled_clearance(model, state.detach()[None])[0])[:, None] < -LOST
        after = torch.where(is_lost | is_far_out(model.system, after.detach()), state, after)
        if after.requires_grad:
            after.register_hook(partial(capped, model.system, self._steepest))
        # A long step could jump a thin obstacle, and the backup would learn to.
        moved = flow.displacement(model.system, state, after)
        seen = [model.system.confine(state + share * moved) for share in (1 / 3, 2 / 3)]
        clearance = scaled_clearance(model, torch.stack([*seen, after])).amin(0)
        return after, lowest.minimum(clearance), total + soft_least(clearance).asinh(), state.detach(), clearance


def capped(system: System, steepest: float, gradient: Tensor) -> Tensor:
    """Through unstable dynamics, gradients grow exponentially with the horizon."""
    gradient = without_overflow(gradient)
    size = (gradient * system.width.like(gradient)).norm(dim=-1, keepdim=True)
    return gradient * (steepest / (size + 1e-30)).clamp(max=1)


def is_far_out(system: System, state: Tensor) -> Tensor:
    """(batch, 1). NaN is."""
    return ~((system.to_cube(state) - 0.5).abs().amax(-1, keepdim=True) < FAR_OUT)


def without_overflow(gradient: Tensor) -> Tensor:
    """A step that blew up is taken back, but its gradient is still 0 times infinity."""
    return torch.where(gradient.abs() < OVERFLOWING, gradient, 0)


def tamed(gradient: Tensor) -> Tensor:
    """Cap each run's gradient near the batch's mean. Runs that graze a switching surface would drown the rest."""
    gradient = without_overflow(gradient)
    size = gradient.norm(dim=-1, keepdim=True)
    return gradient * (STEEPEST_RUN * batch_mean(size) / (size + 1e-30)).clamp(max=1)


def scaled_clearance(model: NeuralModel, path: Tensor) -> Tensor:
    clearance = model.system.clearance(path.flatten(0, 1)) / model.clearance_scale.like(path)
    return clearance.unflatten(0, path.shape[:2])


def input_distances(inputs: InputSet, found: Tensor, wanted: Tensor) -> Tensor:
    return ((found - wanted) / inputs.radius.like(found).clamp(min=1e-30)).square()


def input_distance(inputs: InputSet, found: Tensor, wanted: Tensor) -> Tensor:
    return input_distances(inputs, found, wanted).sum(-1) / max(inputs.size, 1)


def soft_least(values: Tensor) -> Tensor:
    return -SOFTNESS * torch.logsumexp(-values / SOFTNESS, -1) if values.shape[-1] > 1 else values[..., 0]
