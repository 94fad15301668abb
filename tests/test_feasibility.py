"""The verdict that no controller can keep the supply safe."""

from dataclasses import dataclass, replace

import pytest
import torch
from problems import SMALL

import neuraldensity as nd
from neuraldensity.base.errors import Infeasible
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.neural.safety.feasibility import require_feasible
from neuraldensity.neural.solver import NeuralSolver


@dataclass
class Balancing(nd.Problem):
    """It can be held within 0.5 of upright, by an input that is not kept for long."""

    widest_start: float = 0.4

    states = (nd.State("tilt", "", -1.5, 1.5),)
    controls = nd.Box(-1, 1)
    discount, period = 0.3, 0.02

    def __post_init__(self):
        self.supply = nd.Box(-self.widest_start, self.widest_start)

    def dynamics(self, state, control, disturbance):
        return 4 * state + 2 * control

    def clearance(self, state):
        return torch.cat([1 - state, 1 + state], -1)


def judge(problem):
    """With a perfect backup, and so long a horizon that the game's steps are 20 periods or more."""
    work = NeuralSolver(System(problem), replace(SMALL, margin_horizon=40.0), seed=0).work
    work.model.backup_outputs = lambda state: torch.cat([-15 * state, 0 * state], -1)
    with seeded("feasibility"):
        require_feasible(work)


def test_a_start_is_infeasible_only_if_it_is_lost_at_the_true_period():
    judge(Balancing(widest_start=0.45))
    with pytest.raises(Infeasible) as verdict:
        judge(Balancing(widest_start=0.55))
    assert abs(verdict.value.state[0]) > 0.5
