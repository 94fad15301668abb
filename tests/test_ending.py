"""How a run ends: after a failed audit, at its time budget, and with one cost."""

from dataclasses import replace

import pytest
import torch
from problems import QUICK_AUDIT, SMALL, TINY, Decay, Wall

import neuraldensity as nd
from neuraldensity.base.monitor import Monitor
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.models.networks import NeuralModel
from neuraldensity.neural import estimate
from neuraldensity.neural.budget import Budget
from neuraldensity.neural.rounds.judge import DEAD_ZONES, Judge
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.run import audits
from neuraldensity.run.evaluate import FinishedRun, evaluate
from neuraldensity.simulation import flow, signals


def test_a_failed_audit_goes_back_into_training_and_a_fresh_one_judges(tmp_path, monkeypatch, seed):
    holds = Judge._holds

    def blind_at_first(judge, found):
        return holds(judge, found) or not judge.work.rounds.failed_audits

    monkeypatch.setattr(Judge, "_holds", blind_at_first)
    found = nd.solve(Wall(), SMALL, directory=tmp_path, audit=QUICK_AUDIT, seed=seed, quiet=True)
    (failed,), last = found.report["failed_audits"], found.report["audit"]
    assert failed["unsafe_runs"] > 0 == last["unsafe_runs"] and found.status == "safe"
    assert len(found.report["history"]) > 1 and "earlier audits" in str(found)
    assert last["violation_bound"] == pytest.approx(1 - (0.07 * (1 - last["confidence"])) ** (1 / last["runs"]))
    assert sum(audits.SHARES) == pytest.approx(1)


@pytest.mark.parametrize(("multiplier_step", "status"), [(0.1, "safe"), (0.0, "unsafe")])
def test_an_earlier_round_is_returned_if_the_later_ones_do_harm(tmp_path, monkeypatch, seed, multiplier_step, status):
    control, kept = NeuralSolver._control, []

    def spoiled_at_the_end(solver):
        if solver.work.rounds_left > 0:
            control(solver)
        else:
            kept.append(solver.work.rounds.best)
            solver.model.networks["policy"].reset_output()

    monkeypatch.setattr(NeuralSolver, "_control", spoiled_at_the_end)
    settings = replace(SMALL, rounds=4, extra_rounds=0, multiplier_step=multiplier_step)
    found = nd.solve(Wall(), settings, directory=tmp_path, audit=QUICK_AUDIT, seed=seed, quiet=True)
    assert found.status == status
    if status == "safe":
        assert found.report["history"][-1]["reference_cost"] == pytest.approx(kept[-1]["cost"], rel=0.03)


class Leak(nd.Problem):
    """The level settles at the inflow plus the input, and the legacy input is 0."""

    states, controls, supply = (nd.State("level", "", -0.01, 0.01),), nd.Box(-1, 1), nd.Box(-0.006, -0.004)
    discount, period = 1.0, 0.1

    def __init__(self, inflow):
        self.inflow = inflow

    def dynamics(self, state, control, disturbance):
        return self.inflow + control - state

    def clearance(self, state):
        return -state[:, 0]

    def legacy(self, state):
        return 0 * state


@pytest.mark.parametrize(
    ("inflow", "push", "width"),
    [
        pytest.param(-0.005, -0.003, DEAD_ZONES[0], id="never needed"),
        pytest.param(0.00002, -0.006, DEAD_ZONES[1], id="needed at the edge"),
        pytest.param(0.002, -0.003, 0, id="needed before the edge"),
    ],
)
def test_corrections_are_dropped_only_as_far_as_safety_does_not_need_them(inflow, push, width):
    work = NeuralSolver(System(Leak(inflow)), replace(TINY, extra_rounds=1), seed=0).work
    work.position.round = 1
    work.model.networks["policy"].layers[-1].bias.fill_(push)
    with seeded("dead zone"):
        Judge(work, None, Monitor(), Budget(None)).judgement().enact(work)
    stored = NeuralModel.restore(work.system, work.model.contents())
    assert work.rounds.stopped and stored.shape.dead_zone == width
    sent = stored.policy(torch.tensor([[-0.005], [0.0]])).flatten().tolist()
    assert sent == pytest.approx([0 if width else push, push], rel=1e-4, abs=0)


