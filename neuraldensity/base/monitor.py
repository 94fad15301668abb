"""What a solver tells the outside while it runs. This base class keeps silent."""

from collections.abc import Mapping, Sequence
from typing import Any


class Monitor:
    def stage(self, title: str, steps: int = 0) -> None:
        """A stage of `steps` steps begins, or goes on if it has the title of the current one."""

    def plan(self, stages: Sequence[str]) -> None:
        """The titles, without their rounds, of the stages that the solver expects after the current one."""

    def note(self, text: str) -> None:
        """Something that the user should know."""

    def advance(self) -> None:
        """One step of the current stage is done."""

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        """Measurements at `step`, which rises through the whole run."""

    def round_done(self, figures: Mapping[str, Any], model: Any, step: int) -> None:
        """A primal-dual round has ended with `model`."""


SILENT = Monitor()
