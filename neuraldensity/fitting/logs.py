"""Logs of inputs and measurements, as stretches without gaps."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from neuraldensity.base.errors import InputError
from neuraldensity.definition.system import System, input_names
from neuraldensity.plant.hardware import Hardware
from neuraldensity.traces.columns import shortened
from neuraldensity.traces.reader import read_columns
from neuraldensity.traces.rows import Layout

SHORTEST, FEWEST = 4, 60
"""Samples: of a stretch, and of all."""
BLOCKS, HELD_OUT = 16, 4
"""Every fourth stretch is held out; or where there are few, every fourth of that many blocks."""
LEAST_RANGE, FEWEST_TURNS = 0.02, 3
"""An input must cover that share of its set, and rise or fall that many times."""
INSTANTS = 8


class Stretch(NamedTuple):
    """Each input acts from its sample until the next."""

    times: np.ndarray
    inputs: np.ndarray
    measured: np.ndarray


@dataclass(frozen=True)
class Reading:
    """How tables are to be read. `columns` are the inputs and then the measurements."""

    columns: Sequence[str] | None = None
    time: str | None = None
    layout: Layout = Layout()


class Logs:
    """All stretches end to end, with the inputs as they reach the plant."""

    def __init__(self, stretches: Sequence[Stretch], hardware: Hardware) -> None:
        lengths = np.array([len(stretch.times) for stretch in stretches])
        self.firsts, self.ends, self.size = lengths.cumsum() - lengths, lengths.cumsum(), int(lengths.sum())
        self.longest = int(lengths.max())
        self.inputs, self.measured, self.intervals = (
            torch.tensor(np.concatenate(parts)).float()
            for parts in (
                [_applied(stretch, hardware) for stretch in stretches],
                [stretch.measured for stretch in stretches],
                [np.diff(stretch.times, append=stretch.times[-1])[:, None] for stretch in stretches],
            )
        )
        self.measured = hardware.own.sensors.wrap(self.measured)
        self.goes_on = self.intervals[:, 0] > 0
        self.interval = float(self.intervals[self.goes_on].median())
        blocks = np.arange(self.size) * BLOCKS // self.size
        blocks = np.repeat(np.arange(len(lengths)), lengths) if self.longest < self.size / BLOCKS else blocks
        self.is_held_out = torch.tensor(blocks % HELD_OUT == HELD_OUT - 1)


def stretches_of(source: Any, own: System, reading: Reading) -> list[Stretch]:
    """From a table, a folder of tables, a pair of arrays (inputs, measurements), or a list of those."""
    if isinstance(source, Stretch):
        return [source]
    if isinstance(source, list):
        return [stretch for part in source for stretch in stretches_of(part, own, reading)]
    if isinstance(source, tuple) and len(source) == 2:
        return [_of_arrays(*source, own)]
    if not isinstance(source, str | os.PathLike):
        raise InputError("Logs are a file, a folder, a pair (inputs, measurements), a Simulator, or a list of those.")
    if (path := Path(source).expanduser()).is_dir():
        return stretches_of(
            sorted(file for file in path.iterdir() if file.is_file() and file.name[0] != "."), own, reading
        )
    return _of_table(path, own, reading)


def usable(stretches: Sequence[Stretch]) -> list[Stretch]:
    kept = [stretch for stretch in stretches if len(stretch.times) >= SHORTEST]
    if (count := sum(len(stretch.times) for stretch in kept)) < FEWEST:
        raise InputError(
            f"The logs have only {count} samples in stretches of {SHORTEST} or more without a gap in time. Record at "
            f"least {FEWEST}, at a steady rate."
        )
    return kept


def require_excitation(stretches: Sequence[Stretch], own: System) -> None:
    inputs, measured = (np.concatenate(parts) for parts in list(zip(*stretches, strict=True))[1:])
    cure = "Record while it steps or sweeps through its range, up and down, at the pace of the plant."
    for name, column, radius in zip(
        input_names(own.controls, "control"), inputs.T, own.controls.radius.exact.tolist(), strict=True
    ):
        low, high = np.quantile(column, [0.005, 0.995])
        if high - low < LEAST_RANGE * 2 * radius:
            raise InputError(f"Too little excitation: {name} keeps within {low:.4g} to {high:.4g} in the logs. {cure}")
        sides = np.sign(column - (low + high) / 2)[abs(column - (low + high) / 2) > (high - low) / 8]
        if radius and (turns := np.count_nonzero(np.diff(sides))) < FEWEST_TURNS:
            raise InputError(f"Too little excitation: {name} rises or falls only {turns} time(s) in the logs. {cure}")
    free = inputs[:, own.controls.radius.exact.numpy() > 0]
    if free.shape[1] > 1 and np.linalg.eigvalsh(np.corrcoef(free.T))[0] < 1e-3:
        raise InputError("Too little excitation: the inputs move together in the logs. Record each moving by itself.")
    for axis, column in zip(own.sensors.states, measured.T, strict=True):
        if not np.ptp(column):
            raise InputError(f"The measurement {axis.name} never changes in the logs. Check its column and its sensor.")
        if axis.kind != "periodic" and not axis.low <= np.median(column) <= axis.high:
            raise InputError(
                f"{axis.name} is about {np.median(column):.4g} in the logs, and its range is {axis.low:g} to "
                f"{axis.high:g}. "
                "Check the order of the columns (the inputs, then the measurements) and their units."
            )


def _of_table(path: Path, own: System, reading: Reading) -> list[Stretch]:
    names = [*input_names(own.controls, "control"), *own.sensors.names]
    if reading.columns is not None and len(reading.columns) != len(names):
        raise InputError(f"{len(reading.columns)} column(s) were named. Name one for each of: {', '.join(names)}.")
    if _has_heading(path, ["time", *names]):  # as a simulator's failures are written, whatever the other logs are like
        reading = replace(reading, columns=None, time=None, layout=Layout())
    trace = read_columns(path, names, len(names), reading.columns or names, reading.time, reading.layout)
    gaps = np.flatnonzero(trace.gaps)
    if len(gaps):
        spans = shortened([f"{trace.times[at]:g} to {trace.times[at + 1]:g} s" for at in gaps])
        warnings.warn(
            f"{path} has {len(gaps)} gap(s) in time, and nothing is predicted across them: {spans}.", stacklevel=2
        )
    pieces = zip(np.split(trace.times, gaps + 1), np.split(trace.values, gaps + 1), strict=True)
    return [Stretch(times, *np.split(values, [own.controls.size], -1)) for times, values in pieces]


def _has_heading(path: Path, names: list[str]) -> bool:
    wanted = heading(names).encode()
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.readline(len(wanted) + 2).rstrip() == wanted


def heading(names: list[str]) -> str:
    return ",".join('"' + name.replace('"', '""') + '"' for name in [f"{names[0]} [s]", *names[1:]])


def _of_arrays(inputs: Any, measured: Any, own: System) -> Stretch:
    try:
        inputs, measured = (np.array(part, float).reshape(len(part), -1) for part in (inputs, measured))
    except (TypeError, ValueError) as error:
        raise InputError(
            "A log's inputs and measurements must be arrays of numbers, with a row for each sample."
        ) from error
    if (inputs.shape, measured.shape[1]) != ((len(measured), own.controls.size), own.sensors.size):
        raise InputError(
            f"A log's inputs are {inputs.shape} and its measurements {measured.shape}. Give (samples, "
            f"{own.controls.size}) and (samples, {own.sensors.size})."
        )
    if not (np.isfinite(inputs).all() and np.isfinite(measured).all()):
        raise InputError("A log holds NaN or infinity. Split it there, and give the parts as a list.")
    return Stretch(own.period * np.arange(len(inputs)), inputs, measured)


def _applied(stretch: Stretch, hardware: Hardware) -> np.ndarray:
    """The mean over each interval of what the declared delay and actuators make of the commands."""
    times, commands = stretch.times, stretch.inputs
    if not (hardware.periods or hardware.sluggish):
        return commands * hardware.gain.center.exact.numpy()
    parts = np.diff(times, append=times[-1])[:, None] / INSTANTS
    middles = times[:, None] + parts * (np.arange(INSTANTS) + 0.5) - hardware.given.delay
    targets = torch.tensor(commands[(np.searchsorted(times, middles, "right") - 1).clip(0)])
    means, actuator = targets.mean(1), targets[0, 0]
    for at in range(len(times)) if hardware.sluggish else ():
        halves = [
            actuator := hardware.actuator_after(actuator, target, hardware.lag.exact, parts[at, 0] / 2)
            for target in targets[at].repeat_interleave(2, 0)
        ]
        means[at] = torch.stack(halves[::2]).mean(0)
    return (means * hardware.gain.center.exact).numpy()
