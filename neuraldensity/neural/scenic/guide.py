"""The network that bends commands early, trained on the integrated HJB residual along runs in made-up scenes."""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call

from neuraldensity.base.settings import NeuralSettings
from neuraldensity.definition.runge_kutta import runge_kutta
from neuraldensity.definition.system import least
from neuraldensity.models.layers import MLP
from neuraldensity.models.planner import DEAD_ZONE, DIRECTIONS, GUIDE_WIDTH, RINGS, SIGHT, guide_cues
from neuraldensity.neural.optimizer import optimizer_for
from neuraldensity.neural.records import Position
from neuraldensity.neural.stage import Fit, Rates
from neuraldensity.proof.safeguard import Safeguard
from neuraldensity.scenes.floors import Floors
from neuraldensity.scenes.traffic import Traffic


@dataclass(frozen=True)
class GuideTuning:
    steps: int = 1200
    floors: int = 64
    shares: tuple[float, ...] = (0.92, 0.08, 0.0)
    """Of the drivers. A joystick costs far more than a route, and is there only so that no command is new."""
    horizon: float = 1.5
    """Of a rollout, in stopping times."""
    look_ahead: float = 1.25
    """In stopping times, for the movers' places to come."""
    lifetimes: float = 8.0
    checked: int = 8
    """The states of a rollout whose margin is priced."""
    knots: int = 12
    between: int = 3
    """The backup's run has that many steps, and its clearance is taken that often in each."""
    tolerance: float = 0.03
    """The mean shortfall of the margin, in berths, that is left to the checker. A guide that must keep all of it does
    so less exactly than the checker, and at a fifteenth of this it costs more than it saves."""
    multiplier_step: float = 0.02
    nuisance: float = 0.06
    """The price of any change. With the square alone, most commands would be changed a little."""
    doubt: float = 1.2
    """A box of errors reaches this many half-widths in the mean direction."""


GUIDE = GuideTuning()


@dataclass(frozen=True)
class Stop:
    """The longest that the backup was seen to take, and the farthest that it went."""

    time: float
    reach: float


class Backing:
    """The backup's linear law, on the declared plant without its pushes."""

    def __init__(self, safeguard: Safeguard) -> None:
        self.declared = declared = safeguard.checker.declared
        planner, self.own = safeguard.planner, declared.own
        given = declared.pushes.mean(0), declared.floor, declared.ceiling, planner.home, planner.home_input, planner.law
        self._pushes, self._floor, self._ceiling, self._home, self.rest, self._law = (
            torch.tensor(part).float() for part in given
        )
        self._turn, self._idle = torch.tensor(declared.turn).float(), declared.hardware.idle.exact.float()

    def lifted(self, states: Tensor) -> Tensor:
        return torch.cat([states, self._idle[self.declared.actuated].expand(len(states), -1)], -1)

    def moved(self, state: Tensor, control: Tensor, time: float) -> Tensor:
        pushes = self._pushes.expand(len(state), -1)
        after = runge_kutta(lambda now: self.declared.dynamics(now, control, pushes), state, time, 2)
        return after.clamp(self._floor, self._ceiling) if self.own.saturating else after

    def stepped(self, state: Tensor, time: float, parts: int) -> Tensor:
        for _ in range(parts):
            offset = state - self._home
            offset = offset - self._turn * (offset.detach() / self._turn.clamp(min=1e-30)).clamp(-1e3, 1e3).round()
            state = self.moved(state, self.own.controls.project(self.rest + offset @ self._law.T), time / parts)
        return state


