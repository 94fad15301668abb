"""Cruise control in a car whose acceleration follows the command with a lag."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.definition.problem import Problem, State
from neuraldensity.definition.sets import Box
from neuraldensity.definition.supply import Region
from neuraldensity.problems.acc import following_gains


@dataclass
class LaggedCruiseControl(Problem):
    lag: float = 0.3
    min_gap: float = 5.0
    headway: float = 1.4
    max_speed: float = 30.0
    max_acceleration: float = 3.0
    discount: float = 0.2
    period: float = 0.05

    example_start = (13.0, 13.0, 25.0, 0.0)
    clearance_unit = "m"
    traced_state = "lead_speed"

    def __post_init__(self) -> None:
        top, limit = self.max_speed, self.max_acceleration
        self.controls = Box(-limit, limit, names="command", unit="m/s²")
        self.disturbances = Box(-limit, limit, names="lead_acceleration", unit="m/s²")
        self.states = (
            State("lead_speed", "m/s", 0, top, "saturating"),
            State("speed", "m/s", 0, top, "saturating"),
            State("gap", "m", 0, 90 + top**2 / (2 * limit)),
            State("acceleration", "m/s²", -limit, limit),
        )
        starts = Box([0, 0, self.min_gap, -limit / 3], [top, top, 80, limit / 3])
        self.supply = Region(starts, lambda state: self.cautious_margin(state) >= 2)
        self.gap_gain, self.speed_gain = following_gains(self.headway)

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        lead_speed, speed, _, acceleration = state.split(1, -1)
        return torch.cat([disturbance, acceleration, lead_speed - speed, (control - acceleration) / self.lag], -1)

    def clearance(self, state: Tensor) -> Tensor:
        return state[:, 2:3] - self.min_gap

    def legacy(self, state: Tensor) -> Tensor:
        lead_speed, speed, gap, _ = state.unbind(-1)
        return self.gap_gain * (gap - self.headway * speed) + self.speed_gain * (lead_speed - speed)

    def cautious_margin(self, state: Tensor) -> Tensor:
        """A lower bound on the metres to spare when both cars brake fully: the lag is taken as extra speed. It defines
        the supply; the solvers never see it."""
        lead_speed, speed, gap, acceleration = state.unbind(-1)
        speed = speed + self.lag * (acceleration + self.max_acceleration)
        return gap - self.min_gap - (speed**2 - lead_speed**2).relu() / (2 * self.max_acceleration)

    def trace_start(self, recorded: float) -> tuple[float, float, float, float]:
        return recorded, recorded, 2 * self.min_gap + self.headway * recorded, 0.0
