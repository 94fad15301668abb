import json
import math
import pickle
import shutil
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import QUICK_AUDIT, Wall, WornWall
from scipy.integrate import solve_ivp

import neuraldensity as nd
from neuraldensity.adapters.gymnasium import ProblemEnv
from neuraldensity.definition.system import System
from neuraldensity.evidence.replay import TraceRequest
from neuraldensity.grid.solver import GridSolver
from neuraldensity.plant.layer import declaring, designed, memory_of
from neuraldensity.run.evaluate import FinishedRun, evaluate_trace, evaluate_what_if

PERIOD = Wall.period


def design_of(problem, **imperfections):
    return designed(System(declaring(problem, nd.Imperfections(**imperfections))))


def grid_margin(**imperfections):
    solver = GridSolver(design_of(Wall(), **imperfections), nd.GridSettings(nodes=[101, 101]), seed=0)
    solver.find_margin()
    return nd.Controller(solver.model).margin


STATES = np.stack(np.meshgrid(np.linspace(-0.4, 0.6, 6), np.linspace(0.1, 1, 6)), -1).reshape(-1, 2)


def test_the_safe_set_of_a_double_integrator_with_delay():
    (position, speed), delay, wind = STATES.T, 0.3, 0.2
    exact = 1 - position - speed * delay - wind * delay**2 / 2 - (speed + wind * delay) ** 2 / (2 * (1 - wind))
    assert grid_margin(delay=delay)(STATES) == pytest.approx(exact, abs=0.015)


def test_the_safe_set_of_a_double_integrator_with_a_sensor_bias():
    position, speed = STATES.T
    exact = 1 - (position + 0.1) - (speed + 0.15) ** 2 / (2 * (1 - 0.2))
    assert grid_margin(sensor_error=[0.1, 0.15])(STATES) == pytest.approx(exact, abs=0.015)


@settings(max_examples=5)
@given(st.floats(0, 0.22), st.sampled_from([0.004, 0.08]), st.sampled_from([math.inf, 6]), st.floats(0.5, 1.5))
def test_the_audited_plant_moves_as_scipy_says(delay, lag, rate, gain):
    imperfections = nd.Imperfections(delay, lag, rate, uncertain={"input_gain": (gain, gain)})
    env = ProblemEnv(declaring(Wall(), imperfections), disturbance=lambda state, time: 0.1)
    commands = [1, -1, -1, 0.5, 1, 1, -0.3, -1, 0, 0.7]
    env.reset(seed=0, options={"state": [0, 0.2]})
    found = [env.step([command])[0] for command in commands][-1]

    def motion(time, state):
        command = commands[min(int((time - delay) / PERIOD), 9)] if time >= delay else 0
        return state[1], gain * state[2] + 0.1, np.clip((command - state[2]) / lag, -rate, rate)

    wanted = solve_ivp(motion, (0, 10 * PERIOD), [0, 0.2, 0], max_step=0.002, rtol=1e-7, atol=1e-9).y[:2, -1]
    assert found == pytest.approx(wanted, abs=3e-4 if lag > 0.01 else 3e-3)


@dataclass
class HeavyWall(Wall):
    mass: float = 1.0
    lag: str = "the user's own"

    def dynamics(self, state, control, disturbance):
        return torch.cat([state[:, 1:], control / self.mass + disturbance], -1)


def test_an_uncertain_parameter_shrinks_the_safe_set_to_its_worst_value():
    solver = GridSolver(design_of(HeavyWall(), uncertain={"mass": (0.8, 1.25)}), nd.GridSettings(nodes=[101, 101]), 0)
    solver.find_margin()
    exact = 1 - STATES[:, 0] - STATES[:, 1] ** 2 / (2 * (1 / 1.25 - 0.2))
    assert nd.Controller(solver.model).margin(STATES) == pytest.approx(exact, abs=0.02)


def test_a_problem_that_declares_nothing_is_left_as_it_is():
    system = System(HeavyWall())
    assert designed(system) is system


def worn_runs(loop, desired=None, runs=60):
    """`WornWall` in ten steps a period, with the wind behind it. A third of the sensors are noisy, the rest biased."""
    random, fine = np.random.default_rng(0), PERIOD / 10
    position, speed = random.uniform([-0.5, 0], [0.5, 0.3], (runs, 2)).T
    gain, actuator, farthest = random.uniform(0.9, 1, runs), np.zeros(runs), position
    sent, is_noisy = [np.zeros(runs)] * 25, np.arange(runs)[:, None] % 3 == 0
    for _ in range(160):
        error = 0.02 * np.where(is_noisy, random.uniform(-1, 1, (runs, 2)), -1)
        sent += [loop(np.c_[position, speed] + error, desired)[:, 0]] * 10
        for _ in range(10):
            actuator = actuator + (sent.pop(0) - actuator) * -np.expm1(-fine / 0.1)
            speed = speed + fine * (gain * actuator + 0.2)
            farthest = np.maximum(farthest, position := position + fine * speed)
    return farthest


