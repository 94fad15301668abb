"""The report as one HTML page."""

import base64
import html
import re
import warnings
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

import matplotlib.style
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from neuraldensity.base.files import write_atomically
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.models.model import Model
from neuraldensity.models.scenic import SceneModel
from neuraldensity.plant.layer import own_of
from neuraldensity.report import plots
from neuraldensity.report.scenes import scenes_figure
from neuraldensity.report.text import (
    counted,
    earlier_audits_sentence,
    hourly_text,
    number,
    proof_sentence,
    safe_set_sentence,
    simulated_sentence,
    status_text,
    tolerance_rows,
    tuning_text,
)
from neuraldensity.store.report import Replay, Report

DENSITY_DRAWS = 100_000
Images = dict[str, str | None]


def _embedded(draw: Callable[[], Figure]) -> str | None:
    """The user's Matplotlib settings are set aside, and a figure that fails all the same is left out."""
    try:
        with matplotlib.style.context("default"):
            return "data:image/png;base64," + base64.b64encode(plots.png(draw())).decode()
    except Exception as error:
        warnings.warn(f"A figure is missing from the report: {type(error).__name__}: {error}", stacklevel=2)
        return None


def draw_figures(report: Report, system: System, model: Model | None, drawn: Images | None = None) -> Images:
    """Those that the report has the makings of, unless they are `drawn` already."""
    figures: dict[str, Callable[[], Figure]] = {}
    system = own_of(system)
    if tolerance := report.tolerance:
        figures["tolerance"] = partial(plots.tolerance_figure, tolerance)
    if comparison := report.comparison:
        figures["example"] = partial(plots.example_figure, system, comparison)
        if comparison.cbf:
            figures["comparison"] = partial(plots.comparison_figure, system, comparison)
    if report.history:
        figures["convergence"] = partial(plots.convergence_figure, report.history)
    if model is not None and report.history:
        figures["density"] = partial(_density_figure, model)
        figures["slices"] = partial(plots.slices_figure, {"": model})
    if isinstance(model, SceneModel):
        figures["scenes"] = partial(scenes_figure, model)
    for name, trace in report.traces.items():
        figures[f"trace {name}"] = partial(trace_figure, system, trace)
    return {name: (drawn or {}).get(name) or _embedded(draw) for name, draw in figures.items()}


def write_page(
    path: Path,
    report: Report,
    system: System,
    model: Model | None,
    changed: Collection[str] | None = None,
    drawn: Images | None = None,
) -> None:
    """Without a `model`, as after a failure, the page has the verdict and no plots of it.

    If the names of the `changed` figures are given, the others are taken from the page that is there.
    """
    if changed is not None:
        drawn = {name: image for name, image in _images(path).items() if name not in changed} | (drawn or {})
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    environment.filters["number"] = number
    page = environment.get_template("report.html.jinja").render(
        report=report,
        describe=own_of(system).describe,
        names=plots.NAMES,
        tuning_text=tuning_text,
        counted=counted,
        hourly_text=hourly_text,
        status_text=status_text,
        proof_sentence=proof_sentence,
        earlier_audits_sentence=earlier_audits_sentence,
        simulated_sentence=simulated_sentence,
        safe_set=safe_set_sentence,
        tolerance_rows=tolerance_rows,
        figures=draw_figures(report, system, model, drawn),
    )
    write_atomically(path, page)


def _images(page: Path) -> dict[str, str]:
    text = page.read_text("utf-8", "replace") if page.is_file() else ""
    found = re.findall(r'<img data-figure="([^"]*)" src="(data:image/png;base64,[A-Za-z0-9+/=]*)"', text)
    return {html.unescape(name): image for name, image in found}


def _density_figure(model: Model) -> Figure:
    with seeded("report"):
        return plots.density_figure(model, model.sample_density(DENSITY_DRAWS))


def trace_figure(system: System, trace: Replay) -> Figure:
    return plots.paths_figure(
        system, {name: entry.path for name, entry in reversed(trace.controllers.items())}, wide=True
    )
