"""A fit as text and figures."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neuraldensity.definition.problem import State
from neuraldensity.report.plots import COLOURS, DANGER, panels_of, png
from neuraldensity.report.text import line, number, percent
from neuraldensity.store.fits import Accuracy, FitReport

SHOWN, MOST_PAIRS, CELLS = 1500, 15, 12


class Prediction(NamedTuple):
    """Each is (samples, ...)."""

    title: str
    measured: np.ndarray
    predicted: np.ndarray
    is_held_out: np.ndarray
    is_covered: np.ndarray


def fit_summary(report: FitReport) -> str:
    def listed(values: dict[str, float]) -> str:
        return ", ".join(f"{name} {number(value, 3)}" for name, value in values.items())

    def accuracy(found: Accuracy) -> str:
        errors = f"rms {listed(found.rms)}, in free simulations of up to {found.horizon} samples"
        return f"{errors}; the bounds hold on {percent(found.coverage)} of {found.samples}"

    parameters = [f"{name} {number(one.value)} ± {number(one.spread, 2)}" for name, one in report.parameters.items()]
    lines = {
        "parameters": ", ".join(parameters),
        "network": report.weights and f"{report.weights} weights",
        "bound on the rates": listed(report.rate_error),
        "sensor error": listed(report.sensor_error),
        "fitted": accuracy(report.fitted),
        "held out": accuracy(report.held_out),
        "test": report.test and accuracy(report.test),
        "the logs cover": f"{percent(report.domain_share)} of the safe states and inputs; elsewhere it is a guess",
    }
    shown = [line(label, text) for label, text in lines.items() if text]
    return "\n".join([*shown, *(line("warning", text) for text in report.warnings)])


def predictions_figure(axes: Sequence[State], records: Sequence[Prediction]) -> bytes:
    with panels_of(len(axes) * len(records), columns=1, size=(11, 2.7)) as (figure, panels):
        for panel, (record, (at, axis)) in zip(panels, itertools.product(records, enumerate(axes)), strict=True):
            measured, predicted = (values[:SHOWN, at] for values in record[1:3])
            samples, missed = np.arange(len(measured)), np.flatnonzero(~record.is_covered[:SHOWN])
            panel.plot(measured, color=COLOURS["legacy"], linewidth=2, label="measured")
            panel.plot(predicted, color=COLOURS["trained"], linewidth=1, label="predicted")
            if record.is_held_out.any():
                shade = {
                    "color": COLOURS["cbf"],
                    "alpha": 0.15,
                    "linewidth": 0,
                    "transform": panel.get_xaxis_transform(),
                }
                panel.fill_between(samples, 0, 1, where=record.is_held_out[:SHOWN].tolist(), label="held out", **shade)  # type: ignore[arg-type]
            panel.plot(missed, measured[missed], "x", color=DANGER, label="beyond the bounds")
            panel.set(xlabel=f"sample of {record.title}", ylabel=axis.label, xlim=(0, len(samples)))
        panels[0].legend(ncols=4, loc="lower right", bbox_to_anchor=(1, 0.97))
        return png(figure)


def coverage_figure(axes: Sequence[State], points: np.ndarray) -> bytes:
    """Each pair of axes of the domain and the inputs, red where the logs never went."""
    pairs = list(itertools.combinations(range(len(axes)), 2))[:MOST_PAIRS]
    with panels_of(len(pairs), has_caption=True) as (figure, panels):
        for panel, pair in zip(panels, pairs, strict=True):
            ends = [(axes[at].low, axes[at].high) for at in pair]
            counts, *edges = np.histogram2d(*points[:, pair].T, CELLS, ends)  # type: ignore[call-overload]
            panel.pcolormesh(*edges, (counts == 0).T, cmap="Reds", vmin=0, vmax=4)
            panel.plot(*points[:: 1 + len(points) // SHOWN, pair].T, ".", color=COLOURS["trained"], markersize=2)
            panel.set(xlabel=axes[pair[0]].label, ylabel=axes[pair[1]].label, xlim=ends[0], ylim=ends[1])
        figure.suptitle("Red: no sample of the logs lies here, so the model and its bounds are a guess.")
        return png(figure)
