"""Loading, calling and shielding a controller."""

import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from problems import Wall, WornWall

import neuraldensity as nd
from neuraldensity.base.files import write_atomically
from neuraldensity.base.seeding import seeded
from neuraldensity.control.restoring import open_model
from neuraldensity.definition.system import System
from neuraldensity.evidence.audit import audit
from neuraldensity.models.networks import NeuralModel, Shape
from neuraldensity.problems import CruiseControl
from neuraldensity.simulation import flow
from neuraldensity.store import runs as store


@pytest.fixture(params=["wall", "wall_grid"])
def controller(request):
    return nd.load_controller(request.getfixturevalue(request.param).directory, problem=Wall())


@pytest.mark.parametrize("batch", [(), (0,), (3,), (5000,)])
@pytest.mark.parametrize("zeros", [np.zeros, lambda shape: np.zeros(shape, np.float32), torch.zeros])
def test_answers_come_in_the_kind_and_shape_of_the_state(controller, batch, zeros):
    state = zeros((*batch, 2))
    for method, width in {"__call__": (1,), "disturbance": (1,), "value": (), "density": (), "margin": ()}.items():
        answer = getattr(controller, method)(state)
        assert (type(answer), answer.dtype, tuple(answer.shape)) == (type(state), state.dtype, batch + width)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ([0.0], r"\(2,\) or \(batch, 2\): position, velocity"),
        ([[0, 0], [0, np.nan]], "velocity is nan in row 1"),
        ("x", "numbers"),
    ],
)
def test_a_bad_state_gets_a_clear_error(controller, state, message):
    with pytest.raises(nd.InputError, match=message):
        controller(state)


@given(arrays(float, (4, 2), elements=st.floats(-1e9, 1e9)), st.booleans())
def test_the_output_lies_in_the_input_set(wall, states, shield):
    assert (np.abs(nd.Controller(wall.controller._model, shield)(states)) <= 1).all()


def test_loading_needs_no_config_no_lightning_and_no_hydra(smoke, tmp_path):
    shutil.copy(smoke.directory / "controller.pt", tmp_path / "alone.pt")
    program = (
        "import sys, neuraldensity; print(neuraldensity.load_controller('alone.pt', shield=False)([13, 13, 25])[0]);"
        "assert not {'lightning', 'hydra', 'omegaconf', 'numba', 'matplotlib'} & set(sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True, capture_output=True).stdout
    assert float(printed) == pytest.approx(smoke.controller([13, 13, 25])[0])


def test_an_unsafe_run_loads_with_a_warning(smoke):
    with pytest.warns(UserWarning, match="unsafe"):
        nd.load_controller(smoke.directory)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (None, "problem=Wall"),
        (Wall(wind=0.3), "disturbances"),
        (Wall(target=1.3), "legacy"),
        (Wall(fastest_start=0.7), "supply"),
    ],
)
def test_a_missing_or_changed_problem_is_refused(wall, problem, message):
    with pytest.raises(nd.InputError, match=message):
        nd.load_controller(wall.directory, problem=problem)


