"""Disturbance signals for closed-loop runs. Each is drawn for a batch of runs and then called every step."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from neuraldensity.system import System

Feedback = Callable[[Tensor], Tensor]
"""states -> inputs"""
Signal = Callable[[Tensor, float], Tensor]
"""states, time -> disturbances"""


def feedback(law: Feedback) -> Signal:
    return lambda state, time: law(state)


def recorded(values: Tensor, step: float) -> Signal:
    """Hold each of (steps, runs, size) `values` for `step`, and the last one for ever."""
    return lambda state, time: values[min(int(time / step + 1e-6), len(values) - 1)].to(state)


def switching(system: System, starts: Tensor) -> Signal:
    """Jump between extreme disturbances, each axis at its own random rate of 0.25 to 10 times the discount."""
    shape = (len(starts), system.disturbances.size)
    rate = system.discount * 0.25 * 40 ** starts.new_empty(shape).uniform_()
    phase = starts.new_empty(shape).uniform_(0, 2 * math.pi)
    return lambda state, time: system.disturbances.extreme(torch.sin(rate * time + phase))


def ambush(system: System, starts: Tensor, worst: Feedback, latest: float) -> Signal:
    """Hold a random disturbance until a random time before `latest`, then play the worst case."""
    held = system.disturbances.from_unit(starts.new_empty(len(starts), system.disturbances.size).uniform_(-1.3, 1.3))
    turn = starts.new_empty(len(starts), 1).uniform_(0, latest)
    return lambda state, time: worst(state) if time >= latest else torch.where(time < turn, held, worst(state))


def stress_signals(
    system: System, starts: Tensor, worst: Feedback, adversary: Feedback, duration: float
) -> dict[str, Signal]:
    """The kinds of disturbance that safety is judged under: `worst` against the policy, `adversary` against the
    margin."""
    if not system.is_game:
        return {"fixed" if system.has_fixed_disturbance else "undisturbed": feedback(worst)}
    return {
        "worst case": feedback(worst),
        "switching": switching(system, starts),
        "steady, then worst case": ambush(system, starts, adversary, 0.6 * duration),
    }


def side_by_side(signals: list[Signal]) -> Signal:
    """One signal for a batch made of equal blocks, a block for each of `signals`."""

    def combined(state: Tensor, time: float) -> Tensor:
        blocks = zip(signals, state.chunk(len(signals)), strict=True)
        return torch.cat([signal(block, time) for signal, block in blocks])

    return combined


def priced(system: System, starts: Tensor, worst: Feedback, steps: int, step: float) -> Signal:
    """The disturbance that cost is priced under: the problem's ordinary one, or else the worst case."""
    if system.ordinary is None:
        return feedback(worst)
    return recorded(system.disturbances.project(system.ordinary.sample(len(starts), steps, step).to(starts)), step)
