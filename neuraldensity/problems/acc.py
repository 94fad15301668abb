"""Adaptive cruise control: keep the gap to a lead car that may brake at any moment."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import solve_continuous_are
from torch import Tensor

from neuraldensity.definition.ordinary import RandomProcess
from neuraldensity.definition.problem import Problem, State
from neuraldensity.definition.sets import Box
from neuraldensity.definition.supply import Region


def following_gains(headway: float) -> tuple[float, float]:
    """LQR gains on (gap - headway * speed, lead speed - speed) for the cost error² + 25 u²."""
    drift, push, effort = np.array([[0.0, 1.0], [0.0, 0.0]]), np.array([[-headway], [-1.0]]), 25.0
    gains = -push.T @ solve_continuous_are(drift, push, np.diag([1.0, 0.0]), [[effort]]) / effort
    return float(gains[0, 0]), float(gains[0, 1])


@dataclass
class CruiseControl(Problem):
    min_gap: float = 5.0
    headway: float = 1.4
    max_speed: float = 30.0
    max_acceleration: float = 3.0
    discount: float = 0.2
    period: float = 0.05
    traffic: float = 0.0
    """The spread of an ordinary lead's acceleration, to price cost under. With 0 the worst lead is priced."""
    start_room: float = 2.0
    start_reaction: float = 0.0
    start_braking: float = 1.0
    """Starts have that room to spare for a car that reacts so late, and has that share of its brakes."""

    example_start = (13.0, 13.0, 25.0)
    clearance_unit = "m"
    traced_state = "lead_speed"

    def __post_init__(self) -> None:
        top, limit = self.max_speed, self.max_acceleration
        self.controls = Box(-limit, limit, names="acceleration", unit="m/s²")
        self.disturbances = Box(-limit, limit, names="lead_acceleration", unit="m/s²")
        self.states = (
            State("lead_speed", "m/s", 0, top, "saturating"),
            State("speed", "m/s", 0, top, "saturating"),
            State("gap", "m", 0, 90 + top**2 / (2 * limit)),
        )
        self.supply = Region(Box([0, 0, self.min_gap], [top, top, 80]), self._has_room)
        self.ordinary = RandomProcess(self.traffic, correlation_time=5.0) if self.traffic else None
        self.gap_gain, self.speed_gain = following_gains(self.headway)
        # gap_gain * (gap - headway * speed) + speed_gain * (lead_speed - speed), as one product
        self.gains = torch.tensor(
            [[self.speed_gain], [-self.speed_gain - self.gap_gain * self.headway], [self.gap_gain]]
        )

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        return torch.cat([disturbance, control, state[:, :1] - state[:, 1:2]], -1)

    def clearance(self, state: Tensor) -> Tensor:
        return state[:, 2:] - self.min_gap

    def legacy(self, state: Tensor) -> Tensor:
        return state @ self.gains.to(state)

    def barrier(self, state: Tensor) -> Tensor:
        lead_speed, speed, gap = state.unbind(-1)
        return gap - self.min_gap - (speed**2 - lead_speed**2) / (2 * self.max_acceleration)

    def exact_margin(self, state: Tensor) -> Tensor:
        """Metres to spare when both cars brake fully. The solvers never see it."""
        return torch.minimum(self.barrier(state), state[:, 2] - self.min_gap)

    def _has_room(self, state: Tensor) -> Tensor:
        speed = state[:, 1]
        longer = speed * (self.start_reaction + speed * (1 / self.start_braking - 1) / (2 * self.max_acceleration))
        return torch.minimum(self.barrier(state) - longer, state[:, 2] - self.min_gap) >= self.start_room

    def trace_start(self, recorded: float) -> tuple[float, float, float]:
        return recorded, recorded, 2 * self.min_gap + self.headway * recorded
