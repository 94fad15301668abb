"""States that nobody measures: their estimate, its bounds, and the proof that rests on those."""

import pickle
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import shared_run
from plans import drive, planned
from problems import SMALL, Wall
from test_export import needs_compiler, short_audits  # noqa: F401

import neuraldensity as nd
from neuraldensity.adapters.gymnasium import ProblemEnv
from neuraldensity.base.seeding import seeded
from neuraldensity.control.proved import safeguard_of
from neuraldensity.definition.system import System
from neuraldensity.evidence.proof import share_once_settled
from neuraldensity.export import checked
from neuraldensity.plant.layer import declaring, designed, memory_of, own_of
from neuraldensity.plant.truth import Plant
from neuraldensity.problems import CruiseControl, DoubleIntegrator
from neuraldensity.proof.declared import Declared
from neuraldensity.proof.native import Checker
from neuraldensity.simulation import flow, signals
from neuraldensity.simulation.integrator import displacement

RADAR = nd.Imperfections(
    delay=0.125, lag=0.3, sensor_error=[0.2, 0.1, 0.5], uncertain={"input_gain": (0.9, 1)}, measured=["speed", "gap"]
)
ENCODER = nd.Imperfections(sensor_error=0.001, measured=["position"])


class BlindWall(Wall):
    imperfections = nd.Imperfections(sensor_error=0.002, measured=["position"])

    def __init__(self):
        super().__init__(fastest_start=0.3)


class Ranger(nd.Problem):
    """Its sensor hangs above the track, and reads the distance to the cart."""

    states = (nd.State("position", "m", 1, 5), nd.State("speed", "m/s", 0, 1, "saturating"))
    controls = nd.Box(-1, 1)
    disturbances = nd.Box(-0.2, 0.2)
    imperfections = nd.Imperfections(sensor_error=0.005, measured=["range"])
    supply = nd.Box([1.2, 0], [2.5, 0.8])
    discount, period = 0.5, 0.05

    def dynamics(self, state, control, disturbance):
        return torch.cat([state[:, 1:], control + disturbance], -1)

    def measurement(self, state):
        return (state[:, 0] ** 2 + 0.25).sqrt()

    def clearance(self, state):
        return 4 - state[:, 0]


class Wheel(nd.Problem):
    """It must not spin too fast, and only its angle is read."""

    states = (nd.State("angle", "rad", -np.pi, np.pi, "periodic"), nd.State("rate", "rad/s", 0, 12, "saturating"))
    controls = nd.Box(-4, 4)
    disturbances = nd.Box(-0.5, 0.5)
    imperfections = nd.Imperfections(sensor_error=0.01, measured=["angle"])
    supply = nd.Box([-3, 0], [3, 6])
    discount, period = 0.5, 0.05

    def dynamics(self, state, control, disturbance):
        return torch.cat([state[:, 1:], control + disturbance + 0.5 * state[:, :1].sin()], -1)

    def clearance(self, state):
        return 10 - state[:, 1]


PLANS = {
    "radar": (CruiseControl, True, RADAR),
    "feedback": (DoubleIntegrator, False, ENCODER),
    "function": (Ranger, True),
    "angle": (Wheel, True),
}


@pytest.fixture(scope="module")
def blind(tmp_path_factory, seed):
    return shared_run(tmp_path_factory, "blind", BlindWall(), SMALL, seed=seed)


@needs_compiler
def test_the_windows_bound_is_that_of_the_best_difference_quotient():
    """Over a time T a speed is known to 2 e / T + w T / 2, from a position within e and a push within w."""
    wind, period, error = 0.3, 0.02, 0.001
    memory = memory_of(designed(System(declaring(DoubleIntegrator(), ENCODER))))
    declared = Declared(memory.hardware)
    found, times = Checker(declared, True).plant.values["error"][1], period * np.arange(1, 33)
    best = (2 * error / times + wind * times / 2).min()
    assert best <= found <= 1.1 * best
    assert best <= memory.bounds.settled[1] <= 1.5 * best


@pytest.mark.parametrize(
    ("kind", "imperfections"),
    [(CruiseControl, replace(RADAR, delay=0.1)), (DoubleIntegrator, ENCODER), (Ranger, None), (Wheel, None)],
)
def test_training_allows_for_the_error_that_the_belief_has_on_the_true_plant(kind, imperfections):
    """A belief within a sensor's error of the reading can be twice that from the truth."""
    design = designed(System(declaring(kind(), imperfections) if imperfections else kind()))
    memory, own = memory_of(design), own_of(design)
    plant, bounds, ahead = Plant(memory, design, [memory.hardware]), memory.bounds, round(memory.hardware.periods)
    with seeded("beliefs"), torch.no_grad():
        starts, held = plant.supply.sample(400), own.controls.sample_extremes(400) / 2
        duration = (bounds.settling + 60) * own.period
        runs = flow.simulate(plant, lambda _: held, signals.switching(plant, starts), starts, duration, record_every=1)
    rows = plant.parts(runs.states[bounds.settling :])
    truth, belief = rows.state[ahead:].flatten(0, 1), rows.belief[: len(rows.belief) - ahead].flatten(0, 1)
    errors = displacement(own, truth, belief[:, : own.size]).abs()[~own.outside(truth)]
    shares = errors.amax(0) / torch.tensor(bounds.error)
    assert shares.min() > 0.3 and shares.max() < 1.05, "the bounds are sampled too"


