"""Plants that blow up in finite time once they are lost."""

import math
from dataclasses import replace

import pytest
import torch
from problems import QUICK_AUDIT, SMALL

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.neural.rounds import hjb
from neuraldensity.neural.safety.game import Game
from neuraldensity.neural.safety.game_stage import GameStage
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.simulation import flow
from neuraldensity.simulation.integrator import unless_blown_up


class Igniting(nd.Problem):
    """Beyond the ignition point, full cooling no longer carries off what the reaction and the draught add."""

    states = (nd.State("heat", "", -1, 2),)
    controls, disturbances = nd.Box(-1, 1), nd.Box(-0.2, 0.2)
    supply = nd.Box(-0.5, 0.2)
    discount, period = 1.0, 0.05
    ignition = math.log((1 - 0.2) / 0.05) / 5

    def dynamics(self, state, control, disturbance):
        return 0.05 * (5 * state).exp() + control + disturbance

    def clearance(self, state):
        return 1.5 - state

    def legacy(self, state):
        return 1 - state


def priced(work, starts):
    return hjb.priced_rollouts(work)(starts)[2]


def priced_in_substeps(work, starts):
    work.plan = replace(work.plan, rollout_step=0.4, rollout_substeps=8, finest=1)
    return priced(work, starts)


def played(work, starts):
    return Game(work.model, work.plan).play(starts, work.plan.margin_steps, 0.05).clearance


@pytest.mark.parametrize(
    ("rollout", "network"),
    [(priced, "policy"), (priced_in_substeps, "policy"), (priced, "disturbance"), (played, "backup")],
)
def test_runs_that_blow_up_leave_the_gradients_finite(rollout, network):
    work = NeuralSolver(System(Igniting()), SMALL, seed=0).work
    work.model.multiplier_floor, learner = 1.0, work.model.networks[network].requires_grad_()
    outcome = rollout(work, torch.linspace(-0.5, 1.4, 64)[:, None])
    outcome.sum().backward()
    gradient = torch.cat([parameter.grad.flatten() for parameter in learner.parameters()])
    assert outcome.isfinite().all() and gradient.isfinite().all()


def test_a_step_from_end_to_end_of_an_axis_stands():
    start, ends = torch.full((3, 1), -1.0), torch.tensor([[2.0], [50.0], [math.nan]])
    assert unless_blown_up(System(Igniting()), start, ends).flatten().tolist() == [2, -1, -1]


@pytest.mark.parametrize("settings", [SMALL, nd.GridSettings(nodes=[601])], ids=["neural", "grid"])
def test_a_reaction_is_held_short_of_its_ignition_point(settings, tmp_path, seed):
    problem = Igniting()
    solution = nd.solve(problem, settings, directory=tmp_path, audit=QUICK_AUDIT, seed=seed, quiet=True)
    assert solution.status == "safe"
    short, beyond = solution.controller.margin(problem.ignition + torch.tensor([[-0.15], [0.15]]))
    assert short > 0 > beyond
    starts, draught = torch.zeros(1, 1), lambda *_: torch.full((1, 1), 0.2)
    heat = flow.simulate(System(problem), solution.controller, draught, starts, 10, record_every=1).states
    assert heat[-1] > 0 and heat.max() < problem.ignition


class Fleeing(Igniting):
    """It blows up away from danger, so nothing stops such a run."""

    def dynamics(self, state, control, disturbance):
        return 3 * state + control + disturbance

    def clearance(self, state):
        return (state + 1.5).abs() - 0.5


def test_runs_that_blow_up_far_from_danger_give_the_game_no_starts():
    work = NeuralSolver(System(Fleeing()), SMALL, seed=0).work
    with seeded("pool"):
        stage = GameStage(work, part=1)
        assert stage.pool.abs().max() < 1e3 and all(loss.isfinite() for loss in stage.losses().values())
