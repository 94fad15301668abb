"""Maps and movers that are known only at run time."""

import ctypes
import pickle
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import ROOT, SHARED, needs_shared, run_script, shared_run
from hypothesis import given
from hypothesis import strategies as st
from plans import moved
from problems import TINY
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_export import needs_compiler

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.control.proved import safeguard_of
from neuraldensity.control.scenic import view_of
from neuraldensity.evidence import scenes
from neuraldensity.export import checked
from neuraldensity.neural.records import Position
from neuraldensity.neural.scenic.guide import GuideStage, Stop
from neuraldensity.plant.hardware import Hardware
from neuraldensity.plant.layer import declaring, memory_of
from neuraldensity.problems import Warehouse
from neuraldensity.proof.fading import travel
from neuraldensity.proof.native import floats
from neuraldensity.proof.safeguard import VIEW
from neuraldensity.report.plots import png
from neuraldensity.report.scenes import scenes_figure

pytestmark = needs_compiler
SENSORS = nd.Imperfections(delay=0.1, sensor_error=[0.05, 0.05, 0.03, 0.01, 0.02])
AUDIT = nd.AuditSettings(runs=600, lifetimes=6)
NOBODY, START = np.zeros((0, 2)), np.array([2.0, 5, 0, 0, 0])


@pytest.fixture(scope="session")
def robot(tmp_path_factory):
    return shared_run(tmp_path_factory, "robot", declaring(Warehouse(), SENSORS), TINY, AUDIT)


def hall():
    return nd.OccupancyMap(np.zeros((100, 200), bool), 0.1)


def drive(loop, cells, periods, people=lambda time: NOBODY, desired=lambda time: (1.2, 0), start=START):
    """With every error at its limit, on the side that flatters a robot that drives along x."""
    state, queue, rows = start, [np.zeros(2)] * 2, []
    for period in range(periods):
        near = people(0.05 * period)
        near = near[np.linalg.norm(near - state[:2], axis=-1) <= 5]
        queue.append(loop(state - [0.05, 0, 0, 0.01, 0], desired(0.05 * period), map=cells, people=near + [0.08, 0]))
        command = queue.pop(0)

        def rate(now, _, command=command):
            return np.r_[
                now[3] * np.cos(now[2]),
                now[3] * np.sin(now[2]),
                now[4],
                np.clip((command - now[3:]) / 0.1, [-1, -2], [1, 2]),
            ]

        state = moved(rate, state, 0.05, 2)[-1]
        apart = np.linalg.norm(people(0.05 * (period + 1)) - state[:2], axis=-1).min(initial=9)
        rows.append([*state, apart, loop.proved, *queue[-1]])
    return np.array(rows)


def test_training_ends_proved_and_audited_in_scenes(robot):
    report = robot.report
    assert robot.status == "safe" and report["proof"]["status"] == "proved" and len(report["audit"]["kinds"]) == 3
    assert 0 <= report["audit"]["smallest_clearance"] < 0.05 and "Movers(speed=1.2" in report["assumptions"]["scene"]
    tags = EventAccumulator(str(robot.directory / "tensorboard")).Reload().Tags()["scalars"]
    assert {"guide/hjb", "guide/multiplier", "trial/guided"} <= set(tags)
    assert len(png(scenes_figure(robot.controller._model))) > 10_000


def test_the_audit_sees_a_plant_that_is_worse_than_declared(robot):
    model = robot.controller._model
    slow = Hardware(memory_of(model.system).own, replace(SENSORS, delay=2.0))
    audit, proof = scenes.audit_in_scenes(model, AUDIT, 0, slow)
    assert audit.unsafe_runs and proof.status == "not proved"


@given(st.integers(0, 10**6))
def test_the_distance_to_a_map_is_bounded_from_below_and_tightly(robot, number):
    random, safeguard = np.random.default_rng(number), robot.controller._safeguard
    angle, cell = random.uniform(-4, 4) * (number % 2), random.uniform(0.05, 0.3)
    cells = nd.OccupancyMap(random.random((30, 40)) < 0.01, cell, (*random.uniform(-70, 70, 2), angle))
    corner = complex(*cells.origin[:2]) - cell * (1 + 1j) * np.exp(1j * angle)
    walled = nd.OccupancyMap(np.pad(cells.occupied, 1, constant_values=True), cell, (corner.real, corner.imag, angle))
    view = np.array([view_of(safeguard.checker.declared.own.scene, cells, None)], VIEW)
    measure = safeguard.checker.library.distance_to_map
    measure.argtypes, measure.restype = [ctypes.c_void_p] * 2 + [ctypes.c_float], ctypes.c_float
    for _ in range(20):
        middle = complex(*cells.origin[:2]) + cell * np.exp(1j * angle) * complex(*random.uniform(1, [39, 29]))
        box = floats(np.array([[middle.real], [middle.imag]]) + random.uniform(0, 0.1, (2, 1)) * [-1, 1])
        gaps = np.maximum(box[:, 0] - walled.centres(), walled.centres() - box[:, 1]).clip(0)
        exact, found = min(1, np.linalg.norm(gaps, axis=-1).min()), measure(view.ctypes.data, box.ctypes.data, 1)
        assert found <= exact and found > exact - (0.3 if angle else 0.002 + (cell / 2) * (exact < 1))


