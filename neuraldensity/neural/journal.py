"""What makes a run resumable: each stage is noted when it ends, and draws from a random stream of its own."""

from collections.abc import Callable

from neuraldensity.base.seeding import seeded
from neuraldensity.neural.records import Position


class Journal:
    """A run that is resumed between two stages repeats itself exactly."""

    def __init__(self, position: Position, seed: int, checkpoint: Callable[[], None]) -> None:
        self._position, self._seed, self._checkpoint = position, seed, checkpoint

    def once(self, name: str, stage: Callable[[], None]) -> None:
        """Run `stage`, unless this round has done so already."""
        position = self._position
        if name in position.done:
            return
        with seeded(self._seed, "stage", position.stages_done):
            stage()
        position.done.append(name)
        position.stages_done += 1
        self._checkpoint()

    def next_round(self) -> None:
        self._position.round += 1
        self._position.done = []