class GuideStage(Fit):
    """A population of runs is born in made-up scenes, moves under the guide and dies: it is the density at which the
    residual is taken. The margin is the least clearance of the backup's run, with the movers anywhere they can be."""

    title = "guide"

    def __init__(
        self, safeguard: Safeguard, stop: Stop, berth: float, step: float, settings: NeuralSettings, position: Position
    ) -> None:
        """`step` is the longest that the dynamics allow."""
        self.backing, self.stop, self.berth = Backing(safeguard), stop, berth
        self.declared, self.own = declared, own = self.backing.declared, self.backing.own
        assert own.scene is not None
        self.scene, self.axes, self.batch = own.scene, declared.pose[:2], settings.batch_size
        cues = guide_cues(safeguard.checker.axes, own.scene)
        networks = MLP(cues, own.controls.size, GUIDE_WIDTH, 2), MLP(cues, 1, GUIDE_WIDTH, 2)
        steps = math.ceil(GUIDE.steps * (settings.effort or 1))
        super().__init__(networks, position, steps, Rates(0.6, 0.02), settings.learning_rate)

        values = safeguard.backup.values
        self._middle = torch.tensor(values["middle"])
        self._scale = torch.tensor(values["scale"] * ~np.isin(range(declared.size), declared.pose))
        angles = torch.arange(DIRECTIONS) * (2 * math.pi / DIRECTIONS)
        ring = torch.stack([angles.cos(), angles.sin()], -1)
        self._probes = stop.reach * torch.cat([0 * ring[:1], *(radius * ring for radius in RINGS)])
        self._errors = torch.tensor(np.r_[declared.sensor_error, np.zeros(len(declared.actuated))]).float()
        self._periods = math.ceil(GUIDE.horizon * stop.time / own.period / GUIDE.checked) * GUIDE.checked
        self._knot, self._parts = stop.time / GUIDE.knots, math.ceil(stop.time / GUIDE.knots / step - 0.3)
        self._backed_up = own.loop(lambda state: [moved := self.backing.stepped(state, self._knot, self._parts), moved])
        self.look_ahead = GUIDE.look_ahead * stop.time
        self._unit = float(own.controls.radius.exact.square().mean())

        self.floors = Floors.draw(own, berth, max(2, min(GUIDE.floors, steps // 10)))
        self.traffic, self.state = self._born(self.batch)
        self.multiplier, self._figures = 1.0, dict[str, Tensor]()

    def losses(self) -> dict[str, Tensor]:
        own, traffic, state, (guide, value) = self.own, self.traffic, self.state, self.trained
        decay, kept, costs, seen = math.exp(-own.discount * own.period), [], [], []
        for index in range(self._periods + 1):
            desired = traffic.commands(own, self.floors, state[:, : own.size], state[:, self.axes])
            cues, size = self._cues(state, desired, movers := traffic.present())
            seen.append(cues)
            if index == self._periods:
                break
            bend = guide(cues)
            bend = bend - bend.detach().clamp(-DEAD_ZONE, DEAD_ZONE)
            command = own.controls.project(desired + bend * size * own.controls.radius.like(state))
            change = (command - desired).abs() / self._unit**0.5
            costs.append((change * (change + GUIDE.nuisance)).sum(-1))
            state = self.backing.moved(state, command, own.period)
            traffic.walk(self.floors, state[:, self.axes], own.period)
            if (index + 1) % (self._periods // GUIDE.checked) == 0:
                kept.append((state, movers))
        lacking = (-self._margins(*(torch.stack(parts, 1) for parts in zip(*kept, strict=True))) / self.berth).relu()
        weights = (1 - decay) * decay ** torch.arange(self._periods)
        cost, penalty = torch.stack(costs, -1) @ weights, lacking @ weights.view(GUIDE.checked, -1).sum(-1)
        frozen = {name: parameter.detach() for name, parameter in value.named_parameters()}
        later = decay**self._periods * functional_call(value, frozen, seen[-1])[:, 0].clamp(min=0)
        total = cost + self.multiplier * penalty + later
        self._carry_on(state.detach(), lacking.detach(), torch.stack(costs).detach())
        return {"policy": total.mean(), "hjb": (value(seen[0].detach())[:, 0] - total.detach()).square().mean()}

    def diagnostics(self) -> dict[str, Tensor]:
        return self._figures

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return optimizer_for(self.trained.parameters())

    def weights(self) -> np.ndarray:
        return cast(MLP, self.trained[0]).flattened()

    def _born(self, count: int) -> tuple[Traffic, Tensor]:
        traffic, states = Traffic.draw(self.own, self.floors, list(GUIDE.shares), count)
        return traffic, self.backing.lifted(states)

    def _carry_on(self, state: Tensor, lacking: Tensor, costs: Tensor) -> None:
        """The multiplier follows the violating mass. A run that has gone deep into danger is no longer typical."""
        excess = float((lacking.mean() / GUIDE.tolerance - 1).clamp(-1, 1))
        self.multiplier = min(1e3, max(1e-2, self.multiplier * math.exp(GUIDE.multiplier_step * excess)))
        self._figures = {
            "cost": costs.mean(),
            "shortfall": lacking.mean(),
            "multiplier": torch.tensor(self.multiplier),
        }
        chance = self._periods * self.own.period * self.own.discount / GUIDE.lifetimes
        dies = (torch.rand(self.batch) < chance) | ~(lacking[:, -1] < 0.5)
        self.state = state
        if dies.any():
            traffic, states = self._born(int(dies.sum()))
            self.traffic, self.state = self.traffic.replaced(dies, traffic), state.index_put((dies,), states)

    def _cues(self, state: Tensor, desired: Tensor, movers: Tensor) -> tuple[Tensor, Tensor]:
        """As in proof/guide.c, with the size of the command."""
        state = state + self._errors * (torch.rand_like(state) - 0.5)
        wanted = (desired - self.backing.rest) / (self.own.controls.radius.like(state) + 1e-30)
        places = self._probes.expand(len(state), -1, -1)
        if (axis := self.declared.pose[2]) >= 0:
            along, across = state[:, axis].cos(), state[:, axis].sin()
            places = places @ torch.stack([along, across, -across, along], -1).view(-1, 2, 2)
        places = state[:, None, self.axes] + places
        distances, sights = self._distances(places, movers), list(self.scene.sights)
        if declared := self.scene.movers:
            later = movers + self.look_ahead * self.traffic.velocity + declared.error * torch.randn_like(movers)
            distances, sights = [*distances, _nearest(places, later)], [*sights, declared.sight]
        cues = [4 * (found / sight).clamp(max=1) - 3 for found, sight in zip(distances, sights, strict=True)]
        own = ((state - self._middle) * self._scale).clamp(-SIGHT, SIGHT)
        return torch.cat([own, wanted, *cues], -1), wanted.abs().amax(-1, keepdim=True)

    def _distances(self, places: Tensor, movers: Tensor) -> list[Tensor]:
        """From (runs, ..., points, 2) places, with (runs, ..., movers, 2)."""
        found = [self.floors.distances(self.traffic.floor, places)] if self.scene.map else []
        return found + ([_nearest(places, movers)] if self.scene.movers else [])

    def _margins(self, states: Tensor, movers: Tensor) -> Tensor:
        """For (runs, times, ...) of each. The movers were seen a period and the delay before."""
        own, scene, shape = self.own, self.scene, states.shape[:2]
        path = self._backed_up([start := states.flatten(0, 1)], [], GUIDE.knots)[1][0]
        path = torch.cat([start[None], path]).transpose(0, 1).unflatten(0, shape)
        doubt = GUIDE.doubt * float(self._errors[self.axes].max())
        distances = [found - doubt for found in self._distances(path[..., self.axes], movers)]
        if scene.movers:
            times = (self.declared.delay + 1) * own.period + self._knot * torch.arange(GUIDE.knots + 1)
            distances[-1] = distances[-1] - GUIDE.doubt * scene.movers.error - scene.movers.speed * times
        rows = torch.cat([path[..., : own.size], torch.stack(distances, -1).minimum(torch.tensor(scene.sights))], -1)
        shares = torch.arange(GUIDE.between)[:, None] / GUIDE.between
        rows = torch.lerp(rows[:, :, :-1, None], rows[:, :, 1:, None], shares)
        return least(own.clearance(rows.flatten(0, 3)).view(*shape, -1))


def _nearest(places: Tensor, movers: Tensor) -> Tensor:
    with torch.no_grad():
        x, y = (places[..., None, axis] - movers[..., None, :, axis] for axis in range(2))
        nearest = x.square_().addcmul_(y, y).min(-1).indices
    return (places - movers.gather(-2, nearest[..., None].expand_as(places))).norm(dim=-1)
