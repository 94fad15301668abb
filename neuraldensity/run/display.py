"""One progress display and one TensorBoard run across all stages."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from matplotlib.image import imread
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from torch.utils.tensorboard import SummaryWriter

from neuraldensity.control.model import Model
from neuraldensity.evaluation import plots
from neuraldensity.monitor import Monitor

SHOWN = {
    "cost": "cost",
    "violating_mass": "violating mass",
    "multiplier_max": "largest σ",
    "duality_gap": "duality gap",
}


class Display(Monitor):
    def __init__(self, progress: Progress, board: SummaryWriter) -> None:
        self._progress, self._board = progress, board
        self._task = progress.add_task("starting", total=None)

    def stage(self, title: str, steps: int = 0) -> None:
        self._progress.update(self._task, description=title, total=steps or 1, completed=0)
        if not self._progress.console.is_terminal and not title.startswith("round"):
            self._progress.console.print(title)

    def advance(self) -> None:
        self._progress.advance(self._task)

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        for name, value in values.items():
            self._board.add_scalar(name, value, step)

    def round_done(self, figures: Mapping[str, float], model: Model, step: int) -> None:
        self._progress.console.print(
            f"round {figures['round']}: " + ", ".join(f"{label} {figures[key]:.4g}" for key, label in SHOWN.items())
        )
        self.scalars({f"round/{name}": value for name, value in figures.items()}, step)
        image = imread(io.BytesIO(plots.png(plots.slices_figure({"": on_cpu(model)}))))
        self._board.add_image("slices", image[..., :3], step, dataformats="HWC")
        self._board.flush()


def on_cpu(model: Model) -> Model:
    return model if model.standoff.is_cpu else type(model).restore(model.system, model.contents())


@contextmanager
def display(folder: Path, quiet: bool, first_step: int) -> Iterator[Display]:
    """TensorBoard drops what an interrupted run logged from `first_step` on, so the step axis keeps rising."""
    console = Console(stderr=True, quiet=quiet, highlight=False, markup=False, soft_wrap=True)
    columns = TextColumn("{task.description:<40}"), BarColumn(), TimeElapsedColumn()
    progress = Progress(
        *columns,
        console=console,
        transient=True,
        refresh_per_second=2,
        speed_estimate_period=1,
        disable=not console.is_terminal and not console.is_jupyter,
    )
    with (
        SummaryWriter(str(folder / "tensorboard"), purge_step=first_step if first_step > 1 else None) as board,
        progress,
    ):
        yield Display(progress, board)
