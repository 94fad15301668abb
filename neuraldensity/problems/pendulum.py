"""An inverted pendulum that is paid to lean farther than its angle limits allow. It has no legacy controller."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.definition.problem import Problem, State
from neuraldensity.definition.sets import Box


@dataclass
class Pendulum(Problem):
    angle_limit: float = 0.6
    target: float = 0.9
    max_torque: float = 9.0
    gust: float = 1.0
    discount: float = 1.0
    period: float = 0.01

    clearance_unit = "rad"
    states = (State("angle", "rad", -0.9, 0.9), State("rate", "rad/s", -4, 4))
    supply = Box([-0.35, -1], [0.35, 1])

    def __post_init__(self) -> None:
        self.controls = Box(-self.max_torque, self.max_torque, names="torque", unit="N m")
        self.disturbances = Box(-self.gust, self.gust, names="gust", unit="N m")

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        angle, rate = state.split(1, -1)  # 1 kg on a 1 m rod
        return torch.cat([rate, 9.81 * angle.sin() - 0.1 * rate + control + disturbance], -1)

    def clearance(self, state: Tensor) -> Tensor:
        return torch.cat([self.angle_limit + state[:, :1], self.angle_limit - state[:, :1]], -1)

    def cost(self, state: Tensor, control: Tensor) -> Tensor:
        angle, rate = state.unbind(-1)
        return 10 * (1 - torch.cos(angle - self.target)) + 0.05 * rate**2 + 0.01 * control[:, 0] ** 2
