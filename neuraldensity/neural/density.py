"""The density of the current closed loop, and the duality check that it allows."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from neuraldensity.control.mixture import Mixture
from neuraldensity.control.networks import FACE_RESOLUTION
from neuraldensity.neural import hjb, liouville
from neuraldensity.neural.collocation import CHUNK
from neuraldensity.neural.progress import DensityFigures
from neuraldensity.neural.stage import Rates, Stage
from neuraldensity.neural.workspace import Workspace


@dataclass(frozen=True)
class DensityTuning:
    """A round that is not the last takes the interim numbers: the multiplier needs only a rough density."""

    rates: Rates
    steps: float
    """Of `density_steps`."""
    members: float
    """Of the population."""
    most_components: int


FINAL = DensityTuning(Rates(0.4, 0.003), steps=1, members=1, most_components=32)
INTERIM = DensityTuning(Rates(0.4, 0.05), steps=0.1, members=1 / 8, most_components=12)


class DensityStage(Stage):
    """The weak form learns to tell the population from a mixture fitted to it: the odds are their ratio of
    densities."""

    title = "density"
    trains = ("density",)

    def __init__(self, work: Workspace, final: bool) -> None:
        tuning = FINAL if final else INTERIM
        super().__init__(work, work.plan.scaled(work.settings.density_steps * tuning.steps), tuning.rates)
        population = work.progress.points["population"].to(work.device)
        cube = self.system.to_cube(population[: round(len(population) * tuning.members)])
        self.draws = 4 * len(cube)
        if work.settings.liouville_residual == "pointwise":
            self.model.mixture = Mixture.uniform(self.system.size)
            return
        # A point mass has no density, so members are blurred a little, and reflected back at the faces.
        cube = 1 - (1 - (cube + FACE_RESOLUTION * torch.randn_like(cube)).abs()).abs()
        self.model.mixture = Mixture.fit(cube, min(8 * self.system.size, tuning.most_components), FACE_RESOLUTION)
        self.model.networks["density"].reset_output()  # the old correction belongs to the old mixture
        noise = self.model.mixture.sample(self.draws).to(cube)
        self.log_kept = math.log(len(noise) / self.draws)
        with torch.no_grad():
            self.members, self.noise = self._features(cube), self._features(noise)
        self.log_ratio = work.system.fused(lambda features: [work.model.log_density_ratio(features)])

    def _states(self, cube: Tensor) -> Tensor:
        return self.system.domain.from_unit(2 * cube - 1)

    def _features(self, cube: Tensor) -> Tensor:
        return torch.cat([self.model.density_features(self._states(chunk)) for chunk in cube.split(CHUNK)])

    def losses(self) -> dict[str, Tensor]:
        if self.work.settings.liouville_residual == "pointwise":
            states = self.system.domain.sample(2 * self.work.settings.batch_size, self.device)
            return {
                "liouville_pointwise": liouville.pointwise_residual(self.model, states).square().mean(),
                "inflow": 10 * liouville.inflow(self.model, states).square().mean(),
            }
        batch = torch.cat([pool.index_select(0, self.draw(pool, 2)) for pool in (self.members, self.noise)])
        members, noise = (self.log_ratio(batch)[0] + self.log_kept).chunk(2)
        return {"ratio_loss": softplus(-members).mean() + softplus(noise).mean()}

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
        mass = model.log_density_ratio(self._features(cube)).exp() / self.draws

        def running(chunk: Tensor) -> Tensor:
            view = model.view(chunk)
            return system.cost(chunk, model.policy_of(view)) + hjb.penalty(model, view)

        dual = system.mass * (mass @ torch.cat([running(chunk) for chunk in states.split(CHUNK)])).item()
        primal = system.problem.supply_rate * model.value(system.supply.sample(CHUNK, states.device)).mean().item()
        return DensityFigures(
            mass_ratio=mass.sum().item(),
            value_on_supply=primal,
            cost_on_density=dual,
            duality_gap=abs(primal - dual) / (max(abs(primal), abs(dual)) or 1),
            liouville_weak=liouville.weak_residual(model, states, mass),
        )
