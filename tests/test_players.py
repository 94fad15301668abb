"""What keeps the game's players, the margin and the routes right, each on a case made by hand."""

import math

import pytest
import torch
from conftest import SHARED, needs_shared
from problems import TINY, Wall

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.cli.problems import build_problem
from neuraldensity.control.restoring import open_model
from neuraldensity.definition.system import System, least
from neuraldensity.models.layers import clip
from neuraldensity.models.networks import LEAST_ERROR, NeuralModel, Shape
from neuraldensity.neural.rounds.control import ControlStage
from neuraldensity.neural.rounds.disturbance import DisturbanceStage
from neuraldensity.neural.rounds.guard import Guard
from neuraldensity.neural.rounds.ridges import failures_on_ridges, states_on_ridges
from neuraldensity.neural.rounds.survey import survey
from neuraldensity.neural.safety.escapes import Escapes
from neuraldensity.neural.safety.game_stage import GAME, GameStage
from neuraldensity.neural.safety.margin import margin_losses
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.store import runs as store


@pytest.mark.parametrize(("overshoot", "passed"), [(0, [1, 0, 0]), (0.5, [1, 1, 0])])
def test_gradients_push_a_saturated_output_as_far_as_the_overshoot_and_always_back(overshoot, passed):
    raw = torch.tensor([[3.5], [4.4], [4.6]], requires_grad=True)
    clipped = clip(raw, nd.Box(2, 4), recoverable=True, overshoot=overshoot)
    outward, inward = (torch.autograd.grad(sign * clipped.sum(), raw)[0][:, 0].tolist() for sign in (-1, 1))
    assert clipped[:, 0].tolist() == [3.5, 4, 4] and outward == [-flag for flag in passed] and inward == [1, 1, 1]


@pytest.mark.parametrize(
    ("adversary", "disturbance", "is_kept"),
    [(0.99, 1.0, True), (1.0, 0.99, False), (-1.0, 1.0, False)],
    ids=["more harm", "less harm", "more harm than the departure is worth"],
)
def test_a_disturbance_is_kept_only_if_its_harm_pays_for_its_departure(wall, adversary, disturbance, is_kept):
    """Each blows steadily, at that share of the strongest wind."""
    stored, solver = store.read(wall.directory / "checkpoint.pt"), NeuralSolver(System(Wall()), TINY, 0)
    solver.restore(open_model(stored, Wall()), stored["training"])
    solver.model.networks["policy"].reset_output()
    for name, share in {"adversary": adversary, "disturbance": disturbance}.items():
        solver.model.networks[name].reset_output()
        solver.model.networks[name].layers[-1].bias.fill_(share)
    with seeded("trial"):
        assert DisturbanceStage(solver.work).beats_the_adversary() == is_kept


@pytest.mark.parametrize(("margin", "error"), [(0.0, 0.1), (0.2, 0.02 / 3)])
def test_a_miss_widens_the_standoff_only_near_the_edge(margin, error):
    model, rows = NeuralModel(System(Wall()), Shape(4, 1, [1.0], 1.0, 1.0)), torch.ones(1, 1)

    def loss(guess):
        model.networks["margin"].layers[-1].bias.copy_(torch.tensor([0.9 - margin, math.log(guess / LEAST_ERROR)]))
        return margin_losses(model, torch.zeros(1, 2), rows, margin * rows, knee=0.003)[1].item()

    assert loss(error) < min(loss(0.8 * error), loss(1.25 * error))


