"""An estimate of each state as a weighted sum of the last periods' measurements and commands, and a bound on its error.

Within a region, the plant and its sensors are a linear model plus a remainder. The model is fitted and the weights are
optimised, and neither is trusted: the checker bounds the remainder, and the error is then a sum in float64.
"""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import expm
from scipy.optimize import linprog

from neuraldensity.base.seeding import seeded
from neuraldensity.proof.program import UNIT

if TYPE_CHECKING:
    from neuraldensity.proof.declared import Declared

LENGTHS = 1, 2, 3, 5, 9, 13, 17, 25, 33
WORTHWHILE = 0.95
"""A longer window must leave at most this share of the error."""
BEYOND = 1.5
"""The region in half-widths, on an open axis along which the plant is not linear."""
USELESS = 1e12
"""As LARGEST in tube.c."""
PROBES, MOST_CELLS, INSTANTS = 2048, 1024, 8

Bounder = Callable[[str, np.ndarray], np.ndarray]
"""The name of a function and (boxes, variables, 2) ends -> (boxes, results, a Form of bounds.c)."""


class Affine(NamedTuple):
    """A function of the states and the commands is `matrix` times them, plus something within `radius` of `offset`."""

    matrix: np.ndarray
    offset: np.ndarray
    radius: np.ndarray


