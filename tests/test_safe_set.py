"""The safe set as it is trained and audited, and the filtered legacy controller as the policy's rival."""

import itertools
import shutil
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from conftest import shared_run
from problems import QUICK_AUDIT, SMALL, TINY, Wall

import neuraldensity as nd
from neuraldensity.base.monitor import Monitor
from neuraldensity.base.seeding import seeded
from neuraldensity.control.filter import FilteredLegacy
from neuraldensity.control.restoring import open_model
from neuraldensity.definition.system import System
from neuraldensity.evidence.safe_set import attack_filter, audit_safe_set
from neuraldensity.neural.budget import Budget
from neuraldensity.neural.journal import Journal
from neuraldensity.neural.rounds import imitation, judge
from neuraldensity.neural.rounds.population import policy_runs
from neuraldensity.neural.rounds.survey import Survey, survey
from neuraldensity.neural.safety.breaches import ATTACK, find_breaches
from neuraldensity.neural.safety.safe_set import SafeSet
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.report.text import safe_set_sentence, summary
from neuraldensity.run.evaluate import FinishedRun, evaluate
from neuraldensity.store import runs as store


def opened(run):
    return open_model(store.read(run.directory), Wall())


def test_the_safe_set_is_the_closed_form_and_a_wrong_one_is_named(wall):
    with seeded("safe share"):
        exact = (Wall().exact_margin(System(Wall()).domain.sample(20_000)) > 0).float().mean().item()
    model, settings = opened(wall), nd.AuditSettings(runs=8000)
    found = audit_safe_set(model, settings, seed=0)
    assert (
        found["wrong"] == 0 and found["supply_share"] == 1 and found["domain_share"] == pytest.approx(exact, rel=0.05)
    )
    model.networks["margin"].reset_output()
    model.filtering = replace(model.filtering, steps=1)
    assert "WRONG at" in safe_set_sentence(audit_safe_set(model, settings, seed=0))


def test_the_check_holds_where_the_learned_margin_is_useless(wall):
    model = opened(wall)
    model.networks["margin"].reset_output()
    model.filtering = replace(model.filtering, steps=150)
    assert attack_filter(model, QUICK_AUDIT, 0, 60)["unsafe_runs"] == 0
    model.filtering = replace(model.filtering, steps=1)
    assert attack_filter(model, QUICK_AUDIT, 0, 60)["unsafe_runs"] > 10


def test_evaluate_reports_a_broken_filter_apart_from_the_policy(wall, tmp_path):
    run = FinishedRun.open(shutil.copytree(wall.directory, tmp_path / "run"), Wall())
    assert evaluate(run, QUICK_AUDIT, 1, False, 0, 0)["filter"]["status"] == "safe"
    run.model.networks["backup"].reset_output()
    run.model.backup = run.model.system.legacy
    run.model.filtering = replace(run.model.filtering, allowance=[-1.0])
    report = evaluate(run, QUICK_AUDIT, 1, False, 0, 0)
    assert (report["status"], report["filter"]["status"]) == ("safe", "unsafe") and "live filter" in summary(report)
    with pytest.warns(UserWarning, match="broken this run's live filter"):
        nd.load_controller(run.folder, problem=Wall()).filter([0, 0], 0)


def safe_set_stages(wall, seed):
    """Of the trained run, as they were before its attack."""
    solver, training = (
        NeuralSolver(System(Wall()), SMALL, seed),
        store.read(wall.directory / "checkpoint.pt")["training"],
    )
    done = [*(f"game {part}" for part in range(9)), "margin", "feasibility"]
    training["progress"] |= {"round": 0, "done": done, "breaches": None, "filter_caution": 1.0}
    solver.restore(opened(wall), training)
    return solver.work, SafeSet(solver.driver, Journal(solver.work.position, seed, lambda: None))


def test_a_safe_set_that_holds_under_attack_is_left_alone(wall, seed):
    work, stages = safe_set_stages(wall, seed)
    before = work.model.margins(states := work.system.supply.sample(100))
    stages.learn()
    assert work.attacks.breaches is None and torch.equal(work.model.margins(states), before)


