"""A trained controller's loop, with the proved safeguard wherever the run has one."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from neuraldensity.compiled.stepper import Stepper
from neuraldensity.control.arrays import States
from neuraldensity.control.loop import Decider, Loop, overwritten
from neuraldensity.control.shortcut import Shortcut, numbers_in
from neuraldensity.definition.system import System
from neuraldensity.models.model import Model
from neuraldensity.proof.safeguard import FILTERING, PASSING, SHIELDING, Guards, Safeguard


class Trained(Decider, Protocol):
    _model: Model
    _own: System
    _shield: bool

    @cached_property
    def _safeguard(self) -> Safeguard | None: ...

    @cached_property
    def _bare(self) -> Stepper: ...

    def _heed_changes(self) -> None: ...


class LiveLoop(Loop):
    _controller: Trained

    def __init__(self, controller: Trained, plans: np.ndarray | None = None) -> None:
        super().__init__(controller)
        self._prepare()
        safeguard = self._safeguard
        self._guards = Guards(safeguard, len(plans), plans) if safeguard and plans is not None else None

    def __call__(self, measurement: Any, desired: Any = None) -> Any:
        """The command to send now: the policy's, or the safe one nearest `desired`. A refused call changes nothing."""
        self._controller._heed_changes()
        if self._bare is not self._controller._bare:  # the problem has changed
            self._prepare()
        if self._shortcut and (answer := self._by_shortcut(self._shortcut, measurement, desired)) is not None:
            return answer
        return super().__call__(measurement, desired)

    def reset(self, rows: Any = None) -> None:
        """Forget everything, or only those `rows` of a batch, given by number or as a mask."""
        if rows is None:
            self._guards, self.proved = None, False
        elif self._guards:
            overwritten(self._guards.memory, rows, 0)
        super().reset(rows)

    def __reduce__(self) -> tuple[Any, ...]:
        kept = {"_memory": self._memory, "acted": self.acted, "proved": self.proved}
        return LiveLoop, (self._controller, self._guards and self._guards.memory), kept

    def _prepare(self) -> None:
        controller, own = self._controller, self._controller._own
        self._safeguard, self._bare, self._guards = controller._safeguard, controller._bare, None
        # The sampled shield, and a policy that is a filter, have to say where they acted.
        is_plain = not controller._model.policy.searches and (self._safeguard or not controller._shield)
        suits = Shortcut.suits(own) and not controller._remembering.memory.is_needed
        self._shortcut = Shortcut(own, self._bare if is_plain else None) if suits else None

    def _by_shortcut(self, shortcut: Shortcut, measurement: Any, desired: Any) -> np.ndarray | None:
        own, kind = self._controller._own, type(measurement)
        if (
            not (kind is np.ndarray or kind is list or kind is tuple)
            or (state := numbers_in(measurement, own.size)) is None
        ):
            return None
        is_guarded = desired is not None or self._controller._shield
        if is_guarded and self._safeguard and self._safeguard.wants_rescue and not self._is_in_force():
            return None
        if desired is not None:
            command = numbers_in(desired, own.controls.size) if self._safeguard else None
            decided = command and shortcut.guarded(self._guards_for(1), state, command, True)
        elif (decided := shortcut.bare(state)) and self._controller._shield:
            decided = shortcut.guarded(self._guards_for(1), state, decided[0], False)
        elif decided:
            self._guards = None
        if not decided:
            return None
        self.acted, self.proved = np.array(decided[1]), np.array(decided[2])
        is_single = (
            measurement.dtype.char == "f" if kind is np.ndarray else all(type(value) is np.float32 for value in state)
        )
        return np.array(decided[0], np.float32 if is_single else np.float64)

    def _is_in_force(self) -> bool:
        return self._guards is not None and len(self._guards.in_force) == 1 and bool(self._guards.in_force[0])

    def _guards_for(self, count: int) -> Guards:
        assert self._safeguard is not None
        if self._guards is None or len(self._guards.rows) != count:
            self._guards = Guards(self._safeguard, count)
        return self._guards

    def _decided(self, measured: States, believed: States, desired: Any, proved: np.ndarray) -> tuple[Tensor, Tensor]:
        controller, own, safeguard = self._controller, self._controller._own, self._safeguard
        mode = FILTERING if desired is not None else SHIELDING if controller._shield else PASSING
        if safeguard is None or (mode == PASSING and not safeguard.tracks_commands):
            decided, self._guards = controller._decided(believed, desired), None
            return decided
        if desired is None:
            commands = believed.exact_control(own, believed.map(lambda batch: self._bare.once(batch)[0]))
        else:
            commands = measured.commands(own, desired)
        guards = self._guards_for(len(commands))
        if safeguard.wants_rescue and mode != PASSING and not guards.in_force.all():
            guards.rescue[:] = believed.map(controller._model.backup).numpy()
        guards.measured[:], guards.desired[:] = measured.batch.numpy(), commands
        guards.step(mode)
        acted, proved[:] = guards.acted > 0, guards.proved[:, 0] > 0
        return torch.from_numpy(np.where(acted, guards.command, commands)), torch.from_numpy(acted[:, 0])
