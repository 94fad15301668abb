"""A batch of runs in made-up scenes: where each one's movers walk, and what its driver asks for."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from neuraldensity.definition.problem import defines
from neuraldensity.definition.system import System
from neuraldensity.scenes.floors import TRIPS, Floors

DRIVERS = ROUTE, JOYSTICK, RAMMER = "a driver on a route", "random extreme commands", "a driver who rams"
AHEAD, WINDOW = (4, 10), 6
"""In points of the route: how far a driver looks, and among how many it finds itself."""
SLOWEST, WHIM = 0.4, 2.0
"""The share of the movers' speed, and how often a joystick or a rammer changes its mind in 1 / discount."""
ABSENT, SMOOTHING = 1e6, 0.1


@dataclass
class Traffic:
    """Every field has a row for each run."""

    floor: Tensor
    trip: Tensor
    point: Tensor
    ahead: Tensor
    driver: Tensor
    whim: Tensor
    """A joystick's command."""
    aim: Tensor
    """A rammer's target, while it has no mover in sight."""
    movers: Tensor
    velocity: Tensor
    """As a tracker would have it, a little late."""
    goals: Tensor
    pace: Tensor
    """0 for a mover that is absent."""
    chases: Tensor

    @classmethod
    def draw(cls, own: System, floors: Floors, shares: list[float], count: int) -> tuple["Traffic", Tensor]:
        """With the runs' starts. `shares` are of the drivers. Where they are not on a route, some movers give chase."""
        assert own.scene is not None
        movers, pose, has_driver = own.scene.movers, own.scene.pose(own.names), defines(own.problem, "driver")
        floor, trip, most = (
            torch.randint(len(floors.maps), (count,)),
            torch.randint(TRIPS, (count,)),
            movers.most if movers else 0,
        )
        driver = torch.tensor(shares if has_driver else [0.0, 1, 0]).multinomial(count, replacement=True)
        state = own.supply.sample(count)
        state[:, pose[:2]] = floors.routes[floor, trip, 0]
        places, goals, aim = (
            floors.corners[floor, None] + floors.side * torch.rand(count, size, 2) for size in (most, most, 1)
        )
        pace = torch.empty(count, most).uniform_(SLOWEST, 1.25).clamp(max=1) * (movers.speed if movers else 0)
        pace = pace * (torch.arange(most) < torch.randint(most + 1, (count, 1)))
        # A plant that starts moving could not be blamed for a mover beside it.
        pace = pace * ((places - state[:, None, pose[:2]]).norm(dim=-1) > (movers.sight / 2 if movers else 0))
        chases = (torch.rand(count, most) < 0.25) & (driver[:, None] > 0)
        ahead, whim = torch.randint(*AHEAD, (count,)), own.controls.sample_extremes(count)
        return cls(
            floor, trip, 0 * trip, ahead, driver, whim, aim[:, 0], places, 0 * places, goals, pace, chases
        ), state

    def replaced(self, rows: Tensor, fresh: "Traffic") -> "Traffic":
        return Traffic(
            *(getattr(self, part.name).index_put((rows,), getattr(fresh, part.name)) for part in fields(self))
        )

    def present(self) -> Tensor:
        """The movers' places, with those that are absent far away."""
        return torch.where(self.pace[..., None] > 0, self.movers, ABSENT)

    def commands(self, own: System, floors: Floors, state: Tensor, place: Tensor) -> Tensor:
        """For this period. Gradients flow from the state."""
        count, changes = len(state), torch.rand(len(state), 1) < WHIM * own.discount * own.period
        drawn = own.controls.project(own.controls.sample(count) * 1.5)
        self.whim = torch.where(changes, drawn, self.whim)
        if not defines(own.problem, "driver"):
            return self.whim
        with torch.no_grad():
            near = self.point[:, None] + torch.arange(WINDOW)
            self.point = self.point + (self._along(floors, near) - place[:, None]).norm(dim=-1).argmin(-1)
            target = self._along(floors, (self.point + self.ahead)[:, None])[:, 0]
            if (rams := self.driver[:, None] == DRIVERS.index(RAMMER)).any():
                anywhere = floors.corners[self.floor] + floors.side * torch.rand(count, 2)
                self.aim = torch.where(changes & (torch.rand(count, 1) < 0.2), anywhere, self.aim)
                options = torch.cat([self.aim[:, None], self.present()], 1)
                nearest = (options - place[:, None]).norm(dim=-1).argmin(-1)
                target = torch.where(rams, options[torch.arange(count), nearest], target)
        asked = own.controls.project(own.problem.driver(state, target).view(count, -1))
        return torch.where(self.driver[:, None] == DRIVERS.index(JOYSTICK), self.whim, asked)

    @torch.no_grad()
    def walk(self, floors: Floors, place: Tensor, time: float) -> None:
        """Each mover heads for its goal or for the plant, through anything on the map."""
        anywhere = floors.corners[self.floor, None] + floors.side * torch.rand_like(self.goals)
        has_arrived = (self.goals - self.movers).norm(dim=-1, keepdim=True) < floors.spacing
        self.goals = torch.where(has_arrived, anywhere, self.goals)
        self.chases = self.chases & ((self.movers - place[:, None]).norm(dim=-1) > floors.spacing)
        way = torch.where(self.chases[..., None], place[:, None], self.goals) - self.movers
        step = way * (time * self.pace / (way.norm(dim=-1) + 1e-9)).clamp(max=1)[..., None]
        self.movers, self.velocity = self.movers + step, self.velocity.lerp(step / time, SMOOTHING)

    def _along(self, floors: Floors, points: Tensor) -> Tensor:
        floor, trip = self.floor[:, None], self.trip[:, None]
        return floors.routes[floor, trip, points % floors.lengths[floor, trip]]
