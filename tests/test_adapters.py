import copy
import importlib
import pickle
import re
import runpy
import sys

import control as ct
import gymnasium
import numpy as np
import pytest
import torch
from conftest import ROOT
from gymnasium.utils.env_checker import check_env
from problems import Wall, WornWall
from test_export import random_model

import neuraldensity as nd
from neuraldensity.adapters.control import as_iosystem
from neuraldensity.adapters.gymnasium import ProblemEnv, SafetyFilter
from neuraldensity.base.monitor import Monitor
from neuraldensity.definition.system import System
from neuraldensity.grid.solver import GridSolver
from neuraldensity.simulation.flow import step

pytestmark = pytest.mark.filterwarnings("ignore:.*WARN")


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def episode(env, action):
    env.reset(seed=3)
    while True:
        *_, failed, is_over, info = outcome = env.step(np.float32([action]))
        yield outcome
        if failed or is_over:
            return


@pytest.mark.parametrize("problem", [Wall(), WornWall()])
def test_a_problem_is_an_environment_that_danger_ends(problem):
    check_env(env := ProblemEnv(problem), skip_render_check=True)
    *safe, (_, reward, failed, _, info) = episode(env, 1)
    assert (
        failed and info["state"][0] > 1 > safe[-1][4]["state"][0] and reward < sum(outcome[1] for outcome in safe) < 0
    )
    assert (safe[-1][0] != safe[-1][4]["state"]).any() == (problem.imperfections is not None)


@pytest.mark.parametrize("run", ["wall", "worn"])
def test_the_wrapper_keeps_a_reckless_agent_safe_and_says_when(run, request, seed):
    controller = request.getfixturevalue(run).controller
    check_env(env := SafetyFilter(ProblemEnv(controller.problem, steps=120), controller), skip_render_check=True)
    outcomes = list(episode(env, 1))
    assert len(outcomes) == 120 and 0 <= min(info["clearance"] for *_, info in outcomes) < 0.3
    assert all(info["intervened"] == (info["applied_action"] != 1) for *_, info in outcomes)
    assert not any(info["intervened"] for *_, info in list(episode(env, -1))[:10])


@pytest.mark.parametrize(("name", "message"), [("CartPole-v1", "needs a Box"), ("Pendulum-v1", "takes only")])
def test_actions_that_the_filter_cannot_count_on_are_refused(smoke, name, message):
    with pytest.raises(nd.InputError, match=message):
        SafetyFilter(gymnasium.make(name), smoke.controller)


class Repeating(gymnasium.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class Skipping(Repeating):
    dt = Wall.period


def finer_wall():
    problem = Wall()
    problem.period /= 2
    return ProblemEnv(problem, steps=40)


def test_rescaling_is_refused_unless_it_gives_the_problems_controls(wall):
    with pytest.raises(nd.InputError, match="RescaleAction outside"):
        SafetyFilter(gymnasium.wrappers.RescaleAction(ProblemEnv(Wall()), -4, 4), wall.controller)
    wide = gymnasium.wrappers.RescaleAction(ProblemEnv(Wall(), steps=60), -4, 4)
    env = SafetyFilter(gymnasium.wrappers.RescaleAction(wide, -1, 1), wall.controller)
    assert len(list(episode(env, 1))) == 60


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (Repeating, "repeats each action 2 times"),
        (lambda env: gymnasium.wrappers.TransformAction(env, lambda action: action / 2, None), "changes or delays"),
        (lambda env: gymnasium.wrappers.TransformObservation(env, lambda seen: seen + 2, None), "reached danger"),
        (lambda env: type("Slow", (gymnasium.Wrapper,), {"dt": 0.2})(env), "dt is 0.2"),
    ],
)
def test_a_wrapper_between_the_filter_and_the_plant_is_noticed(wall, wrap, message):
    with pytest.warns(UserWarning, match=message):
        list(episode(SafetyFilter(wrap(ProblemEnv(Wall(), steps=6)), wall.controller), 1))


@pytest.mark.filterwarnings("error")
def test_repeats_that_add_up_to_the_period_are_welcome(wall):
    assert len(list(episode(SafetyFilter(Skipping(finer_wall()), wall.controller), 1))) == 20


def test_an_automatic_reset_clears_the_memory(worn):
    env = SafetyFilter(gymnasium.wrappers.Autoreset(ProblemEnv(WornWall(), steps=3)), worn.controller)
    list(episode(env, 1))
    assert env._loop._kept is not None
    env.step(np.float32([1]))
    assert env._loop._kept is None


@pytest.mark.parametrize("problem", [Wall(), WornWall()])
def test_a_copy_of_an_environment_goes_on_as_the_original(problem):
    with pytest.raises(gymnasium.error.ResetNeeded):
        (env := ProblemEnv(problem, render_mode=None)).step([0])
    env.reset(seed=1), env.step([1])
    twins = env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    first, *others = ([twin.step([0.5])[0].tolist() for _ in range(20)] for twin in twins)
    assert others == [first, first]


