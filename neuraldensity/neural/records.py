"""How far training has come, and what it has measured. All of it is stored, so it holds only plain values."""

import math
from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

from torch import Tensor


class Points(TypedDict):
    """A survey's states."""

    population: Tensor
    reached: Tensor
    """Under stress."""
    counterexamples: Tensor


class SurveyFigures(TypedDict):
    cost: float
    reference_cost: NotRequired[float]
    """From the same starts in every round, so that rounds can be compared."""
    violating_mass: float
    mass_in_standoff: float
    mass_outside_domain: float
    unsafe_runs: float
    close_calls: float
    depth: NotRequired[float]
    """How far into danger the median close call went, in stand-offs."""
    crowding: NotRequired[float]
    """The share of the stress runs that would be close calls at the last planned round's stand-off."""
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
class Progress:
    round: int = 0
    done: list[str] = field(default_factory=list)
    """The stages of this round that a resumed run leaves out."""
    stages_done: int = 0
    step: int = 0
    rounds_skipped: int = 0
    """Planned rounds that were not needed."""
    horizon_factor: float = 1.0
    """What measurements have multiplied the first guess of the game's horizon by."""
    shorter_game: ShorterGame | None = None
    """As it was before the horizon last grew. It is kept only while the game lasts."""
    has_retreated: bool = False
    """Whether a longer horizon did harm, and was taken back."""
    settling: float = math.inf
    last_settling: float = 0.0
    """How long most of the backup's margins, and the slowest, were last seen to go on changing."""
    filter_caution: float = 1.0
    """What attacks on the live filter have multiplied its allowance by."""
    breaches: Tensor | None = None
    """States from which hostile commands broke the live filter."""
    parts_repeated: int = 0
    """Of the game, after its horizon grew."""
    game_settled: bool = False
    refit_margin: bool = False
    """Whether the next round, or this one until its multiplier stage, begins by fitting the margin again."""
    detours_pay: bool = True
    caution: float = 1.0
    """What failed stopping tests have multiplied the stand-off by."""
    foresight: float = 1.0
    """The same, for how far the guard looks ahead."""
    stopped: bool = False
    """Whether the stopping test held."""
    finished: bool = False
    history: list[Round] = field(default_factory=list)
    points: Points = field(default_factory=dict)  # type: ignore[assignment]

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Progress":
        return cls(**(_from_version_1(**stored) if "pending" in stored else stored))


def _from_version_1(pending: list[str], **stored: Any) -> dict[str, Any]:
    """It listed the stages still to run, with the game as six equal parts."""
    later = ["margin", "feasibility", "control", "disturbance", "density", "multiplier"]
    parts = 1 if stored["round"] else 6
    done = [f"game {part}" for part in range(parts - pending.count("game"))]
    if "game" not in pending:
        done += later[: later.index(pending[0])] if pending else later
    return stored | {
        "done": done,
        "refit_margin": bool(stored["round"]) and "margin" in pending,
        "foresight": stored["caution"] ** 2,
        "game_settled": "game" not in pending,
        "finished": not pending,
    }
