"""One progress display and one TensorBoard run across all stages."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, ProgressColumn, Task, TextColumn, TimeElapsedColumn
from rich.text import Text
from torch.utils.tensorboard import SummaryWriter

from neuraldensity.base.monitor import SILENT, Monitor
from neuraldensity.control.restoring import on_cpu
from neuraldensity.models.model import Model
from neuraldensity.report.thumbnails import slices_image
from neuraldensity.run.heartbeat import Heartbeat
from neuraldensity.run.timetable import Timetable

CONCLUSION = ("audit", "filter", "safe set", "comparison", "report")
SHOWN = {
    "cost": "cost",
    "violating_mass": "violating mass",
    "multiplier_max": "largest σ",
    "duality_gap": "duality gap",
}


class Display(Monitor):
    """Where there is no terminal to redraw, it prints a line as each stage ends."""

    def __init__(self, progress: Progress, board: SummaryWriter, timetable: Timetable, pulse: Monitor) -> None:
        self._progress, self._board, self._timetable, self._pulse = progress, board, timetable, pulse
        self._task = progress.add_task("starting", total=None)

    def stage(self, title: str, steps: int = 0) -> None:
        if title != self._timetable.current:
            self._progress.update(self._task, description=title, completed=0)
        self._progress.update(self._task, total=steps or 1)
        self._turn_to(title)
        self._pulse.stage(title, steps)
        if title in CONCLUSION:
            self._timetable.ahead = list(CONCLUSION[CONCLUSION.index(title) + 1 :])

    def plan(self, stages: Sequence[str]) -> None:
        self._timetable.ahead = [*stages, *CONCLUSION]

    def note(self, text: str) -> None:
        self._progress.console.print(text)

    def close(self) -> None:
        self._turn_to(None)

    def _turn_to(self, title: str | None) -> None:
        if (ended := self._timetable.begin(title)) and self._progress.disable:
            self._progress.console.print(f"{ended['name']:<40}{ended['seconds']:7.1f} s")

    def advance(self) -> None:
        self._progress.advance(self._task)
        self._pulse.advance()

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        for name, value in values.items():
            self._board.add_scalar(name, value, step)

    def round_done(self, figures: Mapping[str, Any], model: Model, step: int) -> None:
        self._turn_to(None)
        self._progress.console.print(
            f"round {figures['round']}: " + ", ".join(f"{label} {figures[key]:.4g}" for key, label in SHOWN.items())
        )
        self.scalars({f"round/{name}": value for name, value in figures.items()}, step)
        self._board.add_image("slices", slices_image(on_cpu(model)), step, dataformats="HWC")
        self._board.flush()


class _TimeLeft(ProgressColumn):
    def __init__(self, timetable: Timetable) -> None:
        super().__init__()
        self._timetable = timetable

    def render(self, task: Task) -> Text:
        left = self._timetable.seconds_left(task.percentage / 100)
        return Text("" if left is None else f"about {timedelta(seconds=round(left))} left", style="progress.remaining")


@contextmanager
def display(folder: Path, quiet: bool, first_step: int, timetable: Timetable) -> Iterator[Display]:
    """TensorBoard drops what an interrupted run logged from `first_step` on, so the step axis keeps rising."""
    console = Console(stderr=True, quiet=quiet, highlight=False, markup=False, soft_wrap=True)
    columns = TextColumn("{task.description:<40}"), BarColumn(), TimeElapsedColumn(), _TimeLeft(timetable)
    progress = Progress(
        *columns,
        console=console,
        transient=True,
        refresh_per_second=2,
        speed_estimate_period=1,
        disable=not console.is_terminal and not console.is_jupyter,
    )
    with (
        SummaryWriter(str(folder / "tensorboard"), purge_step=first_step) as board,
        progress,
        Heartbeat(console.print, announces=False) if progress.disable and not quiet else nullcontext(SILENT) as pulse,
    ):
        yield (shown := Display(progress, board, timetable, pulse))
        shown.close()
