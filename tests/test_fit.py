"""Models from logs: what is recovered, what the bound covers, and what is stored."""

import pickle
import shutil
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from conftest import ROOT, SHARED, needs_shared, run_script
from problems import TINY
from scipy.signal import cont2discrete, dlsim
from test_export import needs_compiler
from thrift import put_back

import neuraldensity as nd

PERIOD, STIFFNESS, DAMPING = 0.1, 2.0, 0.6
SETTINGS = nd.FitSettings(["stiffness", "damping"], horizon=32)


class Unknown(nd.Problem):
    states = (nd.State("position", "m", -1.5, 1.5), nd.State("speed", "m/s", -2, 2))
    controls = nd.Box(-2, 2, names="force")
    imperfections = nd.Imperfections(measured=["position"])
    supply = nd.Box([-0.2, -0.2], [0.2, 0.2])
    discount, period = 1.0, PERIOD

    def clearance(self, state):
        return 1 - state[:, 0]


@dataclass
class Spring(Unknown):
    stiffness: float = 1.0
    damping: float = 0.2
    colour: float = 1.0

    def dynamics(self, state, control, disturbance):
        position, speed = state.T
        return torch.stack([speed, control[:, 0] - self.stiffness * position - self.damping * speed], -1)


def log(seed, samples=400, noise=0.005, stiffness=STIFFNESS):
    """From scipy's exact solution."""
    random = np.random.default_rng(seed)
    forces = random.uniform(-1.5, 1.5, samples // 8).repeat(8)
    plant = cont2discrete(tuple(map(np.array, ([[0, 1], [-stiffness, -DAMPING]], [[0], [1]], [[1, 0]], [[0]]))), PERIOD)
    return forces, dlsim(plant, forces)[1][:, 0] + random.uniform(-noise, noise, samples)


def written(path, forces, positions, times=None, heading="time,force,position"):
    times = PERIOD * np.arange(len(forces)) if times is None else times
    np.savetxt(path, np.c_[times, forces, positions], delimiter=",", header=heading, comments="")
    return path


@pytest.fixture(scope="module")
def spring(tmp_path_factory):
    return nd.fit(Spring(), log(0), SETTINGS, test=log(1), directory=tmp_path_factory.mktemp("spring"))


def test_parameters_are_recovered_within_their_stated_spread(spring):
    for name, true in {"stiffness": STIFFNESS, "damping": DAMPING}.items():
        found = spring.report["parameters"][name]
        assert abs(found["value"] - true) < 4 * found["spread"] < 0.02
    assert spring.report["test"]["rms"]["position"] < 0.005 and spring.report["warnings"] == []
    assert "held out" in str(spring) and {"predictions.png", "coverage.png"} < {
        f.name for f in spring.directory.iterdir()
    }


def test_the_bound_is_declared_covers_a_fresh_log_and_fails_for_another_plant(spring, tmp_path):
    problem, report = spring.problem, spring.report
    assert problem.disturbances.radius.exact.tolist() == pytest.approx(list(report["rate_error"].values()))
    assert 0.004 < problem.imperfections.sensor_error[0] < 0.015 and report["test"]["coverage"] > 0.99
    other = nd.fit(Spring(), log(0), SETTINGS, test=log(1, stiffness=2.6), directory=tmp_path)
    assert other.report["test"]["coverage"] < 0.7


def test_without_equations_the_network_finds_the_dynamics(tmp_path):
    problem = nd.fit(Unknown(), log(0), nd.FitSettings(width=3, horizon=32), directory=tmp_path).problem
    states, forces = torch.rand(50, 2) - 0.5, torch.rand(50, 1) - 0.5
    found = problem.dynamics(states, forces, torch.zeros(50, problem.disturbances.size))
    assert found.numpy() == pytest.approx(Spring(STIFFNESS, DAMPING).dynamics(states, forces, None).numpy(), abs=0.03)


def test_a_declared_delay_is_part_of_the_fit(tmp_path):
    (forces, positions), problem = log(0), Spring()
    problem.imperfections = nd.Imperfections(delay=3 * PERIOD, measured=["position"])
    report = nd.fit(problem, (forces[3:], positions[:-3]), SETTINGS, directory=tmp_path).report
    assert report["parameters"]["damping"]["value"] == pytest.approx(DAMPING, abs=0.01)


def test_a_stored_model_needs_its_problem_and_allows_another_danger(spring, tmp_path):
    class Nearer(Spring):
        def clearance(self, state):
            return 0.5 - state[:, 0]

    class Heavier(Spring):
        def dynamics(self, state, control, disturbance):
            return super().dynamics(state, control / 2, disturbance)

    assert torch.load(spring.directory / "model.pt", weights_only=True)["format_version"] == 7
    loaded = pickle.loads(pickle.dumps(nd.load_problem(spring.directory, problem=Spring())))
    given = torch.rand(5, 2), torch.rand(5, 1), torch.rand(5, 2)
    assert loaded.dynamics(*given).equal(spring.problem.dynamics(*given))
    assert nd.load_problem(spring.directory, problem=Nearer()).clearance(torch.zeros(1, 2)) == 0.5
    for problem, message in [
        (None, "Pass in your own problem"),
        (Heavier(), "in its dynamics"),
        (Unknown(), "other parameters"),
    ]:
        with pytest.raises(nd.InputError, match=message):
            nd.load_problem(spring.directory, problem=problem)
    with pytest.raises(nd.InputError, match="already holds a fit"):
        nd.fit(Spring(), log(0), SETTINGS, directory=spring.directory)
    with pytest.raises(nd.InputError, match="no controller. Train on it"):
        nd.load_controller(spring.directory / "model.pt")


@needs_compiler
@pytest.mark.filterwarnings("ignore:The run in", "ignore:Do not rely")
def test_a_run_holds_its_model_and_its_proof_says_that_it_rests_on_the_bound(spring, tmp_path, monkeypatch):
    put_back("proof", monkeypatch.setattr)
    shutil.copytree(spring.directory, tmp_path / "model")
    problem = nd.load_problem(tmp_path / "model", problem=Spring())
    solution = nd.solve(problem, TINY, directory=tmp_path / "run", audit=nd.AuditSettings(30, 1, 2), quiet=True)
    assert "It rests on a fitted model and the bound on its error" in str(solution)
    shutil.rmtree(tmp_path / "model")
    controller = nd.load_controller(tmp_path / "run", problem=Spring())
    assert controller.problem.written.stiffness == pytest.approx(STIFFNESS, abs=0.02)
    assert pickle.loads(pickle.dumps(controller)).margin([0.0, 0.0]) == solution.controller.margin([0.0, 0.0])


def test_gaps_are_named_and_never_predicted_across(tmp_path):
    (forces, positions), times = log(0), PERIOD * np.arange(400)
    kept = (times < 12) | (times > 15)
    file = written(tmp_path / "log.csv", forces[kept], positions[kept], times[kept])
    settings = nd.FitSettings(["stiffness", "damping", "colour"], horizon=32)
    report = nd.fit(Spring(), file, settings, directory=tmp_path / "fit").report
    assert "1 gap(s) in time" in report["warnings"][0] and "11.9 to 15.1 s" in report["warnings"][0]
    assert "do not determine colour." in report["warnings"][1]
    assert report["fitted"]["rms"]["position"] < 0.005


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda u, y: (0 * u + 0.5, y), "Too little excitation: force keeps within 0.5 to 0.5"),
        (lambda u, y: (np.sign(np.arange(400) - 200), y), "force rises or falls only 1 time"),
        (lambda u, y: (u, 0 * y), "position never changes"),
        (lambda u, y: (u, 100 + y), "Check the order of the columns"),
        (lambda u, y: (u[:20], y[:20]), "only 20 samples"),
        (lambda u, y: (u, np.c_[y, y]), r"measurements \(400, 2\)"),
        (lambda u, y: (u, np.where(u > 1, np.nan, y)), "holds NaN"),
    ],
)
def test_logs_that_cannot_serve_are_refused(change, message, tmp_path):
    with pytest.raises(nd.InputError, match=message):
        nd.fit(Spring(), change(*log(0)), SETTINGS, directory=tmp_path / "fit")
    assert not (tmp_path / "fit").exists()


