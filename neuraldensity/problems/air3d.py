"""Two aircraft of equal speed, seen from the one that evades. Its legacy controller flies straight."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.definition.problem import Problem, State
from neuraldensity.definition.sets import Box
from neuraldensity.definition.supply import Region


@dataclass
class Air3d(Problem):
    speed: float = 0.75
    turn_rate: float = 3.0
    separation: float = 0.25
    discount: float = 1.0
    period: float = 0.02

    states = (
        State("x", "", -1.5, 1.5),
        State("y", "", -1.5, 1.5),
        State("heading", "rad", -math.pi, math.pi, "periodic"),
    )

    def __post_init__(self) -> None:
        self.controls = Box(-self.turn_rate, self.turn_rate, names="turn", unit="rad/s")
        self.disturbances = Box(-self.turn_rate, self.turn_rate, names="pursuer_turn", unit="rad/s")
        self.supply = Region(Box([0, -1.2, -math.pi], [1.4, 1.2, math.pi]), lambda state: self.clearance(state) >= 0.8)

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        x, y, heading = state.unbind(-1)
        turn = control[:, 0]
        ahead, aside = self.speed * (heading.cos() - 1) + turn * y, self.speed * heading.sin() - turn * x
        return torch.stack([ahead, aside, disturbance[:, 0] - turn], -1)

    def clearance(self, state: Tensor) -> Tensor:
        return (state[:, 0] ** 2 + state[:, 1] ** 2 + 1e-12).sqrt() - self.separation

    def legacy(self, state: Tensor) -> Tensor:
        return torch.zeros_like(state[:, :1])
