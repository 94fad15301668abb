"""What keeps the game's players, the margin and the routes right, each on a case made by hand."""

import math

import pytest
import torch
from problems import TINY, Wall

import neuraldensity as nd
from neuraldensity.control import store
from neuraldensity.control.layers import clip
from neuraldensity.control.networks import LEAST_ERROR, NeuralModel, Shape
from neuraldensity.neural.disturbance import DisturbanceStage
from neuraldensity.neural.margin import margin_losses
from neuraldensity.neural.ridges import failures_on_ridges, states_on_ridges
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.neural.survey import survey
from neuraldensity.seeding import seeded
from neuraldensity.system import System


@pytest.mark.parametrize(("overshoot", "passed"), [(0, [1, 0, 0]), (0.5, [1, 1, 0])])
def test_gradients_push_a_saturated_output_as_far_as_the_overshoot_and_always_back(overshoot, passed):
    raw = torch.tensor([[3.5], [4.4], [4.6]], requires_grad=True)
    clipped = clip(raw, nd.Box(2, 4), recoverable=True, overshoot=overshoot)
    outward, inward = (torch.autograd.grad(sign * clipped.sum(), raw)[0][:, 0].tolist() for sign in (-1, 1))
    assert clipped[:, 0].tolist() == [3.5, 4, 4] and outward == [-flag for flag in passed] and inward == [1, 1, 1]


@pytest.mark.parametrize(("weak", "is_kept"), [("adversary", True), ("disturbance", False)])
def test_a_disturbance_is_kept_only_if_it_does_more_harm_than_the_adversary(wall, weak, is_kept, monkeypatch):
    monkeypatch.setattr(DisturbanceStage, "_departure", lambda *arguments: 0)
    stored, solver = store.read(wall.directory / "checkpoint.pt"), NeuralSolver(System(Wall()), TINY, 0)
    solver.restore(store.open_model(stored, Wall()), stored["training"])
    solver.model.networks[weak].reset_output()
    with seeded("trial"):
        assert DisturbanceStage(solver.work).beats_the_adversary() == is_kept


@pytest.mark.parametrize(("margin", "error"), [(0.0, 0.1), (0.2, 0.02 / 3)])
def test_a_miss_widens_the_standoff_only_near_the_edge(margin, error):
    model, rows = NeuralModel(System(Wall()), Shape(4, 1, [1.0], 1.0, 1.0)), torch.ones(1, 1)

    def loss(guess):
        model.networks["margin"].layers[-1].bias.copy_(torch.tensor([0.9 - margin, math.log(guess / LEAST_ERROR)]))
        return margin_losses(model, torch.zeros(1, 2), rows, margin * rows, knee=0.003)[1].item()

    assert loss(error) < min(loss(0.8 * error), loss(1.25 * error))


class Rock(nd.Problem):
    """With u = tanh(ky), sinh(ky) grows as exp(kt). So a run meets the rock's face, one second on, if it starts within
    asinh(sinh(0.3k) exp(-k)) / k of the axis."""

    states = (nd.State("x", "", -2, 2, "saturating"), nd.State("y", "", -2, 2, "saturating"))
    controls, supply, discount, period = nd.Box(-1, 1), nd.Box([-1.3, -1], [-1.3, 1.1]), 1.0, 0.002

    def __init__(self, steepness):
        self.steepness = steepness

    def dynamics(self, state, control, disturbance):
        return torch.cat([torch.ones_like(control), control], -1)

    def clearance(self, state):
        return state.abs().amax(-1) - 0.3

    def legacy(self, state):
        return (self.steepness * state[:, 1]).tanh()


@pytest.mark.parametrize(("steepness", "is_found"), [(10, True), (25, False)])
def test_bisection_finds_failures_on_a_ridge_that_sampling_would_miss(steepness, is_found):
    width = math.asinh(math.sinh(0.3 * steepness) * math.exp(-steepness)) / steepness
    work = NeuralSolver(System(Rock(steepness)), nd.NeuralSettings(width=4, rollout_step=0.05), 0).work
    with seeded("ridge"):
        failed, near = failures_on_ridges(work), states_on_ridges(work)
    assert width < 5e-5 and bool(failed.shape[1]) == is_found and (failed[0, :, 1].abs() < 1.1 * width).all()
    assert len(near) > 50 and near[:, 1].abs().max() < 0.04


def test_a_failure_on_a_ridge_fails_the_stopping_test():
    work = NeuralSolver(System(Rock(7)), nd.NeuralSettings(width=4, rollout_step=0.05, population=256), 0).work
    with seeded("ridge"):
        found = survey(work, thorough=True)
    assert found.figures["falsified"] and len(found.points["counterexamples"])
