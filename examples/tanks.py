"""Two tanks in a row, of which only the lower one's level is measured. docs/fitting.md fits them and trains a guard."""

from dataclasses import dataclass

import torch

from neuraldensity import Box, Imperfections, Problem, State


@dataclass
class Tanks(Problem):
    """A pump fills the upper tank, which drains into the lower. Part of what overflows the upper lands there too."""

    pump: float = 0.05
    upper_drain: float = 0.05
    inflow: float = 0.05
    lower_drain: float = 0.05
    spill: float = 0.5
    outlet: float = 0.0
    """What the sensor reads at the lower tank's outlet."""

    states = (State("upper", "V", 0, 10, "saturating"), State("level", "V", 0, 10, "saturating"))
    controls = Box(0, 6.5, names="pump", unit="V")
    imperfections = Imperfections(measured=["level"])
    supply = Box([0, 2], [6, 6])
    discount, period = 0.01, 4.0

    def dynamics(self, state, control, disturbance):
        upper, level = state.unbind(-1)
        head, lower_head = (upper + 0.01).sqrt(), ((level - self.outlet).relu() + 0.01).sqrt()
        filling = self.pump * control[:, 0] - self.upper_drain * head
        overflow = filling.relu() * (upper - 9).clamp(0, 1)
        lower = self.inflow * head + self.spill * overflow - self.lower_drain * lower_head
        return torch.stack([filling - overflow, lower], -1)

    def clearance(self, state):
        return 9.5 - state[:, 1]
