"""What makes a run resumable: each stage is noted when it ends, and draws from a random stream of its own."""

from collections.abc import Callable

from neuraldensity.base.seeding import seeded
from neuraldensity.neural.records import Progress


class Journal:
    """A run that is resumed between two stages repeats itself exactly."""

    def __init__(self, progress: Progress, seed: int, checkpoint: Callable[[], None]) -> None:
        self._progress, self._seed, self._checkpoint = progress, seed, checkpoint

    def once(self, name: str, stage: Callable[[], None]) -> None:
        """Run `stage`, unless this round has done so already."""
        progress = self._progress
        if name in progress.done:
            return
        with seeded(self._seed, "stage", progress.stages_done):
            stage()
        progress.done.append(name)
        progress.stages_done += 1
        self._checkpoint()

    def next_round(self) -> None:
        self._progress.round += 1
        self._progress.done = []
