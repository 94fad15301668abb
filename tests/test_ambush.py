"""A disturbance that wins by waiting: it winds up a slow state, and then changes sides."""

from dataclasses import replace

import pytest
import torch
from problems import SMALL

import neuraldensity as nd
from neuraldensity.base.monitor import Monitor
from neuraldensity.definition.system import System
from neuraldensity.evidence.stress import ambushed_share
from neuraldensity.neural.rounds.ambush import calls_for_patience
from neuraldensity.neural.safety.safe_set import SafeSet
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.simulation import flow, signals


class WindUp(nd.Problem):
    """The input could cancel the load. If it leaves that to the slow relief, it cannot cancel both once the load
    reverses."""

    states = (nd.State("error", "", -1.5, 1.5), nd.State("relief", "", -1.2, 1.2))
    controls, disturbances, supply = nd.Box(-1.3, 1.3), nd.Box(-1, 1), nd.Box([-0.1, -0.1], [0.1, 0.1])
    discount, period = 0.2, 0.1

    def dynamics(self, state, control, disturbance):
        error, relief = state.unbind(-1)
        return torch.stack([4 * (relief + control[:, 0] - disturbance[:, 0]) - error, -0.3 * error - 0.05 * relief], -1)

    def clearance(self, state):
        return torch.cat([1 - state[:, :1], 1 + state[:, :1]], -1)

    def legacy(self, state):
        return -0.3 * state[:, :1]


def test_the_policy_holds_a_load_that_reverses_after_any_wait(seed, monkeypatch):
    monkeypatch.setattr(SafeSet, "_attack", lambda _: None)
    monkeypatch.setattr(SafeSet, "confirm_allowance", lambda _: None)
    steps = {"game_steps": 600, "margin_steps": 1000, "control_steps": 400, "rollout_steps": 16, "density_steps": 20}
    solver = NeuralSolver(system := System(WindUp()), replace(SMALL, rounds=6, extra_rounds=0, **steps), seed)
    solver.run(Monitor(), lambda: None)
    sides = torch.where(torch.arange(60)[:, None] < torch.arange(1, 41), 1.0, -1.0)
    loads = signals.recorded(torch.cat([sides, -sides], 1)[..., None], 1.0)
    assert not flow.simulate(system, solver.model.policy, loads, torch.zeros(80, 2), 60).unsafe.any()


@pytest.mark.parametrize(
    ("change", "is_called_for"),
    [({}, True), ({"ambushed_runs": 0.001}, False), ({"depth": 2}, False), ({"violating_mass": 0.01}, False)],
    ids=["unexplained", "rare", "shallow", "priced already"],
)
def test_only_failures_that_nothing_cheaper_mends_lengthen_the_rollouts(change, is_called_for):
    assert calls_for_patience({"ambushed_runs": 0.4, "depth": 30, "violating_mass": 0.0} | change) == is_called_for


@pytest.mark.parametrize(("loses_when_held", "ambushed"), [(False, 2 / 3), (True, 0)], ids=["ambush", "creep"])
def test_failures_that_the_worst_case_shares_are_no_ambush(loses_when_held, ambushed):
    system = System(WindUp())
    loads = torch.tensor([float(loses_when_held), 1, 1]).repeat_interleave(4)
    signal = signals.recorded(loads[None, :, None], 1.0)
    runs = flow.simulate(system, system.legacy, signal, torch.zeros(12, 2), 5)
    assert ambushed_share(system, runs) == pytest.approx(ambushed)