def test_hostile_commands_find_a_margin_that_promises_too_much_and_it_is_repaired(wall, seed):
    work, stages = safe_set_stages(wall, seed)
    work.model.networks["margin"].reset_output()  # it takes the clearance for the margin
    plan = work.plan
    work.horizon.settling, work.settings = 0.0, replace(SMALL, margin_horizon=0.2)  # and the check is too short to tell
    work.replan()
    work.settings, work.plan = SMALL, plan
    with seeded("breaches"):
        found = find_breaches(work)
    doomed = Wall().exact_margin(found.states) < 0
    assert found.loss > ATTACK.tolerated and doomed.any() and not doomed.all(), "the lead-up is kept, too"
    near = found.states[Wall().exact_margin(found.states).abs() < 0.2]

    def error():
        return (work.model.margins(near)[:, 0] - Wall().exact_margin(near)).abs().mean()

    before = error()
    stages.learn()
    stages.confirm_allowance()
    assert error() < before / 4
    with seeded("breaches"):
        assert work.attacks.breaches is not None and find_breaches(work).loss <= ATTACK.tolerated


class Lagged(nd.Problem):
    """A mass before a wall, whose force follows the command in a tenth of the time that it takes to stop. There is
    nothing but the filter to learn."""

    states = (nd.State("position", "m", -3, 1.5), nd.State("velocity", "m/s", -1, 2.5), nd.State("force", "N", -1, 1))
    controls, supply, discount, period = nd.Box(-1, 1), nd.Box([-2.5, 0, -0.2], [-1.5, 1, 0.2]), 1.0, 0.04
    lag = 0.15

    def dynamics(self, state, control, disturbance):
        return torch.cat([state[:, 1:], (control - state[:, 2:]) / self.lag], -1)

    def clearance(self, state):
        return 1 - state[:, 0]

    def exact_margin(self, state):
        position, velocity, force = state.double().split(1, -1)
        time = torch.linspace(0, 4, 2000).double()
        lagging = (force + 1) * self.lag * (time - self.lag * (1 - (-time / self.lag).exp()))
        return (1 - position - velocity * time + time**2 / 2 - lagging).amin(-1).float()


@pytest.fixture(scope="session")
def lagged(tmp_path_factory, seed):
    return shared_run(tmp_path_factory, "lagged", Lagged(), replace(SMALL, effort=0.5), seed=seed)


def test_the_horizon_grows_until_the_margin_is_the_closed_form(lagged):
    with seeded("lagged"):
        states = System(Lagged()).domain.sample(2000)
    exact, model = Lagged().exact_margin(states), lagged.controller._model
    assert model.filtering.horizon > 4 * nd.check(Lagged()).scales.horizon
    assert (lagged.controller.margin(states) - exact)[exact.abs() < 0.5].abs().quantile(0.95) < 0.05
    assert lagged.report["safe_set"]["wrong"] == 0


def test_the_grid_lengthens_its_horizon_too(tmp_path):
    problem = Lagged()
    problem.legacy = lambda state: -state[:, 1:2]
    settings, state = nd.GridSettings(nodes=[41, 41, 11], max_rounds=1), torch.tensor([[-1.0, 2.3, 0.0]])
    solution = nd.solve(problem, settings, directory=tmp_path, audit=nd.AuditSettings(20, 2, 2), quiet=True)
    assert solution.controller.margin(state) == pytest.approx(Lagged().exact_margin(state), abs=0.25)


def test_a_problem_without_legacy_or_cost_gets_a_filter_and_its_verdict(lagged):
    report = lagged.report
    assert (lagged.status, report["history"]) == ("safe", []) and "about the live filter" in str(lagged)
    assert report["audit"]["acted_share"] > 0.05 and 0 < report["audit"]["smallest_clearance"] < 0.1
    decision = nd.load_controller(lagged.directory, problem=Lagged()).decide([[-2, 0, 0], [0.4, 1, 0]], 1)
    assert decision.acted.tolist() == [False, True] and decision.control[1] < 0


def test_a_policy_that_the_filtered_legacy_controller_beats_is_not_returned(wall, seed, in_full):
    stored = store.read(wall.directory / "checkpoint.pt")
    solver = NeuralSolver(System(Wall()), replace(TINY, width=32, learning_rate=1e-7), seed)
    solver.warm_start(stored)
    solver.model.networks["policy"].reset_output()
    solver.model.networks["policy"].layers[-1].bias.fill_(-2)  # safe, by braking for ever
    solver.run(Monitor(), lambda: None)
    controller, states = nd.Controller(solver.model), torch.tensor([[0.0, 0.1], [0.7, 0.6], [0.99, 0.0]])
    assert solver.model.policy.searches and not opened(wall).policy.searches
    assert controller(states) == pytest.approx(controller.filter(states, Wall().legacy(states)), abs=1e-3)
    assert solver.history[-1]["cost"] < 2 * wall.report["history"][-1]["cost"]