def test_fading_speeds_travel_no_farther_than_is_proved(robot):
    checker, entry = robot.controller._safeguard.checker, np.array([np.inf] * 3 + [0.04, 0.1])
    way = travel(checker, np.zeros(2), entry)[:3, 1]
    exact = np.array([0.04, 0.04, 0.1]) * 0.1 / 0.9
    assert (way >= exact).all() and (way < 1.3 * exact).all()
    assert travel(checker, np.array([1e-12, 0]), entry) is None


def test_it_stops_short_of_a_wall_and_can_back_away(robot):
    cells, loop = hall(), robot.controller.start()
    cells.occupied[:, 60] = True
    rows = drive(loop, cells, 180, desired=lambda time: (1.2 if time < 7 else -0.3, 0))
    assert 0.42 <= 6.05 - rows[:, 0].max() < 0.6 and rows[:, 6].all() and rows[-1, 0] < rows[140, 0] - 0.3


def test_it_is_nearly_stopped_when_runners_from_beyond_sight_arrive(robot):
    starts = START[:2] + np.array([[10.0, 0], [10, 0.5], [14, -0.3]])
    rows = drive(robot.controller.start(), hall(), 240, lambda time: starts - [1.2 * time, 0])
    assert rows[:, 6].all() and (rows[:, 5] < 0.65).any() and rows[rows[:, 5] < 0.65, 3].max() <= 0.1
    assert rows[:, 3].max() > 1.15 and rows[-1, 3] > 1


def test_a_map_that_changes_under_the_plan_is_noticed_and_one_that_changes_elsewhere_is_not(robot):
    for column, is_noticed in ((42, True), (150, False)):
        cells, loop = hall(), robot.controller.start()
        rows = drive(loop, cells, 36)
        cells.occupied[:, column] = True
        loop(None, map=cells)
        assert rows[:, 6].all() and 0.42 < 4.25 - rows[-1, 0] < 1.2 and loop.proved != is_noticed


def test_a_mover_from_nowhere_is_implausible_and_lost_sightings_stop_it(robot):
    loop = robot.controller.start()
    rows = drive(loop, hall(), 40, lambda time: np.array([[5.0, 7]])[: int(time > 1.5)])
    assert rows[:30, 6].all() and not rows[-1, 6:].any() and loop.health == "implausible"
    blind, loop = [], robot.controller.start()

    def without_people(*arguments, map, people):
        blind.append(loop(*arguments, map=map, people=None if blind else people))
        without_people.proved = loop.proved
        return blind[-1]

    rows = drive(without_people, hall(), 100)
    assert rows[:, 6].all() and rows[:, 3].max() > 1 and rows[-1, 3] <= 0.1


@pytest.mark.parametrize("gap", [0.425, 0.48, 0.55])
def test_parked_beside_a_wall_it_stays(robot, gap):
    cells = hall()
    cells.occupied[:, 60] = True
    rows = drive(
        robot.controller.start(),
        cells,
        30,
        lambda time: np.array([[5.5, 5.2]]),
        lambda time: (0, 0),
        np.array([6.05 - gap, 5, 1, 0, 0]),
    )
    assert not rows[:, 7:].any()


def test_the_guide_sees_in_c_what_it_saw_in_training(robot):
    model = robot.controller._model
    with seeded("guide"):
        stage = GuideStage(safeguard_of(model), Stop(1.2, 0.7), model.berth, 0.1, TINY, Position())
        stage.trained[0].layers[-1].weight.data.normal_(std=0.03)
    stage._errors.zero_()
    stage.scene = nd.Scene(("x", "y"), map=stage.scene.map, people=replace(stage.scene.movers, error=0))
    state, desired, movers = (
        stage.state * torch.tensor([1, 1, 1, 0, 0]),
        torch.tensor([0.5, 0.2]),
        stage.traffic.present(),
    )
    with torch.no_grad():
        cues, size = stage._cues(state, desired.expand(len(state), -1), movers)
        bend = stage.trained[0](cues)
    wanted = desired + (bend - bend.clamp(-0.02, 0.02)) * size * torch.tensor([0.75, 1.2])
    guided = type(model)(model.system, model.berth)
    guided.planner = replace(model.planner, guide=stage.weights(), guide_reach=0.7, guide_time=1.5)
    controller = nd.Controller(guided)
    found = [
        controller.start()(row, desired, map=stage.floors.maps[floor], people=seen[seen[:, 0] < 1e5])
        for row, floor, seen in zip(state, stage.traffic.floor, movers, strict=True)
    ]
    assert (wanted - desired).abs().mean() > 0.03 and (torch.stack(found) - wanted).abs().max() < 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"people": [[np.nan, 1]]}, "people= is NaN"),
        ({"people": np.ones((11, 2))}, "takes up to 10"),
        ({"people": [1, 2]}, r"\(count, 2\)"),
        ({"map": np.zeros((9, 9))}, "OccupancyMap"),
        ({"map": nd.OccupancyMap(np.zeros((2001, 2000), bool), 0.1)}, "4,000,000"),
        ({"map": nd.OccupancyMap([[0]], 0.01)}, "at least 0.05"),
        ({"peple": []}, "no 'peple'"),
        ({"desired": None}, "a command"),
    ],
)
def test_a_bad_scene_is_refused_and_changes_nothing(robot, changes, message):
    loop, good = robot.controller.start(), {"desired": [1, 0], "map": hall(), "people": []}
    loop(START, **good)
    twin = pickle.loads(pickle.dumps(loop))
    with pytest.raises(nd.InputError, match=message):
        loop(START, **good | changes)
    assert (loop(START, **good) == twin(START, **good)).all() and loop.proved


