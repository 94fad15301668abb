"""The functions that either solver produces, on batches of states."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from neuraldensity.definition.system import System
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
    is_gradual: bool = True
    """False in files of format version 2, whose filter and shield keep their answers: they start later and at once,
    and the filter takes its check at face value."""
    spares_each_run: bool = True
    """False before format version 5, whose filter keeps its answers: it judges a push by its worst run alone."""
    recovers: bool = True
    """False before format version 6, whose filter leaves a state outside the safe set to the backup."""

    @classmethod
    def of(cls, system: System, horizon: float, settling: float, step: float, allowance: list[float]) -> "Filtering":
        """For margins that stop changing after `settling`, and a backup that is resolved by steps of `step`."""
        span = LOOK_AHEAD * settling
        step = system.period * max(1, min(int(step / system.period + 1e-6), round(span / CHECKED[1] / system.period)))
        # Hostile commands find the few escapes that take longer, so steps that are left over look farther.
        steps = math.ceil(max(span, horizon) / step)
        return cls(horizon, step, min(max(steps, CHECKED[0]), CHECKED[1]), allowance)

    @classmethod
    def restore(cls, stored: dict[str, Any] | None) -> "Filtering | None":
        defaults: dict[str, Any] = {"is_gradual": False, "spares_each_run": False, "recovers": False}
        return None if stored is None else cls(**defaults | stored)


class Model(ABC):
    solver: ClassVar[str]
    system: System
    standoff: Tensor
    """The least distance kept from the edge of the safe set, for each constraint."""
    filtering: Filtering | None = None
    """None in files of format version 1."""
    filters_legacy: bool = False
    """Whether the policy is the live filter on the legacy controller, and nothing learned of its own."""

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
    def policy(self, state: Tensor) -> Tensor: ...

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
        """Tensors and plain values, from which `restore` rebuilds the model."""

    @classmethod
    @abstractmethod
    def restore(cls, system: System, contents: dict[str, Any]) -> "Model": ...
