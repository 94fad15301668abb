"""Per-start open-loop optima by IPOPT, from CasADi copies of the problems that share no code with the solvers.

The programs are not convex, so each optimum is the best known and not a bound.
"""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from neuraldensity.problems.platoon import Platoon
from neuraldensity.problems.quadrotor import GRAVITY, Quadrotor

OPTIONS = {"print_time": False, "expand": True, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 500, "tol": 1e-6}}


@dataclass(frozen=True)
class Transcription:
    size: int
    low: np.ndarray
    high: np.ndarray
    discount: float
    advance: Callable
    """state, control, step -> next state, under the stated disturbance"""
    legacy: Callable
    constraints: Callable
    """state -> what must not be negative"""


def clip(value, low, high, softness=1e-2):
    """A clip rounded at its corners, for a Newton method."""
    return (low + high + ca.sqrt((value - low) ** 2 + softness**2) - ca.sqrt((value - high) ** 2 + softness**2)) / 2


def platoon(problem: Platoon) -> Transcription:
    """The lead brakes fully until it stops."""
    car, count = problem.car, problem.followers
    limit = car.max_acceleration

    def advance(state, control, step):
        lead = ca.fmax(state[0] - limit * step, 0)
        parts, way_ahead = [lead], (state[0] ** 2 - lead**2) / (2 * limit)
        for index in range(count):
            speed, gap = state[1 + 2 * index], state[2 + 2 * index]
            way = speed * step + control[index] * step**2 / 2
            parts += [speed + control[index] * step, gap + way_ahead - way]
            way_ahead = way
        return ca.vertcat(*parts)

    def legacy(state):
        speeds, gaps = state[1::2], state[2::2]
        ahead = ca.vertcat(state[0], speeds)[:count]
        return clip(car.gap_gain * (gaps - car.headway * speeds) + car.speed_gain * (ahead - speeds), -limit, limit)

    def constraints(state):
        return ca.vertcat(state[1::2], state[2::2] - car.min_gap)

    bound = np.full(count, limit)
    return Transcription(1 + 2 * count, -bound, bound, problem.discount, advance, legacy, constraints)


def quadrotor(problem: Quadrotor) -> Transcription:
    """The wind blows at full strength toward the wall that the autopilot heads for."""
    low, high = problem.controls.low.exact.numpy(), problem.controls.high.exact.numpy()

    def rate(state, control):
        thrust, tilt = control[0], state[2]
        return ca.vertcat(state[3:], thrust * ca.sin(tilt) + problem.wind, thrust * ca.cos(tilt) - GRAVITY, control[1])

    def advance(state, control, step):
        return state + step * rate(state + step / 2 * rate(state, control), control)

    def legacy(state):
        x, height, tilt, vx, climb, spin = ca.vertsplit(state)
        wanted_tilt = clip(0.15 * (problem.target_x - x) - 0.18 * vx, -0.4, 0.4, 1e-3)
        thrust = GRAVITY + 2 * (problem.target_height - height) - 2 * climb
        return clip(ca.vertcat(thrust, 16 * (wanted_tilt - tilt) - 6 * spin), low, high)

    def constraints(state):
        return ca.vertcat(problem.wall + state[0], problem.wall - state[0], state[1])

    return Transcription(6, low, high, problem.discount, advance, legacy, constraints)


def optimiser(model: Transcription, duration: float, steps: int) -> Callable:
    """A function from a start, and optionally guessed paths, to the least discounted intervention."""
    step = duration / steps
    state, control = ca.SX.sym("state", model.size), ca.SX.sym("control", len(model.low))
    after = model.advance(state, control, step)
    stage = ca.Function("stage", [state, control], [after, ca.sumsqr(control - model.legacy((state + after) / 2))])

    program = ca.Opti()
    start, states, controls = (
        program.parameter(model.size),
        program.variable(model.size, steps),
        program.variable(len(model.low), steps),
    )
    reached, running = stage.map(steps)(ca.horzcat(start, states[:, :-1]), controls)
    program.subject_to(states == reached)
    program.subject_to(ca.vec(ca.Function("clear", [state], [model.constraints(state)]).map(steps)(states)) >= 0)
    program.subject_to(program.bounded(np.tile(model.low, steps), ca.vec(controls), np.tile(model.high, steps)))
    weights = -np.diff(np.exp(-model.discount * step * np.arange(steps + 1))) / model.discount
    program.minimize(running @ weights)
    program.solver("ipopt", OPTIONS)

    def least_cost(first: np.ndarray, guess: tuple[np.ndarray, np.ndarray] | None = None) -> float:
        program.set_value(start, first)
        program.set_initial(states, np.tile(first[:, None], steps) if guess is None else guess[0].T)
        program.set_initial(
            controls, np.tile((model.low + model.high)[:, None] / 2, steps) if guess is None else guess[1].T
        )
        try:
            return float(program.solve().value(program.f))
        except RuntimeError:  # IPOPT did not converge
            return np.nan

    return least_cost
