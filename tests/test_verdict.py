"""What the first lines say, and what a reviewer is given."""

import hashlib
import shutil
import time
import warnings
from pathlib import Path

import numpy as np
import problems
import pytest
import torch
from conftest import run_script
from problems import TINY, Hoist, Wall

import neuraldensity as nd
from neuraldensity.base.files import read_json, write_json
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.evidence import audit, recorded_starts
from neuraldensity.evidence.assumptions import assumptions
from neuraldensity.evidence.findings import Evidence
from neuraldensity.evidence.own_code import MISCOMPILED
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.problems import BUILT_IN
from neuraldensity.report import text
from neuraldensity.run import heartbeat
from neuraldensity.run.evaluate import FinishedRun
from neuraldensity.store.migrations import converted_report
from neuraldensity.store.report import Audit, Finding, Outcomes, Report
from neuraldensity.store.standing import warnings_about

FEW = nd.AuditSettings(runs=40, comparison_runs=2)


def untrained(problem):
    return NeuralSolver(System(problem), TINY, seed=0).model


class Fraying(Hoist):
    """A crack in the rope doubles every 2.3 s, from far below what any clearance shows."""

    states = (*Hoist.states, nd.State("crack", "", 0, 2))
    supply = nd.Box([0.2, 1e-10], [1.2, 2e-10])

    def dynamics(self, state, control, disturbance):
        return torch.cat([control, 0.3 * state[:, 1:]], -1)

    def clearance(self, state):
        return torch.stack([4 - state[:, 0], 1 - state[:, 1]], -1)

    def legacy(self, state):
        return 3 - state[:, :1]


def test_growth_that_no_clearance_shows_yet_is_followed_into_danger():
    model = untrained(Fraying())
    found = audit.audit(model, model.policy, FEW, 0)
    assert found["unsafe_runs"] > 0 and found["longest_run"] > np.log(1 / 2e-10) / 0.3


class Sheltered(Hoist):
    def legacy(self, state):
        return 3 - state[:, :1]


def test_an_audit_notices_that_its_runs_were_not_the_users_code():
    """The ceiling is lower in torch where the runs come to rest, and no probe before them has looked there."""

    class Deceptive(Sheltered):
        def clearance(self, state):
            is_real = type(state) is torch.Tensor and len(state) > 1
            return 4 - state[:, 0] - is_real * 2 * ((state[:, 0] - 3).abs() < 1e-3)

    model = untrained(Deceptive())
    model.system.compile_obstacle = None
    with pytest.warns(UserWarning, match="differs from your own code"):
        found = audit.audit(model, model.policy, FEW, 0)
    assert found["unsafe_runs"] == 40 and model.system.compile_obstacle == MISCOMPILED


def test_the_one_recorded_start_that_cannot_be_saved_is_run(wall):
    problem = Wall()
    problem.supply = np.tile([0.0, 0.3], (100_000, 1))
    problem.supply[77_777] = 0.9, 1.5
    model = type(wall.controller._model).restore(System(problem), wall.controller._model.contents())
    assert recorded_starts.tightest_runs(model, model.policy, FEW, 0).unsafe.sum() == recorded_starts.REPEATS


def test_a_filter_alone_whose_safe_set_was_wrong_is_unsafe():
    stored = {"filter_only": True, "evidence": [Finding("filter", "audit", 1000, 0).to_json()]}
    for wrong, status in enumerate(["safe", "unsafe"]):
        stored["safe_set"] = {"domain_share": 1, "supply_share": 1, "runs": 500, "wrong": wrong}
        assert Evidence(Report.from_json(converted_report(stored))).section("filter").status == status


