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
from neuraldensity.simulation.scales import duality_gap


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
HEAVIEST = 1e7
"""The largest weight of a point. Where the policy seldom acts, half its cost can be at thousands of times the mean."""
LARGEST_LOG_RATIO = 5.0
"""In many states the flow gathers on thin sheets. Unbounded, the network would put mass there that no draw of the
mixture finds, and that nothing holds to its size."""


class DensityStage(Stage):
    """The weak form learns to tell the population from a mixture fitted to it: the odds are their ratio of
    densities. Both count for more where the running cost is high. That leaves the best fit as it is, and spends the
    network's accuracy where the duality check needs it."""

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
        self.model.shape = replace(self.model.shape, largest_log_ratio=LARGEST_LOG_RATIO)
        # A point mass has no density, so members are blurred a little, and reflected back at the faces.
        cube = 1 - (1 - (cube + FACE_RESOLUTION * torch.randn_like(cube)).abs()).abs()
        members, running = self._examples(cube)
        typical = (shares * running).mean().clamp(min=1e-30) if final and running.any() else torch.inf
        costly = cube[torch.multinomial(shares * (1 + running / typical), len(cube), replacement=True)]
        components = min(24 * self.system.size, tuning.most_components)
        self.model.mixture = Mixture.fit(costly, components, FACE_RESOLUTION, tuning.iterations)
        self.model.networks["density"].reset_output()  # the old correction belongs to the old mixture
        noise = self.model.mixture.sample(self.draws).to(cube)
        self.log_kept = math.log(len(noise) / self.draws)
        self.classes = [_Class(members, running, typical, shares), _Class(*self._examples(noise), typical)]
        self.log_ratio = work.system.fused(lambda features: [work.model.log_density_ratio(features)])

    def _states(self, cube: Tensor) -> Tensor:
        return self.system.domain.from_unit(2 * cube - 1)

    @torch.no_grad()
    def _examples(self, cube: Tensor) -> tuple[Tensor, Tensor]:
        """The network's features, and the size of the running cost."""
        features, running = self.measure(self._states(cube))
        return features, running.abs().nan_to_num(0, 0)

    def _measure(self, state: Tensor) -> tuple[Tensor, Tensor]:
        return self.model.density_features(state), torch.add(*hjb.prices(self.model, state))

    def losses(self) -> dict[str, Tensor]:
        if self.work.settings.liouville_residual == "pointwise":
            states = self.system.domain.sample(2 * self.work.settings.batch_size, self.device)
            return {
                "liouville_pointwise": liouville.pointwise_residual(self.model, states).square().mean(),
                "inflow": 10 * liouville.inflow(self.model, states).square().mean(),
            }
        drawn = [examples.batch(2 * self.work.settings.batch_size) for examples in self.classes]
        features, weight = map(torch.cat, zip(*drawn, strict=True))
        members, noise = (self.log_ratio(features)[0] + self.log_kept).chunk(2)
        return {"ratio_loss": (weight * softplus(torch.cat([-members, noise]))).mean()}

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
        features, running = self.measure(states)
        mass = torch.cat([model.log_density_ratio(chunk) for chunk in features.split(CHUNK)]).exp() / self.draws
        dual = system.mass * (mass @ running).item()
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
    """Half of each point's weight, in logarithms, is in how often it is drawn. Every batch draws from all of them: a
    pool resampled once would lose many, and the network would put mass in the gaps between the rest."""

    def __init__(self, features: Tensor, running: Tensor, typical: Tensor | float, shares: Tensor | float = 1) -> None:
        root = (1 + running / typical).clamp(max=HEAVIEST).sqrt()
        self.features, self.weights = features, root * (shares * root).mean()
        self.ends = (shares * root).double().cumsum(0)

    def batch(self, count: int) -> tuple[Tensor, Tensor]:
        rows = torch.searchsorted(self.ends, self.ends.new_empty(count).uniform_() * self.ends[-1])
        return self.features[rows], self.weights[rows]