class Window:
    """Its outputs are the measurements and then the actuators, which the loop follows in closed form."""

    def __init__(self, declared: "Declared") -> None:
        self.declared, self.size, self.sensors = declared, declared.size, declared.own.sensors
        self._middle = np.r_[declared.middle * declared.matters, declared.input_middle]
        self._scale = np.r_[declared.radius, declared.input_radius]
        is_open = np.isinf(declared.floor) & (declared.turn == 0)
        self.reach = np.r_[np.where(is_open, BEYOND, 1), np.full(len(declared.input_radius), 1.0001)] * self._scale
        with seeded("window"):
            self._draws = 2 * torch.rand(PROBES, len(self._middle) + declared.pushes.shape[1]).double().numpy() - 1
        guesses = self._fitted(self.reach)
        for axis in np.flatnonzero(is_open[: declared.own.size]):
            wider = np.where(np.arange(len(self.reach)) == axis, declared.far_reach * self._scale, self.reach)
            tried = self._fitted(wider)
            if all(_is_as_good(*pair, wider) for pair in zip(tried, guesses, strict=True)):
                self.reach, guesses = wider, tried
        self._guesses = guesses
        self.weights = self._best_weights(*guesses)
        """(states, ages, outputs)."""
        self.length, self._proved = self.weights.shape[1], list[np.ndarray]()

    @property
    def region(self) -> np.ndarray:
        return np.c_[self._middle - self.reach, self._middle + self.reach]

    def proved(self, bounder: Bounder) -> list[np.ndarray]:
        """Each state's row of `weights` in estimator.c, and its error."""
        if not self._proved:
            models = [
                self._bounded(*pair, bounder) for pair in zip(("dynamics", "measurement"), self._guesses, strict=True)
            ]
            with np.errstate(invalid="ignore", over="ignore"):
                rows, errors = zip(*(self._row(at, *models) for at in range(len(self.weights))), strict=True)
            is_useful = np.array(errors) < self._scale[: len(errors)]
            self._proved = [np.where(is_useful[:, None], rows, 0), np.where(is_useful, errors, 2 * USELESS)]
        return self._proved

    @torch.no_grad()
    def _fitted(self, reach: np.ndarray) -> list[Affine]:
        """By least squares. The remainders are only sampled."""
        declared, size = self.declared, self.size
        points = self._middle + reach * self._draws[:, : len(reach)]
        pushes = declared.pushes.mean(0) + np.ptp(declared.pushes, axis=0) / 2 * self._draws[:, len(reach) :]
        state, control, push = (torch.tensor(part).float() for part in (points[:, :size], points[:, size:], pushes))
        calm = torch.tensor(declared.pushes.mean(0)).float().expand(PROBES, -1)
        rates = [
            torch.where(torch.tensor(declared.matters), declared.dynamics(state, control, each), -state)
            for each in (calm, push)
        ]
        readings = self.sensors.read(state[:, : declared.own.size])
        used = np.r_[(declared.turn == 0) & declared.matters, declared.input_radius > 0]
        found = []
        for pair in (rates, [readings] * 2):
            usual, actual = (part.nan_to_num(0, 0, 0).double().numpy() for part in pair)
            regressors = np.c_[self._draws[:, : len(reach)] * used, np.ones(PROBES)]
            slopes = np.linalg.lstsq(regressors, usual)[0][:-1].T
            matrix = np.where(abs(slopes) > 1e-5 * abs(slopes).max(-1, keepdims=True), slopes / reach.clip(1e-30), 0)
            left = actual - points @ matrix.T
            found.append(Affine(matrix, (left.max(0) + left.min(0)) / 2, np.ptp(left, axis=0) / 2))
        found[1].matrix[:, size:] = 0
        return found

    def _bounded(self, function: str, guess: Affine, bounder: Bounder) -> Affine:
        """The remainder in the whole region, which is cut finer for as long as that pays."""
        if function == "measurement" and self.sensors.function is None:
            return guess  # `_outputs` knows these exactly
        axes = len(self.reach)

        def ends(cells: np.ndarray, stopped: np.ndarray | None = None) -> np.ndarray:
            """(results, 2). With `stopped`, of a rate of 0 wherever the dynamics may push to that side."""
            forms, middle = bounder(function, cells), cells.mean(-1)
            apart = forms[..., 5 : 5 + axes] - guess.matrix
            loose = (
                forms[..., 3]
                + forms[..., 4]
                - (abs(forms[..., 5 : 5 + axes]) * np.ptp(cells, axis=-1)[:, None] / 2).sum(-1)
            )
            radius = np.ptp(cells, axis=-1) / 2 + 4 * UNIT * abs(cells).max(-1)
            centre, reach = forms[..., 2] - middle @ guess.matrix.T, loose + (abs(apart) * radius[:, None]).sum(-1)
            reach += 8 * UNIT * abs(cells).max(-1) @ abs(guess.matrix).T
            if stopped is not None:
                may_stop = ~(np.where(stopped > 0, forms[..., 1], -forms[..., 0]) <= 0) & (stopped != 0)
                centre, reach = -middle @ guess.matrix.T, np.where(may_stop, radius @ abs(guess.matrix).T, -np.inf)
            return np.c_[(centre - reach).min(0), (centre + reach).max(0)]

        counts, floor = np.ones(axes, int), 1e-4 * abs(guess.matrix) @ self._scale + guess.radius + 1e-30

        def price(counts: np.ndarray) -> float:
            return float(np.nan_to_num(np.ptp(ends(_cells(self.region, counts)), axis=-1) / floor, nan=1e30).sum())

        while counts.prod() < MOST_CELLS:
            options = counts * (1 + np.eye(axes, dtype=int))
            if min(prices := [price(option) for option in options]) > 0.98 * price(counts):
                break
            counts = options[np.argmin(prices)]
        found = [ends(cells := _cells(self.region, counts))]
        for axis in np.flatnonzero(np.isfinite(self.declared.floor)) if function == "dynamics" else ():
            for side, stop in ((-1, self.declared.floor[axis]), (1, self.declared.ceiling[axis])):
                (face := cells.copy())[:, axis] = np.float32(stop)
                found.append(ends(face, side * np.eye(self.size)[axis]))
        low, high = np.array(found)[..., 0].min(0), np.array(found)[..., 1].max(0)
        return Affine(guess.matrix, (low + high) / 2, (high - low) / 2)

    def _outputs(self, readings: Affine) -> Affine:
        """With the sensors' errors, as functions of the states alone."""
        declared, sources = self.declared, np.r_[self.sensors.sources, self.declared.own.size : self.size].astype(int)
        count, is_direct = len(sources) - self.sensors.size, sources >= 0
        matrix = np.where(
            is_direct[:, None],
            np.eye(self.size)[sources],
            np.r_[readings.matrix, np.zeros((count, len(self.reach)))][:, : self.size],
        )
        offset, radius = (np.where(is_direct, 0, np.r_[part, np.zeros(count)]) for part in readings[1:])
        # An actuator may keep one allowance of an unknown start, and an angle is rounded whenever it is moved a turn.
        noise = np.r_[
            declared.output_errors(), declared.actuator_errors() + 2 * declared.allowance[declared.own.size :]
        ]
        turning = np.where(is_direct & (declared.turn[sources] > 0), LENGTHS[-1] * UNIT * self._sizes()[sources], 0)
        return Affine(matrix, offset, radius + noise + turning)

    def _sizes(self) -> np.ndarray:
        """The largest that each state and each command can be. An angle may be given some turns away."""
        turns = np.r_[self.declared.turn > 0, np.zeros(len(self.reach) - self.size, bool)]
        return abs(self._middle) + np.where(
            turns, 2 * (self.declared.far_reach + LENGTHS[-1]) * self._scale, self.reach
        )

    def _period(self, rates: Affine) -> tuple[np.ndarray, ...]:
        """What one period makes of the states, of its two commands, and of a steady rate."""
        size, period, early = self.size, self.declared.own.period, self.declared.delay % 1
        joint = np.block([[rates.matrix[:, :size], np.eye(size)], [np.zeros((size, 2 * size))]])
        (whole, steady), (_, late) = (
            np.split(expm(time * joint)[:size], 2, -1) for time in (period, (1 - early) * period)
        )
        return whole, np.c_[(steady - late) @ rates.matrix[:, size:], late @ rates.matrix[:, size:]], steady

    def _best_weights(self, rates: Affine, readings: Affine) -> np.ndarray:
        hidden = [
            at for at in range(self.declared.own.size) if at not in self.sensors.sources and self.declared.matters[at]
        ]
        outputs, least, best = self._outputs(readings), np.inf, np.zeros((0, 0, 0))
        for length in LENGTHS:
            weights, errors = np.zeros((self.declared.own.size, length, len(outputs.matrix))), 0.0
            for at in hidden:
                weights[at], error = self._optimised(at, length, rates, outputs)
                errors += error
            least, best = (errors, weights) if errors < WORTHWHILE * least else (least, best)
        return best.astype(np.float32).astype(float)

    def _optimised(self, axis: int, length: int, rates: Affine, outputs: Affine) -> tuple[np.ndarray, float]:
        """The weights with the least worst error, in half-widths. Each term of that is linear in them."""
        (whole, _, steady), count = self._period(rates), len(outputs.matrix)
        units = abs(outputs.matrix) @ self._scale[: self.size] + outputs.radius
        unknowns = np.eye(length * count + 1)
        row, terms = np.outer(unknowns[-1], np.eye(self.size)[axis] / self._scale[axis]), []
        for age in range(length):
            weights = unknowns[:, age * count : (age + 1) * count] / units
            row = row - weights @ outputs.matrix
            terms += [
                weights * outputs.radius,
                row @ steady * rates.radius if age < length - 1 else row * self._unknown(),
            ]
            row = row @ whole
        linear, slack = np.concatenate(terms, -1).T, sparse.eye(sum(term.shape[1] for term in terms))
        found = (
            linprog(
                np.r_[np.zeros(length * count), np.ones(len(linear))],
                sparse.bmat([[linear[:, :-1], -slack], [-linear[:, :-1], -slack]]),
                np.r_[-linear[:, -1], linear[:, -1]],
                bounds=(None, None),
            )
            if np.isfinite(linear).all()
            else None
        )
        if found is None or not found.success:
            return np.zeros((length, count)), 1.0
        return found.x[: length * count].reshape(length, count) / units * self._scale[axis], min(1.0, found.fun)

    def _unknown(self) -> np.ndarray:
        """How far each state may lie from its middle, when the window begins."""
        return (self._sizes() - abs(self._middle))[: self.size]

    def _row(self, axis: int, rates: Affine, readings: Affine) -> tuple[np.ndarray, float]:
        """Going back in time, `left` times the state is what the weights so far have not accounted for."""
        outputs, (whole, commanded, steady), size = self._outputs(readings), self._period(rates), self.size
        slopes, part = rates.matrix[:, :size], self.declared.own.period / INSTANTS
        instants, within = [expm(slopes * part * at) for at in range(INSTANTS)], expm(abs(slopes) * part)
        left, constant, error, rows = np.eye(size)[axis], 0.0, 0.0, []
        for age, weights in enumerate(self.weights[axis]):
            left, constant = left - weights @ outputs.matrix, constant - weights @ outputs.offset
            error += abs(weights) @ outputs.radius
            if is_last := age == self.length - 1:
                constant, error = constant + left @ self._middle[:size], error + abs(left) @ self._unknown()
            else:
                constant += left @ steady @ rates.offset
                error += sum(part * abs(left @ instant) @ within @ rates.radius for instant in instants)
            rows.append(np.r_[weights, left @ commanded * (not is_last)])
            left = left @ whole
        commands = np.tile(self._sizes()[size:], 2)
        entries = np.r_[abs(outputs.matrix) @ self._sizes()[:size] + abs(outputs.offset) + outputs.radius, commands]
        # The sum is taken in float32, of commands that were themselves rounded.
        rounding = (np.size(rows) + 8) * UNIT * (abs(constant) + (abs(np.array(rows)) @ entries).sum())
        rounding += 2e-5 * (abs(np.array(rows))[:, -len(commands) :] @ commands).sum()
        return np.r_[constant, np.ravel(rows)], (error + rounding) * (1 + 1e-6)


def _is_as_good(tried: Affine, known: Affine, reach: np.ndarray) -> bool:
    return bool((tried.radius <= 1.02 * known.radius + 4 * UNIT * abs(tried.matrix) @ reach).all())


def _cells(region: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(cells, axes, 2), with ends that float32 holds."""
    edges = [
        np.linspace(ends[0], ends[1], count + 1, dtype=np.float32) for ends, count in zip(region, counts, strict=True)
    ]
    return np.array(list(itertools.product(*map(itertools.pairwise, edges))), float)
