"""The functions that either solver produces, on batches of states."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from neuraldensity.definition.system import System
from neuraldensity.models.planner import Planner
from neuraldensity.simulation.scales import measure_scales
from neuraldensity.simulation.signals import Feedback

LOOK_AHEAD = 1.5
CHECKED = 12, 48
"""The fewest and the most steps of the run that checks an input."""


@dataclass(frozen=True)
class Filtering:
    """What the solver measured for the live filter."""

    horizon: float
    """The longest that an escape takes."""
    step: float
    steps: int
    """The backup's run by which each input is checked."""
    allowance: list[float]
    """The least margin that the filter keeps, for each constraint."""
    is_measured: bool = True

    @classmethod
    def of(cls, system: System, horizon: float, settling: float, step: float, allowance: list[float]) -> "Filtering":
        """For margins that stop changing after `settling`, and a backup that is resolved by steps of `step`."""
        span = LOOK_AHEAD * settling
        step = system.period * max(1, min(int(step / system.period + 1e-6), round(span / CHECKED[1] / system.period)))
        # Hostile commands find the few escapes that take longer, so steps that are left over look farther.
        steps = math.ceil(max(span, horizon) / step)
        return cls(horizon, step, min(max(steps, CHECKED[0]), CHECKED[1]), allowance)


class Policy(ABC):
    """From states to controls."""

    searches: bool = False
    """Whether a decision loops, as the live filter's does. It is then dear, and rounding can turn it."""

    @abstractmethod
    def __call__(self, state: Tensor) -> Tensor: ...

    def decide(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The controls, and a column that is 1 where a safeguard changed them and 0 elsewhere."""
        return self(state), torch.zeros_like(state[:, :1])

    def in_steps_of(self, period: float) -> tuple[Feedback, bool]:
        """What stands in for it in steps longer than the system's, and whether to ask that in the middle of each."""
        return self, True


class Solved(Policy):
    def __init__(self, model: "Model") -> None:
        self._model = model

    def __call__(self, state: Tensor) -> Tensor:
        return self._model.solved_control(state)


class Model(ABC):
    solver: ClassVar[str]
    system: System
    standoff: Tensor
    """The least distance kept from the edge of the safe set, for each constraint."""
    planner: Planner | None = None
    unproved: str = "only the neural solver of format version 7 or later trains the backup that a proof needs"
    """Why there is no `planner`."""

    @cached_property
    def policy(self) -> Policy:
        """The solver's own, until a better one is put in its place."""
        return Solved(self)

    @cached_property
    def filtering(self) -> Filtering:
        """A guess, until a solver has measured it."""
        scales = measure_scales(self.system)
        guess = Filtering.of(self.system, scales.horizon, scales.horizon, scales.stable_step, self.standoff.tolist())
        return replace(guess, is_measured=False)

    @property
    def trained(self) -> "Model":
        """The model that a solver made. It is this one, unless this one puts it to work on an imperfect plant."""
        return self

    def belief(self, state: Tensor) -> Tensor:
        """The state of the `trained` model that the controller takes this one for."""
        return state

    def on_beliefs(self, policy: Feedback) -> Feedback:
        """A policy for the `trained` model, as one for this."""
        return policy if self.trained is self else lambda state: policy(self.belief(state))

    @abstractmethod
    def solved_control(self, state: Tensor) -> Tensor: ...

    @abstractmethod
    def value(self, state: Tensor) -> Tensor: ...

    @abstractmethod
    def density(self, state: Tensor) -> Tensor: ...

    @abstractmethod
    def sample_density(self, count: int) -> Tensor:
        """States drawn from `density`."""

    @abstractmethod
    def multiplier(self, state: Tensor) -> Tensor: ...

    @abstractmethod
    def disturbance(self, state: Tensor) -> Tensor:
        """The worst disturbance against `policy`."""

    @abstractmethod
    def margins(self, state: Tensor) -> Tensor:
        """The least future clearance of each constraint when `backup` plays `adversary`, (batch, constraints)."""

    @abstractmethod
    def spare(self, state: Tensor) -> Tensor:
        """`margins` less the local stand-off. The multiplier prices states where this is negative."""

    def reserve(self, state: Tensor) -> Tensor:
        """`margins` less their likely error. The live filter keeps this above its allowance."""
        return self.margins(state)

    @abstractmethod
    def backup(self, state: Tensor) -> Tensor:
        """The control that best keeps the margin."""

    @abstractmethod
    def adversary(self, state: Tensor) -> Tensor:
        """The disturbance that most lowers the margin."""

    @abstractmethod
    def contents(self) -> dict[str, Any]:
        """Tensors and plain values, from which `restore` rebuilds the model, but for its `policy`."""

    @classmethod
    @abstractmethod
    def restore(cls, system: System, contents: dict[str, Any]) -> "Model": ...
