"""A problem whose model was fitted to logs, with the bound on that model's error as one more disturbance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuraldensity.definition.problem import Problem, defines
from neuraldensity.definition.sets import Box, Constant
from neuraldensity.definition.system import columns, input_names
from neuraldensity.plant.layer import declared
from neuraldensity.plant.rebuilding import Rebuilder

METHODS = "clearance", "legacy", "cost", "barrier", "measurement"
VALUES = "states", "controls", "supply", "discount", "period", "supply_rate", "clearance_unit", "example_start", "scene"


@dataclass(frozen=True)
class Learned:
    """All that a fit adds to a problem. It holds only tensors and plain values."""

    parameters: dict[str, float]
    network: dict[str, Tensor]
    """Empty, or `inner`, `outer` and `linear` of `Fitted.dynamics`."""
    rate_error: list[float]
    """For each state. Where it is 0 the model is exact by definition."""
    imperfections: dict[str, Any]
    """With the sensors' errors."""
    coverage: float = 1.0
    samples: int = 0
    """The share of so many held-out samples that the two errors explain."""

    @property
    def premise(self) -> str:
        return (
            "a fitted model and the bound on its error, which is sampled: it held on "
            f"{np.floor(1e3 * self.coverage) / 10:g}% "
            f"of {self.samples} held-out samples"
        )


class Fitted(Problem):
    """`written` is the user's problem, with the fitted parameters. The model's errors follow its own disturbances."""

    def __init__(self, written: Problem, learned: Learned, rebuild: Rebuilder | None = None) -> None:
        if any(getattr(written, name) != value for name, value in learned.parameters.items()):
            written = (rebuild or Rebuilder(written, learned.parameters, lambda _: None))(learned.parameters)
        self.written, self.learned = written, learned
        vars(self).update({name: getattr(written, name, None) for name in VALUES})
        vars(self).update({name: getattr(written, name) for name in METHODS if defines(written, name)})
        self.imperfections = declared(written).overridden(learned.imperfections)

        own = None if defines(written, "fixed_disturbance") else written.disturbances
        own, erring = own or Box([], []), [at for at, error in enumerate(learned.rate_error) if error]
        middle = np.r_[own.center.exact, np.zeros(len(erring))]
        reach = np.r_[own.radius.exact, [learned.rate_error[at] for at in erring]]
        names = [
            *input_names(own, "disturbance")[: own.size],
            *(f"model error of {self.states[at].name}" for at in erring),
        ]
        units = [*own.units, *(f"{self.states[at].unit or 1}/s" for at in erring)]
        self.disturbances = Box(middle - reach, middle + reach, names=names, unit=units)
        self._own, self._erring = own.size, {axis: own.size + at for at, axis in enumerate(erring)}
        self._network = {name: Constant(weights) for name, weights in learned.network.items()}
        ends = np.array([[axis.low, axis.high] for axis in self.states])
        self._middle = Constant(np.r_[ends.mean(-1), self.controls.center.exact])
        self._gain = Constant(1 / np.r_[np.ptp(ends, axis=-1) / 2, self.controls.radius.exact.clamp(min=1e-30)])

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitted, (self.written, self.learned), {"imperfections": self.imperfections}

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        written, rate = self.written, torch.zeros_like(state)
        if defines(written, "dynamics"):
            is_fixed = defines(written, "fixed_disturbance")
            push = columns(written.fixed_disturbance(state)) if is_fixed else disturbance[:, : self._own]
            rate = written.dynamics(state, control, push)
        if self._network:
            inner, outer, linear = (self._network[name].like(state) for name in ("inner", "outer", "linear"))
            features = self.features(state, control)
            rate = rate + (features @ inner).tanh() @ outer + features @ linear
        axes = enumerate(rate.unbind(-1))
        return torch.stack(
            [axis + disturbance[:, self._erring[at]] if at in self._erring else axis for at, axis in axes], -1
        )

    def features(self, state: Tensor, control: Tensor) -> Tensor:
        """The states and the controls in half-widths, an angle as its sine; then the angles' cosines; and then 1."""
        scaled = list(
            ((torch.cat([state, control], -1) - self._middle.like(state)) * self._gain.like(state)).unbind(-1)
        )
        for at, axis in enumerate(self.states):
            if axis.kind == "periodic":
                scaled.append((torch.pi * scaled[at]).cos())
                scaled[at] = (torch.pi * scaled[at]).sin()
        return torch.stack([*scaled, torch.ones_like(scaled[0])], -1)


def as_written(problem: Problem) -> Problem:
    return problem.written if isinstance(problem, Fitted) else problem
