"""Nothing is called safe without cause, and no unsafe run is forgotten."""

import json
import math
import shutil
import warnings
from dataclasses import dataclass, replace

import pytest
import torch
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st
from problems import QUICK_AUDIT, SMALL, TINY, Decay, Hoist, Wall
from scipy.integrate import solve_ivp

import neuraldensity as nd
from neuraldensity.base.files import read_json
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.evidence.audit import audit
from neuraldensity.evidence.counterexample import Counterexample
from neuraldensity.evidence.falsifier import Falsifier
from neuraldensity.evidence.findings import Evidence
from neuraldensity.evidence.replay import TraceRequest
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.report.text import summary
from neuraldensity.run import checkup
from neuraldensity.run.evaluate import FinishedRun, evaluate, evaluate_replay, evaluate_trace
from neuraldensity.simulation import flow, settling, signals
from neuraldensity.store.migrations import converted_report
from neuraldensity.store.report import Finding, Report

FEW = nd.AuditSettings(runs=20, comparison_runs=2)


@dataclass
class Creep(nd.Problem):
    """x' = u, with a legacy controller that never stops."""

    speed: float = 0.5
    limit: float = 10.0
    period: float = 0.1

    states = (nd.State("x", "", -1, 11),)
    controls, supply, discount = nd.Box(-1, 1), nd.Box(0, 1), 1.0

    def dynamics(self, state, control, disturbance):
        return control

    def clearance(self, state):
        return self.limit - state[:, 0]

    def legacy(self, state):
        return torch.full_like(state, self.speed)


def untrained(problem):
    return NeuralSolver(System(problem), TINY, seed=0).model


def legacy_audit(problem, settings=FEW):
    model = untrained(problem)
    return audit(model, model.policy, settings, seed=0)


@pytest.mark.parametrize("speed", [0.5, 0.02])
def test_danger_long_after_the_discount_fails_the_audit_and_the_falsifier(speed):
    found, model = legacy_audit(Creep(speed)), untrained(Creep(speed))
    assert found["unsafe_runs"] == 20 and found["longest_run"] > 9 / speed
    with seeded("late"):
        example = Falsifier(model, model.policy).search(1, 0).counterexample
    assert example.replay(model.system, model.policy).unsafe.all()


def test_the_falsifier_runs_for_as_long_as_it_is_told():
    model = untrained(Creep())
    assert Falsifier(model, model.policy, lifetimes=100).duration == 50


def test_training_removes_danger_that_the_discount_does_not_price(tmp_path, seed):
    solution, state = nd.solve(Creep(), SMALL, directory=tmp_path, audit=FEW, seed=seed, quiet=True), 0.5
    path = [state := state + 0.1 * solution.controller([state]).item() for _ in range(1000)]
    assert solution.status == "safe" and 9 < max(path) < 10
    assert "up to" in str(solution) and "NOT settled" not in str(solution)


def test_runs_that_never_settle_are_named():
    class Endless(Creep):
        states = (nd.State("x", "", -1, 200),)

    found = legacy_audit(Endless(speed=0.2, limit=160.0))
    assert (found["unsafe_runs"], found["unsettled_runs"], found["longest_run"]) == (0, 20, pytest.approx(64 * 12))
    report = Report()
    Evidence(report).add_audit("bare", found)
    assert report["message"].count("20 of them had not settled") == 1 and "20 had NOT settled" in summary(report)


@pytest.mark.parametrize("speed", [0.1, 0.02, -0.2])
def test_the_verdict_says_when_an_unsettled_run_would_reach_danger(speed):
    class Endless(Creep):
        states = (nd.State("x", "", -200, 200),)

    found, report = legacy_audit(Endless(speed, limit=160.0, period=1.0)), Report()
    Evidence(report).add_audit("bare", found)
    assert ("would reach danger" in report["message"]) == (speed > 0)
    assert found["danger_due"] == (pytest.approx(159 / speed, rel=0.002) if speed > 0 else None)


def test_of_many_runs_that_have_merged_the_closest_is_followed():
    late, lowest = torch.full((8, 100, 1), 5.0), 1 + torch.arange(100.0)[:, None]
    late[:, 70] += 0.01
    lowest[40] = 0.5
    assert settling.distinct(System(Creep()), late, lowest).tolist() == [40, 70]
    assert len(settling.distinct(System(Creep()), late[:, :20], lowest[:20])) == 20


def test_noise_about_a_fixed_point_has_settled_and_a_growing_swing_has_not():
    system, time = System(Creep(limit=1e3)), torch.arange(128.0)[:, None, None]
    with seeded("noise"):
        noise = 5 + 0.3 * torch.randn(128, 400, 1)
    assert settling.unsettled(system, noise[:64], noise[64:], 1).float().mean() < 0.05
    swing = 5 + time / 50 * time.sin()
    assert settling.unsettled(system, swing[:64], swing[64:], 1).all()


