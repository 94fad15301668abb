"""The live filter around any Gymnasium environment, and any problem as an environment."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, SupportsFloat

import numpy as np
import torch

from neuraldensity.base.errors import InputError, missing_extra
from neuraldensity.base.precision import in_float32
from neuraldensity.base.seeding import seeded
from neuraldensity.control.arrays import States
from neuraldensity.control.controller import Controller
from neuraldensity.definition.problem import Problem
from neuraldensity.definition.sets import InputSet
from neuraldensity.definition.system import System, least
from neuraldensity.evidence.stress import run_length
from neuraldensity.plant.layer import designed, memory_of
from neuraldensity.plant.truth import Plant, measured_in
from neuraldensity.preflight.checks import check_problem
from neuraldensity.simulation.period import Moved, advance

try:
    import gymnasium
except ImportError as error:
    raise ImportError(str(missing_extra("neuraldensity.adapters.gymnasium", "gymnasium"))) from error

__all__ = ["ProblemEnv", "SafetyFilter"]

Outcome = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


def _bounds(inputs: InputSet) -> list[np.ndarray]:
    return [(inputs.center.exact + side * inputs.radius.exact).numpy() for side in (-1, 1)]


def _layers(env: gymnasium.Env) -> Iterator[Any]:
    """The outermost first."""
    yield env
    if isinstance(env, gymnasium.Wrapper):
        yield from _layers(env.env)


@contextmanager
def _calls_of(env: gymnasium.Env, method: str) -> Iterator[list[Any]]:
    """The first argument of each call meanwhile."""
    calls, original, was_own = list[Any](), getattr(env, method), method in vars(env)

    def noting(*arguments: Any, **options: Any) -> Any:
        calls.append(next(iter((*arguments, *options.values())), None))
        return original(*arguments, **options)

    setattr(env, method, noting)
    try:
        yield calls
    finally:
        setattr(env, method, original) if was_own else delattr(env, method)


class SafetyFilter(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Sends each action through the live filter. Actions are the problem's controls, and `state_of` maps an observation
    to its measurements. `info` gains "intervened" and "applied_action"."""

    def __init__(self, env: gymnasium.Env, controller: Controller, state_of: Callable[[Any], Any] = np.asarray) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, controller=controller, state_of=state_of, _disable_deepcopy=True
        )
        gymnasium.Wrapper.__init__(self, env)
        space, problem = env.action_space, controller.problem
        low, high = _bounds(problem.controls)
        if not isinstance(space, gymnasium.spaces.Box) or space.low.size != len(low):
            raise InputError(f"The environment's actions are {space}. The filter needs a Box of {len(low)} number(s).")
        rounding = 1e-6 * (high - low)
        if (low + rounding < space.low.ravel()).any() or (high - rounding > space.high.ravel()).any():
            raise InputError(
                f"The filter counts on controls from {low} to {high}, and the environment takes only {space}. Train "
                "with the environment's limits, or rescale its actions to the problem's."
            )
        self._rescalings = [layer for layer in _layers(env) if isinstance(layer, gymnasium.wrappers.RescaleAction)]
        self._loop, self._state_of, self._space, self._own = controller.start(), state_of, space, controller._own
        self._state: np.ndarray | None = None
        self._told: set[str] = set()
        self._is_proved = controller._safeguard is not None
        self._rounding, self._is_exact = 10 * rounding, not controller._remembering.memory.is_noisy
        is_fitted = np.allclose(space.low.ravel(), low) and np.allclose(space.high.ravel(), high)
        if not (is_fitted or all(self._is_close(self._rescaled(end), end) for end in (low, high))):
            raise InputError(
                f"RescaleAction lies between the filter and the plant, which would get other controls than the filter "
                f"chose. Put RescaleAction outside SafetyFilter, or rescale to the problem's own {low} to {high}."
            )
        self._step = next((layer.dt for layer in _layers(env) if hasattr(layer, "dt")), None)
        if self._step is not None and not self._is_a_period(self._step):
            self._tell("dt", f"The environment's dt is {self._step:g}, and the problem's period {problem.period:g}.")

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._loop.reset()
        self._state = np.array(self._state_of(observation), float)
        return observation, info

    def step(self, action: Any) -> Outcome:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        safe = self._loop(self._state, np.ravel(action)).astype(self._space.dtype).reshape(self._space.shape)
        with _calls_of(self.unwrapped, "step") as steps, _calls_of(self.unwrapped, "reset") as resets:
            observation, reward, terminated, truncated, info = self.env.step(safe)
        self._state = np.array(self._state_of(observation), float)
        added = {"intervened": bool(self._loop.acted and (steps or not resets)), "applied_action": safe}
        if resets:
            self._loop.reset()
        else:
            self._check(safe, steps, self._state, is_cut_short=terminated or truncated)
        return observation, reward, terminated, truncated, info | added

    def _check(self, chosen: np.ndarray, received: list[Any], state: np.ndarray, is_cut_short: bool) -> None:
        """Wrappers are not all of known kinds, so what reached the plant is looked at."""
        cure = "The filter may not be safe. Put that wrapper outside SafetyFilter, or train for what it does."
        if len(received) > 1 and not is_cut_short:
            each = getattr(self.unwrapped, "dt", None)
            if not self._is_a_period(each * len(received) if each else self._step or 0):
                self._tell("dt", f"A wrapper repeats each action {len(received)} times, so a step is no period. {cure}")
        if not all(self._is_close(action, self._rescaled(chosen)) for action in received):
            self._tell("action", f"A wrapper changes or delays the actions that the filter chose. {cure}")
        if self._loop.health == "implausible" and self._is_proved:
            self._tell(
                "health",
                "The environment moves as the problem's plant cannot, so the backup overrides every action. Correct "
                "the model, or declare its error as a disturbance or in imperfections.",
            )
        if self._is_exact and "danger" not in self._told and state.shape == (self._own.size,):
            with in_float32(), torch.no_grad():
                is_clear = least(self._own.clearance(self._own.wrap(torch.tensor(state[None]).float()))) >= 0
            if not is_clear:
                self._tell(
                    "danger",
                    f"The environment reached danger at {self._own.describe(state.tolist())}. Check that it starts in "
                    "the safe set, that state_of gives the problem's states, and that it is the problem's plant.",
                )

    def _rescaled(self, action: np.ndarray) -> np.ndarray:
        for layer in self._rescalings:
            action = layer.action(action.reshape(self._space.shape))
        return action

    def _is_close(self, first: Any, second: np.ndarray) -> bool:
        """Where a wrapper gives the plant another kind of action, there is nothing to compare."""
        if np.size(first) != second.size or np.asarray(first).dtype.kind != "f":
            return True
        return np.allclose(np.ravel(first), second.ravel(), 1e-5, self._rounding)

    def _is_a_period(self, step: float) -> bool:
        return math.isclose(step, self._own.period, rel_tol=1e-3)

    def _tell(self, topic: str, message: str) -> None:
        if topic not in self._told:
            self._told.add(topic)
            warnings.warn(message, stacklevel=3)


