"""The density of the current closed loop, and the duality check that it allows."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from neuraldensity.control.networks import FACE_RESOLUTION
from neuraldensity.neural import hjb, liouville
from neuraldensity.neural.collocation import CHUNK
from neuraldensity.neural.proposal import Proposal
from neuraldensity.neural.stage import Stage
from neuraldensity.neural.workspace import Workspace

INTERIM_SHARE = 0.1
"""The share of the steps for a round that is not the last: the multiplier needs only a rough density."""


class DensityStage(Stage):
    """The weak form fits log ρ by telling the population from a proposal; their ratio is the classifier's odds."""

    title = "density"
    trains = ("density",)

    def __init__(self, work: Workspace, final: bool) -> None:
        steps = work.plan.scaled(work.settings.density_steps * (1 if final else INTERIM_SHARE))
        super().__init__(work, steps, 1.0, 0.003 if final else 0.1)
        population = work.progress.points["population"].to(work.device)
        if not final:
            population = population[: len(population) // 4]
        cube = (population - self.system.domain.low.like(population)) / self.system.width.like(population)
        # A point mass has no density, so members are blurred a little, and reflected back at the faces.
        cube = 1 - (1 - (cube + FACE_RESOLUTION * torch.randn_like(cube)).abs()).abs()
        self.proposal = Proposal(cube, 32 if final else 12, FACE_RESOLUTION)
        self.draws = 4 * len(cube)
        noise = self.proposal.sample(self.draws)
        self.log_kept = math.log(len(noise) / self.draws)
        with torch.no_grad():
            self.members, self.noise = (
                (self._features(points), self.proposal.log_density(points) - self.log_kept) for points in (cube, noise)
            )

    def _states(self, cube: Tensor) -> Tensor:
        return self.system.domain.from_unit(2 * cube - 1)

    def _features(self, cube: Tensor) -> Tensor:
        return torch.cat([self.model.density_features(self._states(chunk)) for chunk in cube.split(CHUNK)])

    def _log_odds(self, features: Tensor, log_proposal: Tensor) -> Tensor:
        rows = self.draw(features, 2)
        return self.model.log_relative_density(features[rows]) - log_proposal[rows]

    def losses(self) -> dict[str, Tensor]:
        if self.work.settings.liouville_residual == "pointwise":
            states = self.system.domain.sample(2 * self.work.settings.batch_size, self.device)
            return {
                "liouville_pointwise": liouville.pointwise_residual(self.model, states).square().mean(),
                "inflow": liouville.inflow(self.model, states).square().mean(),
            }
        members, noise = self._log_odds(*self.members), self._log_odds(*self.noise)
        return {"ratio_loss": softplus(-members).mean() + softplus(noise).mean()}

    def diagnostics(self) -> dict[str, Tensor]:
        if not self.system.supply.has_density:
            return {}
        states = self.system.domain.sample(self.work.settings.batch_size, self.device)
        return {"liouville_pointwise": liouville.pointwise_residual(self.model, states).square().mean()}

    @torch.no_grad()
    def figures(self) -> dict[str, float]:
        """Integrals of the networks, by importance sampling on fresh points."""
        model, system = self.model, self.system
        cube = self.proposal.sample(self.draws)
        states = self._states(cube)
        mass = (model.log_relative_density(self._features(cube)) - self.proposal.log_density(cube)).exp() / self.draws

        def running(chunk: Tensor) -> Tensor:
            view = model.view(chunk)
            return system.cost(chunk, model.policy_of(view)) + hjb.penalty(model, view)

        dual = system.mass * (mass @ torch.cat([running(chunk) for chunk in states.split(CHUNK)])).item()
        primal = system.problem.supply_rate * model.value(system.supply.sample(CHUNK, states.device)).mean().item()
        return {
            "mass_ratio": mass.sum().item(),
            "value_on_supply": primal,
            "cost_on_density": dual,
            "duality_gap": abs(primal - dual) / (max(abs(primal), abs(dual)) or 1),
            "liouville_weak": liouville.weak_residual(model, states, mass),
        }
