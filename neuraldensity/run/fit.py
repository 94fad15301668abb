"""From logs to a stored model with a bound on its error: the whole job."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.files import write_atomically, write_json
from neuraldensity.base.monitor import SILENT, Monitor
from neuraldensity.base.precision import in_float32
from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import FitSettings
from neuraldensity.compiled.machine import lending_threads
from neuraldensity.definition.problem import Problem, State
from neuraldensity.definition.system import System, input_names, least
from neuraldensity.fitting import errors, shooting
from neuraldensity.fitting.exciting import excited
from neuraldensity.fitting.family import Family, blank
from neuraldensity.fitting.logs import Logs, Reading, Stretch, require_excitation, stretches_of, usable
from neuraldensity.plant.fitted import Fitted
from neuraldensity.plant.hardware import Hardware
from neuraldensity.plant.layer import declared
from neuraldensity.preflight.checks import check_functions
from neuraldensity.preflight.spelling import check_spelling
from neuraldensity.report.fit import Prediction, coverage_figure, fit_summary, predictions_figure
from neuraldensity.run.folder import PathLike, fresh_folder, locked
from neuraldensity.simulators.simulator import Simulator
from neuraldensity.store import fits
from neuraldensity.store.fits import Accuracy, Estimate, FitReport
from neuraldensity.traces.rows import Layout

NEAR = 0.3
"""In half-widths, on every axis."""
VAGUE = 0.5
"""A parameter is not determined if its standard error is that share of it, or of its first guess."""
POOR = 0.5
"""Of a measurement's own spread. A model that errs by more explains little."""


@dataclass(frozen=True)
class FitResult:
    problem: Problem = field(repr=False)
    """To train on. The bound on its error is among its disturbances."""
    directory: Path
    report: dict[str, Any] = field(repr=False)
    """As in fit.json."""

    def __str__(self) -> str:
        return fit_summary(FitReport.from_json(self.report))


def fit(
    problem: Problem,
    logs: Any,
    settings: FitSettings | None = None,
    *,
    columns: Sequence[str] | None = None,
    rate: float | None = None,
    test: Any = None,
    test_columns: Sequence[str] | None = None,
    directory: PathLike | None = None,
    seed: int = 0,
) -> FitResult:
    """Fit `problem` to `logs`, bound its error, and write both to `directory`, by default a new folder in outputs/.

    `logs` are a table, a folder of tables, a pair of arrays (inputs, measurements), a `Simulator`, or a list of those.
    `columns` name a table's inputs and then its measurements, and `rate` is its samples a second if it has no time.
    `test` are more logs, which are only predicted.
    """
    reading = Reading(columns, layout=Layout(rate=rate))
    tested = test, replace(reading, columns=test_columns or columns)
    return run_fit(problem, (logs, reading), tested, settings or FitSettings(), directory, seed)


@in_float32()
@lending_threads()
def run_fit(
    problem: Problem,
    given: tuple[Any, Reading],
    tested: tuple[Any, Reading],
    settings: FitSettings,
    directory: PathLike | None,
    seed: int,
    monitor: Monitor = SILENT,
) -> FitResult:
    started, folder = time.monotonic(), fresh_folder() if directory is None else Path(directory).expanduser()
    settings.__post_init__()
    if (folder / fits.MODEL).exists():
        raise InputError(f"{folder} already holds a fit. Choose another folder.")
    check_spelling(problem)
    check_functions(system := System(blank(problem, settings)))
    hardware = Hardware(system, declared(system.problem))
    with seeded(seed, "fit"), torch.no_grad(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        monitor.stage("logs")
        require_excitation(stretches := _read(*given, system, settings), system)
        test = None if tested[0] is None else Logs(_read(*tested, system, settings), hardware)
        job = _Fitting(Family(system, logs := Logs(stretches, hardware), settings), logs, settings, monitor)
        report, records = job.report(test)
        fitted = job.problem(hardware, report.held_out)
    report.warnings[:0] = dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning)
    figures = {
        fits.PREDICTIONS: predictions_figure(system.sensors.states, records),
        fits.COVERAGE: coverage_figure(job.axes, job.points.numpy()),
    }
    with locked(folder):
        for name, content in figures.items():
            write_atomically(folder / name, content)
        report.seconds = time.monotonic() - started
        write_json(folder / fits.REPORT, report.to_json())
        fits.save(folder, System(fitted))
    return FitResult(fitted, folder, report.to_json())


def _read(source: Any, reading: Reading, own: System, settings: FitSettings) -> list[Stretch]:
    parts = source if isinstance(source, list) else [source]
    parts = [excited(part, own, settings.samples) if isinstance(part, Simulator) else part for part in parts]
    return usable(stretches_of(parts, own, reading))


