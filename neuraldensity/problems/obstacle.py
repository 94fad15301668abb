"""A point mass in wind whose legacy controller drives straight at a goal behind a disc."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.definition.problem import Problem, State
from neuraldensity.definition.sets import Ball, Box


@dataclass
class Obstacle(Problem):
    radius: float = 1.0
    goal: float = 3.0
    wind: float = 0.2
    discount: float = 0.4
    period: float = 0.05

    clearance_unit = "m"
    states = (
        State("x", "m", -4.5, 4.5),
        State("y", "m", -3, 3),
        State("vx", "m/s", -1.5, 2.5),
        State("vy", "m/s", -2, 2),
    )
    controls = Ball([0, 0], 1.0, names=["ax", "ay"], unit="m/s²")
    supply = Box([-4, -1.5, 0, -0.5], [-2.5, 1.5, 1, 0.5])

    def __post_init__(self) -> None:
        self.disturbances = Ball([0, 0], self.wind, names=["wind_x", "wind_y"], unit="m/s²")

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        return torch.cat([state[:, 2:], control + disturbance], -1)

    def clearance(self, state: Tensor) -> Tensor:
        return (state[:, :2].square().sum(-1) + 1e-12).sqrt() - self.radius

    def legacy(self, state: Tensor) -> Tensor:
        return 0.4 * (state.new_tensor([self.goal, 0.0]) - state[:, :2]) - 1.2 * state[:, 2:]
