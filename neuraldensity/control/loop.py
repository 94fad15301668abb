"""A controller with memory, called once a period."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.precision import in_float32
from neuraldensity.control.arrays import States
from neuraldensity.control.tracking import BACKED_UP, DECIDED, Tracker
from neuraldensity.definition.system import System
from neuraldensity.models.model import Model
from neuraldensity.plant.layer import memory_of
from neuraldensity.plant.memory import Halves
from neuraldensity.proof.safeguard import HEALTH, PATIENCE, Guards

Fused = Callable[..., Sequence[Tensor]]
RETREAT = object()
"""In place of a command, it asks for the backup's."""


class Remembering(Halves):
    """The memory, compiled, for callers' arrays."""

    def __init__(self, system: System, patience: int = PATIENCE) -> None:
        self.system, self.memory, self._patience = system, memory_of(system), patience
        self.observe = system.fused(self.memory.observe)
        commit = system.fused(lambda *rows: [self.memory.commit(*rows)])
        self.commit = lambda *rows: commit(*rows)[0]
        self.review = cache(lambda model, count: system.fused(partial(self.tracker.review, model)))

    @cached_property
    def tracker(self) -> Tracker:
        return Tracker(self.system, self._patience)

    @cached_property
    def track(self) -> Fused:
        return self.system.fused(self.tracker.track)

    def require_none(self, what: str) -> None:
        if self.memory.is_needed:
            raise InputError(
                f"This controller must remember earlier periods, since its plant has {self.memory.hardware.given}. "
                f"Make loop = controller.start(), and call {what} once a period."
            )


class Decider(Protocol):
    @cached_property
    def _remembering(self) -> Remembering: ...

    def _decided(self, states: States, desired: Any) -> tuple[Tensor, Tensor]: ...


class Status(NamedTuple):
    """Of the last period, as `Guards` has it."""

    acted: np.ndarray
    proved: np.ndarray
    health: np.ndarray
    proved_for: np.ndarray


class Given(NamedTuple):
    """One call's arguments."""

    states: States
    is_lost: bool
    desired: Any
    applied: np.ndarray | None


