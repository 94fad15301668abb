"""Figures, made without pyplot so that a notebook's backend and figure list are left alone."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, NullFormatter
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System, axis_labels, least
from neuraldensity.evidence.comparison import example_start
from neuraldensity.models.model import Model
from neuraldensity.report.text import SHARES, WORSE, level_text, tuning_text
from neuraldensity.store.report import Comparison, Course, Tolerance

COLOURS = {"trained": "#0072b2", "cbf": "#e69f00", "legacy": "#777777"}
NAMES = {"trained": "trained", "cbf": "CBF", "legacy": "legacy"}
DANGER = "#d62728"
RESOLUTION = 80
MARGINS, CAPTION = (0.8, 0.25, 0.5, 0.3), 0.3
"""Inches left of, right of, below and above each panel, and for a caption. A layout engine would triple the time."""


def png(figure: Figure) -> bytes:
    """Users' names are drawn as they are: a `$` in one starts no formula."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() != "linear":  # powers of ten would be typeset as formulas, slowly
                axis.set_major_formatter("{x:g}")
                low, high = axis.get_view_interval()
                axis.set_minor_formatter(NullFormatter())
                if axis.get_scale() == "log" and high < 20 * low:  # it may hold one power of ten, or none
                    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label):
            text.set_parse_math(False)
    for text in figure.texts:
        assert isinstance(text, Text)
        text.set_parse_math(False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


@contextmanager
def panels_of(
    count: int, columns: int = 3, size: tuple[float, float] = (3.7, 2.9), has_caption: bool = False
) -> Iterator[tuple[Figure, list[Axes]]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    with rc_context({"font.size": 9, "axes.titlesize": 10, "legend.frameon": False}), np.errstate(all="ignore"):
        width, height = size[0] * columns, size[1] * rows + CAPTION * has_caption
        left, right, bottom, top = MARGINS
        figure = Figure(figsize=(width, height), layout="none")  # type: ignore[arg-type]
        figure.subplots_adjust(
            left=left / width,
            right=1 - right / width,
            bottom=bottom / height,
            top=1 - (top + CAPTION * has_caption) / height,
            wspace=(left + right) / (size[0] - left - right),
            hspace=(bottom + top) / (size[1] - bottom - top),
        )
        yield figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _examples(comparison: Comparison) -> dict[str, Course]:
    contenders = {"legacy": comparison.legacy, "cbf": comparison.cbf, "trained": comparison.trained}
    return {name: entry.example for name, entry in contenders.items() if entry and entry.example}


def _numbers(values: Any) -> np.ndarray:
    return np.array(values, dtype=float)  # null, as JSON stores NaN, becomes NaN again


def _draw_clearance(axes: Axes, system: System, paths: dict[str, Course]) -> None:
    for name, path in paths.items():
        axes.plot(path.times, _numbers(path.clearance), color=COLOURS[name], label=NAMES[name])
    axes.axhline(0, color=DANGER, linewidth=0.8, linestyle="--", label="danger below")
    top = np.nanmax(_numbers(paths["trained"].clearance), initial=0)
    if 0 < top < np.inf:
        axes.set_ylim(max(axes.get_ylim()[0], -0.5 * top), 1.15 * top)
    axes.set(xlabel="time [s]", ylabel=system.clearance_label)
    axes.legend()


def paths_figure(system: System, paths: dict[str, Course], wide: bool = False) -> Figure:
    """Clearance, each state and each control against time, for each controller."""
    lines = [("states", index, axis.label) for index, axis in enumerate(system.states)]
    lines += [("controls", index, label) for index, label in enumerate(axis_labels(system.controls, "control"))]
    if paths["trained"].effort:
        lines += [("effort", 0, "intervention"), ("effort", 1, "jerk")]
    with panels_of(len(lines) + system.has_constraints, *((1, (11.1, 2.0)) if wide else (3, (3.7, 2.5)))) as (
        figure,
        panels,
    ):
        if system.has_constraints:
            _draw_clearance(panels[0], system, paths)
        for axes, (key, index, label) in zip(panels[system.has_constraints :], lines, strict=True):
            for name, path in paths.items():
                axes.plot(
                    path.times,
                    _numbers(getattr(path, key))[:, index],
                    color=COLOURS[name],
                    label=NAMES[name],
                    linewidth=1.1,
                )
            axes.set(xlabel="time [s]", ylabel=label)
        panels[0].legend()
    return figure


def example_figure(system: System, comparison: Comparison) -> Figure:
    return paths_figure(system, _examples(comparison))


def comparison_figure(system: System, comparison: Comparison) -> Figure:
    """The paper's three: the example run, its cost against α, and cost across starts against the best α."""
    sweep, best, trained = comparison.cbf_sweep, comparison.cbf, comparison.trained
    assert best is not None
    with panels_of(3) as (figure, (run, tuning, starts)):
        _draw_clearance(run, system, _examples(comparison))
        run.set_title(f"From ({', '.join(f'{value:.3g}' for value in comparison.example_start)})")

        alphas, costs = [entry.alpha for entry in sweep], _numbers([entry.example_cost for entry in sweep])
        tuning.semilogx(alphas, costs, "o-", color=COLOURS["cbf"], label="CBF")
        ours = float(_numbers(trained.example_cost))
        tuning.axhline(ours, color=COLOURS["trained"], label="trained")
        if 0 < ours < np.nanmin(costs, initial=np.inf) * 1.5 < np.inf:  # a small α can cost enough to flatten the rest
            tuning.set_ylim(0.9 * min(ours, np.nanmin(costs)), min(tuning.get_ylim()[1], 1.8 * np.nanmin(costs)))
        tuning.set(xlabel="α [1/s]", ylabel="discounted cost", title="Cost of that run")
        tuning.legend()

        starts.scatter(_numbers(best.costs), _numbers(trained.costs), s=8, color=COLOURS["trained"])
        starts.axline((0, 0), slope=1, color=COLOURS["legacy"], linewidth=0.8, label="equal cost")
        starts.set(
            xlabel=f"CBF cost, {tuning_text(best)}",
            ylabel="trained cost",
            title="Cost across weighted starts" if comparison.weights else "Cost across starts",
        )
        starts.locator_params(axis="x", nbins=4)  # small costs have long labels
        starts.legend()
    return figure


def convergence_figure(history: list[dict[str, Any]]) -> Figure:
    groups = [
        ("cost", {"value_on_supply": "⟨V, φ⟩", "cost_on_density": "⟨ρ, C + penalty⟩"}),
        ("share", {"violating_mass": "violating mass", "duality_gap": "duality gap"}),
        ("multiplier σ", {"multiplier_max": "largest", "multiplier_floor": "floor"}),
    ]
    with panels_of(3) as (figure, panels):
        for axes, (label, lines) in zip(panels, groups, strict=True):
            for key, name in lines.items():
                axes.plot(_numbers([entry[key] for entry in history]), "o-", label=name)
            axes.set(xlabel="round", ylabel=label, xticks=range(len(history)))
            axes.legend()
        panels[1].set_yscale("symlog", linthresh=1e-4)
        panels[1].set_ylim(bottom=0)
    return figure


def tolerance_figure(tolerance: Tolerance) -> Figure:
    with panels_of(len(tolerance.levels), 4, (2.8, 2.5)) as (figure, panels):
        for axes, (kind, levels) in zip(panels, tolerance.levels.items(), strict=True):
            for name, entry in reversed(tolerance.controllers.items()):
                shares = 100 * _numbers(entry[kind].unsafe_runs) / tolerance.runs
                axes.plot(shares, "o-" if name == "trained" else "s--", color=COLOURS[name], label=NAMES[name])
            axes.set_xticks(range(len(levels) + 1), [level_text(kind, level).rstrip("%") for level in (0, *levels)])
            axes.tick_params("x", labelsize=7)
            axes.set(xlabel=WORSE[kind] + " [%]" * (kind in SHARES), ylabel="unsafe runs [%]", ylim=(-4, 104))
        panels[0].legend()
    return figure


class Plane:
    """The two axes that the margin depends on most, through the example start."""

    @torch.no_grad()
    def __init__(self, model: Model) -> None:
        self.system = system = model.system
        self.anchor = example_start(system)
        with seeded("plane"):
            points, others = system.supply.sample(512), system.supply.sample(512)
        measure = (lambda state: least(model.margins(state))) if system.has_constraints else model.value
        swapped = (torch.where(torch.arange(system.size) == axis, others, points) for axis in range(system.size))
        effect = torch.stack([(measure(moved) - measure(points)).abs().mean() for moved in swapped])
        self.axes = sorted(effect.nan_to_num().argsort(descending=True, stable=True)[:2].tolist())
        ticks = []
        for index in self.axes:
            axis, low, high = system.states[index], float(points[:, index].min()), float(points[:, index].max())
            reach = max(high - low, 0.1 * (axis.high - axis.low))
            ticks.append(torch.linspace(max(axis.low, low - reach), min(axis.high, high + reach), RESOLUTION))
        self.states = self.anchor.repeat(RESOLUTION ** len(self.axes), 1)
        self.states[:, self.axes] = torch.cartesian_prod(*ticks).view(len(self.states), -1)
        self.ticks = [values.numpy() for values in ticks]

    @property
    def caption(self) -> str:
        fixed = [
            (axis, value)
            for index, (axis, value) in enumerate(zip(self.system.states, self.anchor.tolist(), strict=True))
            if index not in self.axes
        ]
        where = ", ".join(f"{axis.name} = {value:.3g}" for axis, value in fixed[:6]) + (", …" if len(fixed) > 6 else "")
        return (f"At {where}. " if fixed else "") + (
            "Red: danger. Dashed: margin 0." if self.system.has_constraints else ""
        )

    def label(self, axes: Axes) -> None:
        labels = [self.system.states[index].label for index in self.axes]
        axes.set(**dict(zip(("xlabel", "ylabel"), labels, strict=False)))

    @torch.no_grad()
    def draw(self, axes: Axes, model: Model, values: Tensor, title: str, **style: Any) -> None:
        axes.set_title(title)
        self.label(axes)
        if len(self.axes) == 1:
            axes.plot(self.ticks[0], values.numpy())
            if self.system.has_constraints:
                axes.fill_between(
                    self.ticks[0],
                    0,
                    1,
                    where=least(self.system.clearance(self.states)) < 0,
                    color=DANGER,
                    alpha=0.3,
                    transform=axes.get_xaxis_transform(),
                )
            return
        axes.figure.colorbar(axes.pcolormesh(*self.ticks, self._image(values), **style), ax=axes)
        self.outline(axes, model)

    @torch.no_grad()
    def outline(self, axes: Axes, model: Model) -> None:
        for function, colour, line in ((self.system.clearance, DANGER, "solid"), (model.margins, "black", "dashed")):
            image = self._image(least(function(self.states)))
            if image.min() < 0 < image.max():
                axes.contour(*self.ticks, image, [0], colors=colour, linestyles=line, linewidths=1.2)

    def _image(self, values: Tensor) -> np.ndarray:
        return values.view(RESOLUTION, RESOLUTION).T.numpy()


class Field(NamedTuple):
    title: str
    values: Callable[[Model, Tensor], Tensor]
    colours: str


def fields_of(system: System) -> list[Field]:
    """V, u, d, ρ and h, as far as the problem has them."""
    fields = [
        Field("value V", lambda model, states: model.value(states), "viridis"),
        Field(axis_labels(system.controls, "control")[0], lambda model, states: model.policy(states)[:, 0], "RdBu"),
    ]
    if system.is_game:
        title = axis_labels(system.disturbances, "disturbance")[0]
        fields.append(Field(title, lambda model, states: model.disturbance(states)[:, 0], "PuOr"))
    fields.append(Field("density ρ", lambda model, states: model.density(states), "Blues"))
    if system.has_constraints:
        fields.append(Field("margin h", lambda model, states: least(model.margins(states)), "viridis"))
    return fields


@torch.no_grad()
def slices_figure(models: dict[str, Model]) -> Figure:
    """A row for each model, on shared colour scales."""
    last = list(models.values())[-1]
    system, plane, fields = last.system, Plane(last), fields_of(last.system)
    viable = least(last.spare(plane.states)) >= 0
    with panels_of(len(fields) * len(models), len(fields) if len(models) > 1 else 3, has_caption=True) as (
        figure,
        panels,
    ):
        for column, (title, field, colours) in enumerate(fields):
            style = colour_scale(system, field(last, plane.states), viable, colours)
            for row, (name, model) in enumerate(models.items()):
                plane.draw(
                    panels[row * len(fields) + column],
                    model,
                    field(model, plane.states),
                    f"{name}: {title}" if name else title,
                    **style,
                )
        figure.suptitle(plane.caption, fontsize=9)
    return figure


def colour_scale(system: System, values: Tensor, viable: Tensor, colours: str) -> dict[str, Any]:
    """Inputs span their set. Other scales come from the safe states, since doomed ones are off any scale."""
    values = (values[viable] if viable.any() else values).nan_to_num(0, 0, 0)
    if colours == "Blues":
        top = float(values.max()) or 1.0
        return {"cmap": colours, "norm": LogNorm(top * 1e-5, top, clip=True)}
    if inputs := {"RdBu": system.controls, "PuOr": system.disturbances}.get(colours):
        center, radius = float(inputs.center.exact[0]), float(inputs.radius.exact[0])
        return {"cmap": colours, "vmin": center - radius, "vmax": center + radius}
    return {"cmap": colours, "vmin": float(values.min()), "vmax": float(values.quantile(0.99))}


@torch.no_grad()
def density_figure(model: Model, draws: Tensor) -> Figure:
    """Where the density is, and how near it comes to danger."""
    system, plane = model.system, Plane(model)
    with panels_of(1 + system.has_constraints, size=(5.5, 3.2)) as (figure, panels):
        columns: Sequence[np.ndarray] = [draws[:, index].numpy() for index in plane.axes]
        if len(columns) == 1:
            panels[0].hist(columns[0], 60, density=True)
        else:
            spans = [(float(ticks[0]), float(ticks[-1])) for ticks in plane.ticks]
            image = panels[0].hist2d(
                columns[0],
                columns[1],
                bins=60,
                range=spans,
                weights=np.full(len(draws), 1 / len(draws)),
                norm=LogNorm(1 / len(draws), 1),
                cmap="Blues",
            )[3]
            figure.colorbar(image, ax=panels[0], label="share of the mass")
            danger = least(system.clearance(plane.states)).view(RESOLUTION, RESOLUTION).T
            if danger.min() < 0 < danger.max():
                panels[0].contourf(*plane.ticks, danger.numpy(), [float(danger.min()), 0], colors=DANGER, alpha=0.3)
        plane.label(panels[0])
        panels[0].set_title("Density, summed over the other states")
        if system.has_constraints:
            panels[1].hist(
                least(system.clearance(draws)).numpy(), 120, weights=np.full(len(draws), 1 / len(draws)), log=True
            )
            panels[1].axvline(0, color=DANGER, linestyle="--", label="danger to the left")
            panels[1].set(
                xlabel=system.clearance_label, ylabel="share of the mass", title="Density against the danger boundary"
            )
            panels[1].legend()
    return figure
