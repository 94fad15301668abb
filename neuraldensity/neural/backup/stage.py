"""The training of the backup that ends at rest."""

from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from neuraldensity.definition.sets import Ball, Box, Constant, InputSet
from neuraldensity.definition.system import least
from neuraldensity.models.layers import MLP, clip
from neuraldensity.models.planner import SIGHT, WIDTH
from neuraldensity.neural.optimizer import optimizer_for
from neuraldensity.neural.safety.game import (
    LOST,
    STEEPEST_MARGIN,
    capped,
    is_far_out,
    scaled_clearance,
    tamed,
)
from neuraldensity.neural.stage import Rates, Stage
from neuraldensity.neural.workspace import Workspace
from neuraldensity.proof.safeguard import Safeguard
from neuraldensity.simulation import flow
from neuraldensity.simulation.integrator import parts_of


@dataclass(frozen=True)
class BackupTuning:
    """Lengths are in clearance scales."""

    share_of_game: float = 0.5
    """Its steps, beside the game's."""
    rates: Rates = Rates(1.0, 0.02)
    strides: int = 40
    """Of a rollout. The network is asked once in each, and the linear law once in each hold."""
    softness: float = 0.05
    ambition: float = 0.04
    finest: float = 0.003
    """Each doubling of a margin is worth as much, down to this one. A policy may rest that near a wall."""
    retreat: float = 0.15
    """The weight of the last clearance."""
    arrival: float = 0.01
    haste: float = 0.002
    """The prices of the log of the distance from rest: at the end, and on the way."""


BACKUP = BackupTuning()


@dataclass(frozen=True)
class Goal:
    duration: float
    target: np.ndarray
    tolerance: np.ndarray
    """Infinite on an axis that may end anywhere."""
    headroom: np.ndarray
    """What the feedback needs of each saturating state, and of each input."""
    clearance: np.ndarray
    """That a rest needs."""


class BackupStage(Stage):
    """Descent through rollouts that must stay clear and end at rest. A plan with feedback leaves the disturbance to
    that, and the inputs' headroom; one without must bear the adversary itself."""

    title = "backup"
    trains = ()

    def __init__(self, work: Workspace, safeguard: Safeguard, goal: Goal, pool: Tensor) -> None:
        super().__init__(work, work.plan.scaled(BACKUP.share_of_game * work.settings.game_steps), BACKUP.rates)
        planner, declared, period = safeguard.planner, safeguard.checker.declared, self.system.period
        self.system = self.system.with_stops_moved_in(torch.tensor(goal.headroom[: declared.size]))
        self.trained.append(MLP(2 * declared.size, self.system.controls.size, WIDTH, 2).to(pool.device))
        self.pool, self._has_feedback, self._inputs = (
            pool,
            planner.has_feedback,
            _within(self.system.controls, goal.headroom[declared.size :]),
        )
        self._middle, self._scale = (Constant(safeguard.backup.values[name]) for name in ("middle", "scale"))
        self._home, self._home_input, self._law = (
            Constant(planner.home),
            Constant(planner.home_input),
            Constant(planner.law.T),
        )
        self._wraps, self._needed = (
            Constant(declared.turn > 0),
            Constant(goal.clearance / self.model.clearance_scale.exact.numpy()),
        )
        self._target, self._nearness = Constant(goal.target), Constant(1 / goal.tolerance)
        self._step = max(period, goal.duration / BACKUP.strides)
        substeps = max(1, round(self._step / (planner.hold * period) + 0.3))
        self._division = (
            substeps,
            max(
                parts_of(self.system, self._step / substeps),
                round(self._step / substeps / (2 * work.scales.stable_step)),
            ),
        )
        self._rollout, self._figures = self.system.loop(self._advance), dict[str, Tensor]()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return optimizer_for(self.trained.parameters())

    def weights(self) -> np.ndarray:
        return cast(MLP, self.trained[0]).flattened()

    def losses(self) -> dict[str, Tensor]:
        _, (clearance, distance) = self._rollout([self.pool[self.draw(self.pool, 0.5)]], [], BACKUP.strides)
        lowest, last = clearance.amin(0), clearance[-1] - self._needed.like(clearance)
        # Runs that are lost would otherwise drown the rest.
        hope = (least(lowest.detach()) / 0.2).clamp(max=0).exp()

        def shortfall(margins: Tensor) -> Tensor:
            return BACKUP.softness * torch.nn.functional.softplus(-margins / BACKUP.softness).sum(-1)

        self._figures = {"clear": (least(lowest) >= 0).float().mean(), "at_rest": (distance[-1] < 0.7).float().mean()}
        return {
            "danger": (
                hope
                * (
                    shortfall(lowest)
                    + BACKUP.retreat * shortfall(last)
                    - BACKUP.ambition * (least(lowest) / BACKUP.finest).asinh()
                )
            ).mean(),
            "distance": (
                hope * (BACKUP.arrival * distance[-BACKUP.strides // 5 :].mean(0) + BACKUP.haste * distance.mean(0))
            ).mean(),
        }

    def diagnostics(self) -> dict[str, Tensor]:
        return self._figures

    def _advance(self, state: Tensor) -> tuple[Tensor, ...]:
        system, scaled = self.system, (state - self._middle.like(state)) * self._scale.like(state)
        wraps = self._wraps.like(state)
        features = [torch.where(wraps > 0, 2 * scaled.sin(), scaled.clamp(-SIGHT, SIGHT)), 2 * wraps * scaled.cos()]
        added = self.trained[0].forward(
            torch.cat(features if system.periodic else [scaled.clamp(-SIGHT, SIGHT), 0 * scaled], -1)
        )
        if added.requires_grad:
            added.register_hook(tamed)

        def law(now: Tensor) -> Tensor:
            offset = flow.displacement(system, self._home.like(now), now)
            raw = self._home_input.like(now) + offset @ self._law.like(now) + added * system.controls.radius.like(now)
            return clip(raw, self._inputs, recoverable=True, overshoot=0.5)

        calm = system.disturbances.center.like(state).expand(len(state), -1)
        push = calm if self._has_feedback else self.model.adversary(state.detach())
        after = flow.steer(system, state, law, push, self._step, *self._division)
        is_lost = least(scaled_clearance(self.model, state.detach()[None])[0])[:, None] < -LOST
        after = torch.where(is_lost | is_far_out(system, after.detach()), state, after)
        if after.requires_grad:
            after.register_hook(partial(capped, system, STEEPEST_MARGIN / (0.5 * self.work.settings.batch_size)))
        halfway = system.confine(state + flow.displacement(system, state, after) / 2)
        apart = flow.displacement(system, self._target.like(after), after) * self._nearness.like(after)
        clearance = scaled_clearance(self.model, torch.stack([halfway, after])).amin(0)
        if system.reads_control:  # nothing cuts a plan's inputs back
            clearance = clearance.minimum(system.clearance(state, law(state)) / self.model.clearance_scale.like(state))
        return after, clearance, apart.square().sum(-1).log1p()


def _within(inputs: InputSet, headroom: np.ndarray) -> InputSet:
    middle, radius = inputs.center.exact.numpy(), inputs.radius.exact.numpy()
    if isinstance(inputs, Ball):
        return Ball(middle, max(0.1 * inputs.reach, inputs.reach - 0.9 * float(np.linalg.norm(headroom))))
    radius = np.maximum(0.1 * radius, radius - headroom)
    return Box(middle - radius, middle + radius)
