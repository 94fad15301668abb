"""What a user writes down."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from numpy.typing import ArrayLike
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.definition.imperfections import Imperfections
from neuraldensity.definition.ordinary import RandomProcess, Recordings
from neuraldensity.definition.scene import Scene
from neuraldensity.definition.sets import Ball, Box
from neuraldensity.definition.supply import Region

AxisKind = Literal["open", "saturating", "periodic"]


@dataclass(frozen=True)
class State:
    """One axis of the domain. The state may leave an open axis, stops at a saturating one, and wraps on a periodic
    one."""

    name: str
    unit: str
    low: float
    high: float
    kind: AxisKind = "open"

    def __post_init__(self) -> None:
        if self.kind not in get_args(AxisKind):
            raise InputError(f"State {self.name!r} has kind {self.kind!r}. Choose one of {get_args(AxisKind)}.")
        if not -math.inf < self.low < self.high < math.inf:
            raise InputError(f"State {self.name!r} spans [{self.low}, {self.high}]. Give finite limits, low < high.")

    @property
    def label(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name


class Problem:
    """A system x' = F(x, u, d), the states it must avoid, and what it costs to do so.

    Set `states`, `controls`, `supply`, `discount` and `period`; define `dynamics` and either `legacy` or `cost`.
    The rest is optional. Methods take and return torch tensors with one row for each state of a batch.
    The constructor's arguments (a dataclass's fields) are the parameters that the command line can override.
    """

    states: Sequence[State]
    controls: Box | Ball
    """A `Choice` is a kind of `Box`."""
    supply: Box | Ball | Region | ArrayLike | Tensor
    discount: float
    """κ, in 1 / time."""
    period: float
    """How long the controller holds each input."""

    disturbances: Box | Ball | None = None
    ordinary: RandomProcess | Recordings | None = None
    """If set, cost is priced under this disturbance. Safety still faces the worst one."""
    imperfections: Imperfections | None = None
    """How the real plant differs from this model: delay, lag, sensors and uncertain parameters."""
    scene: Scene | None = None
    """A map and moving obstacles that are known only at run time. `clearance` then takes the distances to them too."""
    supply_rate: float = 1.0
    """∫φ, the mass that appears in a unit of time. It scales the density and nothing else."""
    clearance_unit: str = ""
    """For labels only."""
    example_start: Sequence[float] | None = None
    """The start that reports plot. By default, a start from the supply."""
    traced_state: str | None = None
    """The name of a state whose rate of change is the disturbance. Traces then record this state."""

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        """F, (batch, states). Without a disturbance set, `disturbance` has no columns."""
        raise NotImplementedError

    def clearance(self, state: Tensor) -> Tensor:
        """One signed distance for each constraint, (batch,) or (batch, constraints). Negative is danger. It
        may take the control too, as clearance(self, state, control)."""
        raise NotImplementedError

    def legacy(self, state: Tensor) -> Tensor:
        """The controller to override as little as possible, (batch, controls). It is clipped to `controls`."""
        raise NotImplementedError

    def cost(self, state: Tensor, control: Tensor) -> Tensor:
        """The running cost, (batch,). If left out, it is |control - legacy(state)|²."""
        raise NotImplementedError

    def fixed_disturbance(self, state: Tensor) -> Tensor:
        """A known d(x), (batch, disturbances). Defining it replaces the worst case (Algorithm 1)."""
        raise NotImplementedError

    def measurement(self, state: Tensor) -> Tensor:
        """What the sensors read, with a column for each name in `imperfections.measured`."""
        raise NotImplementedError

    def barrier(self, state: Tensor) -> Tensor:
        """A hand-made barrier, (batch,) or (batch, barriers). Only the CBF baseline sees it."""
        raise NotImplementedError

    def driver(self, state: Tensor, target: Tensor) -> Tensor:
        """In a scene, a stand-in for the commands: those that head for a (batch, 2) `target` just ahead on a route."""
        raise NotImplementedError

    def trace_start(self, recorded: float) -> Sequence[float]:
        """The state in which a replay starts, given the first recorded value of `traced_state`."""
        raise NotImplementedError


def defines(problem: Problem, method: str) -> bool:
    return method in vars(problem) or getattr(type(problem), method) is not getattr(Problem, method)
