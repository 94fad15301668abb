"""A trained controller, as users call it."""

import pickle
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import InputError, Unprovable
from neuraldensity.base.precision import in_float32
from neuraldensity.base.seeding import seeded
from neuraldensity.compiled.stepper import Stepper
from neuraldensity.control.arrays import States
from neuraldensity.control.filter import Filter
from neuraldensity.control.live import LiveLoop
from neuraldensity.control.loop import Loop, Remembering
from neuraldensity.control.proved import patience_of, safeguard_of
from neuraldensity.control.restoring import open_model
from neuraldensity.control.scenic import SceneLoop
from neuraldensity.control.shield import policy_of
from neuraldensity.control.watch import Watch
from neuraldensity.definition.problem import Problem
from neuraldensity.definition.system import least
from neuraldensity.models.model import Model
from neuraldensity.plant.fitted import as_written
from neuraldensity.plant.layer import own_of
from neuraldensity.proof.safeguard import Safeguard
from neuraldensity.store.identity import describe_problem, rebuilt
from neuraldensity.store.migrations import converted

BROKEN = "Hostile commands have broken this run's live filter. Do not deploy it."
UNTRAINED = "This run's margin was not trained for a live filter. Train it again."


class Decision(NamedTuple):
    control: Any
    shielded: Any
    """Whether the shield changed the policy's input, or the filter the command."""
    outside: Any
    """Whether the state lies outside what was trained: beyond the domain, or where the margin is negative."""

    @property
    def acted(self) -> Any:
        """Another name for `shielded`."""
        return self.shielded


