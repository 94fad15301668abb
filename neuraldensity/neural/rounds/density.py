"""The density of the current closed loop, and the duality check that it allows."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from neuraldensity.models.mixture import Mixture
from neuraldensity.models.networks import FACE_RESOLUTION
from neuraldensity.neural.collocation import CHUNK
from neuraldensity.neural.records import DensityFigures
from neuraldensity.neural.rounds import hjb, liouville
from neuraldensity.neural.rounds.tail import Tail
from neuraldensity.neural.stage import Rates, Stage
from neuraldensity.neural.workspace import Workspace
from neuraldensity.simulation.scales import NEGLIGIBLE_COST, duality_gap


@dataclass(frozen=True)
class DensityTuning:
    """A round that is not the last takes the interim numbers: the multiplier needs only a rough density."""

    rates: Rates
    steps: float
    """Of `density_steps`."""
    members: float
    """Of the population."""
    most_components: int
    """Where the mixture misses a line or a point that mass gathers on, few of its draws land there, and the
    network's correction is left to chance."""
    iterations: int


FINAL = DensityTuning(Rates(0.4, 0.003), steps=1, members=1, most_components=96, iterations=40)
INTERIM = DensityTuning(Rates(0.4, 0.05), steps=0.1, members=1 / 8, most_components=12, iterations=20)
LARGEST_LOG_RATIO = 5.3
"""In many states the flow gathers on thin sheets. Unbounded, the network would put mass there that no draw of the
mixture finds, and that nothing holds to its size. At 17 states, 0.7 more adds a tenth to the mass."""


class DensityStage(Stage):
    """The weak form learns to tell the population from a mixture fitted to it: the odds are their ratio of
    densities. Members are drawn more often where the running cost is high, and the odds allow for that. It leaves the
    best fit as it is, and spends the network's accuracy where the duality check needs it."""

    title = "density"
    trains = ("density",)

    def __init__(self, work: Workspace, final: bool, tail: Tail | None = None) -> None:
        tuning = FINAL if final else INTERIM
        super().__init__(work, work.plan.scaled(work.settings.density_steps * tuning.steps), tuning.rates)
        self.tail = tail
        if tail is None:
            population = work.rounds.points["population"].to(work.device)
            population = population[: round(len(population) * tuning.members)]
            shares = torch.ones_like(population[:, 0])
        else:
            population, shares = tail.population(work)
        cube = self.system.to_cube(population)
        self.draws, self.measure = 4 * len(cube), work.system.fused(self._measure)
        if work.settings.liouville_residual == "pointwise":
            self.model.mixture = Mixture.uniform(self.system.size)
            return
        self.classes = self._classes(cube, shares, tuning, favours_cost=final)
        self.model.networks["density"].reset_output()  # the old correction belongs to the old mixture
        self.log_ratio = work.system.fused(lambda features: [work.model.log_density_ratio(features)])

    def _classes(self, cube: Tensor, shares: Tensor, tuning: DensityTuning, favours_cost: bool) -> list["_Class"]:
        """The members and the draws of a new mixture."""
        model = self.model
        # A point mass has no density, so members are blurred a little, and reflected back at the faces.
        cube = 1 - (1 - (cube + FACE_RESOLUTION * torch.randn_like(cube)).abs()).abs()
        members, cost, running = self._examples(cube)
        mean = max((shares * running).mean().item(), NEGLIGIBLE_COST * model.shape.cost_scale)
        typical = mean if favours_cost else math.inf
        # The cost of a policy that searches is too slow to be part of the density.
        tilted = mean if favours_cost and not model.policy.searches else None
        model.shape = replace(model.shape, largest_log_ratio=LARGEST_LOG_RATIO, typical_cost=tilted)
        chances = shares * (1 + running / typical)
        costly = cube[torch.multinomial(chances, len(cube), replacement=True)]
        components = min(24 * self.system.size, tuning.most_components)
        model.mixture = Mixture.fit(costly, components, FACE_RESOLUTION, tuning.iterations)
        noise = model.mixture.sample(self.draws).to(cube)
        log_scale = math.log(len(noise) / self.draws / chances.mean().item())

        def offsets(cost: Tensor, running: Tensor) -> Tensor:
            return (running / typical).log1p() - model.density_tilt_of(cost) + log_scale

        others, their_cost, their_running = self._examples(noise)
        return [
            _Class(members, offsets(cost, running), chances),
            _Class(others, offsets(their_cost, their_running), torch.ones_like(their_running)),
        ]

    def _states(self, cube: Tensor) -> Tensor:
        return self.system.domain.from_unit(2 * cube - 1)

    @torch.no_grad()
    def _examples(self, cube: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The network's features, the running cost, and its size with the penalty."""
        features, cost, penalty = self.measure(self._states(cube))
        return features, cost, (cost + penalty).abs().nan_to_num(0, 0)

    def _measure(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.model.density_features(state), *hjb.prices(self.model, state)

    def losses(self) -> dict[str, Tensor]:
        if self.work.settings.liouville_residual == "pointwise":
            states = self.system.domain.sample(2 * self.work.settings.batch_size, self.device)
            return {
                "liouville_pointwise": liouville.pointwise_residual(self.model, states).square().mean(),
                "inflow": 10 * liouville.inflow(self.model, states).square().mean(),
            }
        drawn = [examples.batch(2 * self.work.settings.batch_size) for examples in self.classes]
        features, offset = map(torch.cat, zip(*drawn, strict=True))
        members, noise = (self.log_ratio(features)[0] + offset).chunk(2)
        return {"ratio_loss": softplus(torch.cat([-members, noise])).mean()}

    def diagnostics(self) -> dict[str, Tensor]:
        if not self.system.supply.has_density:
            return {}
        states = self.system.domain.sample(self.work.settings.batch_size, self.device)
        return {"liouville_pointwise": liouville.pointwise_residual(self.model, states).square().mean()}

    @torch.no_grad()
    def figures(self) -> DensityFigures:
        """Integrals of the networks, by importance sampling on fresh points."""
        model, system = self.model, self.system
        cube = model.mixture.sample(self.draws).to(self.work.device)
        states = self._states(cube)
        features, cost, penalty = self.measure(states)
        log_ratio = torch.cat([model.log_density_ratio(chunk) for chunk in features.split(CHUNK)])
        mass = (log_ratio - model.density_tilt_of(cost)).exp() / self.draws
        dual = system.mass * (mass @ (cost + penalty)).item()
        if self.tail is None:
            values = model.value(system.supply.spread(CHUNK, states.device)[0])
        else:
            values = model.value(self.tail.starts) * self.tail.weights
        primal = system.problem.supply_rate * values.mean().item()
        return DensityFigures(
            mass_ratio=mass.sum().item(),
            value_on_supply=primal,
            cost_on_density=dual,
            duality_gap=duality_gap(primal, dual, system.mass * model.shape.cost_scale),
            liouville_weak=liouville.weak_residual(model, states, mass),
        )


class _Class:
    """Every batch draws from all the points. A pool that was resampled once would lose many, and the network would put
    mass in the gaps between the rest."""

    def __init__(self, features: Tensor, offsets: Tensor, chances: Tensor) -> None:
        """`offsets` turn the log ratio into the log odds between the classes, as they are drawn."""
        self._features, self._offsets, self._ends = features, offsets, chances.double().cumsum(0)

    def batch(self, count: int) -> tuple[Tensor, Tensor]:
        rows = torch.searchsorted(self._ends, self._ends.new_empty(count).uniform_() * self._ends[-1])
        return self._features[rows], self._offsets[rows]