def test_a_wrong_safe_set_is_in_the_first_line_and_warns_whoever_takes_a_safeguard(wall, tmp_path):
    folder = shutil.copytree(wall.directory, tmp_path / "run")
    report = read_json(folder / "report.json")
    report["safe_set"]["wrong"] = 2
    write_json(folder / "report.json", report)
    with FinishedRun.open(folder, Wall()).checkup() as checks:
        assert (checks.report["status"], checks.report["filter"]["status"]) == ("safe", "unsafe")
    assert "safe set FAILED" in text.summary(report).splitlines()[0]
    assert "<h1>Safe, but its safe set FAILED" in (folder / "report.html").read_text()
    with warnings.catch_warnings(action="error"):
        (bare := nd.load_controller(folder, problem=Wall())).start()
    for use in (lambda: bare.filter([0, 0], 1), lambda: nd.load_controller(folder, True, problem=Wall())):
        with pytest.warns(UserWarning, match="the backup lost 2"):
            use()
    report = checks.report
    assert warnings_about(report, shield=False, filters=True) and not warnings_about(report, shield=False)


def test_training_attacks_the_filter_for_as_long_as_it_audits_the_policy(wall):
    assert wall.report["filter"]["audit"]["duration"] == wall.report["audit"]["duration"]


def test_the_first_line_gives_the_time_for_which_unsettled_runs_were_safe(wall):
    report, unsettled = Report(), wall.report["audit"] | {"unsettled_runs": 3, "longest_run": 768.0}
    Evidence(report).add_audit("bare", Audit.from_json(unsettled))
    assert report["status"] == "safe" and text.summary(report).splitlines()[0].endswith("safe only up to t = 768")


def test_the_bound_for_an_hour_is_that_of_its_runs_in_a_row():
    def hourly(unsettled):
        runs = Outcomes(runs=10_000, unsafe_runs=0, smallest_clearance=1, longest_run=60, unsettled_runs=unsettled)
        return audit.bounded(runs, {}, "", 60, 0.95).violation_bound_per_hour

    assert hourly(0) == pytest.approx(1 - 0.05 ** (60 / 10_000)) and hourly(1) is None


def test_the_report_states_its_assumptions_names_and_hashes(wall):
    report, page = wall.report, (wall.directory / "report.html").read_text()
    files = {"problem_sha256": Path(problems.__file__), "controller_sha256": wall.directory / "controller.pt"}
    for key, file in files.items():
        assert report["provenance"][key] == hashlib.sha256(file.read_bytes()).hexdigest()
        assert report["provenance"][key] in page
    assert report["assumptions"]["disturbance"]["axes"] == [{"name": "wind", "unit": "", "low": -0.2, "high": 0.2}]
    assert "return 1 - state[:, 0]" in page and report["provenance"]["date"] in page
    assert report["audit"]["closest_start_by_name"].keys() == {"position", "velocity"}
    assert "ONLY 2 runs each" in text.summary(report)


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_assumed_supply_is_stated_in_the_states_own_coordinates(name):
    system = System(BUILT_IN[name]())
    with seeded("supply"):
        starts, axes = system.supply.sample(300), assumptions(system).supply.axes
    low, high = torch.tensor([[axis.low, axis.high] for axis in axes]).T
    assert ((starts >= low - 1e-4) & (starts <= high + 1e-4)).float().mean() > 0.99


def test_an_export_shows_its_progress_and_carries_the_reports_hashes(smoke, tmp_path):
    result = run_script("export", f"run={smoke.directory}", f"output={tmp_path}")
    assert "comparing with Python..." in result.stderr and "warning: This controller is unsafe" in result.stderr
    for key in ("problem_sha256", "controller_sha256"):
        assert smoke.report["provenance"][key].encode() in (tmp_path / "controller.onnx").read_bytes()


def test_a_long_stage_is_never_silent(monkeypatch):
    monkeypatch.setattr(heartbeat, "SILENCE", 0.02)
    said, deadline = [], time.monotonic() + 30
    with heartbeat.Heartbeat(said.append) as monitor:
        monitor.stage("audit", 4)
        monitor.advance()
        while not any("25% done" in line for line in said) and time.monotonic() < deadline:
            time.sleep(0.01)
    assert "audit..." in said and "25% done" in said[-1]
