"""A cart on a slope that must stop short of a door."""

from dataclasses import dataclass

import torch

from neuraldensity import Box, Problem, State


@dataclass
class Cart(Problem):
    drag: float = 0.1
    door: float = 4.0

    states = (State("position", "m", -1, 5), State("speed", "m/s", -2, 3))
    controls = Box(-2, 2, names="drive", unit="m/s²")
    disturbances = Box(-0.5, 0.5, names="slope", unit="m/s²")
    supply = Box([0, 0], [2, 1.5])
    discount = 0.5
    period = 0.05

    def dynamics(self, state, control, disturbance):
        speed = state[:, 1:]
        return torch.cat([speed, control + disturbance - self.drag * speed * speed.abs()], -1)

    def clearance(self, state):
        return self.door - state[:, 0]

    def legacy(self, state):
        return (3.8 - state[:, 0]) - 0.8 * state[:, 1]
