"""Plants that fall into parts, and the networks that the parts share."""

from dataclasses import dataclass, replace

import pytest
import torch
from problems import QUICK_AUDIT, SMALL, TINY

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.compiled.stepper import Stepper
from neuraldensity.definition.system import System
from neuraldensity.models.networks import NeuralModel
from neuraldensity.models.parts import Partwise, aligned
from neuraldensity.neural import solver
from neuraldensity.neural.collocation import jitter
from neuraldensity.neural.rounds.guard import Guard
from neuraldensity.neural.safety.game_stage import GameStage
from neuraldensity.neural.safety.pools import margin_pool
from neuraldensity.neural.structure import find_parts
from neuraldensity.problems import BUILT_IN, Platoon


@dataclass
class Ovens(nd.Problem):
    """In a row, with heaters of different power. Each is told to go beyond its limit of 1, and warms its neighbours."""

    count: int = 7
    discount, period = 1.0, 0.05

    def __post_init__(self):
        self.states = [nd.State(f"heat_{number}", "", 0, 1.5) for number in range(self.count)]
        self.controls, self.supply = (
            nd.Box([0] * self.count, [1] * self.count),
            nd.Box([0] * self.count, [0.8] * self.count),
        )
        self.power = torch.linspace(2, 3, self.count)

    def dynamics(self, state, control, disturbance):
        padded = torch.cat([state[:, :1], state, state[:, -1:]], -1)
        return self.power * control - state + 0.2 * (padded[:, 2:] + padded[:, :-2] - 2 * state)

    def clearance(self, state):
        return 1 - state

    def legacy(self, state):
        return 1.8 - state


def test_a_car_sees_its_neighbours_and_acts_on_two_gaps():
    parts = find_parts(System(Platoon(followers=5)))
    assert parts.states_of_constraints[2] == [3, 5, 6] and parts.states_of_controls[2] == [3, 5, 6, 7, 8]
    assert parts.constraints_of_controls == [[0, 1], [1, 2], [2, 3], [3, 4], [4]]


def test_an_oven_sees_its_neighbours_and_acts_on_its_own_limit():
    parts = find_parts(System(Ovens()))
    assert parts.states_of_controls[:2] == [[0, 1], [0, 1, 2]]
    assert parts.constraints_of_controls == [[number] for number in range(7)]


def test_what_is_coupled_throughout_has_no_parts():
    class Stirred(Ovens):
        def dynamics(self, state, control, disturbance):
            return control - state.mean(-1, keepdim=True)

    assert find_parts(System(Stirred())) is None and find_parts(System(BUILT_IN["quadrotor"]())) is None


def test_blocks_begin_at_the_same_place_for_all_parts():
    assert aligned([[[0], [1, 2]], [[5, 6], []]], 9) == [[0, 9, 5, 6], [1, 2, 9, 9]]


@pytest.mark.parametrize("pooled", [False, True])
def test_a_partwise_network_compiles_with_torchs_gradients_at_any_batch_size(pooled):
    with seeded("partwise"):
        network, x = Partwise(4, 2, 8, 2, [[0, 1], [1, 2], [3, 4]], pooled), torch.randn(2100, 4)
        assert network.is_zero and not network(x).any()
        for parameter in network.parameters():
            parameter.data.normal_(std=0.4)
    outcomes = []
    for loop in (Stepper(lambda x: [network(x)]), Stepper(lambda x: [network(x)], compile=False)):
        (value,) = loop.once(x)
        outcomes.append([value, *torch.autograd.grad(value.sin().mean(), list(network.parameters()))])
        assert loop.obstacle is None
    torch.testing.assert_close(*outcomes, rtol=1e-3, atol=1e-4)


def test_the_guard_teaches_only_the_control_whose_limit_is_at_stake():
    model = solver.NeuralSolver(System(Ovens()), TINY, seed=0).model
    model.multiplier_floor, states = 1.0, torch.full((1, 7), 0.3)
    states[0, 2] = 1.0
    bias = model.networks["policy"].requires_grad_().layers[-1].bias
    model.networks["backup"].layers[-1].bias[:7] = -9
    Guard(model, states, 0.05).loss(torch.tensor([0])).backward()
    assert bias.grad[:7].sign().tolist() == [0, 0, 1, 0, 0, 0, 0]


def test_a_refit_teaches_the_backup_of_parts_that_are_far_from_the_tightest():
    work = solver.NeuralSolver(System(Ovens()), TINY, seed=0).work
    backup, states = work.model.networks["backup"], torch.full((8, 7), 0.2)
    states[:, 0] = 0.95
    backup.layers[-1].bias[:7] = -2.0
    backup.layers[-1].bias[0] = -0.9

    def lesson_of_the_far_end(is_refit):
        with seeded("game"):
            stage = GameStage(work, 0, is_refit)
            stage.pool = stage.regretted = states
            backup.requires_grad_()
            (pull,) = torch.autograd.grad(stage.losses()["objective"], backup.layers[-1].bias)
        backup.requires_grad_(False)
        return pull[6] / pull[0]

    assert lesson_of_the_far_end(is_refit=True) > 5 * lesson_of_the_far_end(is_refit=False) > 0


def test_a_refit_sees_each_part_at_its_edge_while_another_is_far_from_its_usual_place():
    work = solver.NeuralSolver(System(Ovens()), TINY, seed=0).work
    usual = torch.tensor([[0.95] + [0.2] * 6])
    work.position.round, work.rounds.points = 2, {"population": usual, "reached": usual}
    with seeded("pool"):
        pool = margin_pool(work, 20_000, informed=True)
    stayed = pool[pool[:, 0] == usual[0, 0]]
    assert (stayed[:, 1:] > 0.8).float().mean(0).min() > 0.005


def test_states_with_many_tight_constraints_survive_a_jitter():
    system = System(Ovens(count=20))
    with seeded("jitter"):
        moved = jitter(system, torch.full((2000, 20), 0.9999), 0.05)
    assert 0.05 < (system.clearance(moved) > 0).all(-1).float().mean() < 0.5


def test_ovens_are_held_at_their_limits(tmp_path, seed):
    solution = nd.solve(Ovens(), SMALL, directory=tmp_path, audit=QUICK_AUDIT, seed=seed, quiet=True)
    assert solution.status == "safe"
    controller, problem, state = nd.load_controller(tmp_path, problem=Ovens()), Ovens(), torch.full((1, 7), 0.4)
    for _ in range(100):
        state = state + problem.period * problem.dynamics(state, controller(state), None)
    assert state.min() > 0.9 and state.max() < 1


def test_a_run_without_parts_still_starts_one_with():
    heir = solver.NeuralSolver(System(Ovens()), TINY, seed=0)
    donor, states = NeuralModel(heir.model.system, replace(heir.model.shape, parts=None)), torch.eye(7)
    donor.networks["margin"].layers[-1].weight.fill_(0.01)
    heir.warm_start({"model": donor.contents()})
    assert torch.equal(heir.model.margins(states), donor.margins(states)) and heir.model.standoff.all()
