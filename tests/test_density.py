"""The parts of the density's fit, against closed forms."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal

from neuraldensity.base.seeding import seeded
from neuraldensity.models.mixture import Mixture, _products
from neuraldensity.neural.rounds.density import _Class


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


def test_batches_reach_every_cheap_point_beside_dear_ones_and_keep_their_weights():
    count = 200
    running, shares = torch.tensor([0.0, 0.0, 99.0, 1e4]).repeat(count // 4), torch.linspace(0.5, 1.5, count)
    with seeded("batches"):
        rows, weights = _Class(torch.arange(count), running, 1.0, shares).batch(4_000_000)
    assert torch.allclose(rows.bincount(weights.double()).float() * count / len(rows), shares * (1 + running), rtol=0.2)
