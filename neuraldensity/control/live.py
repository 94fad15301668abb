"""A trained controller's loop, with the proved safeguard wherever the run has one."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch

from neuraldensity.compiled.stepper import Stepper
from neuraldensity.control.loop import RETREAT, Decider, Given, Loop, overwritten
from neuraldensity.control.shortcut import Shortcut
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
    _guards: Guards | None

    def __init__(self, controller: Trained, at_rest: bool = True, plans: np.ndarray | None = None) -> None:
        super().__init__(controller, at_rest)
        self._prepare()
        if self._safeguard and plans is not None:
            self._status = self._guards = Guards(self._safeguard, len(plans), plans)

    def __call__(self, measurement: Any, desired: Any = None, *, applied: Any = None) -> Any:
        """The command to send now: the policy's, or the safe one nearest `desired`. `measurement` is None for a lost
        sample. `applied` is what was really sent after the last call, if that may not have been its answer. A refused
        call changes nothing."""
        controller = self._controller
        controller._heed_changes()
        if self._bare is not controller._bare:  # the problem has changed
            self._prepare()
        if self._shortcut and self._guards and (found := self._shortcut(self._guards, measurement, desired, applied)):
            answer, self._last = found
            return answer
        return super().__call__(measurement, desired, applied=applied)

    def reset(self, rows: Any = None) -> None:
        """Start again: all plants, or only those `rows` of a batch, given by number or as a mask."""
        if rows is None:
            self._guards = None
        elif self._guards:
            overwritten(self._guards.memory, rows, self._blank_guards(1).memory)
        super().reset(rows)

    def __reduce__(self) -> tuple[Any, ...]:
        kept = {"_kept": self._kept, "_last": self._last} | ({} if self._guards else {"_status": self._status})
        return type(self), (self._controller, self._at_rest, self._guards and self._guards.memory), kept

    def _prepare(self) -> None:
        controller = self._controller
        self._safeguard, self._bare = controller._safeguard, controller._bare
        self._guards = None
        suits = self._safeguard and Shortcut.suits(controller._own) and not controller._remembering.memory.is_needed
        # A policy that is a filter has to say where it acted.
        policy = None if controller._model.policy.searches else self._bare
        self._shortcut = Shortcut(controller._own, policy, controller._shield) if suits else None

    def _has_begun(self) -> bool:
        return bool(self._guards.has_begun.all()) if self._guards else super()._has_begun()

    def _guardian(self, desired: Any) -> Model | None:
        controller = self._controller
        is_guarded = desired is not None or controller._shield or controller._model.policy.searches
        return controller._model if is_guarded and controller._own.has_constraints else None

    def _blank_guards(self, count: int) -> Guards:
        assert self._safeguard is not None
        guards = Guards(self._safeguard, count)
        guards.is_restless[:] = not self._at_rest
        return guards

    def _period(self, given: Given) -> np.ndarray:
        controller, own, states = self._controller, self._controller._own, given.states
        if self._safeguard is None:
            return super()._period(given)
        mode = FILTERING if given.desired is not None else SHIELDING if controller._shield else PASSING
        kept, believed, decided = None, states, None
        if controller._remembering.memory.is_needed:
            kept, _, belief, _ = self._tracked(given)
            believed = states.inferring(belief)
        if mode == FILTERING or given.is_lost:
            commands = self._commands(given)
        elif mode == SHIELDING:
            commands = believed.exact_control(own, believed.map(lambda batch: self._bare.once(batch)[0]))
        else:
            own_input, decided = controller._decided(believed, None)
            commands = believed.exact_control(own, own_input)
        guards = self._guards_for(len(commands))
        if self._safeguard.wants_rescue and mode != PASSING:
            guards.rescue[:] = believed.map(controller._model.backup).numpy()
        control = self._guarded(guards, given, commands, mode)
        if decided is not None:
            guards.acted[decided.numpy()] = 1
        if kept is not None:
            self._keep(kept, control)
        return control

    def _commands(self, given: Given) -> np.ndarray:
        own = self._controller._own
        if given.desired is None or given.desired is RETREAT:
            return np.full((len(given.states.batch), own.controls.size), np.nan)
        return given.states.commands(own, given.desired)

    def _guards_for(self, count: int) -> Guards:
        return self._guards if self._guards and len(self._guards.rows) == count else self._blank_guards(count)

    def _guarded(self, guards: Guards, given: Given, commands: np.ndarray, mode: int) -> np.ndarray:
        """A command that passes is returned as it came, not rounded to float32."""
        guards.measured[:] = np.nan if given.is_lost else given.states.batch.numpy()
        guards.desired[:], guards.applied[:] = commands, np.nan if given.applied is None else given.applied
        guards.step(mode)
        guards.rescue[:] = guards.applied[:] = np.nan
        self._status = self._guards = guards
        control = torch.from_numpy(np.where(guards.acted > 0, guards.command, commands))
        return given.states.exact_control(self._controller._own, control)