@needs_shared
def test_the_backup_does_not_give_up_a_narrow_route_to_widen_another():
    """The boat can keep 0.05 scales in the channel between its rocks, and ten times that by staying upstream. With
    every margin worth the same, the backup kept 0.04 there, and lost up to 0.7% of the supply between the two."""
    boat = build_problem({"name": "custom", "file": str(SHARED / "problems" / "boat.py"), "class_name": None})
    solver = NeuralSolver(System(boat), nd.NeuralSettings(), 0)
    for part in range(GAME.parts):
        with seeded(part, "game"):
            solver.driver.fit(GameStage(solver.work, part))
    with seeded("starts"):
        margins = least(Escapes(solver.work).margins(solver.work.system.supply.sample(8000), 10))
    assert (margins < 0).float().mean() < 0.002 and margins.quantile(0.1) > 0.047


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
        failed = failures_on_ridges(work)
    assert width < 5e-5 and bool(failed.shape[1]) == is_found and (failed[0, :, 1].abs() < 1.1 * width).all()


@pytest.mark.parametrize("steepness", [4, 10])
def test_training_follows_a_ridge_all_the_way_to_the_obstacle(steepness):
    """Ten bisections leave starts 1e-3 from the axis. At a steepness of 10, those runs are off it in half the time."""
    work = NeuralSolver(System(Rock(steepness)), nd.NeuralSettings(width=4, rollout_step=0.05), 0).work
    with seeded("ridge"):
        x, y = states_on_ridges(work).unbind(-1)
    assert y.abs().median() < 0.01 and ((x > -0.35) & (y.abs() < 0.04)).sum() > 50
    assert y.abs().max() < 0.3, "a run that already clears the rock has left the ridge"


def test_runs_that_part_in_the_open_are_not_kept_from_the_edge():
    class Channel(Rock):
        def clearance(self, state):
            return 1.5 - state[:, 1].abs()

    work = NeuralSolver(System(Channel(10)), nd.NeuralSettings(width=4, rollout_step=0.05), 0).work
    with seeded("ridge"):
        assert not len(states_on_ridges(work))
        work.rounds.has_ridges = True
        assert len(states_on_ridges(work)), "they do part"


@pytest.mark.parametrize(("steepness", "is_taught"), [(10, True), (40, False)])
def test_a_policy_that_already_passes_on_either_side_is_left_to_its_own_way(steepness, is_taught):
    """At a steepness of 40, only starts within 1e-13 of the axis meet the rock."""
    work = NeuralSolver(System(Rock(steepness)), nd.NeuralSettings(width=4, rollout_step=0.05), 0).work
    with seeded("ridge"):
        assert bool(len(states_on_ridges(work))) == is_taught


def test_ridges_are_taught_by_imitation_and_never_rolled_out():
    def stage(steepness):
        work = NeuralSolver(
            System(Rock(steepness)), nd.NeuralSettings(width=4, rollout_step=0.05, population=256), 0
        ).work
        with seeded("ridge"):
            work.rounds.points, work.position.round = survey(work, thorough=False).points, 2
            return ControlStage(work)

    def share_on_axis(states):
        return (states[:, 1].abs() < 0.04).float().mean()

    parting, straight = stage(10), stage(0)
    assert share_on_axis(parting.ridge_guard.view.state) > 0.5 and share_on_axis(parting.pool) < 0.06
    assert "ridges" in parting.losses() and "ridges" not in straight.losses()


def test_a_guard_with_room_asks_for_the_backup_farther_from_the_edge(wall):
    model = open_model(store.read(wall.directory / "checkpoint.pt"), Wall())
    model.networks["policy"].reset_output()
    with seeded("room"), torch.no_grad():
        states = model.system.domain.sample(4000)
        spare = (model.spare(states) / model.clearance_scale.like(states))[:, 0]
        inside = states[(spare > 0.1) & (spare < 0.2)]
        plain, roomy = (Guard(model, inside, 0.01, room).loss(torch.arange(len(inside))) for room in (0, 0.3))
    assert plain == 0 < roomy


def test_a_failure_on_a_ridge_fails_the_stopping_test():
    work = NeuralSolver(System(Rock(7)), nd.NeuralSettings(width=4, rollout_step=0.05, population=256), 0).work
    with seeded("ridge"):
        found = survey(work, thorough=True)
    assert found.figures["falsified"] and len(found.points["counterexamples"])
