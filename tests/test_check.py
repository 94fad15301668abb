"""First drafts of a problem: what is accepted, what is refused, and what draws a warning."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from conftest import ROOT, run_script
from problems import TINY, Wall
from scipy.linalg import expm

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System, axis_labels
from neuraldensity.export.checked import export
from neuraldensity.problems import BUILT_IN
from neuraldensity.run.check import checked_system
from neuraldensity.simulation import flow

FEW = nd.AuditSettings(runs=20, lifetimes=2, comparison_runs=2)
PARTS = {
    "states": Wall.states,
    "controls": Wall.controls,
    "disturbances": nd.Box(-0.2, 0.2),
    "supply": nd.Box([-0.5, 0], [0.5, 0.6]),
    "discount": 1.0,
    "period": 0.05,
    "dynamics": lambda self, state, control, disturbance: torch.cat(
        [state[:, 1:], control + disturbance.sum(-1, True)], -1
    ),
    "clearance": lambda self, state: 1 - state[:, 0],
    "legacy": lambda self, state: 1.4 - state[:, 0] - state[:, 1],
}


def draft(renamed=None, **changes):
    return type(
        "Draft", (nd.Problem,), {(renamed or {}).get(name, name): part for name, part in PARTS.items()} | changes
    )()


@pytest.mark.parametrize(
    ("part", "written"),
    [
        ("clearance", "clearence"),
        ("clearance", "clearances"),
        ("clearance", "Clearance"),
        ("disturbances", "disturbance"),
        ("legacy", "legasy"),
        ("controls", "control"),
        ("dynamics", "dynamic"),
    ],
)
def test_a_misspelt_part_is_refused(part, written, tmp_path):
    with pytest.raises(nd.InputError, match=f"has `{written}` and no `{part}`"):
        nd.solve(draft({part: written}), TINY, directory=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_name_that_may_be_the_users_own_only_warns():
    @dataclass
    class WithParameter(Wall):
        costs: float = 2.0

    def legacy(self, state):
        return self.barriers(state) - state[:, 1]

    for problem in (WithParameter(), draft(barriers=PARTS["clearance"], legacy=legacy)):
        with pytest.warns(UserWarning, match="If it is meant as that part"):
            checked_system(problem)


@pytest.mark.parametrize(
    "problem", [draft(clearances=PARTS["clearance"], min_cost=1), *(kind() for kind in BUILT_IN.values())]
)
def test_a_sound_problem_draws_no_warning(problem):
    with warnings.catch_warnings(action="error"):
        assert checked_system(problem).has_constraints


@pytest.mark.parametrize(
    ("changes", "doubt"),
    [
        ({"dynamics": lambda self, x, u, d: x + 0.05 * torch.cat([x[:, 1:], u + d], -1)}, "next-state map"),
        ({"discount": 0.99}, "factor.*discount=0.2"),
        (
            {
                "controls": nd.Box([-1, -500], [1, 500]),
                "dynamics": lambda self, x, u, d: torch.cat([x[:, 1:], u[:, :1] + u[:, 1:] / 500], -1),
                "legacy": lambda self, x: -x,
            },
            "differ 500-fold",
        ),
    ],
)
def test_a_likely_mistake_draws_a_warning(changes, doubt):
    with pytest.warns(UserWarning, match=doubt):
        checked_system(draft(**changes))


GAIN = np.array([[1.0, 1.0]])


@pytest.mark.parametrize(
    "legacy",
    [
        lambda self, state: 1.4 - state @ GAIN.T,
        lambda self, state: 1.4 - (GAIN @ state.T).T,
        lambda self, state: 1.4 - (GAIN[0] * state).sum(-1),
        lambda self, state: np.float64(1.4) - state @ torch.from_numpy(GAIN).T,
        lambda self, state: (1.4 - state.sum(-1)).double(),
    ],
)
def test_float64_and_numpy_constants_are_accepted(legacy):
    system, state = checked_system(draft(legacy=legacy)), torch.tensor([[0.7, 0.2]], requires_grad=True)
    control = system.legacy(state)
    assert type(control) is torch.Tensor and control.dtype == torch.float32 and control.item() == pytest.approx(0.5)
    assert torch.autograd.grad(control.sum(), state)[0].tolist() == [[-1, -1]]


def test_a_problem_with_a_scipy_gain_compiles_trains_and_exports(tmp_path):
    problem = draft(legacy=lambda self, state: 1.4 - state @ GAIN.T)
    model = nd.solve(problem, TINY, directory=tmp_path, audit=FEW, quiet=True).controller._model
    assert model.system.compile_obstacle == System(draft()).compile_obstacle
    assert all(export(model, tmp_path, kind, shield=False).paths for kind in ("c", "onnx"))


class Lagging(nd.Problem):
    states = (nd.State("x", "m", -1, 1), nd.State("force", "N", -1, 1))
    controls, supply, discount, period = nd.Box(-1, 1), nd.Box([-0.5, -1], [0.5, 1]), 1.0, 0.05

    def __init__(self, lag):
        self.lag = lag

    def dynamics(self, state, control, disturbance):
        return torch.cat([state[:, 1:], (control - state[:, 1:]) / self.lag], -1)

    def clearance(self, state):
        return 0.9 - state[:, 0]

    def legacy(self, state):
        return 1.2 - state[:, :1]


@pytest.mark.parametrize("lag", [0.05, 0.01, 0.002])
def test_a_lag_as_short_as_the_period_is_followed_in_sub_steps(lag):
    system = checked_system(Lagging(lag))
    with seeded("lag"):
        state, control = system.supply.sample(50), system.controls.sample(50)
    held = expm(0.05 * np.array([[0, 1, 0], [0, -1 / lag, 1 / lag], [0, 0, 0]]))[:2]
    wanted = torch.cat([state, control], -1).numpy() @ held.T
    after, arc = flow.step_along(system, state, control, state[:, :0], 0.05)
    for found in (after, flow.step(system, state, control, state[:, :0], 0.05), sum(arc)):
        assert found.numpy() == pytest.approx(wanted, abs=0.02)


def test_a_stiff_problem_trains(tmp_path):
    solution = nd.solve(Lagging(0.01), TINY, directory=tmp_path, audit=FEW, quiet=True)
    assert solution.status != "diverged" and np.isfinite(solution.report["audit"]["smallest_clearance"])


def test_each_input_may_have_its_own_unit():
    inputs = nd.Box([0, 0], [1, 9], names=["flow", "heat"], unit=["l/s", "kW"])
    assert axis_labels(inputs, "control") == ["flow [l/s]", "heat [kW]"]
    with pytest.raises(nd.InputError, match="2 axes has 3 units"):
        nd.Box([0, 0], [1, 9], unit=["a", "b", "c"])


def test_the_check_measures_the_legacy_controller_and_tries_the_export():
    unsafe, safe = nd.check(Wall()), nd.check(Wall(target=-0.2, wind=0.05))
    assert unsafe.legacy_unsafe > 0.9 and safe.legacy_unsafe == 0
    assert unsafe.scales.clearance == pytest.approx([1], rel=0.03)
    assert unsafe.export_obstacles == {"bare": None, "shielded": None}
    odd = nd.check(draft(clearance=lambda self, state: 1 - state.sort(-1).values[:, 0] - state[:, 1] / 9))
    assert odd.export_obstacles["bare"] and "sort" in str(odd)


PROBLEM_FILE = """
from dataclasses import dataclass
import torch
from neuraldensity import Box, Problem, State

