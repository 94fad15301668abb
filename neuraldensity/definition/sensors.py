"""What a loop is given in each period: the states, some of them, or functions of them."""

import copy
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.problem import State
from neuraldensity.definition.sets import Box, Constant

PROBES = 4096


class Sensors:
    """Its `states` are the measurements' axes, so that it can stand in for a system wherever those are handled."""

    def __init__(
        self, states: Sequence[State], names: Sequence[str] = (), function: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        own = [axis.name for axis in states]
        self.names, self.function = list(names or own), function
        self.size, self.is_partial = len(self.names), function is not None or self.names != own
        if function is None and (unknown := [name for name in self.names if name not in own]):
            raise InputError(
                f"imperfections.measured names {unknown[0]!r}, which is no state. Choose from: {', '.join(own)}; or "
                "define measurement(self, state)."
            )
        self.sources = [-1] * self.size if function else [own.index(name) for name in self.names]
        """The state that each one reads directly, or -1."""
        self.states = [states[at] for at in self.sources] if function is None else self._probed(states)
        self.periodic = [at for at, axis in enumerate(self.states) if axis.kind == "periodic"]
        self.low, self.width = (
            Constant([axis.low for axis in self.states]),
            Constant([axis.high - axis.low for axis in self.states]),
        )
        self._turns = Constant([(axis.high - axis.low) * (axis.kind == "periodic") for axis in self.states])

    def read(self, state: Tensor) -> Tensor:
        """Without any error."""
        if self.function is not None:
            return self.function(state).reshape(state.shape[0], -1)
        return torch.stack([state[:, at] for at in self.sources], -1) if self.is_partial else state

    def reading_by(self, function: Callable[[Tensor], Tensor]) -> "Sensors":
        (other := copy.copy(self)).function = function
        return other

    def wrap(self, measured: Tensor) -> Tensor:
        if not self.periodic:
            return measured
        turns = torch.floor((measured.detach() - self.low.like(measured)) / self.width.like(measured))
        return torch.addcmul(measured, turns, self._turns.like(measured), value=-1)

    @torch.no_grad()
    def _probed(self, states: Sequence[State]) -> list[State]:
        """Each spans what it reads on the domain. One that is simply a state is noted as that."""
        with seeded("sensors"):
            probes = Box([axis.low for axis in states], [axis.high for axis in states]).sample(PROBES)
        readings, axes = self.read(probes), []
        for at, (name, column) in enumerate(zip(self.names, readings.T, strict=True)):
            if not column.min() < column.max():
                raise InputError(f"The measurement {name!r} is the same in every state. Leave it out.")
            self.sources[at] = next((own for own in range(len(states)) if column.equal(probes[:, own])), -1)
            like = State(name, "", float(column.min()), float(column.max()))
            like = like if self.sources[at] < 0 else states[self.sources[at]]
            axes.append(State(name, like.unit, like.low, like.high, like.kind))
        return axes
