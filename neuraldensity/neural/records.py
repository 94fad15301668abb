"""How far training has come, and what it has measured. Each record has one writer, and all of them are stored."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, NotRequired, TypedDict, TypeVar

from torch import Tensor

Record = TypeVar("Record", "Position", "Horizon", "Attacks", "Rounds")


class Points(TypedDict):
    """A survey's states."""

    population: Tensor
    reached: Tensor
    """Under stress."""
    counterexamples: Tensor
    earlier_counterexamples: NotRequired[Tensor]
    """A policy that is no longer trained on them soon fails there again."""


class SurveyFigures(TypedDict):
    cost: float
    reference_cost: NotRequired[float]
    """From the same starts in every round, so that rounds can be compared."""
    violating_mass: float
    mass_in_standoff: float
    mass_outside_domain: float
    unsafe_runs: float
    ambushed_runs: NotRequired[float]
    """The part of those that is due to a disturbance that changes."""
    close_calls: float
    depth: NotRequired[float]
    """How far into danger the median close call went, or what a search found, in stand-offs."""
    falsified: NotRequired[float]


class DensityFigures(TypedDict):
    mass_ratio: float
    value_on_supply: float
    cost_on_density: float
    duality_gap: float
    liouville_weak: float


class Round(SurveyFigures, DensityFigures):
    round: int
    multiplier_floor: float
    multiplier_max: float
    standoff: float


class ShorterGame(TypedDict):
    horizon_factor: float
    horizon: float
    escape_step: float
    weights: dict[str, dict[str, Tensor]]
    """Of each network that the game trains."""


@dataclass
class Position:
    """The journal's."""

    round: int = 0
    done: list[str] = field(default_factory=list)
    """The stages of this round that a resumed run leaves out."""
    stages_done: int = 0
    step: int = 0
    """Of the optimisers, as TensorBoard counts them. Each stage advances it."""


@dataclass
class Horizon:
    """What `SafeSet` has learned of the game's length."""

    horizon_factor: float = 1.0
    """What measurements have multiplied its first guess by."""
    shorter_game: ShorterGame | None = None
    """As it was before the horizon last grew. It is kept only while the game lasts."""
    has_retreated: bool = False
    """Whether a longer horizon did harm, and was taken back."""
    settling: float = math.inf
    last_settling: float = 0.0
    """How long most of the backup's margins, and the slowest, were last seen to go on changing."""
    parts_repeated: int = 0
    """Of the game, after its horizon grew."""
    game_settled: bool = False


@dataclass
class Attacks:
    """What `SafeSet` has learned from hostile commands."""

    filter_caution: float = 1.0
    """What they have multiplied the live filter's allowance by."""
    breaches: Tensor | None = None
    """States from which they broke it."""
    is_stale: bool = True
    """Whether the margin may have been fitted again since they last tried."""


@dataclass
class Rounds:
    """The solver's."""

    rounds_skipped: int = 0
    """Planned rounds that were not needed."""
    refit_margin: bool = False
    """Whether the next round, or this one until its multiplier stage, begins by fitting the margin again."""
    detours_pay: bool = True
    has_ridges: bool = False
    halvings: int = 0
    """Of the screening period, in the runs that price the policy."""
    caution: float = 1.0
    """What failed stopping tests have multiplied the stand-off by."""
    foresight: float = 1.0
    """The same, for how far the guard looks ahead."""
    stopped: bool = False
    """Whether the stopping test held."""
    finished: bool = False
    failed_audits: list[dict[str, Any]] = field(default_factory=list)
    """Each sent training back to its rounds."""
    is_out_of_time: bool = False
    best: dict[str, Any] = field(default_factory=dict)
    """The model of the cheapest round whose stress runs all held, and that cost."""
    history: list[Round] = field(default_factory=list)
    points: Points = field(default_factory=dict)  # type: ignore[assignment]


def restored(kind: type[Record], stored: dict[str, Any]) -> Record:
    """From the fields of all four, which a checkpoint keeps side by side."""
    return kind(**{entry.name: stored[entry.name] for entry in fields(kind) if entry.name in stored})
