"""A line of cars behind a lead that may brake. Each has the cruise problem's limits and legacy law."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.definition.problem import Problem, State
from neuraldensity.definition.sets import Box
from neuraldensity.definition.supply import Region
from neuraldensity.problems.acc import CruiseControl


@dataclass
class Platoon(Problem):
    followers: int = 4
    discount: float = 0.2
    period: float = 0.05

    clearance_unit = "m"
    traced_state = "lead_speed"

    def __post_init__(self) -> None:
        if self.followers < 1:
            raise InputError(f"A platoon of {self.followers} followers is empty. Set followers to 1 or more.")
        self.car = car = CruiseControl()
        count, limit, (lead, speed, gap) = self.followers, car.max_acceleration, car.states
        numbers = range(1, count + 1)
        self.states = [lead] + [
            State(f"{s.name}_{n}", s.unit, s.low, s.high, s.kind) for n in numbers for s in (speed, gap)
        ]
        self.controls = Box(
            [-limit] * count, [limit] * count, names=[f"acceleration_{n}" for n in numbers], unit="m/s²"
        )
        self.disturbances = car.disturbances
        # The first coordinate is the common speed; each car's speed is an offset from it.
        self.supply = Region(
            Box([5, -3] + [-3, 10] * count, [25, 3] + [3, 60] * count),
            lambda state: (car.exact_margin(self._pairs(state)).view(-1, count) >= 4).all(-1),
            transform=lambda draw: draw[:, 1:] + draw[:, :1] * draw.new_tensor([1] + [1, 0] * count),
        )

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        closing = self._speeds_ahead(state) - state[:, 1::2]
        return torch.cat([disturbance, torch.stack([control, closing], -1).flatten(1)], -1)

    def clearance(self, state: Tensor) -> Tensor:
        return state[:, 2::2] - self.car.min_gap

    def legacy(self, state: Tensor) -> Tensor:
        return self.car.legacy(self._pairs(state)).view(-1, self.followers)

    def barrier(self, state: Tensor) -> Tensor:
        return self.car.barrier(self._pairs(state)).view(-1, self.followers)

    def trace_start(self, recorded: float) -> list[float]:
        return [recorded, *self.car.trace_start(recorded)[1:] * self.followers]

    def _speeds_ahead(self, state: Tensor) -> Tensor:
        return torch.cat([state[:, :1], state[:, 1:-2:2]], -1)

    def _pairs(self, state: Tensor) -> Tensor:
        """Each follower with the car ahead, as cruise states: (batch * followers, 3)."""
        return torch.stack([self._speeds_ahead(state), state[:, 1::2], state[:, 2::2]], -1).flatten(0, 1)
