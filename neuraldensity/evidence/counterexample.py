"""One unsafe run, in a form that can be run again."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.files import read_json, write_json
from neuraldensity.definition.system import System
from neuraldensity.plant.truth import Plant
from neuraldensity.simulation import flow, signals
from neuraldensity.simulation.signals import Feedback, Scripted


@dataclass(frozen=True)
class Counterexample:
    """A start and the disturbance of each control period."""

    start: Tensor
    disturbances: Tensor

    @classmethod
    def among(cls, system: System, policy: Feedback, signal: Scripted, runs: flow.Runs) -> "Counterexample | None":
        """The worst of `runs`, if it is unsafe. It is run again alone, to keep its disturbances."""
        if not runs.unsafe.any():
            return None
        worst = runs.least_clearance.argmin()[None]
        start, alone = runs.states[0, worst], signals.of_runs(signal, worst)
        with torch.no_grad():
            again = flow.simulate(system, policy, alone, start, runs.duration, record_every=1, exact=True)
        return cls(start[0], again.disturbances[:, 0])

    def replay(self, system: System, policy: Feedback) -> flow.Runs:
        signal, duration = (
            signals.recorded(self.disturbances[:, None], system.period),
            len(self.disturbances) * system.period,
        )
        with torch.no_grad():
            return flow.simulate(system, policy, signal, self.start[None], duration, record_every=1, exact=True)

    def save(self, path: Path, system: System | None = None) -> None:
        start = self.start.tolist()
        named = {"start_by_name": system.by_name(start)} if system else {}
        write_json(path, {**named, "start": start, "has_point": True, "disturbances": self.disturbances.tolist()})

    @classmethod
    def load(cls, path: Path, system: System) -> "Counterexample":
        contents = read_json(path)
        try:
            start, disturbances = (
                torch.tensor(contents[key], dtype=torch.float32) for key in ("start", "disturbances")
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{path} is not a counterexample. Give a counterexample.json that evaluate wrote."
            ) from error
        if isinstance(system, Plant) and start.ndim == 1 and not contents.get("has_point"):
            start = system.from_numbered(start)
        if start.shape != (system.size,) or disturbances.shape[1:] != (system.disturbances.size,):
            raise InputError(f"{path} belongs to a problem of another size. Replay it on the run that it came from.")
        return cls(start, disturbances)
