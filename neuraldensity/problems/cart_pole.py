"""A pole balanced on a cart, whose LQR is sent to a point so near the end of the rail that it overshoots."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import solve_continuous_are
from torch import Tensor

from neuraldensity.definition.problem import Problem, State
from neuraldensity.definition.sets import Box

GRAVITY = 9.81


@dataclass
class CartPole(Problem):
    """The pole is a point mass on a light rod. A gust pushes the cart."""

    cart_mass: float = 2.0
    pole_mass: float = 0.3
    length: float = 0.6
    rail: float = 1.0
    angle_limit: float = 0.4
    max_force: float = 25.0
    gust: float = 1.0
    target: float = 0.9
    discount: float = 0.5
    period: float = 0.02

    supply = Box([-0.5, -0.4, -0.1, -0.3], [0.5, 0.4, 0.1, 0.3])
    example_start = (-0.4, 0.3, 0.05, 0.0)

    def __post_init__(self) -> None:
        self.states = (
            State("position", "m", -1.2 * self.rail, 1.2 * self.rail),
            State("speed", "m/s", -4, 4),
            State("angle", "rad", -1.25 * self.angle_limit, 1.25 * self.angle_limit),
            State("rate", "rad/s", -5, 5),
        )
        self.controls = Box(-self.max_force, self.max_force, names="force", unit="N")
        self.disturbances = Box(-self.gust, self.gust, names="gust", unit="N")
        drift, push = np.diag([1.0, 0.0, 1.0], 1), np.array([[0], [1], [0], [-1 / self.length]]) / self.cart_mass
        drift[1, 2] = -self.pole_mass * GRAVITY / self.cart_mass
        drift[3, 2] = (GRAVITY - drift[1, 2]) / self.length
        gains = push.T @ solve_continuous_are(drift, push, np.diag([40.0, 0, 40, 0]), [[1.0]])
        self.gains = torch.tensor(gains.T, dtype=torch.float32)

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        _, speed, angle, rate = state.split(1, -1)
        sine, cosine = angle.sin(), angle.cos()
        force = control + disturbance + self.pole_mass * sine * (self.length * rate**2 - GRAVITY * cosine)
        forward = force / (self.cart_mass + self.pole_mass * sine**2)
        return torch.cat([speed, forward, rate, (GRAVITY * sine - forward * cosine) / self.length], -1)

    def clearance(self, state: Tensor) -> Tensor:
        """As shares of each limit."""
        shares = torch.stack([state[:, 0] / self.rail, state[:, 2] / self.angle_limit], -1)
        return torch.cat([1 - shares, 1 + shares], -1)

    def legacy(self, state: Tensor) -> Tensor:
        return (state.new_tensor([self.target, 0, 0, 0]) - state) @ self.gains.to(state)
