"""A differential-drive robot among shelves and people, which it learns of only at run time."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.definition.problem import Problem, State
from neuraldensity.definition.scene import Map, Movers, Scene
from neuraldensity.definition.sets import Box


@dataclass
class Warehouse(Problem):
    top_speed: float = 1.2
    reverse_speed: float = 0.3
    top_turn_rate: float = 1.2
    acceleration: float = 1.0
    turn_acceleration: float = 2.0
    drive_lag: float = 0.1
    drive_error: float = 0.1
    """The share by which the drive may follow faster or slower."""
    wall_distance: float = 0.42
    person_distance: float = 0.65
    contact_speed: float = 0.1
    walking_speed: float = 1.2
    person_error: float = 0.08
    sight: float = 5.0
    most_people: int = 10
    finest_cell: float = 0.05
    most_cells: int = 4_000_000
    discount: float = 0.4
    period: float = 0.05

    clearance_unit = "m"

    def __post_init__(self) -> None:
        low, high = [-self.reverse_speed, -self.top_turn_rate], [self.top_speed, self.top_turn_rate]
        self.states = (
            State("x", "m", -75, 75),
            State("y", "m", -75, 75),
            State("heading", "rad", -math.pi, math.pi, "periodic"),
            State("speed", "m/s", low[0], high[0]),
            State("turn_rate", "rad/s", low[1], high[1]),
        )
        self.controls = Box(low, high, names=["speed_command", "turn_command"], unit=["m/s", "rad/s"])
        self.disturbances = Box(1 - self.drive_error, 1 + self.drive_error, names=["response"])
        self.supply = Box([-50, -50, -math.pi, 0, -0.1], [50, 50, math.pi, 0.1 * self.top_speed, 0.1])
        self.scene = Scene(
            ("x", "y"),
            "heading",
            map=Map(2.5 * self.wall_distance, self.finest_cell, self.most_cells),
            people=Movers(self.walking_speed, self.sight, self.most_people, self.person_error),
        )

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        _, _, heading, speed, turn_rate = state.unbind(-1)
        pull, twist = ((control - state[:, 3:]) * (disturbance / self.drive_lag)).unbind(-1)
        drive = (
            pull.clamp(-self.acceleration, self.acceleration),
            twist.clamp(-self.turn_acceleration, self.turn_acceleration),
        )
        return torch.stack([speed * heading.cos(), speed * heading.sin(), turn_rate, *drive], -1)

    def clearance(self, state: Tensor, map: Tensor, people: Tensor) -> Tensor:  # type: ignore[override]
        is_slow = self.contact_speed - state[:, 3].abs()
        return torch.stack([map - self.wall_distance, torch.maximum(people - self.person_distance, is_slow)], -1)

    def driver(self, state: Tensor, target: Tensor) -> Tensor:
        """Turns toward the target, and slows while that lies to the side."""
        way, heading = target - state[:, :2], state[:, 2]
        ahead = way[:, 0] * heading.cos() + way[:, 1] * heading.sin()
        bearing = torch.atan2(way[:, 1] * heading.cos() - way[:, 0] * heading.sin(), ahead + 1e-6)
        return torch.stack([self.top_speed * (-2 * bearing.square()).exp(), 2 * bearing], -1)