class ProblemEnv(gymnasium.Env):
    """Starts are drawn from the supply, and the observation is the measured state, imperfections included. The reward
    is minus the period's cost. Danger ends an episode, and costs as much as the dearest of all its steps would.

    `disturbance(state, time)` replaces the default, which jumps between extremes about once in 1 / discount.
    """

    @in_float32()
    def __init__(
        self,
        problem: Problem,
        steps: int | None = None,
        disturbance: Callable[[np.ndarray, float], Any] | None = None,
        render_mode: str | None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError(f"ProblemEnv draws nothing, so render_mode={render_mode!r} is not offered. Leave it out.")
        check_problem(System(problem))
        self._problem, self._disturbance, self._taken = problem, disturbance, -1
        self._build()
        own, self.dt = self._own, self._own.period
        self._steps = steps or round(run_length(own) / own.period)
        low, high = (side.astype(np.float32) for side in _bounds(own.controls))
        self.action_space = gymnasium.spaces.Box(low, high)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (own.sensors.size,))  # an open axis may be left
        with seeded("environment"), torch.no_grad():
            dearest = (
                own.cost(own.domain.sample(1024), own.controls.sample_extremes(1024)).nan_to_num(0, 0, 0).abs().max()
            )
        self._penalty = float(dearest) * own.period * self._steps

    @in_float32()
    def _build(self) -> None:
        """The parts that hold compiled code, which cannot be copied."""
        own = self._own = System(self._problem)
        memory = memory_of(design := designed(own))
        system = self._system = own if design is own else Plant(memory, design, [memory.hardware])
        self._advance = system.fused(
            lambda *rows: advance(system, Moved(*rows[:3]), rows[3], rows[4], own.period, True)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_own", "_system", "_advance")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._build()

    @in_float32()
    @torch.no_grad()
    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """`options={"state": ...}` chooses the start."""
        super().reset(seed=seed)
        with seeded(int(self.np_random.integers(2**31))):
            given = (options or {}).get("state")
            start = self._system.lifted(self._own.supply.sample(1) if given is None else States(self._own, given).batch)
        self._moved, self._taken = Moved(start, torch.zeros_like(start), self._system.clearance(start)), 0
        return self._observed()

    @in_float32()
    @torch.no_grad()
    def step(self, action: Any) -> Outcome:
        if self._taken < 0:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        own, state = self._own, self._moved.state[:, : self._own.size]
        control = torch.from_numpy(States(own, state[0]).commands(own, action)).float()
        if self._disturbance is not None:
            self._push = torch.tensor(np.float32(self._disturbance(state[0].numpy(), self._taken * self.dt))).view(
                1, -1
            )
        elif not self._taken or self.np_random.random() < own.discount * self.dt:
            self._push = own.disturbances.extreme(
                torch.from_numpy(self.np_random.normal(size=(1, own.disturbances.size))).float()
            )
        start = self._moved._replace(lowest=torch.full_like(self._moved.lowest, math.inf))
        moved, self._taken = Moved(*self._advance(*start, control, self._push)), self._taken + 1
        is_finite = bool(moved.state.isfinite().all())
        self._moved = moved if is_finite else self._moved
        observation, info = self._observed()
        failed = not (is_finite and info["clearance"] >= 0)
        reward = -self.dt * float(own.cost(state, control)) - failed * self._penalty
        return observation, reward, failed, self._taken >= self._steps, info

    def _observed(self) -> tuple[np.ndarray, dict[str, Any]]:
        row, measured = self._moved.state, measured_in(self._system, self._moved.state)
        info = {"state": row[0, : self._own.size].numpy().copy(), "clearance": float(least(self._moved.lowest))}
        return measured[0].numpy().copy(), info