class Controller:
    """Made by `load_controller` or `solve`. Every method takes one state (n,) or a batch (batch, n), as NumPy or
    torch, and answers in kind. No gradients flow through it."""

    def __init__(
        self, model: Model, shield: bool = False, *, filter_is_unsafe: bool = False, filter_warning: str | None = None
    ) -> None:
        self._model, self._system = model, model.system
        self._filter_warning = filter_warning or (BROKEN if filter_is_unsafe else None)
        self._own, self._shield = own_of(model.system), shield and model.system.has_constraints
        self._watch, self._is_warm = Watch(self.problem, self._use_problem), False
        self._control = policy_of(model, shield and not self._own.scene)
        is_guessed = model.system.has_constraints and not model.filtering.is_measured
        self._filter_doubt = self._filter_warning or (UNTRAINED if is_guessed else None)
        """Told at the filter's first use."""

    @property
    def problem(self) -> Problem:
        return self._own.problem

    def __call__(self, state: Any) -> Any:
        """The control, (m,) or (batch, m). It always lies in the control set."""
        states = self._states(state, "loop(measurement)")
        return states.answer_control(self._own, states.map(lambda batch: self._by_policy(batch)[0]))

    def filter(self, state: Any, desired: Any) -> Any:
        """The input nearest the command `desired` that keeps the system safe. A command is (m,) or (batch, m), and is
        first clipped to the control set. It remembers no plan, so its safety is sampled and never proved; for the
        proof, use `start()`."""
        states = self._states(state, "loop(measurement, desired)")
        return states.answer_control(self._own, self._filtered(states, desired)[0])

    def decide(self, state: Any, desired: Any = None) -> Decision:
        """The control, or with `desired` the filtered command; whether the shield or the filter acted; and whether the
        state is outside what was trained. Like `filter`, it is never proved."""
        states, model = self._states(state, "loop(measurement)"), self._model
        control, acted = self._decided(states, desired)
        outside = states.map(lambda batch: self._system.outside(batch) | (least(model.margins(batch)) < 0))
        return Decision(states.answer_control(self._own, control), states.answer(acted), states.answer(outside))

    def start(self, at_rest: bool = True) -> Loop:
        """The controller with memory: call `loop(measurement)` or `loop(measurement, desired)` once a period.
        Its filter and its shield are the proved ones, if the run has a proof. Unless the plant is `at_rest`, nothing is
        assumed of its actuators and pending commands. Whatever must be compiled is compiled here, and not in the first
        period."""
        self._heed_changes()
        if self._own.scene:
            return SceneLoop(self, at_rest)
        if not self._is_warm:
            self._warm()
        return LiveLoop(self, at_rest)

    def value(self, state: Any) -> Any:
        """V, the discounted cost to come, penalty included."""
        return self._evaluate(self._model.value, state)

    def density(self, state: Any) -> Any:
        """ρ, the stationary density of the closed loop. It is 0 outside the domain."""
        return self._evaluate(self._model.density, state)

    def margin(self, state: Any) -> Any:
        """The least future clearance of any constraint under best play by both sides."""
        return self._evaluate(lambda batch: least(self._model.margins(batch)), state)

    def disturbance(self, state: Any) -> Any:
        """The worst disturbance against this controller, or the problem's fixed one."""
        own = self._own
        if own.has_fixed_disturbance:
            return self._evaluate(lambda batch: own.fixed_disturbance(batch[:, : own.size]), state)
        return self._evaluate(lambda batch: self._model.disturbance(batch)[:, : own.disturbances.size], state)

    @in_float32()
    def __reduce__(self) -> tuple[Any, ...]:
        """As its problem and its stored form. A problem that holds lambdas goes as its class and parameters."""
        problem: Problem | type[Problem] = self.problem
        try:
            pickle.dumps(problem)
        except (pickle.PicklingError, AttributeError, TypeError):
            problem = type(as_written(self.problem))
        model = type(self._model), self._model.contents()
        return _restored, (problem, describe_problem(self._system), *model, self._shield, self._filter_warning)

    @cached_property
    def _filter(self) -> Callable[..., Sequence[Tensor]]:
        return self._system.fused(Filter(self._model))

    @cached_property
    def _policy_decision(self) -> Callable[..., Sequence[Tensor]]:
        """The controls, and a column that says where the shield acted. With memory, the dear part is compiled."""

        def decided(batch: Tensor) -> list[Tensor]:
            return [torch.cat(self._by_policy(batch), -1)]

        return self._system.fused(decided) if self._shield and self._remembering.memory.is_needed else decided

    @cached_property
    def _safeguard(self) -> Safeguard | None:
        try:
            return safeguard_of(self._model) if self._model.planner else None
        except Unprovable as reason:
            if self._own.scene:
                raise InputError(
                    f"A scene needs the proved safeguard, which cannot be made here: {reason}."
                ) from reason
            warnings.warn(
                f"This run's proof does not hold here, since {reason}. The sampled safeguard serves; attack it with "
                "`neuraldensity evaluate` first.",
                stacklevel=2,
            )
            return None

    @cached_property
    def _bare(self) -> Stepper:
        return self._system.loop(lambda batch: [self._model.policy(batch)])

    @cached_property
    def _remembering(self) -> Remembering:
        return Remembering(self._system, patience_of(self._model))

    @in_float32()
    def _warm(self) -> None:
        with seeded("warm"):
            state = self._own.sensors.read(self._own.supply.sample(1))[0]
        doubt, self._filter_doubt, self._is_warm = self._filter_doubt, None, True
        try:
            for desired in (None, self._own.controls.center.exact):
                with suppress(InputError):  # it is for the caller's own states to be refused
                    LiveLoop(self)(state, desired)
        finally:
            self._filter_doubt = doubt

    @in_float32()
    @torch.no_grad()
    def _use_problem(self) -> None:
        own = self._own
        state, control, push = (
            part.center.exact.float()[None] for part in (own.domain, own.controls, own.disturbances)
        )
        own.dynamics(state, control, push), own.clearance(state), own.legacy(state), own.cost(state, control)

    def _heed_changes(self) -> None:
        if changed := self._watch.changed():
            for compiled in ("_filter", "_policy_decision", "_remembering", "_bare"):
                vars(self).pop(compiled, None)
            self._is_warm, self._safeguard = False, None
            warnings.warn(
                f"The problem's {', '.join(changed)} changed after this controller was made. Its networks and its "
                "evidence are for the problem as it was trained, so it may not be safe, and is not proved. Undo the "
                "change or train again; for a parameter that varies, declare imperfections.uncertain.",
                stacklevel=4,
            )

    def _by_policy(self, batch: Tensor) -> tuple[Tensor, Tensor]:
        """One state goes through the compiled code that a loop uses, so that both round alike."""
        if len(batch) == 1 and not (self._shield or self._model.policy.searches or self._remembering.memory.is_needed):
            return self._bare.once(batch)[0], torch.zeros_like(batch[:, :1])
        return self._control.decide(batch)

    def _states(self, state: Any, otherwise: str) -> States:
        self._heed_changes()
        self._remembering.require_none(otherwise)
        return States(self._own, state)

    def _decided(self, states: States, desired: Any) -> tuple[Tensor, Tensor]:
        self._heed_changes()
        if desired is not None:
            return self._filtered(states, desired)
        found = states.map(lambda batch: self._policy_decision(batch)[0])
        return found[:, :-1], found[:, -1] > 0

    def _filtered(self, states: States, desired: Any) -> tuple[Tensor, Tensor]:
        """A command that passes is returned as it came, not rounded to float32."""
        commands, size = states.commands(self._system, desired), self._system.size
        if doubt := self._filter_doubt:
            warnings.warn(doubt, stacklevel=2)
            self._filter_doubt = None

        def joined(rows: Tensor) -> Tensor:
            control, acted = self._filter(rows[:, :size], rows[:, size:])
            return torch.cat([control, acted[:, None]], -1)

        found = states.map(joined, torch.from_numpy(commands.astype(np.float32))).numpy()
        acted = found[:, -1:] > 0
        return torch.from_numpy(np.where(acted, found[:, :-1], commands)), torch.from_numpy(acted[:, 0])

    def _evaluate(self, function: Callable[[Tensor], Tensor], state: Any) -> Any:
        """Where there is memory, each state is taken as the first of a run. It is whole, whatever is measured."""
        self._heed_changes()
        states, memory = States(self._own, state), self._remembering.memory
        return states.answer(states.map(lambda batch: function(memory.first_belief(batch))))


@in_float32()
def _restored(
    problem: Problem | type[Problem],
    stored: dict[str, Any],
    kind: type[Model],
    contents: dict[str, Any],
    shield: bool,
    warning: str | bool | None,
) -> Controller:
    """Older pickles only say whether there is a `warning`."""
    whole = converted({"solver": kind.solver, "problem": stored, "model": contents})
    if not isinstance(problem, Problem):
        problem = rebuilt(whole["problem"], lambda parameters, build=problem: build(**parameters))  # type: ignore[misc]
    model = open_model(whole, problem)
    return Controller(model, shield, filter_warning=BROKEN if warning is True else warning or None)
