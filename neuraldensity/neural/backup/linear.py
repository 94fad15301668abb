"""The declared plant without its pushes: equilibria, slopes and Riccati equations. All of it is in float64."""

import numpy as np
import torch
from scipy.linalg import expm, solve_discrete_are

from neuraldensity.definition.runge_kutta import runge_kutta
from neuraldensity.proof.declared import Declared

NUDGE = 1e-3
"""In half-widths. It is long, since a problem may compute in float32."""
FADING = 0.999
"""Each step's, in the Riccati equation. With it a mode that nothing restores has a finite cost."""


class Calm:
    """A point is a state and then an input."""

    def __init__(self, declared: Declared) -> None:
        self.declared, self.size = declared, declared.size
        self.middle = np.r_[declared.middle, declared.input_middle]
        self.radius = np.r_[declared.radius, np.maximum(declared.input_radius, 1e-9 * declared.input_radius.max())]

    @torch.no_grad()
    def rates(self, points: np.ndarray) -> np.ndarray:
        rows = torch.tensor(points.reshape(-1, points.shape[-1]))
        pushes = torch.tensor(self.declared.pushes.mean(0)).expand(len(rows), -1)
        rates = self.declared.dynamics(rows[:, : self.size], rows[:, self.size :], pushes).double().numpy()
        return np.where(self.declared.matters, rates, -rows[:, : self.size].numpy()).reshape(*points.shape[:-1], -1)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """(..., states, axes)."""
        return self._slopes_and_rates(points)[0]

    def _slopes_and_rates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In one call of the dynamics, whose time hardly depends on its rows."""
        nudges, axes = NUDGE * np.diag(self.radius), len(self.radius)
        rates = self.rates(points[..., None, :] + np.concatenate([nudges, -nudges, 0 * nudges[:1]]))
        change = rates[..., :axes, :] - rates[..., axes:-1, :]
        return change.swapaxes(-1, -2) / (2 * NUDGE * self.radius), rates[..., -1, :]

    def after(self, point: np.ndarray, time: float, parts: int = 8) -> np.ndarray:
        def rate(row: torch.Tensor) -> torch.Tensor:
            return torch.tensor(np.r_[self.rates(row.numpy()), np.zeros(len(point) - self.size)])

        row = torch.tensor(point)
        for _ in range(parts):
            row = runge_kutta(rate, row, time / parts)
        return row.numpy()

    def equilibria(self, points: np.ndarray, turns: int = 25) -> np.ndarray:
        """Those that Newton's method finds from the points, by the shortest moves. Inputs move more reluctantly."""
        moves = self.radius * np.r_[np.ones(self.size), np.full(len(self.radius) - self.size, 0.3)]
        widths, period = self.radius[: self.size], self.declared.own.period
        for _ in range(turns):
            slopes, rates = self._slopes_and_rates(points)
            inverse = np.linalg.pinv(np.nan_to_num(slopes * moves / widths[:, None], posinf=0, neginf=0), 1e-7)
            step = (inverse @ np.nan_to_num(rates / widths)[..., None])[..., 0]
            points = points - moves * step / np.maximum(1, 2 * abs(step).max(-1, keepdims=True))
        is_still = (abs(self.rates(points)) * period < 1e-6 * widths).all(-1)
        return points[is_still]


def motion(slopes: np.ndarray, time: float) -> np.ndarray:
    """What `time` makes of the states and a held input: (states, axes)."""
    size, axes = slopes.shape
    return expm(time * np.r_[slopes, np.zeros((axes - size, axes))])[:size]


def brisk_weights(motions: list[np.ndarray], radius: np.ndarray, steps: int) -> np.ndarray:
    """Those for which every state settles in about that many steps: each is weighed by the effort that it takes to move
    it alone in that time."""
    size = len(motions[0])
    spread = np.zeros((size, size))
    for at in range(steps):
        moved = motions[at % len(motions)] * radius / radius[:size, None]
        spread = moved[:, :size] @ spread @ moved[:, :size].T + steps * moved[:, size:] @ moved[:, size:].T
    reach, directions = np.linalg.eigh(np.nan_to_num(spread))
    return np.r_[(directions**2 @ (1 / reach.clip(min=1e-9))).clip(min=1e-3), np.ones(len(radius) - size)]


def regulator(moved: np.ndarray, radius: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gain and the cost to go, for one step's `motion` and a weight for each axis in its half-widths."""
    size = len(moved)
    scaled = FADING * moved * radius / radius[:size, None]
    cost = solve_discrete_are(scaled[:, :size], scaled[:, size:], np.diag(weights[:size]), np.diag(weights[size:]))
    cost = cost / np.outer(radius[:size], radius[:size])
    return riccati_step(moved, cost, weights / radius**2)[0], cost


def riccati_step(moved: np.ndarray, cost: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size, joint = len(moved), moved.T @ cost @ moved + np.diag(weights)
    gain = -np.linalg.solve(joint[size:, size:], joint[size:, :size])
    earlier = joint[:size, :size] + joint[:size, size:] @ gain
    return gain, (earlier + earlier.T) / 2
