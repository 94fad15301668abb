"""The dual step: σ ← σ + α·ρ·1_Xd, over a floor for the states that the density has not reached."""

import torch
from torch import Tensor

from neuraldensity.neural.collocation import edge_pool, resample
from neuraldensity.neural.stage import Rates, Stage
from neuraldensity.neural.workspace import Workspace
from neuraldensity.system import least

STEPS = 100
GROWTH = 1.6
FLOOR_SHARE = 0.5
TELLING_MASS = 0.01
"""This share of violating mass, or more, raises the floor by a full step."""


def pressure(figures: dict[str, float]) -> float:
    """How much of a full step the last survey calls for, from 0 to 1."""
    failed = figures["close_calls"] > 0 or figures.get("falsified", 0) > 0
    return 1.0 if failed else min(1.0, figures["mass_in_standoff"] / TELLING_MASS)


def step_size(work: Workspace) -> float:
    """α, in cost scales. It grows with every full step taken, so σ finds its level in a few rounds."""
    *earlier, last = map(pressure, work.progress.history)
    return work.settings.multiplier_step * GROWTH ** sum(earlier) * last


def raise_floor(work: Workspace) -> None:
    work.model.multiplier_floor += FLOOR_SHARE * step_size(work) * work.model.shape.cost_scale


class MultiplierStage(Stage):
    """Fits the field to its own values plus the step. ρ enters as ρ / (ρ + its mean), because it is singular."""

    title = "multiplier"
    trains = ("multiplier",)

    def __init__(self, work: Workspace) -> None:
        super().__init__(work, work.plan.scaled(STEPS), Rates(2.0, 0.1))
        model, count = self.model, 2 * work.settings.population
        points = {name: states.to(work.device) for name, states in work.progress.points.items()}
        with torch.no_grad():
            edge = edge_pool(model, points["reached"], count, 0.05, 0.05)
            states = torch.cat(
                [resample(points["population"], count), edge, self.system.domain.sample(count, work.device)]
            )
            self.view = model.view(states)
            crowding = model.log_relative_density(states).sigmoid()
            self.target = model.multiplier_rise_of(self.view).relu() + step_size(work) * crowding * (
                least(self.view.spare) < 0
            )

    def losses(self) -> dict[str, Tensor]:
        rows = self.draw(self.target, 4)
        rise = self.model.multiplier_rise_of(self.view._replace(features=self.view.features[rows]))
        return {"fit": (rise - self.target[rows]).square().mean()}
