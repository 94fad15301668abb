"""The density's fit, against closed forms."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import Decay
from torch.distributions import MultivariateNormal

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.models.mixture import Mixture, _products
from neuraldensity.models.networks import NeuralModel
from neuraldensity.neural.rounds.density import DensityStage
from neuraldensity.neural.solver import NeuralSolver


@given(size=st.integers(1, 12), draw=st.integers(0, 1000))
def test_the_products_give_each_components_density(size, draw):
    with seeded(draw):
        weights, means, points = torch.rand(3).double(), torch.rand(3, size).double(), torch.rand(5, size).double()
        factors = (torch.randn(3, size, size).tril(-1) / 20 + (torch.rand(3, size) + 0.1).diag_embed()).double()
    found = _products(points) @ Mixture(weights, means, factors, 0.0)._coefficients()
    exact = weights.log() + MultivariateNormal(means, scale_tril=factors).log_prob(points[:, None])
    assert torch.allclose(found.log_softmax(1), exact.log_softmax(1))


def test_a_mixture_finds_a_point_mass_beside_a_thin_sheet():
    size, resolution = 17, 1e-4
    with seeded("sheet"):
        sheet = 0.4 + 0.05 * torch.randn(6000, size)
    sheet[:, 1] = sheet[:, 0]
    point = torch.full((2000, size), 0.9)
    fitted = Mixture.fit(torch.cat([point[:1], sheet, point[1:]]), 2, resolution)
    assert fitted.weights.view(2, 2).sum(0).tolist() == pytest.approx([0.25, 0.75])
    assert torch.allclose(fitted.means[1], sheet.double().mean(0))
    spreads = torch.linalg.svdvals(fitted.factors[:2]) / (1 + 0.4 / size)
    assert [*spreads[0], spreads[1, -1]] == pytest.approx([resolution] * (size + 1), rel=1e-3)
    assert spreads[1, 0] == pytest.approx(0.05 * 2**0.5, rel=0.03)


class Comb(Decay):
    """Its cost lies in five narrow teeth."""

    def cost(self, state, control):
        return (200 * ((4 * math.pi * state[:, 0]).cos() - 1)).exp()


def test_the_density_keeps_a_cost_that_is_too_steep_for_its_network(seed):
    solver = NeuralSolver(System(problem := Comb()), nd.NeuralSettings(width=16, density_steps=300), seed)
    states = torch.linspace(-1, 1, 20_000)[:, None]
    solver.work.rounds.points = {"population": states}
    with seeded(seed, "comb"):
        solver.driver.fit(stage := DensityStage(solver.work, final=True))
        figures = stage.figures()
    mass, mean_cost = problem.supply_rate / problem.discount, torch.special.i0e(torch.tensor(200.0)).item()
    assert figures["cost_on_density"] == pytest.approx(mass * mean_cost, rel=0.2)  # 4.5 times it without the tilt
    stored = NeuralModel.restore(solver.work.system, solver.model.contents())
    priced = 2 * (stored.density(states) * problem.cost(states, None)).mean().item()
    assert priced == pytest.approx(figures["cost_on_density"], rel=0.02)
    assert problem.cost(stored.sample_density(20_000), None).mean().item() == pytest.approx(mean_cost, rel=0.35)
