"""The dual step: σ ← σ + α·ρ·1_Xd, over a floor for the states that the density has not reached."""

import torch
from torch import Tensor

from neuraldensity.neural.collocation import edge_pool, resample
from neuraldensity.neural.stage import Stage
from neuraldensity.neural.workspace import Workspace
from neuraldensity.system import least

STEPS = 100
FLOOR_SHARE = 0.5
TELLING_MASS = 0.01
"""This share of violating mass, or more, raises the floor by a full step."""


def step_size(work: Workspace) -> float:
    """α in cost scales. It grows once the planned rounds are over, since what still violates then is rare."""
    overtime = max(0, work.progress.round - work.settings.rounds + 1)
    return work.settings.multiplier_step * 2.0**overtime


def raise_floor(work: Workspace, figures: dict[str, float]) -> None:
    failed = figures["close_calls"] > 0 or figures.get("falsified", 0) > 0
    pressure = 1.0 if failed else min(1.0, figures["mass_in_standoff"] / TELLING_MASS)
    work.model.multiplier_floor += FLOOR_SHARE * step_size(work) * work.model.shape.cost_scale * pressure


class MultiplierStage(Stage):
    """Fits the field to its own values plus the step. ρ enters as ρ / (ρ + its mean), because it is singular."""

    title = "multiplier"
    trains = ("multiplier",)

    def __init__(self, work: Workspace) -> None:
        super().__init__(work, work.plan.scaled(STEPS), 2.0, 0.1)
        model, count = self.model, 2 * work.settings.population
        points = {name: states.to(work.device) for name, states in work.progress.points.items()}
        with torch.no_grad():
            edge = edge_pool(model, points["reached"], count, 0.05, 0.05)
            states = torch.cat([resample(points["population"], count), edge, self.system.domain.sample(count, work.device)])
            self.view = model.view(states)
            crowding = model.log_relative_density(model.density_features(states)).sigmoid()
            self.target = model.multiplier_rise_of(self.view).relu() + step_size(work) * crowding * (least(self.view.spare) < 0)

    def losses(self) -> dict[str, Tensor]:
        rows = self.draw(self.target, 4)
        rise = self.model.multiplier_rise_of(self.view._replace(features=self.view.features[rows]))
        return {"fit": (rise - self.target[rows]).square().mean()}
