"""Least squares on predictions over windows of the logs, each from a start of its own."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.compiled.stepper import Stepper
from neuraldensity.fitting.family import Family
from neuraldensity.fitting.logs import Logs
from neuraldensity.simulation.integrator import displacement

FIRST_HORIZON, LONGER = 8, 4
"""Short windows forgive a poor guess, and long ones show slow errors."""
MOST_GROWTH = 100.0
"""A window that magnifies an error of its start by more is too long."""
STEPS, SMALL_GAIN = 60, 0.05
"""At most that many steps for each horizon, until one gains less than that in log-likelihood."""
FINEST = 2e-6
"""Of a measurement's range."""
COMPILED_FROM = 200
WARM_UP = 50


class Guess(NamedTuple):
    unknowns: Tensor
    states: Tensor
    """At every sample."""


class Normal(NamedTuple):
    """The normal equations. The first two are for each window's start."""

    starts: Tensor
    """(windows, states, states + unknowns + 1); the last column is the gradient."""
    unknowns: Tensor
    growth: float


class Windows:
    """Tensors are (steps, windows, ...)."""

    def __init__(self, family: Family, logs: Logs, horizon: int, counted: Tensor) -> None:
        """Only the samples that are `counted` are fitted."""
        self.family, self.logs = family, logs
        pieces = [
            np.array_split(np.arange(first, end), max(1, round((end - first) / horizon)))
            for first, end in zip(logs.firsts, logs.ends, strict=True)
        ]
        firsts, lengths = torch.tensor([[piece[0], len(piece)] for stretch in pieces for piece in stretch]).T
        ages = torch.arange(int(lengths.max()))[:, None]
        self.rows, self.is_real = firsts + torch.minimum(ages, lengths - 1), ages < lengths
        self.counts = self.is_real & counted[self.rows]
        self._inputs, self._intervals = (
            logs.inputs[self.rows],
            logs.intervals[self.rows] * (ages < lengths - 1)[..., None],
        )

    def predicted(self, unknowns: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        """The states, and by how much their readings exceed the measurements."""
        member, steps = self.family.member(unknowns), len(self.rows)

        def advance(state: Tensor, inputs: Tensor, interval: Tensor) -> list[Tensor]:
            return [self.family.moved(member, state, inputs, interval), state]

        loop = member.loop(advance) if steps > COMPILED_FROM else Stepper(advance, compile=False)
        (path,) = loop([member.confine(starts)], [self._inputs, self._intervals], steps)[1]
        measured, sensors = self.logs.measured[self.rows].flatten(0, 1), member.sensors
        return path, displacement(sensors, measured, sensors.read(path.flatten(0, 1))).view(
            *self.rows.shape, -1
        ).double()

    def flat(self, values: Tensor) -> Tensor:
        """In the order of the logs."""
        return values.transpose(0, 1)[self.is_real.T]

    def improved(self, guess: Guess, learns: bool = True) -> Guess:
        """By Levenberg and Marquardt's method. Unless it `learns`, only the starts move."""
        family, unknowns, damping = self.family, guess.unknowns, 1e-2
        path, misses = self.predicted(unknowns, guess.states[self.rows[0]])
        if not misses[self.counts].isfinite().all():
            raise InputError("The model is NaN or infinite on the logs. Give better first guesses of its parameters.")
        for _ in range(STEPS):
            weights = self._weights(misses)
            normal, cost = self.normal(unknowns, path, misses, weights, learns), self._cost(unknowns, misses, weights)
            while damping < 1e8:
                shift, moves = _solved(normal, damping)
                tried = unknowns + shift if learns else unknowns
                found = self._tried(tried, path[0] + (moves * family.radius).float())
                if found and (gain := cost - self._cost(tried, found[1], weights)) > 0:
                    break
                damping *= 6
            else:
                break
            unknowns, (path, misses), damping = tried, found, max(damping / 5, 1e-9)
            if gain < SMALL_GAIN and damping < 1e-2:
                break
        return Guess(unknowns, self.flat(path))

    def _tried(self, unknowns: Tensor, starts: Tensor) -> tuple[Tensor, Tensor] | None:
        try:
            return self.predicted(unknowns, starts)
        except InputError:  # the constructor refuses those parameters
            return None

    def _weights(self, misses: Tensor) -> Tensor:
        """Of each measurement. Errors that last for many samples tell no more than one."""
        misses = torch.where(self.counts[..., None], misses, 0)
        squares, count = misses.square().sum((0, 1)), self.counts.sum()
        likeness = ((misses[1:] * misses[:-1]).sum((0, 1)) / squares).nan_to_num(0).clamp(0, 1)
        lasting = ((1 + likeness) / (1 - likeness)).clamp(max=math.sqrt(len(misses)))
        return 1 / (lasting * squares / count + (FINEST * self.family.system.sensors.width.exact) ** 2).sqrt()

    def _cost(self, unknowns: Tensor, misses: Tensor, weights: Tensor) -> float:
        strayed = (unknowns - self.family.usual) / self.family.prior
        return float((misses[self.counts] * weights).square().sum() + strayed.square().sum()) / 2

    def normal(self, unknowns: Tensor, path: Tensor, misses: Tensor, weights: Tensor, learns: bool) -> Normal:
        family, size = self.family, self.family.system.size
        slopes = family.slopes(unknowns, self.flat(path), self.logs.inputs, self.flat(self._intervals), learns=learns)
        count, windows = slopes.by_unknown.shape[-1], self.rows.shape[1]
        carried, rows, growth = torch.eye(size, size + count).double().repeat(windows, 1, 1), [], torch.zeros(windows)
        for at, is_real in zip(self.rows, self.is_real, strict=True):
            rows.append(slopes.read_by_state[at] @ carried)
            rows[-1][..., size:] += slopes.read_by_unknown[at]
            growth = torch.where(is_real, carried[..., :size].abs().amax((1, 2)), growth)
            carried = slopes.by_state[at] @ carried
            carried[..., size:] += slopes.by_unknown[at]
        table = torch.cat([torch.stack(rows), misses[..., None]], -1) * weights[:, None]
        table = torch.where(self.counts[..., None, None], table, 0).transpose(0, 1).flatten(1, 2).nan_to_num(0, 0, 0)
        shared = table[..., size:].flatten(0, 1)
        joint, precision = shared[:, :-1].T @ shared, family.prior[:count] ** -2
        joint += torch.cat([precision.diag(), (precision * (unknowns - family.usual)[:count])[:, None]], -1)
        return Normal(table[..., :size].mT @ table, joint, float(growth.quantile(0.9)))

    def examined(self, guess: Guess, learns: bool) -> Normal | None:
        path, misses = self.predicted(guess.unknowns, guess.states[self.rows[0]])
        if not misses[self.is_real].isfinite().all():
            return None
        return self.normal(guess.unknowns, path, misses, self._weights(misses), learns)


def _eliminated(normal: Normal, damping: float) -> tuple[Tensor, Tensor]:
    """The equations of the unknowns alone, and how the starts follow them."""
    size = normal.starts.shape[1]
    own, mixed = normal.starts[..., :size], normal.starts[..., size:]
    following = torch.linalg.solve(own + (damping * own.diagonal(0, 1, 2) + 1).diag_embed(), mixed)
    return normal.unknowns - (mixed[..., :-1].mT @ following).sum(0), following


def _solved(normal: Normal, damping: float) -> tuple[Tensor, Tensor]:
    reduced, following = _eliminated(normal, damping)
    matrix = reduced[:, :-1] + (damping * reduced[:, :-1].diag()).diag()
    shift = -torch.linalg.solve_ex(matrix, reduced[:, -1])[0]
    return shift, -(following[..., -1] + following[..., :-1] @ shift)


def fitted(family: Family, logs: Logs, longest: int | None) -> Iterator[tuple[int, Guess]]:
    """For each horizon in turn, until it is the whole of the logs or the plant is too unstable for more."""
    whole = min(logs.longest, longest or logs.size)
    guess, horizon = Guess(family.first, family.guessed_states(logs)), min(FIRST_HORIZON, whole)
    while True:
        yield horizon, (guess := Windows(family, logs, horizon, ~logs.is_held_out).improved(guess))
        longer = min(LONGER * horizon, whole)
        found = longer > horizon and Windows(family, logs, longer, ~logs.is_held_out).examined(guess, learns=False)
        if not found or found.growth > MOST_GROWTH:
            return
        horizon = longer


def spreads(family: Family, logs: Logs, horizon: int, guess: Guess) -> list[float]:
    """The standard error of each named parameter, with the network as it is."""
    normal, count = Windows(family, logs, horizon, ~logs.is_held_out).examined(guess, learns=True), len(family.names)
    if normal is None:
        return [math.inf] * count
    return _eliminated(normal, 0)[0][:count, :count].inverse().diag().abs().sqrt().tolist()


def reconstructed(family: Family, logs: Logs, unknowns: Tensor) -> Tensor:
    """States that follow the model for a few samples at a time."""
    every, guess = torch.ones(logs.size, dtype=torch.bool), Guess(unknowns, family.guessed_states(logs))
    return Windows(family, logs, 2 * FIRST_HORIZON, every).improved(guess, learns=False).states


def simulated(family: Family, logs: Logs, horizon: int, guess: Guess) -> Tensor:
    """By how much a free simulation exceeds each measurement. Each window's start is fitted to its first samples."""
    windows = Windows(family, logs, horizon, torch.ones(logs.size, dtype=torch.bool))
    early = min(WARM_UP, max(len(windows.rows) // 5, 2 * family.system.size // family.system.sensors.size))
    windows.counts[early:] = False
    starts = windows.improved(guess, learns=False).states[windows.rows[0]]
    return windows.flat(windows.predicted(guess.unknowns, starts)[1])
