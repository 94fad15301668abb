"""The functions that either solver produces, on batches of states."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from torch import Tensor

from neuraldensity.system import System


class Model(ABC):
    solver: ClassVar[str]
    system: System
    standoff: Tensor
    """The least distance kept from the edge of the safe set, for each constraint."""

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