def test_the_command_names_a_missing_column_and_then_fits(tmp_path):
    file = written(tmp_path / "log.csv", *log(0), heading="time,u,y")
    (tmp_path / "spring.py").write_text(
        f"import sys\nsys.path.append({str(ROOT / 'tests')!r})\nimport test_fit\nclass Mine(test_fit.Spring): pass"
    )
    problem = f"problem.file={tmp_path / 'spring.py'}"
    given = problem, f"logs={file}", "parameters=[stiffness,damping]", "horizon=8", f"hydra.run.dir={tmp_path / 'fit'}"
    refused = run_script("fit", *given)
    assert refused.returncode == 2 and "no single column 'force'. Set trace_column=" in refused.stderr
    assert not (tmp_path / "fit").exists()
    done = run_script("fit", *given, "trace_column=[u,y]")
    assert done.returncode == 0 and f"model={tmp_path / 'fit'}" in done.stdout
    assert "bounds for a proof  yes" in run_script("check", problem, f"model={tmp_path / 'fit'}").stdout


@needs_shared
def test_the_cascaded_tanks_are_predicted_as_well_as_by_the_best_published_model(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(ROOT / "examples"), *sys.path])
    from tanks import Tanks

    file, settings = SHARED / "rigs" / "cascaded_tanks.csv", nd.FitSettings(list(vars(Tanks())), residual=True)
    columns = {"columns": ["uEst", "yEst"], "test_columns": ["uVal", "yVal"]}
    found = nd.fit(Tanks(), file, settings, rate=0.25, test=file, directory=tmp_path, **columns).report["test"]
    assert found["horizon"] == 1024 and found["rms"]["level"] <= 0.34 and found["coverage"] >= 0.99