@dataclass
class Named(Problem):
    name: str = "cart"
    file: str = "none"
    gains: tuple = (1.0, 1.0)
    states = (State("position", "m", -1, 1.5), State("velocity", "m/s", -1, 2))
    controls, supply, discount, period = Box(-1, 1), Box([-0.5, 0], [0.5, 0.6]), 0.99, 0.1

    def __post_init__(self):
        assert (self.name, self.file) == ("lorry", "log.csv")
        self.gains = torch.tensor(self.gains)

    def dynamics(self, state, control, disturbance):
        return torch.cat([state[:, 1:], control], -1)

    def clearance(self, state):
        return 1 - state[:, 0]

    def legacy(self, state):
        return 1.4 - state @ self.gains
"""


def test_the_commands_take_awkward_parameters_and_keep_them_with_the_run(tmp_path):
    (tmp_path / "named.py").write_text(PROBLEM_FILE)
    file, run = f"problem.file={tmp_path / 'named.py'}", tmp_path / "run"
    given = file, "problem.name=lorry", "problem.parameters.file=log.csv", "problem.gains=[0.9,1.2]"
    checked = run_script("check", *given)
    assert checked.returncode == 0 and "unsafe in 100% of 300 runs" in checked.stdout, checked.stderr
    assert "looks like a factor" in checked.stdout
    assert "warning: discount=0.99" in run_script("train", *given, "debug=smoke", f"hydra.run.dir={run}").stderr
    (run / "report.json").unlink()
    resumed = run_script("train", f"resume={run}", file)
    assert (run / "report.json").is_file(), resumed.stderr


def test_check_takes_an_experiments_problem_and_says_that_it_leaves_its_solver():
    checked = run_script("check", "experiment=acc_comfort")
    assert checked.returncode == 0 and "a run will take" in checked.stdout, checked.stderr
    assert "warning: check does not use the solver's settings" in checked.stderr
    refused = run_script("check", "experiment=acc_vehicle", "imperfections.sensor_error=[0.1,0.1]")
    assert refused.returncode == 2 and "sensor_error" in refused.stderr
    refused = run_script("check", "+solver.effort=2")
    assert refused.returncode == 2 and "solver is not a setting" in refused.stderr


def test_the_tutorials_moving_goal_and_obstacle_is_a_sound_problem():
    text, names = (ROOT / "docs" / "own-problem.md").read_text(), {}
    exec(next(block for block in re.findall(r"```python\n(.*?)```", text, re.S) if "class Crossing" in block), names)
    found = nd.check(names["Crossing"]())
    assert not found.warnings and 0.05 < found.legacy_unsafe < 0.6