class _Fitting:
    def __init__(self, family: Family, logs: Logs, settings: FitSettings, monitor: Monitor) -> None:
        self.family, self.logs, self.system = family, logs, family.system
        monitor.stage("short predictions")
        for self.horizon, self.guess in shooting.fitted(family, logs, settings.horizon):  # noqa: B007, B020
            monitor.stage(f"predictions beyond {self.horizon} samples")
        monitor.stage("the error's bound")
        explainer = errors.Explainer(family, logs, self._reconstructed(logs))
        self.balance = explainer.least_harmful(settings.coverage)
        self.explanation = explainer.explained(self.balance)
        self.limits = errors.bound(self.explanation, logs, settings.coverage)
        if not self.limits.isfinite().all():
            raise InputError("The fitted model is NaN on the logs. Keep it finite, also somewhat beyond the domain.")
        inputs = self.system.controls
        ends = ((inputs.center.exact + side * inputs.radius.exact).tolist() for side in (-1, 1))
        ports = zip(input_names(inputs, "control"), inputs.units, *ends, strict=True)
        self.axes = [
            *self.system.states,
            *(State(name, unit, low, max(high, low + 1e-6)) for name, unit, low, high in ports),
        ]
        self.points = torch.cat([self.explanation.states, logs.inputs], -1)

    def problem(self, hardware: Hardware, held_out: Accuracy) -> Fitted:
        rates, sensors = self.limits.double().split([self.system.size, self.system.sensors.size])
        imperfections = replace(hardware.given, sensor_error=sensors.maximum(hardware.error.exact).tolist()).stated()
        learned = replace(
            self.family.learned(self.guess.unknowns),
            rate_error=rates.tolist(),
            imperfections=imperfections,
            coverage=held_out.coverage,
            samples=held_out.samples,
        )
        return Fitted(self.family.written, learned)

    def report(self, test: Logs | None) -> tuple[FitReport, list[Prediction]]:
        system, logs, family, size = self.system, self.logs, self.family, self.system.size
        records = [self._compared("the logs", logs, self.horizon, self.explanation)]
        fitted, held_out = (
            self._accuracy(records[0], rows.numpy(), self.horizon) for rows in (~logs.is_held_out, logs.is_held_out)
        )
        spreads = shooting.spreads(family, logs, self.horizon, self.guess)
        report = FitReport(
            problem=type(family.written).__name__,
            parameters={
                name: Estimate(value=value, spread=spread)
                for name, value, spread in zip(family.names, self.guess.unknowns.tolist(), spreads, strict=False)
            },
            weights=len(family.first) - len(family.names),
            rate_error={system.names[at]: float(self.limits[at]) for at in family.erring},
            sensor_error=dict(zip(system.sensors.names, self.limits[size:].tolist(), strict=True)),
            fitted=fitted,
            held_out=held_out,
            domain_share=self._domain_share(),
            ranges={
                axis.name: [column.min().item(), column.max().item()]
                for axis, column in zip(self.axes, self.points.T, strict=True)
            },
        )
        if test is not None:
            horizon = test.longest if self.horizon == logs.longest else self.horizon
            explainer = errors.Explainer(family, test, self._reconstructed(test))
            explanation = explainer.within(self.limits, explainer.explained(self.balance))
            records.append(
                self._compared("the test", test, horizon, explanation)._replace(is_held_out=np.zeros(test.size, bool))
            )
            report.test = self._accuracy(records[1], np.ones(test.size, bool), horizon)
        report.warnings = self._doubts(report)
        return report, records

    def _reconstructed(self, logs: Logs) -> shooting.Guess:
        return shooting.Guess(self.guess.unknowns, shooting.reconstructed(self.family, logs, self.guess.unknowns))

    def _compared(self, title: str, logs: Logs, horizon: int, explanation: errors.Explanation) -> Prediction:
        misses = shooting.simulated(self.family, logs, horizon, self.guess._replace(states=explanation.states))
        parts = logs.measured, logs.measured + misses, logs.is_held_out, errors.covered(explanation, self.limits)
        return Prediction(title, *(part.numpy() for part in parts))

    def _accuracy(self, record: Prediction, rows: np.ndarray, horizon: int) -> Accuracy:
        rms = np.sqrt(np.square(record.predicted - record.measured)[rows].mean(0))
        by_name = dict(zip(self.system.sensors.names, rms.tolist(), strict=True))
        return Accuracy(
            samples=int(rows.sum()), rms=by_name, horizon=horizon, coverage=float(record.is_covered[rows].mean())
        )

    def _domain_share(self) -> float:
        system = self.system
        states = system.domain.sample(4096)
        states = states[least(system.clearance(states)) >= 0]
        scales = np.array([(axis.high - axis.low) / 2 for axis in self.axes])
        probes: Tensor = torch.cat([states, system.controls.snap(system.controls.sample(len(states)))], -1)
        apart = KDTree(self.points.numpy() / scales).query(probes.numpy() / scales, p=np.inf)[0]
        return float((apart <= NEAR).mean())

    def _doubts(self, report: FitReport) -> list[str]:
        found, guesses = [], self.family.usual.abs().tolist()
        pairs = zip(report.parameters.items(), guesses, strict=False)
        if vague := [
            name for (name, one), guess in pairs if not one.spread < VAGUE * max(abs(one.value), guess or 0.1)
        ]:
            found.append(
                f"The logs do not determine {', '.join(vague)}. Record with richer inputs, or fix one where several do "
                "the same."
            )
        for (name, rms), spread in zip(report.held_out.rms.items(), self.logs.measured.std(0).tolist(), strict=True):
            if not rms < POOR * spread:
                found.append(
                    f"The model explains little of {name}: it errs by {rms:.3g}, where that varies by {spread:.3g}. "
                    "Give "
                    "better first guesses, another state, a delay, or residual=true."
                )
        return found
