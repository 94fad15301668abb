"""One interface to a Gymnasium environment, a step function and an FMU."""

import copy
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from neuraldensity.base.errors import InputError, missing_extra
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System


class Sample(NamedTuple):
    observation: Any
    has_failed: bool = False
    """By the simulator's own word."""
    is_over: bool = False


class Engine(ABC):
    """One plant at a time."""

    @abstractmethod
    def begin(self, seed: int) -> Sample: ...

    @abstractmethod
    def advance(self, control: np.ndarray) -> Sample: ...

    def close(self) -> None:  # noqa: B027, since most have nothing to release
        pass


class Simulator:
    """A plant that is known only by running it, one period at a time. `source` is one of:

    - a Gymnasium environment, or its id;
    - a function (state, control) -> the state one period later. `start(random)` gives its first state from a NumPy
      generator; by default that is a state of the problem's supply;
    - the path of a co-simulation FMU. `ports` maps the problem's controls and measurements to its variables, where
      their names differ, and `start(random)` may give values for others by name.

    `measure` maps an observation or a state to the measurements. Without it, that is the problem's states or its
    measurements.
    """

    def __init__(
        self,
        source: Any,
        *,
        start: Callable[[np.random.Generator], Any] | None = None,
        measure: Callable[[Any], Any] | None = None,
        ports: Mapping[str, str] | None = None,
    ) -> None:
        self._source, self._start, self._measure, self._ports = source, start, measure, dict(ports or {})
        self._is_fmu = isinstance(source, os.PathLike) or (isinstance(source, str) and source.lower().endswith(".fmu"))
        self._is_environment = not self._is_fmu and (isinstance(source, str) or hasattr(source, "action_space"))
        if not (self._is_fmu or self._is_environment or callable(source)):
            raise InputError(f"{source!r} is no Gymnasium environment or id, no step function and no .fmu file.")
        if (ports and not self._is_fmu) or (start and self._is_environment):
            raise InputError("ports= applies to an FMU, and an environment chooses its own start. Leave that out.")

    def __str__(self) -> str:
        source = self._source
        name = getattr(getattr(source, "spec", None), "id", None) or getattr(source, "__name__", type(source).__name__)
        return Path(source).name if self._is_fmu else source if isinstance(source, str) else name

    def engines(self, own: System, count: int) -> list[Engine]:
        """Up to `count` that run side by side."""
        if self._is_fmu:
            from neuraldensity.simulators.fmu import FmuEngine

            return [FmuEngine(Path(self._source).expanduser(), own, self._ports, self._start)]
        if not self._is_environment:
            return [_Function(self._source, self._start, own) for _ in range(count)]
        # A copy of someone's own environment may share what it drives.
        return [_Environment(self._source, own) for _ in range(count if isinstance(self._source, str) else 1)]

    @torch.no_grad()
    def read(self, sample: Sample, own: System) -> tuple[np.ndarray, np.ndarray | None]:
        """The measurements, and the true state if the simulator shows it."""
        seen = sample.observation if self._measure is None else self._measure(sample.observation)
        try:
            values = np.array(seen, float).ravel()
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The simulator gave a {type(seen).__name__}. Give measure= to make numbers of it."
            ) from error
        if len(values) == own.size and self._measure is None and not self._is_fmu:
            return own.sensors.read(torch.tensor(values[None]).float())[0].double().numpy(), values
        if len(values) != own.sensors.size:
            raise InputError(
                f"The simulator gave {len(values)} numbers, and the problem measures {', '.join(own.sensors.names)}. "
                "Give a measure= that returns those."
            )
        return values, None if own.sensors.is_partial else values


class _Function(Engine):
    def __init__(self, step: Callable[..., Any], start: Callable[..., Any] | None, own: System) -> None:
        self._step, self._start, self._own = step, start, own

    def begin(self, seed: int) -> Sample:
        with seeded(seed, "simulator"):
            self._state = (
                self._start(np.random.default_rng(seed))
                if self._start
                else self._own.supply.sample(1)[0].double().numpy()
            )
        return Sample(self._state)

    def advance(self, control: np.ndarray) -> Sample:
        try:
            state = self._step(copy.copy(self._state), control)
        except Exception as error:
            raise InputError(
                f"The simulator raised {type(error).__name__}: {error}. It must take (state, control), as NumPy "
                "vectors."
            ) from error
        self._state = np.array(state).ravel() if hasattr(state, "full") else state  # CasADi gives a column
        return Sample(self._state)


class _Environment(Engine):
    def __init__(self, source: Any, own: System) -> None:
        try:
            import gymnasium
        except ImportError as error:
            raise missing_extra("A Gymnasium simulator", "gymnasium") from error
        try:
            self._env: Any = gymnasium.make(source) if isinstance(source, str) else source
        except gymnasium.error.Error as error:
            raise InputError(
                f"Gymnasium cannot make {source!r}: {error} Check the id, or give a .py or .fmu file."
            ) from error
        self._is_ours = isinstance(source, str)
        self._space, interval = self._env.action_space, getattr(self._env.unwrapped, "dt", None)
        self._is_discrete = isinstance(self._space, gymnasium.spaces.Discrete)
        if not (self._is_discrete and own.has_choice) and math.prod(self._space.shape or [0]) != own.controls.size:
            raise InputError(
                f"The environment's actions are {self._space}, and the problem has {own.controls.size} control(s). "
                "Make "
                "them match; for Discrete actions, give a Choice of their numbers."
            )
        if interval is not None and not math.isclose(interval, own.period, rel_tol=1e-3):
            raise InputError(
                f"The environment's dt is {interval:g}, and the problem's period {own.period:g}. Make them equal."
            )

    def begin(self, seed: int) -> Sample:
        return Sample(self._env.reset(seed=seed)[0])

    def advance(self, control: np.ndarray) -> Sample:
        action = (
            round(control[0]) if self._is_discrete else control.astype(self._space.dtype).reshape(self._space.shape)
        )
        observation, _, terminated, truncated, _ = self._env.step(action)
        return Sample(observation, bool(terminated), bool(truncated))

    def close(self) -> None:
        if self._is_ours:
            self._env.close()
