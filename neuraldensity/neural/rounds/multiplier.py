"""The dual step: σ ← σ + α·ρ·1_Xd, over a floor for the states that the density has not reached."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.definition.system import least
from neuraldensity.neural.collocation import edge_pool, jitter, onto_edge, resample
from neuraldensity.neural.records import Round
from neuraldensity.neural.stage import Rates, Stage
from neuraldensity.neural.workspace import Workspace


@dataclass(frozen=True)
class MultiplierTuning:
    steps: int = 100
    fewest_steps: int = 60
    """At any effort. A field that is fitted with fewer stays flat."""
    rates: Rates = Rates(4.0, 0.1)
    growth: float = 1.6
    """Of the step, with every full one taken, so that σ finds its level in a few rounds."""
    floor_share: float = 0.5
    telling_mass: float = 0.01
    """This share of the mass inside the stand-off calls for a full step."""
    telling_failures: float = 0.01
    """So does this share of the stress runs, or any failure of the stopping test. Fewer, in an early round, are mostly
    the noise of a high learning rate, and σ would stay too high for good."""
    blur: float = 0.1
    """The widest, as a share of the domain."""
    band: float = 0.05
    """The width of the edge, in clearance scales."""


MULTIPLIER = MultiplierTuning()


def pressure(figures: Round) -> float:
    """How much of a full step a round calls for, from 0 to 1."""
    calls = figures["close_calls"] / MULTIPLIER.telling_failures, figures["mass_in_standoff"] / MULTIPLIER.telling_mass
    return min(1.0, max(calls))


def step_size(work: Workspace) -> float:
    """α, in cost scales."""
    history, failed_tests = work.rounds.history, max(0, 1 - work.rounds_left)
    pressures = [*map(pressure, history[: len(history) - failed_tests]), *[1.0] * failed_tests]
    return work.settings.multiplier_step * MULTIPLIER.growth ** sum(pressures[:-1]) * pressures[-1]


def raise_floor(work: Workspace) -> None:
    work.model.multiplier_floor += MULTIPLIER.floor_share * step_size(work) * work.model.shape.cost_scale


class MultiplierStage(Stage):
    """Fits the field to its own values plus the step.

    The step is taken in the weak form, as the density is: states drawn from ρ·1_Xd ask for all of it and states from
    everywhere ask for none, so the best fit is the step times ρ·1_Xd / (ρ·1_Xd + a reference). That is bounded
    where ρ is singular, and does not vanish where little mass violates or the density network is still rough.
    """

    title = "multiplier"
    trains = ("multiplier",)

    @torch.no_grad()
    def __init__(self, work: Workspace) -> None:
        super().__init__(work, max(MULTIPLIER.fewest_steps, work.plan.scaled(MULTIPLIER.steps)), MULTIPLIER.rates)
        model, system, count = self.model, self.system, max(256, work.settings.population)
        points = work.rounds.points
        population, reached = points["population"].to(work.device), points["reached"].to(work.device)
        violating = self._violating(population, points["counterexamples"].to(work.device), count)
        # Once the policy avoids them, the mass of these states will lie on the edge next to them.
        pushed_back = onto_edge(model, violating[: count // 2], MULTIPLIER.band / 5, MULTIPLIER.band)
        asking = jitter(system, torch.cat([violating[count // 2 :], pushed_back]), MULTIPLIER.blur)
        clear = resample(population, count)
        others = [clear[least(model.spare(clear)) >= 0], system.domain.sample(count // 2, work.device)]
        others += [system.supply.sample(count // 4, work.device)]
        others += [edge_pool(model, reached, count // 4, MULTIPLIER.band, MULTIPLIER.band)]
        self.view = model.view(torch.cat([asking, *others]))
        self.target = model.multiplier_rise_of(self.view).relu()
        self.target[: len(asking)] += step_size(work)

    def _violating(self, population: Tensor, counterexamples: Tensor, count: int) -> Tensor:
        """Members inside the stand-off. Where the failures were too rare to show there, the failed runs stand in."""
        members = population[: 4 * count]
        found = torch.cat([members[least(self.model.spare(members)) < 0], counterexamples[: count // 16]])
        return resample(found, count) if len(found) else found

    def losses(self) -> dict[str, Tensor]:
        rows = self.draw(self.target, 2)
        rise = self.model.multiplier_rise_of(self.view._replace(features=self.view.features[rows]))
        return {"fit": (rise - self.target[rows]).square().mean()}