def test_a_budget_that_is_spent_ends_the_rounds_and_the_result_is_still_audited(tmp_path, monkeypatch, seed):
    def after_four_rounds(budget):
        return sum(stage["name"].endswith("control") for stage in budget.stages()) >= 4

    monkeypatch.setattr(Budget, "is_spent", after_four_rounds)
    settings = replace(SMALL, rounds=12, time_budget=1000.0)
    found = nd.solve(Wall(), settings, directory=tmp_path, audit=QUICK_AUDIT, seed=seed, quiet=True)
    assert found.report["history"][-1]["round"] <= 5
    audit = found.report["audit"]
    assert audit["runs"] == QUICK_AUDIT.runs and (found.status == "safe") == (audit["unsafe_runs"] == 0)


def test_a_budget_that_is_overrun_keeps_the_evidence_of_safety_and_leaves_the_comparisons_for_later(tmp_path, seed):
    settings = replace(TINY, effort=1.0, time_budget=0.01)
    report = nd.solve(Wall(), settings, directory=tmp_path, audit=QUICK_AUDIT, seed=seed, quiet=True).report
    assert report["audit"]["runs"] == QUICK_AUDIT.runs and {"filter", "safe_set", "proof"} <= report.keys()
    assert "comparison" not in report
    later = evaluate(FinishedRun.open(tmp_path, Wall()), QUICK_AUDIT, seed, False, 0, 0, attack_runs=0)
    assert later.comparison.cbf


def test_a_budget_leaves_room_for_the_ending():
    stages = [{"name": "game", "seconds": 20.0}, {"name": "round 1: control", "seconds": 4.0}]
    assert [Budget(seconds, lambda: stages).is_spent() for seconds in (None, 100, 30)] == [False, False, True]


def test_a_short_budget_lowers_an_effort_that_was_left_open(monkeypatch):
    monkeypatch.setattr(estimate, "seconds_for", lambda *arguments: 200.0)
    given = [(None, None), (400, None), (100, None), (1, None), (100, 1.5)]
    found = [
        estimate.within_budget(System(Wall()), nd.NeuralSettings(time_budget=budget, effort=effort)).effort
        for budget, effort in given
    ]
    assert found == [None, None, 0.5, estimate.LEAST_EFFORT, 1.5]


def test_the_estimate_follows_the_machine_and_the_controllers_rate(monkeypatch):
    class QuickWall(Wall):
        period = Wall.period / 100

    def seconds(problem, slowness):
        monkeypatch.setattr(estimate, "_least_seconds", lambda *calls: [slowness * 1e-3] * len(calls))
        return estimate.seconds_for(System(problem), nd.NeuralSettings())

    assert seconds(Wall(), 3) == pytest.approx(3 * seconds(Wall(), 1))
    assert seconds(QuickWall(), 1) > 3 * seconds(Wall(), 1)


def test_the_history_the_value_and_the_report_price_the_same_cost(wall):
    last = wall.report["history"][-1]
    assert last["cost"] == pytest.approx(wall.report["audit"]["cost"], rel=0.25)
    assert last["value_on_supply"] == pytest.approx(last["cost"], rel=0.15)


def test_the_legacy_controller_costs_nothing_however_long_its_period():
    class Slow(Decay):
        def legacy(self, state):
            return -state

    problem = Slow()
    problem.period = 0.2
    system, still = System(problem), signals.feedback(lambda state: state[:, :0])
    for exact in (False, True):
        assert flow.simulate(system, system.legacy, still, torch.tensor([[0.9]]), 2.0, exact=exact).cost.item() == 0
