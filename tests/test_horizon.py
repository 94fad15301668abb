"""When the game's horizon grows, and when a growth is taken back."""

import pytest
import torch
from problems import SMALL, TINY, Wall

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.neural.driver import Driver
from neuraldensity.neural.journal import Journal
from neuraldensity.neural.safety.escapes import ESCAPES, settling_times
from neuraldensity.neural.safety.retreat import shorter_game
from neuraldensity.neural.safety.safe_set import SafeSet
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.store import runs as store


class Sinking(nd.Problem):
    """Left alone, as an untrained backup leaves it, the height sinks to 1 with a time constant of 2."""

    states = (nd.State("height", "m", 1, 2, "saturating"),)
    controls, supply, discount, period = nd.Box(-1, 1), nd.Box(1, 2), 1.0, 0.01

    def __init__(self, floor):
        self.floor = floor

    def dynamics(self, state, control, disturbance):
        return (1 - state) / 2 + control

    def clearance(self, state):
        return state[:, 0] - self.floor

    def legacy(self, state):
        return torch.zeros_like(state)


def settling_of(floor):
    """In horizons, of which the first guess is the time that full control takes to cross the domain: 1."""
    work = NeuralSolver(System(Sinking(floor)), TINY, 0).work
    with seeded("settling"):
        return settling_times(work)[0] / work.plan.margin_horizon


def test_a_margin_that_goes_on_falling_asks_for_a_longer_horizon_only_if_it_leads_to_danger():
    assert settling_of(floor=0.0) <= 1
    assert 4 < settling_of(floor=0.9) <= ESCAPES.horizons  # none is lost yet, but at their pace many would be


@pytest.mark.parametrize(("ruined", "is_taken_back"), [("backup", True), ("adversary", False)])
def test_a_longer_horizon_is_taken_back_if_it_ruins_the_backup(wall, ruined, is_taken_back, monkeypatch, tmp_path):
    solver = NeuralSolver(System(Wall()), SMALL, 0)
    solver.warm_start(store.read(wall.directory))
    work, states = solver.work, torch.tensor([[0.5, 0.8], [0.9, 0.3]])
    horizon, braking = work.plan.margin_horizon, work.model.backup(states)
    work.horizon.shorter_game, work.horizon.horizon_factor = shorter_game(work), 3
    store.save(tmp_path / "checkpoint.pt", work.model, training=work.contents())
    work.restore(store.read(tmp_path)["training"])

    def ruin(*_, **__):
        work.model.networks[ruined].layers[-1].bias.data[0] = 50

    monkeypatch.setattr(Driver, "fit", ruin)
    SafeSet(solver.driver, Journal(work.position, 0, lambda: None))._game(5)
    assert work.horizon.has_retreated == is_taken_back and torch.equal(work.model.backup(states), braking)
    assert work.plan.margin_horizon == pytest.approx(horizon * (1 if is_taken_back else 3))


def test_a_horizon_that_can_grow_no_further_keeps_the_players_from_before_its_last_growth(wall):
    solver = NeuralSolver(System(Wall()), SMALL, 0)
    solver.warm_start(store.read(wall.directory))
    work, factors = solver.work, []
    stages = SafeSet(solver.driver, Journal(work.position, 0, lambda: None))
    for _ in range(12):
        factors.append(work.horizon.horizon_factor)
        work.horizon.settling = 100 * solver.work.plan.margin_horizon
        stages._adapt_horizon(0)
    assert factors[-1] == factors[-2] and work.horizon.shorter_game["horizon_factor"] == sorted(set(factors))[-2]
