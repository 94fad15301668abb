"""How long each stage took, and how long the rest will."""

import time
from collections.abc import Callable, Sequence
from typing import TypedDict

USUAL_SECONDS = {
    "game": 9.0,
    "margin": 7.0,
    "attack": 1.0,
    "control": 4.0,
    "disturbance": 0.5,
    "survey": 0.7,
    "density": 0.5,
    "multiplier": 0.3,
    "stopping test": 12.0,
    "backup": 4.0,
    "proof": 1.0,
    "audit": 7.0,
    "filter": 2.0,
    "safe set": 1.5,
    "comparison": 1.0,
    "tolerance": 1.0,
    "report": 2.0,
}
"""Of cruise control. Only the proportions matter: they are scaled by the pace of the run in hand."""


class StageTime(TypedDict):
    name: str
    seconds: float


def kind_of(name: str) -> str:
    return name.rpartition(": ")[2]


class Timetable:
    def __init__(self, earlier: Sequence[StageTime] = (), clock: Callable[[], float] = time.monotonic) -> None:
        self.finished, self.ahead, self._clock = list(earlier), list[str](), clock
        self.current: str | None = None
        self._started = clock()

    def begin(self, name: str | None) -> StageTime | None:
        """Gives the stage that ends by this. One that begins again under its own name goes on."""
        if name == self.current:
            return None
        ended = self.stages[-1] if self.current else None
        self.finished, self.current, self._started = self.stages, name, self._clock()
        return ended

    @property
    def stages(self) -> list[StageTime]:
        """With the current one so far."""
        elapsed = round(self._clock() - self._started, 3)
        return [*self.finished, StageTime(name=self.current, seconds=elapsed)] if self.current else self.finished

    def seconds_left(self, share_done: float) -> float | None:
        """`share_done` is of the current stage. None while there is no plan, or too little to judge the pace by."""
        if not self.ahead or self.current is None:
            return None
        elapsed, usual = self._clock() - self._started, USUAL_SECONDS.get(kind_of(self.current), 0)
        known = [stage for stage in self.finished if kind_of(stage["name"]) in USUAL_SECONDS]
        expected = sum(USUAL_SECONDS[kind_of(stage["name"])] for stage in known) + share_done * usual
        if expected < 0.5:
            return None
        pace = (sum(stage["seconds"] for stage in known) + elapsed * (share_done > 0)) / expected
        lengths = {kind: pace * seconds for kind, seconds in USUAL_SECONDS.items()}
        lengths |= {kind_of(stage["name"]): stage["seconds"] for stage in known}
        rest = elapsed * (1 / share_done - 1) if share_done > 0.1 else max(pace * usual - elapsed, 0)
        return rest + sum(lengths.get(kind, 0) for kind in self.ahead)
