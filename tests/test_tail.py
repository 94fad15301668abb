"""The duality check where a few starts cause much of the cost, against a closed form."""

from dataclasses import dataclass

import pytest
import torch
from problems import Decay

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.neural.rounds.density import DensityStage
from neuraldensity.neural.rounds.survey import survey
from neuraldensity.neural.rounds.tail import find_tail, is_heavy
from neuraldensity.neural.solver import NeuralSolver


@dataclass
class Power(Decay):
    """Left alone, V = x^p / (κ + ap), whose mean on the supply is 1 / (p + 1) of its largest."""

    power: int = 60
    rate: float = 0.05

    supply = nd.Box(0, 1)

    def cost(self, state, control):
        return state[:, 0] ** self.power + control[:, 0].square()

    def value(self, state):
        return state[:, 0] ** self.power / (self.discount + self.rate * self.power)

    @property
    def mean_value(self):
        return self.value(torch.ones(1, 1)).item() / (self.power + 1)


def solver_of(problem, seed):
    return NeuralSolver(System(problem), nd.NeuralSettings(width=32, population=1024), seed)


@pytest.mark.parametrize(("power", "expected"), [(0, False), (20, False), (32, True), (400, True)])
def test_a_tail_is_heavy_when_it_holds_a_tenth_of_the_value(power, expected):
    """The costliest 1/256 holds 1 - (255/256)^(p + 1), which is a tenth at p = 26."""
    assert is_heavy(Power(power=power).value(torch.linspace(0, 1, 4096)[:, None])) == expected


def test_the_strata_are_weighted_back_to_the_supply(monkeypatch):
    problem = Power()
    work = solver_of(problem, 0).work
    monkeypatch.setattr(work.model, "value", problem.value)
    with seeded("tail"):
        tail = find_tail(work)
    assert tail.costly.min() > 0.995 and tail.weights.mean() == pytest.approx(1)
    assert (problem.value(tail.starts) * tail.weights).mean() == pytest.approx(problem.mean_value, rel=0.03)


def test_value_and_density_agree_on_a_heavy_tail(seed):
    problem = Power()
    solver = solver_of(problem, seed)
    with seeded(seed, "tail"):
        solver.work.rounds.points = survey(solver.work, False).points
        tail = solver._value()
        solver.driver.fit(stage := DensityStage(solver.work, True, tail))
        figures = stage.figures()
    exact = problem.supply_rate * problem.mean_value
    assert tail is not None
    assert (figures["value_on_supply"], figures["cost_on_density"]) == pytest.approx((exact, exact), rel=0.07)