class Loop:
    """Made by `controller.start()`. It follows one plant or one batch of them."""

    _at_rest = True
    _kept: Tensor | None = None
    _last: States | None = None
    """Whose kind and shape the answers take."""
    _status: Status | Guards | None = None

    def __init__(self, controller: Decider, at_rest: bool = True) -> None:
        self._controller, self._at_rest = controller, at_rest

    def __call__(self, measurement: Any, desired: Any = None, *, applied: Any = None) -> Any:
        """The command to send now: the policy's, or the safe one nearest `desired`. `measurement` is None for a lost
        sample. `applied` is what was really sent after the last call, if that may not have been its answer. A refused
        call changes nothing."""
        given = self._given(measurement, desired, applied)
        if not len(given.states.batch):
            return given.states.answer(np.zeros((0, self._controller._remembering.memory.own.controls.size)))
        with in_float32(), torch.no_grad():
            control = self._period(given)
        self._last = given.states
        return given.states.answer(control)

    @property
    def acted(self) -> Any:
        """Whether the shield changed the policy's input, or the filter the command, at the last call."""
        return self._last.answer(self._status.acted[:, 0] > 0) if self._last and self._status else False

    @property
    def proved(self) -> Any:
        """For each plant, whether a checked plan was in force at the last call."""
        return self._last.answer(self._status.proved > 0) if self._last and self._status else False

    @property
    def proved_for(self) -> Any:
        """The time for which that plan holds: infinite, unless samples are lost and it needs them. 0 without one."""
        return self._last.answer(self._status.proved_for) if self._last and self._status else 0.0

    @property
    def health(self) -> Any:
        """One of "ok", "stale", "implausible" and "outside", or an array of them. "stale" before the first call."""
        if not (self._last and self._status):
            return "stale"
        names = np.array(HEALTH)[self._status.health.astype(int)]
        return str(names[0]) if self._last.is_single else names

    def reset(self, rows: Any = None) -> None:
        """Start again: all plants, or only those `rows` of a batch, given by number or as a mask."""
        if rows is None:
            self._kept = self._last = self._status = None
        elif self._kept is not None:
            self._kept = torch.from_numpy(overwritten(self._kept.numpy().copy(), rows, self._blank(1).numpy()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases kept only the memory, with the last command already in it."""
        vars(self).update({name: value for name, value in state.items() if name not in ("_memory", "acted")})
        if (memory := state.get("_memory")) is not None:
            self._kept = self._blank(len(memory))
            self._kept[:, 0], self._kept[:, -memory.shape[1] :] = -1, memory

    def _given(self, measurement: Any, desired: Any, applied: Any) -> Given:
        own = self._controller._remembering.memory.own
        states = self._last if measurement is None else States(own.sensors, measurement)
        if states is None or (measurement is None and not self._has_begun()):
            raise InputError("A lost sample cannot be the first, since nothing is known yet. Wait for a measurement.")
        counts = len((self._last or states).batch), len(states.batch)
        if counts[0] != counts[1] and counts[1] and self._controller._remembering.memory.is_needed:
            raise InputError(f"This loop follows {counts[0]} plant(s) and was given {counts[1]}. Call reset() first.")
        sent = None if applied is None else states.numbers(own.controls.size, applied, "applied command")
        return Given(states, measurement is None, desired, sent)

    def _has_begun(self) -> bool:
        return self._kept is not None and bool(self._kept[:, 0].all())

    def _blank(self, count: int) -> Tensor:
        tracker = self._controller._remembering.tracker
        kept = torch.zeros(count, tracker.size, dtype=torch.float32)
        tracker.parts(kept).settling.fill_(0 if self._at_rest else tracker.settling)
        return kept

    def _tracked(self, given: Given) -> Sequence[Tensor]:
        count, size = len(given.states.batch), self._controller._remembering.memory.own.controls.size
        kept = self._kept if self._kept is not None and len(self._kept) == count else self._blank(count)
        applied = torch.zeros(count, size) if given.applied is None else torch.tensor(given.applied).float()
        cues = torch.tensor([[given.is_lost, given.applied is not None]]).float().expand(count, -1)
        return self._controller._remembering.track(kept, given.states.batch, applied, cues)

    def _keep(self, kept: Tensor, control: np.ndarray) -> None:
        self._controller._remembering.tracker.parts(kept := kept.clone()).command.copy_(torch.from_numpy(control))
        self._kept = kept

    def _guardian(self, desired: Any) -> Model | None:
        """The model whose sampled safeguard takes part in the decision, if one does."""
        return None

    def _period(self, given: Given) -> np.ndarray:
        remembering, states = self._controller._remembering, given.states
        own, (kept, _, belief, status) = remembering.memory.own, self._tracked(given)
        if given.desired is RETREAT:
            given, status = (
                given._replace(desired=own.controls.center.exact),
                torch.stack([status[:, 0], status[:, 0] * 0 + 1], -1),
            )
        control, acted = (part.numpy() for part in self._controller._decided(states.inferring(belief), given.desired))
        desired = [] if given.desired is None else [states.commands(own, given.desired)]
        review = remembering.review(self._guardian(given.desired), len(desired))
        found = review(belief, status, *(torch.from_numpy(part).float() for part in desired))
        backup, choice, health = (part.numpy() for part in found)
        control = np.where(choice == DECIDED, control, np.where(choice == BACKED_UP, backup, *desired or [control]))
        control, none = states.exact_control(own, torch.from_numpy(control)), np.zeros(len(control))
        self._keep(kept, control)
        self._status = Status(
            np.where(choice == DECIDED, acted[:, None], choice == BACKED_UP), none, health[:, 0], none
        )
        return control


def overwritten(memory: np.ndarray, rows: Any, blank: np.ndarray | float) -> np.ndarray:
    try:
        memory[np.asarray(rows) if np.size(rows) else []] = blank
    except IndexError as error:
        raise InputError(f"{rows} are no rows of a batch of {len(memory)}. Give numbers or a mask.") from error
    return memory