@needs_compiler
@pytest.mark.parametrize("plan", PLANS)
def test_the_truth_stays_within_what_is_known_and_a_proved_loop_stays_safe(plan):
    model, known = planned(*PLANS[plan]), []
    own = own_of(model.system)
    with seeded("starts"):
        starts = own.supply.sample(40)

    def watch(loop, state):
        size = loop._guards.safeguard.checker.sizes
        first = 11 + 2 + 2 * size["INPUTS"] + (size["PENDING"] + 1) * size["INPUTS"] + 2 * size["STATES"]
        box = loop._guards.memory[:, first : first + 2 * own.size].reshape(len(state), -1, 2)
        turns = np.where([axis.kind == "periodic" for axis in own.states], 2 * np.pi, np.inf)
        off = np.nan_to_num(np.round((state - box.mean(-1)) / turns) * np.nan_to_num(turns, posinf=0))
        known.append((box[..., 0] <= state - off) & (state - off <= box[..., 1]))

    least, proved = drive(model, starts, 300, watch=watch)
    assert np.all(known)
    assert proved[-1].mean() > 0.8 and not (proved[:-1] & ~proved[1:]).any()
    assert least[proved].min() >= 0
    assert least.min() < 0.25 * model.clearance_scale.exact.min()  # or the commands would not have tried it


@needs_compiler
def test_feedback_on_an_estimate_is_not_proved_until_its_window_is_full_again():
    model = planned(*PLANS["feedback"])
    length, loop, state = safeguard_of(model).checker.sizes["WINDOW"], nd.Controller(model).start(), np.zeros(2)
    seen = []
    for period in range(3 * length):
        (push,) = loop(None if period == length + 1 else state[:1], 0.0)
        state = state + 0.02 * np.array([state[1] + 0.01 * push, push])
        seen.append(bool(loop.proved))
    assert seen[: length + 1] == [False] * (length - 1) + [True] * 2
    assert not any(seen[length + 2 : 2 * length + 1]) and seen[-1]
    assert share_once_settled(model) > 0.5


@needs_compiler
def test_a_frozen_radar_withdraws_the_proof():
    loop, seen = nd.Controller(planned(*PLANS["radar"])).start(), set()
    for _ in range(30):
        loop([0.0, 50.0], 0.0)
    assert loop.proved
    for _ in range(40):
        loop([0.0, 50.0], 3.0)
        seen.add((loop.health, bool(loop.proved)))
    assert seen == {("ok", True), ("implausible", False)} | seen & {("outside", False)}


@needs_compiler
def test_exported_c_takes_the_measurements_alone(tmp_path):
    done = checked.export(planned(*PLANS["function"]), tmp_path, "c", True, "guard")
    assert done.is_proved and "#define GUARD_STATES 1" in (tmp_path / "guard.h").read_text()
    assert done.audits["filter"].unsafe_runs == 0
    subprocess.run(
        ["cc", "-std=c99", "-O1", "-Wall", "-Wextra", "-pedantic", "-Werror", "-c", "guard.c"], cwd=tmp_path, check=True
    )


def test_a_policy_that_sees_only_the_position_stops_at_the_wall(blind):
    assert blind.status == "safe"
    loop = pickle.loads(pickle.dumps(nd.load_controller(blind.directory, problem=BlindWall()))).start()
    env = ProblemEnv(BlindWall(), steps=200, disturbance=lambda state, time: [0.2])
    (measured, _), clearances = env.reset(seed=0), []
    for _ in range(200):
        measured, *_, info = env.step(loop(measured))
        clearances.append(info["clearance"])
    assert measured.shape == (1,) and 0 <= min(clearances) < 0.15
    with pytest.raises(nd.InputError, match=r"Give \(1,\) or \(batch, 1\): position"):
        loop([0.0, 0.0])


def test_onnx_takes_the_measurements_alone(blind, tmp_path):
    assert checked.export(blind.controller._model, tmp_path, "onnx", False).difference < 1e-4


@pytest.mark.parametrize(
    ("measured", "message"),
    [
        (["velocity"], "position cannot be recovered from velocity"),
        (["height"], "names 'height', which is no state"),
        (["position", "position"], "no list of different names"),
    ],
)
def test_sensors_that_cannot_serve_are_refused_by_name(measured, message):
    with pytest.raises(nd.InputError, match=message):
        nd.check(declaring(Wall(), nd.Imperfections(measured=measured)))


def test_a_state_that_safety_does_not_depend_on_may_stay_unknown():
    problem = declaring(Wheel(), nd.Imperfections(measured=["rate"]))
    problem.dynamics = lambda state, control, disturbance: torch.cat([state[:, 1:], control + disturbance], -1)
    assert memory_of(designed(System(problem))).bounds.settled[0] > 3
