"""A trained controller, as users call it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from neuraldensity.control.arrays import States
from neuraldensity.control.model import Model
from neuraldensity.control.shield import shielded
from neuraldensity.problem import Problem
from neuraldensity.system import least


class Decision(NamedTuple):
    control: Any
    shielded: Any
    """Whether the shield changed the policy's input."""
    outside: Any
    """Whether the state lies outside what was trained: beyond the domain, or where the margin is negative."""


class Controller:
    """Made by `load_controller` or `solve`. Every method takes one state (n,) or a batch (batch, n), as NumPy or
    torch, and answers in kind. No gradients flow through it."""

    def __init__(self, model: Model, shield: bool = False) -> None:
        self._model, self._system = model, model.system
        self._shield = shield and model.system.has_constraints

    @property
    def problem(self) -> Problem:
        return self._system.problem

    def __call__(self, state: Any) -> Any:
        """The control, (m,) or (batch, m). It always lies in the control set."""
        states = States(self._system, state)
        return states.answer_control(self._system, states.map(self._control))

    def decide(self, state: Any) -> Decision:
        """The control, with whether the shield acted and whether the state is outside what was trained."""
        states, model = States(self._system, state), self._model
        control = states.map(self._control)
        acted = (control != (states.map(model.policy) if self._shield else control)).any(-1)
        outside = states.map(lambda batch: self._system.outside(batch) | (least(model.margins(batch)) < 0))
        return Decision(states.answer_control(self._system, control), states.answer(acted), states.answer(outside))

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
        system = self._system
        return self._evaluate(
            system.fixed_disturbance if system.has_fixed_disturbance else self._model.disturbance, state
        )

    def _control(self, batch: Tensor) -> Tensor:
        control = self._model.policy(batch)
        return (
            shielded(self._model, batch, control, skip_passed=not torch.is_grad_enabled()) if self._shield else control
        )

    def _evaluate(self, function: Callable[[Tensor], Tensor], state: Any) -> Any:
        states = States(self._system, state)
        return states.answer(states.map(lambda batch: function(self._system.wrap(batch))))