def test_the_pendulum_example_covers_what_mujoco_does():
    """Each step of that simulator lies between those of the declared extremes."""
    kind, env = example("inverted_pendulum")["InvertedPendulum"], gymnasium.make("InvertedPendulum-v5")
    ranges, (state, _) = kind.imperfections.uncertain, env.reset(seed=0)
    systems = [
        System(kind(cart_mass=mass, half_length=length))
        for mass in ranges["cart_mass"]
        for length in ranges["half_length"]
    ]
    for push in (0.5, -1, 3, -3, 0, -2, 2.5):
        rows = (
            torch.tensor(state[None]).float().expand(2, -1),
            torch.full((2, 1), float(push)),
            torch.tensor([[-0.1], [0.1]]),
        )
        reached = torch.cat([step(system, *rows, kind.period) for system in systems]).numpy()
        state = env.step(np.float32([push]))[0]
        assert (reached.min(0) <= state).all() and (state <= reached.max(0)).all()


def test_the_linear_example_is_solved_and_closed_in_python_control():
    parts = example("linear_cart")
    solver = GridSolver(System(parts["LinearCart"]()), nd.GridSettings(nodes=[51, 51], max_rounds=4), seed=0)
    solver.run(Monitor(), lambda: None)
    controller = nd.Controller(solver.model, shield=True)
    problem, system = controller.problem, as_iosystem(controller)
    assert (system.input_labels, system.output_labels, system.dt) == (["position", "speed"], ["drive"], 0.05)
    assert problem.disturbances.names == ("slope",) and problem.clearance(torch.tensor([[0.0, 1]]))[
        0
    ].tolist() == pytest.approx([0.3, 0.2])
    legacy = ct.initial_response(
        ct.ss(problem.plant.A - problem.plant.B[:, :1] @ problem.gain, problem.plant.B, np.eye(2), 0), 10, [-3, 1]
    )
    position, speed = parts["closed_loop"](controller).outputs.max(1)
    assert 0.2 < position <= 0.3 and 1 < speed <= 1.2 < legacy.outputs[1].max()


def test_the_manuals_plant_connects_by_its_names():
    (call,) = re.findall(r"plant = (ct.ss\(.*\))", (ROOT / "docs" / "adapters.md").read_text())
    plant = eval(call, example("linear_cart") | {"C": np.eye(2)})
    assert plant.output_labels == plant.state_labels


def test_linearize_finds_the_gains(smoke):
    state, steps = np.array([14.0, 13.0, 30.0]), 0.02 * np.eye(3)
    wanted = (smoke.controller(state + steps) - smoke.controller(state - steps)).T / 0.04
    assert np.abs(wanted).min() > 0.01
    assert pytest.approx(wanted, abs=0.005) == ct.linearize(as_iosystem(smoke.controller), [], state).D


def test_a_controller_without_memory_has_a_response(wall):
    inputs = np.c_[np.linspace(0, 0.9, 8), np.full(8, 0.5)]
    found = ct.input_output_response(as_iosystem(wall.controller), 0.05 * np.arange(8), inputs.T).outputs
    assert found.ravel() == pytest.approx(wall.controller(inputs).ravel(), abs=1e-5)


def test_a_law_that_is_undefined_at_zero_is_connected_and_fails_only_there():
    problem = Wall()
    problem.legacy = lambda state: -state[:, 1] / state[:, 0]
    controller = nd.Controller(random_model(problem))
    plant = ct.ss(np.eye(2), np.zeros((2, 1)), np.eye(2), 0, 0.05, inputs="push", outputs=["position", "velocity"])
    loop, times = ct.interconnect([plant, as_iosystem(controller)], inplist=[], outputs="push"), np.array([0, 0.05])
    assert ct.input_output_response(loop, times, 0, [0.5, 0.1]).outputs.ravel()[0] == controller([0.5, 0.1])[0]
    with pytest.raises(nd.InputError, match="NaN"):
        ct.input_output_response(loop, times, 0, [0, 0])


def test_a_controllers_memory_is_the_state_of_its_iosystem(worn):
    inputs = np.c_[0.4 + 0.025 * np.arange(8), np.full(8, 0.5), np.ones(8)]
    found = ct.input_output_response(as_iosystem(worn.controller, filter=True), 0.05 * np.arange(8), inputs.T).outputs
    loop = worn.controller.start()
    assert found.ravel() == pytest.approx([loop(row[:2], row[2])[0] for row in inputs], abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"plant": ct.ss(1, 1, 1, 0, 0.1)}, "continuous"),
        ({"limits": {"height": (0, 1)}}, "position, speed"),
        ({"disturbances": None}, "drive, slope"),
        ({"gain": [1, 2, 3]}, "1 × 2"),
        (
            {
                "plant": ct.ss(np.eye(3), np.ones((3, 2)), np.eye(3), 0),
                "domain": nd.Box([-1] * 3, [1] * 3),
                "limits": {"x[0]": (None, 1)},
                "controls": nd.Box([-1, -1], [1, 1]),
                "disturbances": None,
                "gain": np.ones((3, 2)),
            },
            "2 × 3.*Transpose",
        ),
    ],
)
def test_a_linear_problem_that_does_not_fit_together_is_refused(change, message):
    with pytest.raises(nd.InputError, match=message):
        type("Changed", (example("linear_cart")["LinearCart"],), change)()


@pytest.mark.parametrize("client", ["gymnasium", "control"])
def test_a_missing_client_names_its_extra(client, monkeypatch):
    monkeypatch.setitem(sys.modules, client, None)
    monkeypatch.delitem(sys.modules, f"neuraldensity.adapters.{client}")
    with pytest.raises(ImportError, match=f"`{client}` extra"):
        importlib.import_module(f"neuraldensity.adapters.{client}")