def test_a_filter_that_only_looked_cheaper_is_spared_its_slow_stress_test(wall, seed, monkeypatch):
    solver, tested = NeuralSolver(System(Wall()), SMALL, seed), []
    solver.restore(opened(wall), store.read(wall.directory / "checkpoint.pt")["training"])
    verdict = judge.Judgement(Survey(solver.work.rounds.points, wall.report["history"][-1]), True)
    monkeypatch.setattr(judge.Judge, "_test", lambda _: tested.append(solver.model.policy.searches) or verdict)
    monkeypatch.setattr(judge, "filter_promises_more", lambda *_, **__: True)
    assert judge.Judge(solver.work, None, Monitor(), solver.budget).judgement() is verdict and tested == [False]


@pytest.mark.parametrize(
    ("budget", "tests", "said"), [(None, 2, "taken next"), (7300, 2, "taken next"), (7100, 1, "time_budget")]
)
def test_the_filter_is_tested_only_if_its_evidence_fits_the_budget(wall, seed, monkeypatch, budget, tests, said):
    solver, tested, notes, monitor = NeuralSolver(System(Wall()), SMALL, seed), [], [], Monitor()
    solver.restore(opened(wall), store.read(wall.directory / "checkpoint.pt")["training"])
    solver.work.rounds.best, solver.work.rounds.rounds_skipped, monitor.note = {}, 100, notes.append
    failed = judge.Judgement(Survey(solver.work.rounds.points, {"unsafe_runs": 0.5}), False)
    monkeypatch.setattr(judge.Judge, "_test", lambda _: tested.append(solver.model.policy.searches) or failed)
    monkeypatch.setattr(judge, "filter_promises_more", lambda *_, **__: True)
    monkeypatch.setattr(judge, "seconds_with_the_filter", lambda *_: 7200)
    judge.Judge(solver.work, None, monitor, Budget(budget)).judgement()
    assert tested == [False, True][:tests] and "120 min" in notes[0] and said in notes[0]


def test_the_filters_evidence_takes_longer_by_the_audits_own_runs(wall, monkeypatch):
    solver = NeuralSolver(System(Wall()), SMALL, 0)
    solver.restore(opened(wall), store.read(wall.directory / "checkpoint.pt")["training"])
    monkeypatch.setattr(imitation, "time", SimpleNamespace(perf_counter=itertools.count().__next__))
    timed = imitation.IMITATION  # these runs now take a second
    audits = (nd.AuditSettings(times * timed.timed_runs, timed.timed_lifetimes) for times in (1, 101))
    small, large = (imitation.seconds_with_the_filter(solver.work, audit) for audit in audits)
    assert small > 1 and large - small == pytest.approx(100)


def test_the_share_of_unsafe_runs_is_not_capped_by_those_that_are_repeated(wall, seed):
    solver = NeuralSolver(System(Wall()), replace(SMALL, population=2048), seed)
    solver.restore(opened(wall), store.read(wall.directory / "checkpoint.pt")["training"])
    work = solver.work
    work.model.networks["policy"].reset_output()  # the legacy controller, which always ends in the wall
    work.plan = replace(work.plan, screening_period=2 * Wall.period)
    with seeded(seed, "capped"):
        assert survey(work, thorough=False).figures["unsafe_runs"] == pytest.approx(1)


def test_the_filtered_legacy_controller_keeps_the_edge_when_it_is_screened_in_long_steps(wall):
    solver = NeuralSolver(System(Wall()), SMALL, seed=0)
    solver.restore(opened(wall), store.read(wall.directory / "checkpoint.pt")["training"])
    work, solver.model.policy = solver.work, FilteredLegacy(solver.model)
    work.plan = replace(work.plan, screening_period=6 * Wall.period)
    with seeded("screened filter"), torch.no_grad():
        runs = policy_runs(work, work.system.supply.sample(64))
    assert not runs.unsafe.any() and runs.least_clearance.min() < 0.1
