"""Disturbance signals for closed-loop runs. Each is drawn for a batch of runs and then called every step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from neuraldensity.compiled.special import only_where
from neuraldensity.definition.system import System

Feedback = Callable[[Tensor], Tensor]
"""states -> inputs"""
Signal = Callable[[Tensor, float], Tensor]
"""states, time -> disturbances"""


@dataclass(frozen=True)
class Scripted:
    """A signal split into what depends on time and what depends on the state, so that its runs can be compiled."""

    script: Callable[[Tensor, Tensor], Tensor]
    """(steps,) times, the numbers of some runs -> (steps, runs, columns) cues"""
    law: Callable[[Tensor, Tensor], Tensor] = lambda state, cues: cues.to(state)
    """states, their cues -> disturbances"""
    steady_from: float = math.inf
    """From this time on, the disturbance depends on the state alone."""

    def __call__(self, state: Tensor, time: float) -> Tensor:
        cues = self.script(torch.tensor([time], dtype=torch.float64), torch.arange(len(state)))
        return self.law(state, cues[0].to(state.device))


def scripted(signal: Signal) -> Scripted:
    """Any other function is called with the time as it is, which keeps its runs in torch."""
    if isinstance(signal, Scripted):
        return signal
    return Scripted(
        lambda times, runs: times[:, None, None].expand(-1, len(runs), 1),
        lambda state, cues: signal(state, float(cues[0])),
    )


def feedback(law: Feedback) -> Scripted:
    return Scripted(lambda times, runs: torch.empty(len(times), len(runs), 0), lambda state, cues: law(state), 0)


def recorded(values: Tensor, step: float) -> Scripted:
    """Hold each of (steps, runs or 1, size) `values` for `step`, and the last one for ever."""

    def script(times: Tensor, runs: Tensor) -> Tensor:
        held = values[(times / step + 1e-6).long().clamp(max=len(values) - 1)]
        return held.expand(-1, len(runs), -1) if values.shape[1] == 1 else held.index_select(1, runs.to(held.device))

    return Scripted(script, steady_from=(len(values) - 1) * step)


def switching(system: System, starts: Tensor) -> Scripted:
    """Jump between extreme disturbances, each axis at its own random rate of 0.25 to 10 times the discount."""
    shape = (len(starts), system.disturbances.size)
    rate = system.discount * 0.25 * 40 ** starts.new_empty(shape).uniform_()
    phase = starts.new_empty(shape).uniform_(0, 2 * math.pi)

    def script(times: Tensor, runs: Tensor) -> Tensor:
        return system.disturbances.extreme((rate[runs] * times.to(rate)[:, None, None] + phase[runs]).sin())

    return Scripted(script)


def handing_over(before: Scripted, turn: Tensor, worst: Feedback) -> Scripted:
    """Follow the cues of `before` until each run's `turn`, (runs, 1), and then play the worst case."""

    def script(times: Tensor, runs: Tensor) -> Tensor:
        return torch.cat([times.to(turn)[:, None, None] < turn[runs], before.script(times, runs)], -1)

    def law(state: Tensor, cues: Tensor) -> Tensor:
        return torch.where(cues[:, :1] > 0, cues[:, 1:], worst(state.detach()))

    return Scripted(script, law, max(turn.flatten().tolist(), default=0))


def ambush(system: System, starts: Tensor, worst: Feedback, latest: float) -> Scripted:
    """Hold a random disturbance until a random time before `latest`, then play the worst case."""
    held = system.disturbances.from_unit(starts.new_empty(len(starts), system.disturbances.size).uniform_(-1.3, 1.3))
    return handing_over(recorded(held[None], latest), starts.new_empty(len(starts), 1).uniform_(0, latest), worst)


def stress_signals(
    system: System, starts: Tensor, worst: Feedback, adversary: Feedback, duration: float
) -> dict[str, Scripted]:
    """The kinds of disturbance that safety is judged under: `worst` against the policy, `adversary` against the
    margin."""
    if not system.is_game:
        return {"fixed" if system.has_fixed_disturbance else "undisturbed": feedback(worst)}
    return {
        "worst case": feedback(worst),
        "switching": switching(system, starts),
        "steady, then worst case": ambush(system, starts, adversary, 0.6 * duration),
    }


def side_by_side(system: System, signals: list[Scripted], each: int) -> Scripted:
    """One signal for blocks of `each` runs, a block for each of `signals`. The first cue names the block."""
    if len(signals) == 1:
        return signals[0]
    widths = [signal.script(torch.zeros(1), torch.arange(0)).shape[-1] for signal in signals]

    def script(times: Tensor, runs: Tensor) -> Tensor:
        cues = torch.zeros(len(times), len(runs), 1 + max(widths))
        cues[..., 0] = runs // each
        for index, signal in enumerate(signals):
            (own,) = torch.where(runs // each == index)
            cues[:, own, 1 : 1 + widths[index]] = signal.script(times, runs[own] % each).cpu()
        return cues

    def law(state: Tensor, cues: Tensor) -> Tensor:
        found = state.new_zeros(len(state), system.disturbances.size)
        for index, signal in enumerate(signals):
            arguments = state, cues[:, 1 : 1 + widths[index]]
            (found,) = only_where(cues[:, 0] == index, lambda *rows, law=signal.law: [law(*rows)], arguments, [found])
        return found

    return Scripted(script, law, max(signal.steady_from for signal in signals))


def every_stress(system: System, starts: Tensor, adversary: Feedback, duration: float) -> Scripted:
    """The kinds of `stress_signals` in turn, one for each run, all against the margin."""
    each = -(-len(starts) // 3) if system.is_game else len(starts)
    kinds = list(stress_signals(system, starts[:each], adversary, adversary, duration).values())
    runs = torch.arange(len(starts))
    return of_runs(side_by_side(system, kinds, each), runs % len(kinds) * each + runs // len(kinds))


def of_runs(signal: Scripted, chosen: Tensor) -> Scripted:
    """What `signal` does to the `chosen` runs. They may repeat."""
    return replace(signal, script=lambda times, runs: signal.script(times, chosen.cpu()[runs]))


def priced(system: System, starts: Tensor, worst: Feedback, steps: int, step: float) -> Scripted:
    """The disturbance that cost is priced under: the problem's ordinary one, or else the worst case."""
    if system.ordinary is None:
        return feedback(worst)
    return recorded(system.disturbances.project(system.ordinary.sample(len(starts), steps, step).to(starts)), step)
