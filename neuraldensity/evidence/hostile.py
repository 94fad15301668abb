"""Commands that try to break the live filter."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuraldensity.compiled.special import in_numpy, only_where
from neuraldensity.control.filter import Filter
from neuraldensity.definition.system import System, least
from neuraldensity.models.model import Model
from neuraldensity.plant.truth import measured_in
from neuraldensity.simulation import flow, signals

CONTRARY = 0.125
"""The share of the runs that always command the opposite of the backup."""
FASTEST = 300
"""Half-cycles in a run."""


def extreme_commands(system: System, runs: int, duration: float) -> signals.Scripted:
    """Each run's command changes between once and a few hundred times."""
    shape = (2, runs, system.controls.size)
    rate = math.pi / duration * FASTEST ** torch.rand(runs, 1) * torch.empty(shape).uniform_(0.3, 1)
    phase = torch.empty(shape).uniform_(0, 2 * math.pi)

    def script(times: Tensor, live: Tensor) -> Tensor:
        waves = (rate[:, live] * times.float()[:, None, None, None] + phase[:, live]).sin()
        return system.controls.extreme(waves.sum(1))

    return signals.Scripted(script)


def from_outside(
    system: System, decide: Callable[..., np.ndarray], commands: signals.Scripted, *others: signals.Feedback
) -> flow.Tuned:
    """A policy that asks `decide(the runs' numbers, their measurements, their commands, what `others` would do)` once
    a period, in NumPy. It flags the steps at which the answer is not the command."""

    def script(times: Tensor, live: Tensor) -> Tensor:
        return torch.cat([live[:, None].expand(len(times), -1, -1), commands.script(times, live)], -1)

    def asked(desired: np.ndarray, measured: np.ndarray, numbers: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
        return decide(numbers[:, 0].astype(int), measured, desired, *inputs)

    def law(state: Tensor, cues: Tensor) -> tuple[Tensor, Tensor]:
        desired, inputs = cues[:, 1:], (other(state) for other in others)
        control = in_numpy(asked, desired, measured_in(system, state), cues[:, :1], *inputs)
        return control, (control != desired).any(-1)

    return flow.Tuned(law, signals.Scripted(script))


def safe_states(guard: Filter, *offered: Tensor, on: Model | None = None) -> list[Tensor]:
    """Those of each batch that lie in the safe set."""
    is_safe = guard.system.fused(lambda state: [guard.in_safe_set(state)])
    model = on or guard.model  # a state in danger may be believed safe once the pending commands have acted
    return [
        states[is_safe(model.belief(states))[0] & (least(model.system.clearance(states)) >= 0)] for states in offered
    ]


def hostility(guard: Filter, model: Model, starts: Tensor, duration: float) -> tuple[flow.Tuned, signals.Scripted]:
    """The filter under extreme commands, flagging the steps at which it acts, and every kind of stress. `model` is the
    guard's own, or that one deployed."""
    system = model.system
    commands, contrary = extreme_commands(system, len(starts), duration), torch.rand(len(starts), 1) < CONTRARY

    def script(times: Tensor, live: Tensor) -> Tensor:
        return torch.cat([contrary[live].expand(len(times), -1, -1), commands.script(times, live)], -1)

    def opposite(state: Tensor) -> list[Tensor]:
        return [system.controls.extreme(system.controls.center.like(state) - model.backup(state))]

    def law(state: Tensor, cues: Tensor) -> tuple[Tensor, Tensor]:
        return guard(model.belief(state), only_where(cues[:, 0] > 0, opposite, [state], [cues[:, 1:]])[0])

    policy = flow.Tuned(law, signals.Scripted(script))
    return policy, signals.every_stress(system, starts, model.adversary, duration)


def attack(guard: Filter, starts: Tensor, duration: float, on: Model | None = None, **options: Any) -> flow.Runs:
    model = on or guard.model
    hostile = hostility(guard, model, starts, duration)
    return flow.simulate(model.system, *hostile, starts, duration, period=guard.period, **options)
