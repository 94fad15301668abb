"""A co-simulation FMU, of FMI 2 or 3, through FMPy."""

import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from neuraldensity.base.errors import InputError, missing_extra
from neuraldensity.definition.system import System, input_names
from neuraldensity.simulators.simulator import Engine, Sample
from neuraldensity.traces.columns import shortened

try:
    import fmpy
except ImportError as error:
    raise missing_extra("An FMU as the simulator", "fmi") from error


class FmuEngine(Engine):
    def __init__(self, file: Path, own: System, ports: Mapping[str, str], start: Callable[..., Any] | None) -> None:
        self._file, self._period, self._start, self._folder = file, own.period, start, tempfile.TemporaryDirectory()
        try:
            description = fmpy.read_model_description(file)
            fmpy.extract(file, self._folder.name)
            self._fmu = fmpy.instantiate_fmu(self._folder.name, description, "CoSimulation")
        except Exception as error:
            raise InputError(
                f"{file} cannot be run: {error}. Give a co-simulation FMU that is built for this machine."
            ) from error
        self._is_second, self._has_run, self._time = description.fmiVersion.startswith("2"), False, 0.0
        reals = (one for one in description.modelVariables if one.type in ("Real", "Float64"))
        self._variables = {one.name: one.valueReference for one in reals}
        self._inputs, self._outputs = (
            self._references(ports.get(name, name) for name in names)
            for names in (input_names(own.controls, "control"), own.sensors.names)
        )
        self._get, self._set = (
            getattr(self._fmu, verb + ("Real" if self._is_second else "Float64")) for verb in ("get", "set")
        )

    def begin(self, seed: int) -> Sample:
        if self._has_run:
            self._fmu.reset()
        if values := self._start and self._start(np.random.default_rng(seed)):
            self._set(self._references(values), [float(value) for value in values.values()])
        if self._is_second:
            self._fmu.setupExperiment(startTime=0.0)
        self._fmu.enterInitializationMode()
        self._fmu.exitInitializationMode()
        self._has_run, self._time = True, 0.0
        return Sample(self._get(self._outputs))

    def advance(self, control: np.ndarray) -> Sample:
        self._set(self._inputs, control.tolist())
        try:
            self._fmu.doStep(self._time, self._period)
        except Exception:  # as when an assertion of the model fails
            return Sample([np.nan] * len(self._outputs), has_failed=True)
        self._time += self._period
        return Sample(self._get(self._outputs))

    def close(self) -> None:
        self._fmu.freeInstance()
        self._folder.cleanup()

    def _references(self, names: Iterable[str]) -> list[int]:
        try:
            return [self._variables[name] for name in names]
        except KeyError as missing:
            raise InputError(
                f"{self._file} has no real variable {missing}. Map it with ports=, to one of: "
                f"{shortened(list(self._variables), 12)}."
            ) from missing
