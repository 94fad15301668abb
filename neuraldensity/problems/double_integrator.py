"""A mass between two walls. Its legacy controller heads for a point too close to one, and overshoots."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.definition.problem import Problem, State
from neuraldensity.definition.sets import Box
from neuraldensity.definition.supply import Region


@dataclass
class DoubleIntegrator(Problem):
    wind: float = 0.3
    target: float = 0.6
    discount: float = 0.5
    period: float = 0.02

    clearance_unit = "m"
    states = (State("position", "m", -1.25, 1.25), State("velocity", "m/s", -2, 2))
    controls = Box(-1, 1, names="push", unit="m/s²")

    def __post_init__(self) -> None:
        self.disturbances = Box(-self.wind, self.wind, names="wind", unit="m/s²")
        self.supply = Region(Box([-1, -1.6], [1, 1.6]), lambda state: self.barrier(state).amin(-1) >= 0.1)

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        return torch.cat([state[:, 1:], control + disturbance], -1)

    def clearance(self, state: Tensor) -> Tensor:
        return torch.cat([1 + state[:, :1], 1 - state[:, :1]], -1)

    def legacy(self, state: Tensor) -> Tensor:
        position, velocity = state.unbind(-1)
        return self.target - position - 0.5 * velocity

    def barrier(self, state: Tensor) -> Tensor:
        """The room left after stopping against the wind. Where both are positive is exactly the safe set."""
        approach = torch.cat([-state[:, 1:], state[:, 1:]], -1).relu()
        return self.clearance(state) - approach**2 / (2 * (1 - self.wind))
