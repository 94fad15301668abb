"""The report as one HTML page, and as a few lines of text."""

import base64
import html
import re
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from neuraldensity.control.model import Model
from neuraldensity.evaluation import plots
from neuraldensity.files import write_atomically
from neuraldensity.seeding import seeded
from neuraldensity.system import System

DENSITY_DRAWS = 100_000


def number(value: float | None, digits: int = 4) -> str:
    return "n/a" if value is None or value != value else f"{value:.{digits}g}"


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(plots.png(figure)).decode()


def write_page(
    path: Path, report: dict[str, Any], system: System, model: Model | None, changed: Collection[str] | None = None
) -> None:
    """Without a `model`, as after a failure, the page has the verdict and no plots of it.

    If the names of the `changed` figures are given, the others are taken from the page that is there.
    """
    figures: dict[str, Callable[[], Figure]] = {}
    if comparison := report.get("comparison"):
        figures["example"] = partial(plots.example_figure, system, comparison)
        if "cbf" in comparison:
            figures["comparison"] = partial(plots.comparison_figure, system, comparison)
    if report.get("history"):
        figures["convergence"] = partial(plots.convergence_figure, report["history"])
    if model is not None:
        figures["density"] = partial(_density_figure, model)
        figures["slices"] = partial(plots.slices_figure, {"": model})
    for name, trace in report.get("traces", {}).items():
        figures[f"trace {name}"] = partial(trace_figure, system, trace)
    drawn = {} if changed is None else {name: image for name, image in _images(path).items() if name not in changed}

    environment = Environment(
        loader=PackageLoader("neuraldensity.evaluation", "."), autoescape=True, undefined=StrictUndefined
    )
    environment.filters["number"] = number
    page = environment.get_template("report.html.jinja").render(
        report=report,
        describe=system.describe,
        names=plots.NAMES,
        figures={name: drawn.get(name) or _embedded(draw()) for name, draw in figures.items()},
    )
    write_atomically(path, page)


def _images(page: Path) -> dict[str, str]:
    text = page.read_text("utf-8", "replace") if page.is_file() else ""
    found = re.findall(r'<img data-figure="([^"]*)" src="(data:image/png;base64,[A-Za-z0-9+/=]*)"', text)
    return {html.unescape(name): image for name, image in found}


def _density_figure(model: Model) -> Figure:
    with seeded("report"):
        return plots.density_figure(model, model.sample_density(DENSITY_DRAWS))


def trace_figure(system: System, trace: dict[str, Any]) -> Figure:
    return plots.paths_figure(
        system, {name: entry["path"] for name, entry in reversed(trace["controllers"].items())}, wide=True
    )


def audit_lines(section: dict[str, Any]) -> list[str]:
    audit, lines = section["audit"], []
    lines.append(f"unsafe runs         {audit['unsafe_runs']} of {audit['runs']}")
    lines.append(
        f"violation rate      at most {number(audit['violation_bound'], 3)}, with {100 * audit['confidence']:g}% "
        f"confidence, for {audit['distribution']}"
    )
    lines.append(f"smallest clearance  {number(audit['smallest_clearance'])}")
    lines.append(f"cost                {number(audit['cost'])}")
    if search := section.get("falsifier"):
        outcome = f"broke it by {search['found_by']}" if search["found_by"] else "found no violation"
        lines.append(
            f"falsifier           {outcome} in {search['runs']} runs; smallest clearance "
            f"{number(search['smallest_clearance'])}"
        )
    return lines


def summary(report: dict[str, Any]) -> str:
    lines = [f"status              {report['status']}", f"                    {report['message']}"]
    if "audit" in report:
        lines += audit_lines(report)
    if "cbf" in (comparison := report.get("comparison", {})):
        ours, best = comparison["trained"], comparison["cbf"]
        lines.append(
            f"against the CBF     {number(ours['cost'])} to its {number(best['cost'])} at "
            f"the best α = {best['alpha']:g}, "
            f"on {comparison['runs']} starts ({comparison['disturbance']})"
        )
    if report.get("history"):
        lines.append(f"duality gap         {number(100 * (report['history'][-1]['duality_gap'] or 0), 3)}%")
    if "shielded" in report:
        lines += ["", f"with the shield     {report['shielded']['status']}", *audit_lines(report["shielded"])]
    return "\n".join(lines)
