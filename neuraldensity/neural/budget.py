"""A limit on a run's time. When it is near, the rounds end."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from neuraldensity.base.settings import AuditSettings
from neuraldensity.neural.workspace import Workspace

ENDING = 5.0
"""What is kept for the stopping test, the backup and the evidence, in rounds. They take about three times as long, but
to keep all of that cuts off the rounds that mend rare failures, and the run ends unsafe."""


@dataclass(frozen=True)
class Budget:
    seconds: float | None
    stages: Callable[[], Sequence[Mapping[str, Any]]] = list
    """Gives the name and the seconds of each so far."""
    audit: AuditSettings = field(default_factory=AuditSettings)
    """The one that must fit in too."""

    def is_spent(self) -> bool:
        """Whether one more round would leave too little for the ending."""
        rounds = [stage["seconds"] for stage in self.stages() if stage["name"].endswith("control")]
        return not self.allows((1.5 + ENDING) * min(rounds, default=0))

    def allows(self, seconds: float) -> bool:
        return self.seconds is None or sum(stage["seconds"] for stage in self.stages()) + seconds <= self.seconds


def wind_up(work: Workspace) -> None:
    """Makes this round the last."""
    work.rounds.is_out_of_time = True
    work.rounds.rounds_skipped += max(0, work.rounds_left)
