"""Small problems whose answers are known, and settings that train them quickly."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import solve_continuous_are

from neuraldensity import AuditSettings, Box, Imperfections, NeuralSettings, Problem, State

TINY = NeuralSettings(effort=0.02, width=16, batch_size=32, population=64, rounds=1, extra_rounds=0)
SMALL = NeuralSettings(
    effort=0.25, width=32, batch_size=128, population=512, rounds=3, rollout_steps=10, density_steps=400
)
QUICK_AUDIT = AuditSettings(runs=300, comparison_runs=4)


class LinearQuadratic(Problem):
    states = (State("position", "m", -2, 2), State("velocity", "m/s", -2, 2))
    controls = Box(-8, 8)
    supply = Box([-1, -1], [1, 1])
    discount = 1.0
    period = 0.005
    drift, push = np.array([[0.0, 1.0], [-0.5, -0.3]]), np.array([[0.0], [1.0]])

    def dynamics(self, state, control, disturbance):
        return state @ state.new_tensor(self.drift).T + control @ state.new_tensor(self.push).T

    def cost(self, state, control):
        return state.square().sum(-1) + control.square().sum(-1)

    def exact(self, state):
        """V and u from the Riccati equation of A - κI/2."""
        riccati = solve_continuous_are(self.drift - self.discount / 2 * np.eye(2), self.push, np.eye(2), np.eye(1))
        return ((state @ state.new_tensor(riccati)) * state).sum(-1), -state @ state.new_tensor(riccati @ self.push)


@dataclass
class Decay(Problem):
    """x' = -ax with φ = 1 on [-1, 1]. The legacy control is 0."""

    rate: float = 1.0
    discount: float = 3.0

    states = (State("x", "", -1, 1),)
    controls = Box(-1, 1)
    supply = Box(-1, 1)
    supply_rate = 2.0
    period = 0.01

    def dynamics(self, state, control, disturbance):
        return -self.rate * state + control

    def legacy(self, state):
        return torch.zeros_like(state)

    def exact(self, state):
        return (1 - state[:, 0].abs() ** (self.discount / self.rate - 1)) / (self.discount - self.rate)


@dataclass
class Wall(Problem):
    """A mass whose legacy controller pushes it into a wall at 1. It can just stop where p + v²/(2(1 - wind)) = 1."""

    wind: float = 0.2
    fastest_start: float = 0.6
    target: float = 1.4

    states = (State("position", "m", -1, 1.5), State("velocity", "m/s", -1, 2))
    controls = Box(-1, 1, names="push")
    discount = 1.0
    period = 0.05

    def __post_init__(self):
        self.disturbances = Box(-self.wind, self.wind, names="wind")
        self.supply = Box([-0.5, 0], [0.5, self.fastest_start])

    def dynamics(self, state, control, disturbance):
        return torch.cat([state[:, 1:], control + disturbance], -1)

    def clearance(self, state):
        return 1 - state[:, 0]

    def legacy(self, state):
        return self.target - state[:, 0] - state[:, 1]

    def exact_margin(self, state):
        return 1 - state[:, 0] - state[:, 1].relu() ** 2 / (2 * (1 - self.wind))


@dataclass
class WornWall(Wall):
    fastest_start: float = 0.3

    imperfections = Imperfections(delay=0.125, lag=0.1, sensor_error=[0.02, 0.02], uncertain={"input_gain": (0.9, 1)})


class Hoist(Problem):
    """A hook that rises as fast as it is told, and is told to go through the ceiling at 4."""

    states = (State("height", "m", 0, 6),)
    controls = Box(-1, 1, names="winch")
    supply = Box(0.2, 1.2)
    discount = 1.0
    period = 0.1

    def dynamics(self, state, control, disturbance):
        return control

    def clearance(self, state):
        return 4 - state[:, 0]

    def legacy(self, state):
        return 5 - state[:, 0]


def relative_error(found, wanted, order=2):
    return ((found - wanted).norm(order) / wanted.norm(order)).item()