def test_a_changed_ordinary_disturbance_is_refused(wall):
    problem = Wall()
    problem.ordinary = nd.RandomProcess(0.1, correlation_time=1)
    with pytest.raises(nd.InputError, match="ordinary disturbance"):
        nd.load_controller(wall.directory, problem=problem)


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_bad_file_gets_a_clear_error_and_runs_no_code(smoke, tmp_path):
    good, path = (smoke.directory / "controller.pt").read_bytes(), tmp_path / "bad.pt"
    contents = store.read(smoke.directory)
    weights = good.index(contents["model"]["weights"]["policy.layers.1.weight"].numpy().tobytes())
    cases = [
        (lambda: None, "does not exist"),
        (lambda: path.write_bytes(good[: len(good) // 2]), "truncated"),
        (lambda: path.write_bytes(good[:weights] + b"flip" + good[weights + 4 :]), "damaged"),
        (lambda: torch.save({"state_dict": {}}, path), "not a neuraldensity file"),
        (lambda: torch.save(contents | {"format_version": store.FORMAT_VERSION + 1}, path), "Upgrade"),
        (lambda: torch.save(contents | {"model": LeavesAMark(tmp_path / "mark")}, path), "not a neuraldensity file"),
        (
            lambda: torch.save(contents | {"problem": contents["problem"] | {"built_in": "os.system"}}, path),
            "never run code",
        ),
    ]
    for prepare, message in cases:
        prepare()
        with pytest.raises(nd.InputError, match=message):
            nd.load_controller(path)
    assert not (tmp_path / "mark").exists()


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "file", "old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space.*file"):
        write_atomically(tmp_path / "file", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_masked_entry_is_refused(wall):
    state = np.ma.array([0.0, 0.1], mask=[False, True])
    for arguments in ((state, 1), ([state], 1), ([0.0, 0.1], np.ma.masked)):
        with pytest.raises(nd.InputError, match="masked"):
            wall.controller.filter(*arguments)
    assert wall.controller(np.ma.array([0.0, 0.1])) == wall.controller([0.0, 0.1])


def test_start_leaves_nothing_to_compile_in_the_loop(worn, monkeypatch):
    loop, traces = nd.load_controller(worn.directory, True, problem=WornWall()).start(), []
    monkeypatch.setattr("neuraldensity.compiled.stepper._Compiled", lambda *arguments: traces.append(arguments))
    assert np.isfinite([loop([0.5, 0.5]), loop([0.52, 0.5], 1)]).all() and not traces


class Movable(Wall):
    def __post_init__(self):
        super().__post_init__()
        self.site, self.calls = {"wall": np.ones(1, np.float32)}, 0

    def clearance(self, state):
        self.calls += 1
        return torch.from_numpy(self.site["wall"]) - state[:, 0]


def test_a_parameter_that_changes_after_the_first_call_is_named_and_followed(wall):
    controller, state = nd.load_controller(wall.directory, problem=(problem := Movable())), [0.5, 0.3]
    with warnings.catch_warnings(action="error"):
        assert controller.filter(state, 0.5) == controller.filter(state, 0.5) == 0.5
    problem.site["wall"][0] = 0.55
    with pytest.warns(UserWarning, match=r"problem's site\['wall'\] changed"):
        assert controller.filter(state, 0.5) < 0


def test_the_shield_makes_an_untrained_policy_safe(wall):
    model = open_model(store.read(wall.directory), Wall())
    model.networks["policy"].reset_output()
    bare, shielded = (
        audit(model, nd.Controller(model, shield)._control, nd.AuditSettings(runs=600), 0) for shield in (False, True)
    )
    assert bare["unsafe_runs"] > 500 and shielded["unsafe_runs"] == 0
    assert shielded["smallest_clearance"] < 0.02


def test_the_shield_moves_no_more_than_needed_and_says_when(wall):
    model = open_model(store.read(wall.directory), Wall())
    model.networks["policy"].reset_output()
    states = np.array([[0, 0.1], [0.9, 0.36], [0.9, 1.0], [-3, 0]])
    decision, bare = nd.Controller(model, shield=True).decide(states), nd.Controller(model)(states)
    assert decision.shielded.tolist() == [False, True, True, False]
    assert decision.outside.tolist() == [False, False, True, True]
    assert decision.control[0] == bare[0] and -0.9 < decision.control[1] < bare[1] and decision.control[2] == -1


def test_the_shield_holds_where_a_speed_limit_swallows_the_input():
    class ExactCruise(NeuralModel):
        def margins(self, state):
            return self.system.problem.exact_margin(state)[:, None]

        def spare(self, state):
            return self.margins(state) - self.standoff

        def backup(self, state):
            return torch.full_like(state[:, :1], -3)

    system = System(CruiseControl())
    model = ExactCruise(system, Shape(4, 1, [40.0], 1.0, 1.0))
    model.standoff = torch.tensor([0.08])
    states = (
        torch.tensor([23.5, 30, 5 + (30**2 - 23.5**2) / 6]) + torch.linspace(0.1, 1.5, 200)[:, None] * torch.eye(3)[2]
    )
    after = flow.step(system, states, nd.Controller(model, shield=True)(states), torch.full((200, 1), -3.0), 0.05)
    assert system.problem.exact_margin(after).min() > 0.25 * 0.08


def test_the_shield_costs_a_trained_policy_almost_nothing(wall):
    model = wall.controller._model
    with seeded("shield"):
        bare, shielded = (
            audit(model, nd.Controller(model, shield)._control, nd.AuditSettings(runs=300), 0)
            for shield in (False, True)
        )
    assert shielded["cost"] == pytest.approx(bare["cost"], rel=0.01)


@given(st.floats(0, 0.3))
def test_the_policy_can_tell_creeping_from_standing(speed):
    """A hundredth of the speed's range moves some feature by half of its own, at either end."""
    model = NeuralModel(System(CruiseControl()), Shape(4, 1, [40.0], 1.0, 1.0))
    for face, near in ((0, speed), (30, 30 - speed)):
        on, off = model.view(torch.tensor([[10.0, face, 200.0], [10.0, near, 200.0]])).features
        assert (on - off).abs().max() >= 0.5 * speed / 0.3 - 1e-4