@given(st.floats(0.01, 0.19), st.floats(0.001, 0.02))
def test_an_obstacle_between_two_instants_is_seen(offset, half_width):
    problem = Creep(speed=1.0, period=0.2)
    problem.clearance = lambda state: (state[:, 0] - 1).abs() - half_width
    system, start = System(problem), torch.tensor([[0.8 - offset]])
    system.compile_obstacle = "the time that tracing takes"
    runs = flow.simulate(system, system.legacy, signals.feedback(lambda state: state[:, :0]), start, 0.6)
    assert -half_width - 1e-6 <= runs.least_clearance.item() < 0


class StiffCorner(Creep):
    """Beyond 5, y follows x a thousand times a second, and one Runge-Kutta step of a period would blow up."""

    states = (nd.State("x", "", -1, 11), nd.State("y", "", -1, 11))
    supply = nd.Box([0, 0], [1, 1])

    def dynamics(self, state, control, disturbance):
        x, y = state.split(1, -1)
        return torch.cat([control, (1 + 1000 * (x - 5).clamp(0, 1)) * (x - y)], -1)

    def clearance(self, state):
        return 7 - state[:, 1]

    def legacy(self, state):
        return (8 - state[:, :1]).clamp(max=1)


def test_the_audit_follows_a_stiff_corner_as_an_implicit_solver_does():
    system, start = System(StiffCorner()), torch.tensor([[0.5, 0.0]])
    options = system.legacy, signals.feedback(lambda state: state[:, :0]), start, 6.0
    exact, plain = (flow.simulate(system, *options, exact=exact) for exact in (True, False))

    def rate(time, state):
        return [1, (1 + 1000 * min(max(state[0] - 5, 0), 1)) * (state[0] - state[1])]

    wanted = 7 - solve_ivp(rate, (0, 6), [0.5, 0], method="Radau", rtol=1e-8).y[1, -1]
    assert exact.least_clearance.item() == pytest.approx(wanted, abs=1e-3)
    assert not abs(plain.least_clearance.item() - wanted) < 1


@pytest.mark.parametrize("rate", [110, 200, 330])
def test_a_mode_that_dies_within_a_period_does_so_in_every_rollout(rate):
    class Brisk(Hoist):
        def dynamics(self, state, control, disturbance):
            return rate * (3.99 - state) + control

    system, start = System(Brisk()), torch.tensor([[1.0]])
    given = system, start, torch.zeros(1, 1), start[:, :0], system.period
    assert flow.swept(*given)[1].item() == pytest.approx(0.01, abs=5e-3)
    assert flow.step(*given, order=2).item() == pytest.approx(3.99, abs=5e-3)


def test_a_rise_that_float32_would_round_away_adds_up():
    class Oven(Creep):
        states = (nd.State("temperature", "K", 300, 320),)
        supply = nd.Box(309.97, 309.97)

    assert torch.tensor(309.97) + 1e-3 * 0.01 == torch.tensor(309.97)
    found = legacy_audit(Oven(speed=1e-3, limit=310.0, period=0.01))
    assert found["unsafe_runs"] == 20
    assert found["smallest_clearance"] == pytest.approx(0.03 - 1e-3 * found["longest_run"], abs=1e-4)


def test_a_problem_without_danger_says_so(tmp_path):
    assert "NO DANGER SET" in str(nd.solve(Decay(), TINY, directory=tmp_path, audit=FEW, quiet=True))


@pytest.mark.parametrize(
    ("last", "status"),
    [({"unsafe_runs": 0.001}, "unsafe"), ({"falsified": 1.0}, "unsafe"), ({"close_calls": 0.1}, "safe")],
)
def test_the_last_stress_test_goes_into_the_verdict(wall, tmp_path, last, status):
    folder = shutil.copytree(wall.directory, tmp_path / "run")
    (folder / "report.json").unlink()
    contents = torch.load(folder / "checkpoint.pt")
    contents["training"]["progress"]["history"][-1] |= last
    torch.save(contents, folder / "checkpoint.pt")
    solution = nd.resume(folder, problem=Wall(), quiet=True)
    assert solution.report["audit"]["unsafe_runs"] == 0
    assert solution.status == status and "stress" in solution.message


@pytest.fixture
def trained(wall, tmp_path):
    return FinishedRun.open(shutil.copytree(wall.directory, tmp_path / "run"), Wall())


@pytest.fixture
def broken(trained):
    """The same run, as if its policy had a flaw that its audit missed."""
    run = FinishedRun.open(trained.folder, Wall())
    run.model.networks["policy"].reset_output()
    return run


def stored(run):
    return read_json(run.folder / "report.json")


def loads_quietly(run, shield):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        nd.load_controller(run.folder, shield, problem=Wall())
    return not caught


def test_a_failed_audit_is_never_forgotten_and_can_be_replayed(trained, broken):
    evaluate(broken, FEW, 1, False, 0, 0, attack_runs=0)
    evaluate(trained, QUICK_AUDIT, 2, False, 0, 0, attack_runs=0)
    report = stored(trained)
    assert (report["status"], report["audit"]["runs"]) == ("unsafe", 20) and "falsifier" not in report
    audits = [found for found in Evidence(Report.from_json(report)).findings("bare") if found.source == "audit"]
    assert [(found.runs, found.unsafe_runs > 0) for found in audits] == [(300, False), (20, True), (300, False)]
    example = Counterexample.load(trained.folder / "counterexample.json", trained.model.system)
    assert example.replay(broken.model.system, broken.model.policy).unsafe.all()


