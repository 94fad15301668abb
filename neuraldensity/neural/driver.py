"""Runs one stage after another, on the whole team, and says how far training has come."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from neuraldensity.base.errors import Diverged
from neuraldensity.base.monitor import Monitor
from neuraldensity.base.seeding import seeded
from neuraldensity.neural.stage import Stage
from neuraldensity.neural.team import Team
from neuraldensity.neural.workspace import Workspace

Result = TypeVar("Result")


@dataclass(frozen=True)
class Driver:
    work: Workspace
    seed: int
    team: Team
    monitor: Monitor

    def announce(self, title: str, steps: int = 0) -> None:
        work = self.work
        is_repair = work.attacks.breaches is not None and title in ("game", "margin", "attack")
        heading = (
            f"round {work.position.round}: " if work.position.round and title != "backup" else "repair: " * is_repair
        )
        self.monitor.stage(heading + title, steps)
        self.monitor.plan(self._stages_after(title))

    def fit(self, stage: Stage, announce: bool = True) -> None:
        if announce:
            self.announce(stage.title, stage.steps)
        stage.monitor = self.monitor
        with seeded(self.seed, "batches", self.work.position.stages_done, self.team.rank):
            self.team.fit(stage)
        if not all(parameter.isfinite().all() for parameter in stage.parameters()):
            raise Diverged(stage.title)

    def decide(self, name: str, compute: Callable[[], Result]) -> Result:
        """On the first rank, from a stream of its own, so that the ranks' shared stream stays in step."""
        with seeded(self.seed, name, self.work.position.stages_done):
            return self.team.decide(compute)

    def _stages_after(self, title: str) -> list[str]:
        """If no round is skipped or added."""
        work, system, rounds = self.work, self.work.system, max(0, self.work.rounds_left)
        first = ["game", "margin", "feasibility", "attack"]
        last = ["backup"] * (system.has_constraints and work.settings.prove)
        if title == "backup":
            return []
        if system.is_filter_only:
            return first[first.index(title) + 1 :] + last
        one = ["control", *["disturbance"] * (system.is_game and system.has_constraints), "survey", "density"]
        this = [*first, *one[0 if work.position.round else -2 :], "multiplier"]
        ahead = this[this.index(title) + 1 :] if title in this else []
        return ahead + [*one, "multiplier"] * rounds + ["stopping test"] * (rounds > 0 or "survey" in ahead) + last