@pytest.mark.parametrize("desired", [None, 1.0])
def test_a_declared_plant_stays_safe_where_the_nominal_controller_does_not(worn, wall, desired):
    assert worn.status == "safe"
    nominal, declared = (worn_runs(run.controller.start(), desired).max() for run in (wall, worn))
    assert nominal > 1 > declared
    assert desired is None or declared > 0.8  # the filter lets a reckless command come near


def test_the_estimate_smooths_noise_and_is_never_worse_than_the_sensor():
    memory, random = memory_of(design_of(Wall(wind=0.01), sensor_error=[0.05, 0.01])), torch.Generator().manual_seed(0)
    kept = memory.blank.exact.float().expand(200, -1)
    for _ in range(60):
        noise = torch.tensor([0.05, 0.01]) * (2 * torch.rand(200, 2, generator=random) - 1)
        kept, belief = memory.observe(kept, noise)  # the mass rests at 0
        assert (belief.abs() <= torch.tensor([0.0501, 0.0101])).all()
        kept = memory.commit(kept, torch.zeros(200, 1))
    assert belief[:, 0].std() < 0.5 * noise[:, 0].std()


def test_a_loop_remembers_each_row_until_it_is_reset(worn):
    trial, line = worn.controller.start(), np.c_[np.linspace(0, 0.7, 29), np.full(29, 0.4)]
    states = line[np.abs(trial(line) - trial(line))[:, 0].argsort()[-2:]]  # a saturated input would hide the memory
    loop = pickle.loads(pickle.dumps(worn.controller)).start()
    first, second = loop(states), loop(states)
    assert np.abs(first - second).min() > 1e-3 and first[1] == pytest.approx(
        worn.controller.start()(states[1]), abs=1e-5
    )
    loop.reset([0])
    assert (np.abs(loop(states) - first) < 1e-6).ravel().tolist() == [True, False]
    with pytest.raises(nd.InputError, match=r"reset\(\)"):
        loop(states[0])
    loop.reset()
    assert loop(states[0]) == pytest.approx(first[0], abs=1e-5)


def test_a_call_without_memory_is_refused_only_where_memory_is_needed(worn, wall):
    for call in (worn.controller, worn.controller.decide, lambda state: worn.controller.filter(state, 0)):
        with pytest.raises(nd.InputError, match=r"controller\.start\(\)"):
            call([0, 0])
    assert wall.controller.start()([0.6, 0.6]) == wall.controller([0.6, 0.6])


def test_a_run_opens_with_the_imperfections_that_it_was_trained_for(worn):
    assert nd.load_controller(worn.directory, problem=WornWall()).start()([0, 0]) == worn.controller.start()([0, 0])
    assert "delay 0.125" in str(worn)


def test_the_report_says_how_much_more_the_controller_bears(wall):
    borne = wall.report["tolerance"]["controllers"]
    assert set(borne) == {"trained", "cbf"} and "it bore" in str(wall)
    for kind in ("delay", "lag", "sensor_error", "gain_loss"):
        assert borne["trained"][kind]["unsafe_runs"][0] == 0
    assert borne["trained"]["delay"]["unsafe_runs"][-1] > 0


def test_a_what_if_is_reported_and_leaves_the_status(wall, tmp_path):
    run = FinishedRun.open(shutil.copytree(wall.directory, tmp_path / "run"), Wall()).supposing({"delay": 0.3})
    assert evaluate_what_if(run, QUICK_AUDIT, 0, False)["audit"]["unsafe_runs"] > 0
    (tmp_path / "wind.csv").write_text("time,wind\n0,0.2\n8,0.2\n")
    assert evaluate_trace(run, TraceRequest(tmp_path / "wind.csv"), False, None)["controllers"]["trained"]["unsafe"]
    report = json.loads((run.folder / "report.json").read_text())
    assert report["status"] == "safe" and list(report["what_if"]) == ["delay 0.3"]


@pytest.mark.parametrize(
    ("imperfections", "message"),
    [
        ({"delay": -1}, "at least 0"),
        ({"delay": 100}, "more than 100 periods"),
        ({"rate_limit": 0}, "above 0"),
        ({"sensor_error": [1, 2, 3]}, "list of 2"),
        ({"sensor_error": {"place": 1}}, "position, velocity"),
        ({"uncertain": {"mass": (2, 1)}}, "no range"),
        ({"uncertain": {"weight": (1, 2)}}, "Choose from: .*mass"),
        ({"uncertain": {"target": (1, 2)}}, "changes neither"),
    ],
)
def test_impossible_imperfections_are_refused(imperfections, message):
    with pytest.raises(nd.InputError, match=message):
        design_of(HeavyWall(), **imperfections)
