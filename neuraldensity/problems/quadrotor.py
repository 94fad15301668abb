"""A planar quadrotor in a windy room. Its legacy autopilot is sent to a point beyond a wall and under the floor."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.definition.problem import Problem, State
from neuraldensity.definition.sets import Box

GRAVITY = 9.81


@dataclass
class Quadrotor(Problem):
    wall: float = 2.0
    target_x: float = 2.6
    target_height: float = -0.5
    wind: float = 0.5
    discount: float = 0.6
    period: float = 0.02

    clearance_unit = "m"
    states = (
        State("x", "m", -2.5, 2.5),
        State("height", "m", -0.5, 3),
        State("tilt", "rad", -0.8, 0.8),
        State("vx", "m/s", -3, 3),
        State("climb", "m/s", -3, 3),
        State("spin", "rad/s", -3, 3),
    )
    controls = Box([GRAVITY - 5, -8], [GRAVITY + 5, 8], names=["thrust [m/s²]", "torque [rad/s²]"])
    supply = Box([-1, 0.8, -0.15, -0.8, -0.8, -0.3], [1, 2.2, 0.15, 0.8, 0.8, 0.3])

    def __post_init__(self) -> None:
        self.disturbances = Box(-self.wind, self.wind, names="wind", unit="m/s²")

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        tilt, (thrust, torque) = state[:, 2:3], control.split(1, -1)
        return torch.cat([state[:, 3:], thrust * tilt.sin() + disturbance, thrust * tilt.cos() - GRAVITY, torque], -1)

    def clearance(self, state: Tensor) -> Tensor:
        return torch.stack([self.wall + state[:, 0], self.wall - state[:, 0], state[:, 1]], -1)

    def legacy(self, state: Tensor) -> Tensor:
        x, height, tilt, vx, climb, spin = state.unbind(-1)
        wanted_tilt = (0.15 * (self.target_x - x) - 0.18 * vx).clamp(-0.4, 0.4)
        thrust = GRAVITY + 2 * (self.target_height - height) - 2 * climb
        return torch.stack([thrust, 16 * (wanted_tilt - tilt) - 6 * spin], -1)