def test_the_shield_has_a_verdict_of_its_own_and_loading_heeds_it(trained, broken):
    evaluate(broken, FEW, 1, False, 2, 0, attack_runs=0)
    assert stored(trained)["falsifier"]["found_by"] and not loads_quietly(trained, shield=True)
    evaluate(broken, FEW, 1, True, 2, 2)
    assert (stored(trained)["status"], stored(trained)["shielded"]["status"]) == ("unsafe", "safe")
    assert loads_quietly(trained, shield=True) and not loads_quietly(trained, shield=False)


def test_an_unsafe_shield_warns_although_the_bare_policy_is_safe(trained, broken):
    broken.model.networks["backup"].reset_output()
    evaluate(broken, FEW, 1, True, 0, 0)
    assert loads_quietly(trained, shield=False) and not loads_quietly(trained, shield=True)


def test_a_small_audit_leaves_the_larger_one_standing(trained):
    report = evaluate(trained, replace(FEW, runs=3), 1, False, 0, 0, attack_runs=0)
    assert report["audit"]["runs"] == 300 and "None of 300" in report["message"]


def test_an_interrupt_after_a_failed_audit_keeps_the_failure(broken, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Falsifier, "search", interrupt)
    with pytest.raises(KeyboardInterrupt):
        evaluate(broken, FEW, 1, False, 3, 3)
    assert stored(broken)["status"] == "unsafe" and "<h1>Unsafe" in (broken.folder / "report.html").read_text()


def test_an_unsafe_run_of_the_comparison_counts(broken):
    with broken.checkup() as checks:
        checkup.Checkup.compare(checks, QUICK_AUDIT, 1)
    assert stored(broken)["status"] == "unsafe" and "comparison" in stored(broken)["message"]


@pytest.mark.parametrize(
    ("start", "wind", "status"), [([0.4, 0.5], 0.2, "unsafe"), ([0.4, 0.5], 5.0, "safe"), ([0.9, 1.9], 0.2, "safe")]
)
def test_an_unsafe_replay_counts_if_the_problem_allows_it(broken, tmp_path, start, wind, status):
    Counterexample(torch.tensor(start), torch.full((100, 1), wind)).save(tmp_path / "example.json")
    assert evaluate_replay(broken, tmp_path / "example.json", shield=False).unsafe.all()
    assert stored(broken)["status"] == status


@pytest.mark.parametrize(("held", "status"), [(True, "unsafe"), (False, "safe")])
def test_an_unsafe_trace_counts_if_it_is_held_to_the_limits(broken, tmp_path, held, status):
    (tmp_path / "wind.csv").write_text("time,wind\n" + "".join(f"{second},0.5\n" for second in range(8)))
    result = evaluate_trace(broken, TraceRequest(tmp_path / "wind.csv", hold_to_limits=held), False, None)
    assert result["controllers"]["trained"]["unsafe"] and stored(broken)["status"] == status


def test_another_file_of_the_folder_is_not_judged_as_its_controller(trained):
    shutil.copy(trained.folder / "checkpoint.pt", trained.folder / "best.pt")
    with pytest.raises(nd.InputError, match="best.pt is not the controller"):
        FinishedRun.open(trained.folder / "best.pt", Wall())
    assert FinishedRun.open(trained.folder / "controller.pt", Wall()).folder == trained.folder


findings = st.builds(
    Finding,
    st.sampled_from(["bare", "shielded", "filter"]),
    st.sampled_from(["audit", "falsifier", "comparison", "replay"]),
    st.integers(3, 100),
    st.sampled_from([0, 0, 0, 1]),
)


@given(st.lists(findings, max_size=8))
def test_each_status_is_what_all_findings_about_it_add_up_to(found):
    report = Report()
    for finding in found:
        report = Report.from_json(json.loads(json.dumps(report.to_json())))
        Evidence(report).add(finding)
    for subject in ("bare", "shielded", "filter"):
        own = [finding for finding in found if finding.subject == subject]
        is_audited = any(finding.source == "audit" for finding in own)
        wanted = "unsafe" if any(finding.unsafe_runs for finding in own) else "safe" if is_audited else None
        assert Evidence(report).section(subject).status == wanted


def test_an_old_report_keeps_its_unsafe_verdict():
    report = read_json(ROOT / "tests" / "stored" / "v1_neural" / "report.json")
    report["audit"]["unsafe_runs"], report["status"], report["history"] = 0, "unsafe", []
    report["comparison"]["trained"]["unsafe_runs"] = 0
    report = Report.from_json(converted_report(report))
    Evidence(report).add(Finding("bare", "audit", 10**6, 0))
    assert report["status"] == "unsafe" and math.isfinite(report["audit"]["cost"])
