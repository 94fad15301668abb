import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from problems import Decay, LinearQuadratic, Wall
from scipy.linalg import expm

from neuraldensity import Ball, Box, InputError, RandomProcess, Recordings, Region
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.supply import as_supply
from neuraldensity.definition.system import System
from neuraldensity.models.layers import clip
from neuraldensity.problems import Air3d, CruiseControl
from neuraldensity.simulation import flow, signals

SETS = st.sampled_from([Box([-1, 0.5], [2, 0.5]), Box([-3, -3], [3, 1]), Ball([1, -1], 2), Ball([0, 0], 0)])
POINTS = arrays(float, (5, 2), elements=st.floats(-50, 50)).map(torch.tensor)


@given(SETS, POINTS)
def test_projection_is_the_nearest_member(inputs, points):
    nearest = inputs.project(points)
    with seeded("members"):
        members = inputs.sample(200).double()
    assert torch.equal(inputs.project(nearest), nearest)
    assert ((points - nearest).norm(dim=-1) <= torch.cdist(points, members).amin(1) + 1e-5).all()


@given(SETS, POINTS)
def test_no_member_lies_beyond_the_extreme_point(inputs, directions):
    with seeded("members"):
        members = inputs.sample(200).double()
    assert ((inputs.extreme(directions) * directions).sum(-1) >= (directions @ members.T).amax(1) - 1e-4).all()


@pytest.mark.parametrize("inputs", [Box([-1, -1], [1, 1]), Ball([0, 0], 1)])
def test_a_saturated_input_is_only_pulled_back_inside(inputs):
    raw = torch.tensor([[3.0, 0.0]], requires_grad=True)
    assert torch.autograd.grad(clip(raw, inputs, True)[0, 0], raw)[0].tolist() == [[1, 0]]
    assert torch.autograd.grad(-clip(raw, inputs, True)[0, 0], raw)[0].tolist() == [[0, 0]]


@pytest.mark.parametrize("make", [lambda: Box(1, -1), lambda: Ball([0], -1), lambda: Box(0, math.inf)])
def test_an_empty_or_unbounded_set_is_refused(make):
    with pytest.raises(InputError, match="empty|unbounded"):
        make()


def test_supplies_stay_where_they_were_put():
    triangle = Region(Box([0, 0], [2, 2]), lambda state: state.sum(-1) <= 2)
    with seeded("supplies"):
        assert triangle.sample(20_000).mean(0).tolist() == pytest.approx([2 / 3, 2 / 3], abs=0.02)
        assert as_supply(Ball([1, 1], 0.5)).sample(500).sub(1).norm(dim=-1).max() <= 0.5
        assert set(as_supply(np.array([[1.0, 2], [3, 4]])).sample(50)[:, 0].tolist()) == {1, 3}
    assert triangle.density(torch.tensor([[0.5, 0.5], [1.5, 1.5]])).tolist() == pytest.approx([0.5, 0], abs=0.005)


def test_ordinary_disturbances_have_the_stated_statistics():
    with seeded("ordinary"):
        values = RandomProcess(2.0, correlation_time=1.0, mean=0.5).sample(20_000, 5, 0.25)[..., 0]
        replayed = Recordings([0, 1, 2, 3], period=1.0).sample(6, 4, 1.0)[..., 0]
    assert (values[-1].mean(), values[-1].std()) == pytest.approx((0.5, 2), abs=0.05)
    assert values[[0, -1]].corrcoef()[0, 1] == pytest.approx(math.exp(-1), abs=0.02)
    assert (replayed.diff(dim=0) % 4 == 1).all()


@pytest.mark.parametrize("order", [2, 4])
def test_the_integrator_converges_at_its_order(order):
    problem, start = LinearQuadratic(), torch.tensor([[1.0, -0.5]]).double()

    def error(steps):
        state = start
        for _ in range(steps):
            state = flow.step(System(problem), state, torch.zeros(1, 1).double(), state[:, :0], 2 / steps, order)
        return np.abs(state.numpy() - start.numpy() @ expm(2 * problem.drift).T).max()

    assert math.log2(error(16) / error(32)) == pytest.approx(order, abs=0.15)


def test_a_saturating_axis_stops_and_a_periodic_one_wraps():
    brake = torch.tensor([[-3.0]])
    runs = flow.simulate(
        System(CruiseControl()), lambda _: brake, lambda *_: brake, torch.tensor([[5.0, 10, 40]]), 6, record_every=1
    )
    assert runs.states[-1, 0].tolist() == pytest.approx([0, 0, 40 - (100 - 25) / 6], abs=2e-3)
    turned = flow.step(System(Air3d()), torch.tensor([[1.0, 1, 3.1]]), torch.zeros(1, 1), -brake, 0.1)
    assert turned[0, 2].item() == pytest.approx(3.4 - 2 * math.pi, abs=1e-5)


def test_cost_is_discounted():
    runs = flow.simulate(
        System(Decay()), lambda state: 0 * state + 0.5, lambda state, _: state[:, :0], torch.zeros(1, 1), 6
    )
    assert runs.cost.item() == pytest.approx(0.25 / 3, rel=1e-4)


def test_nan_is_unsafe_and_spares_the_other_runs():
    def policy(state):
        assert state.isfinite().all()
        return torch.tensor([[math.nan], [0.0]])

    runs = flow.simulate(System(Wall()), policy, signals.recorded(torch.zeros(1, 2, 1), 1), torch.zeros(2, 2), 1)
    assert runs.unsafe.tolist() == [True, False]
