"""A controller with memory, called once a period."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.precision import in_float32
from neuraldensity.control.arrays import States
from neuraldensity.definition.system import System
from neuraldensity.plant.layer import memory_of
from neuraldensity.plant.memory import Halves


class Remembering(Halves):
    """The memory, compiled, for callers' arrays."""

    def __init__(self, system: System) -> None:
        self.system, self.memory = system, memory_of(system)
        self.observe = system.fused(self.memory.observe)
        commit = system.fused(lambda *rows: [self.memory.commit(*rows)])
        self.commit = lambda *rows: commit(*rows)[0]

    def require_none(self, what: str) -> None:
        if self.memory.is_needed:
            raise InputError(
                f"This controller must remember earlier periods, since its plant has {self.memory.hardware.given}. "
                f"Make loop = controller.start(), and call {what} once a period."
            )

    @in_float32()
    @torch.no_grad()
    def step(
        self, memory: Tensor | None, states: States, decide: Callable[[States], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        """The next memory, the controls, and where a safeguard acted. `None` is a blank memory."""
        if not self.memory.is_needed or not len(states.batch):
            return None, *decide(states.inferring(self.memory.first_belief(states.batch)))
        if memory is None:
            memory = self.memory.blank.like(states.batch).expand(len(states.batch), -1)
        if len(memory) != len(states.batch):
            raise InputError(
                f"This loop follows {len(memory)} plant(s) and was given {len(states.batch)}. Call reset() first."
            )
        return self.period(memory, states.batch, lambda belief: decide(states.inferring(belief)))


class Decider(Protocol):
    @cached_property
    def _remembering(self) -> Remembering: ...

    def _decided(self, states: States, desired: Any) -> tuple[Tensor, Tensor]: ...


class Loop:
    """Made by `controller.start()`. It follows one plant or one batch of them, and takes for granted that each answer
    is sent to the plant."""

    proved: Any = False
    """For each plant, whether a checked plan was in force at the last call."""

    def __init__(self, controller: Decider) -> None:
        self._controller = controller
        self._memory: Tensor | None = None
        self.acted: Any = False
        """Whether the shield changed the policy's input, or the filter the command, at the last call."""

    def __call__(self, measurement: Any, desired: Any = None) -> Any:
        """The command to send now: the policy's, or the safe one nearest `desired`. A refused call changes nothing."""
        remembering = self._controller._remembering
        states = States(own := remembering.memory.own, measurement)
        proved = np.zeros(len(states.batch), bool)
        memory, control, acted = remembering.step(
            self._memory, states, lambda seen: self._decided(states, seen, desired, proved)
        )
        answer = states.answer_control(own, control)
        self._memory, self.acted, self.proved = memory, states.answer(acted), states.answer(proved)
        return answer

    def reset(self, rows: Any = None) -> None:
        """Forget everything, or only those `rows` of a batch, given by number or as a mask."""
        if rows is None or self._memory is None:
            self._memory = None
        else:
            blank = self._controller._remembering.memory.blank.exact.numpy()
            self._memory = torch.from_numpy(overwritten(self._memory.numpy().copy(), rows, blank))

    def _decided(self, measured: States, believed: States, desired: Any, proved: np.ndarray) -> tuple[Tensor, Tensor]:
        return self._controller._decided(believed, desired)


def overwritten(memory: np.ndarray, rows: Any, blank: np.ndarray | float) -> np.ndarray:
    try:
        memory[np.asarray(rows) if np.size(rows) else []] = blank
    except IndexError as error:
        raise InputError(f"{rows} are no rows of a batch of {len(memory)}. Give numbers or a mask.") from error
    return memory
