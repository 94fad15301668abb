"""The live filter around any Gymnasium environment, and any problem as an environment."""

import math
import warnings
from collections.abc import Callable
from typing import Any, SupportsFloat

import numpy as np
import torch

from neuraldensity.checks import check_problem
from neuraldensity.control.arrays import States
from neuraldensity.control.controller import Controller
from neuraldensity.control.stress import run_length
from neuraldensity.errors import InputError, missing_extra
from neuraldensity.period import Moved, advance
from neuraldensity.plant.layer import designed, memory_of
from neuraldensity.plant.truth import Plant
from neuraldensity.precision import in_float32
from neuraldensity.problem import Problem
from neuraldensity.seeding import seeded
from neuraldensity.sets import InputSet
from neuraldensity.system import System, least

try:
    import gymnasium
except ImportError as error:
    raise ImportError(str(missing_extra("neuraldensity.adapters.gymnasium", "gymnasium"))) from error

__all__ = ["ProblemEnv", "SafetyFilter"]

Outcome = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


def _bounds(inputs: InputSet) -> list[np.ndarray]:
    return [(inputs.center.exact + side * inputs.radius.exact).numpy() for side in (-1, 1)]


class SafetyFilter(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Sends each action through the live filter. Actions are the problem's controls, and `state_of` maps an observation
    to its states. `info` gains "intervened" and "applied_action"."""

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
        step = getattr(env.unwrapped, "dt", problem.period)
        if not math.isclose(step, problem.period, rel_tol=1e-3):
            warnings.warn(
                f"The environment's dt is {step:g}, and the problem's period {problem.period:g}.", stacklevel=2
            )
        self._loop, self._state_of, self._space = controller.start(), state_of, space
        self._state: np.ndarray | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._loop.reset()
        self._state = np.array(self._state_of(observation), float)
        return observation, info

    def step(self, action: Any) -> Outcome:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        safe = self._loop(self._state, np.ravel(action)).astype(self._space.dtype).reshape(self._space.shape)
        observation, reward, terminated, truncated, info = self.env.step(safe)
        self._state = np.array(self._state_of(observation), float)
        added = {"intervened": bool(self._loop.acted), "applied_action": safe}
        return observation, reward, terminated, truncated, info | added


class ProblemEnv(gymnasium.Env):
    """Starts are drawn from the supply, and the observation is the measured state, imperfections included. The reward
    is minus the period's cost. Danger ends an episode, and costs as much as the dearest of all its steps would.

    `disturbance(state, time)` replaces the default, which jumps between extremes about once in 1 / discount.
    """

    @in_float32()
    def __init__(
        self, problem: Problem, steps: int | None = None, disturbance: Callable[[np.ndarray, float], Any] | None = None
    ) -> None:
        check_problem(own := System(problem))
        design, self._own, self._disturbance, self.dt = designed(own), own, disturbance, own.period
        memory = memory_of(design)
        self._system = own if design is own else Plant(memory, design, [memory.hardware])
        self._steps = steps or round(run_length(own) / own.period)
        low, high = (side.astype(np.float32) for side in _bounds(own.controls))
        self.action_space = gymnasium.spaces.Box(low, high)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (own.size,))  # an open axis may be left
        with seeded("environment"), torch.no_grad():
            dearest = (
                own.cost(own.domain.sample(1024), own.controls.sample_extremes(1024)).nan_to_num(0, 0, 0).abs().max()
            )
        self._penalty = float(dearest) * own.period * self._steps
        self._advance = self._system.fused(
            lambda *rows: advance(self._system, Moved(*rows[:3]), rows[3], rows[4], own.period, True)
        )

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
        row, system = self._moved.state, self._system
        measured = system.parts(row).measured if isinstance(system, Plant) else row
        info = {"state": row[0, : self._own.size].numpy().copy(), "clearance": float(least(self._moved.lowest))}
        return measured[0].numpy().copy(), info