def test_it_has_no_answer_without_a_scene(robot):
    for call in (robot.controller, robot.controller.margin, lambda state: robot.controller.start()(state, [0, 0])):
        with pytest.raises(nd.InputError, match="start\\(\\)|map= and people="):
            call(START)


def test_a_scene_exports_to_clean_c_alone(robot, tmp_path):
    done = checked.export(robot.controller._model, tmp_path, "c", False, "scene")
    assert done.is_proved and done.difference < 0.01 and not done.audits["filter"].unsafe_runs
    for compiler in filter(shutil.which, ("cc", "clang")):
        flags = ["-std=c99", "-fsyntax-only", "-Wall", "-Wextra", "-pedantic", "-Werror"]
        subprocess.run([compiler, *flags, "scene.c"], cwd=tmp_path, check=True)
    with pytest.raises(nd.InputError, match="Use format=c"):
        checked.export(robot.controller._model, tmp_path, "fmu", False)


def test_the_commands_take_a_run_with_a_scene(robot, tmp_path):
    shutil.copytree(robot.directory, run := tmp_path / "run")
    (run / "report.json").unlink()
    assert run_script("train", f"resume={run}").returncode == 0
    done = run_script("evaluate", f"run={run}", "audit.runs=150", "audit.lifetimes=1")
    assert done.returncode == 0 and "proved from" in done.stdout
    assert "Leave out replay=" in run_script("evaluate", f"run={run}", "replay=x.json").stderr


Gantry = runpy.run_path(str(ROOT / "examples" / "gantry.py"))["Gantry"]


def test_another_plant_with_feedback_and_a_map_alone(tmp_path):
    solution = nd.solve(Gantry(), TINY, directory=tmp_path, audit=AUDIT, quiet=True)
    assert solution.status == "safe" and solution.report["proof"]["ending"] == "feedback about a rest"
    assert solution.report["audit"]["smallest_clearance"] < 0.1
    other = Gantry()
    other.clearance = lambda state, pillars: torch.where(pillars < 1, pillars - 0.2, pillars - 0.3)
    with pytest.raises(nd.InputError, match="differs from the trained one in its clearance"):
        nd.load_controller(tmp_path, problem=other)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"clearance": lambda state: 1 - state[:, 0] / 9}, "pillars"),
        ({"clearance": lambda state, pillars: pillars + 1}, "never negative"),
        ({"legacy": lambda state: state[:, :2]}, "neither legacy nor cost"),
        ({"scene": nd.Scene(("x", "z"), pillars=nd.Map(1))}, "'z', which is no state"),
        ({"scene": nd.Scene(("x", "y"), "vx", pillars=nd.Map(1))}, "not periodic"),
        ({"driver": lambda state, target: state}, "driver must return"),
    ],
)
def test_a_badly_declared_scene_is_refused(parts, message):
    vars(problem := Gantry()).update(parts)
    with pytest.raises(nd.InputError, match=message):
        nd.check(problem)


def test_a_plant_that_a_mover_can_always_reach_is_refused(tmp_path):
    vars(problem := Gantry()).update(scene=nd.Scene(("x", "y"), pillars=nd.Movers(speed=0.1, sight=2, most=1)))
    with pytest.raises(nd.InputError, match="with a mover anywhere"):
        nd.solve(problem, TINY, directory=tmp_path, quiet=True)


@needs_shared
def test_no_run_of_the_outside_judge_is_unsafe(robot):
    command = [sys.executable, SHARED / "warehouse" / "judge.py", robot.directory, "--runs", "2"]
    assert " 0 faults" in subprocess.run(command, capture_output=True, text=True).stdout
