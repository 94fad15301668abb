"""Overrides, restarts, lost and frozen samples and stop commands, with a proof and without, in Python, C and an FMU."""

import copy
import ctypes
import pickle

import fmpy.validation
import numpy as np
import pytest
import torch
from plans import moved, planned
from problems import Wall, WornWall
from test_export import needs_compiler, short_audits  # noqa: F401
from test_fmu import started
from test_proof import PLANS, supplied

import neuraldensity as nd
from neuraldensity.control.loop import RETREAT
from neuraldensity.control.proved import safeguard_of
from neuraldensity.export import checked
from neuraldensity.export.c_build import shared_library
from neuraldensity.export.c_source import c_files
from neuraldensity.proof.safeguard import HEALTH

pytestmark = [needs_compiler, pytest.mark.filterwarnings("ignore:Do not rely", "ignore:This run's margin")]
STARTS = np.array([[speed, speed, gap] for speed in (8, 16, 24) for gap in range(12, 64, 2)], float)
EVENT = 20


def car_runs(decide, periods=260):
    """PLANS["car"], in closed form. A driver pushes until the event, and the lead then brakes. Gives the least gaps."""
    state, random, count = np.c_[STARTS, np.zeros(len(STARTS))], np.random.default_rng(0), len(STARTS)
    queue, sent, least = [np.zeros(count)] * 5, np.zeros(count), STARTS[:, 2]
    stops = np.array([[0, 0, -np.inf, -9], [30, 30, np.inf, 9]])
    for period in range(periods):
        answer = decide(period, state[:, :3] + random.uniform(-1, 1, (count, 3)) * [0.2, 0.1, 0.5], sent)
        sent = np.zeros(count) + (3.0 if period < EVENT else np.ravel(answer))
        queue += [sent] * 2
        for command in (queue.pop(0), queue.pop(0)):

            def rate(now, time, command=command, lead=-3.0 * (period >= EVENT)):
                return np.c_[np.full(count, lead), 0.9 * now[:, 3], now[:, 0] - now[:, 1], (command - now[:, 3]) / 0.3]

            state = moved(rate, state, 0.025, 1, stops)[-1]
            least = np.minimum(least, state[:, 2])
    return least


@pytest.mark.parametrize("case", ["override", "restart", "lost"])
def test_whatever_full_braking_saves_is_saved(case):
    controller = nd.Controller(planned(*PLANS["car"]))
    savable = car_runs(lambda *_: -3.0) >= 5.5

    def gaps(is_told):
        loop = controller.start(at_rest=not (is_told and case == "restart"))

        def decide(period, measured, sent):
            if case == "restart" and period < EVENT:
                return 0
            is_lost = case == "lost" and period > EVENT and period % 30 > 10
            command = loop(None if is_lost else measured, 3.0, applied=sent if is_told and case != "restart" else None)
            if is_told and is_lost:
                assert (loop.health == "stale").all() and np.isinf(loop.proved_for[loop.proved]).all()
            healths.update(loop.health)
            return command

        return car_runs(decide)[savable], loop.proved[savable]

    healths = set()
    least, proved = gaps(is_told=True)
    assert savable.sum() > 20 and least.min() >= 5 and proved.mean() > 0.9 and "implausible" not in healths
    gaps(is_told=False)
    assert "implausible" in healths


def test_an_unknown_start_is_proved_only_where_any_actuator_would_do():
    controller, gaps = nd.Controller(planned(*PLANS["car"])), np.arange(5, 40, 0.25)
    states, proved = np.c_[np.full((len(gaps), 2), 15.0), gaps], []
    for at_rest in (True, False):
        (loop := controller.start(at_rest))(states, 0.0)
        proved.append(gaps[loop.proved].min())
    assert proved[1] - proved[0] > 15 * (0.3 + 0.125)  # a lag and a delay more of full throttle, not of coasting


def wall_runs(model, decide, starts, periods):
    """Of a perfect plant, in the strongest wind toward the nearer wall. Gives each period's least clearance."""
    problem, state, least = model.system.problem, starts.double().numpy(), []
    for period in range(periods):
        given = decide(period, state), np.sign(state[:, :1]) * problem.disturbances.radius.exact.numpy()
        path = moved(
            lambda now, _, given=given: problem.dynamics(*map(torch.tensor, (now, *given))).numpy(),
            state,
            problem.period,
            2,
        )
        state = path[-1]
        least.append(problem.clearance(torch.tensor(path).flatten(0, 1)).view(2, len(state), -1).amin((0, 2)).numpy())
    return np.array(least)


def test_a_plan_with_feedback_holds_without_samples_for_as_long_as_it_says():
    model = planned(*PLANS["walls"])
    loop, promised = nd.Controller(model).start(), []

    def decide(period, state):
        command = loop(state if period < 30 else None, 1.0)
        promised.append(loop.proved_for)
        return command

    least, promised = wall_runs(model, decide, supplied(model), 230), np.array(promised)
    periods = np.round(promised[30] / model.system.period)
    assert np.isinf(promised[29]).mean() > 0.7 and np.median(periods) >= 5 and (least < 0).any()
    assert (least[30:][np.arange(200)[:, None] < periods] >= 0).all()
    assert not loop.proved.any() and not promised[-1].any()


def test_single_lost_samples_cost_no_run():
    model = planned(*PLANS["walls"])
    loop, starts = nd.Controller(model).start(), supplied(model)
    first = safeguard_of(model).judge(starts).verdict == 2
    least = wall_runs(model, lambda period, state: loop(None if period % 7 == 6 else state, 1.0), starts, 150)
    assert least[:, first].min() >= 0 and first.mean() > 0.7


@pytest.mark.parametrize("plan", ["cruise", "car"])
@pytest.mark.parametrize("is_proved", [True, False])
def test_a_frozen_sensor_is_noticed_and_trusted_again_once_it_agrees(plan, is_proved):
    model = copy.copy(planned(*PLANS[plan]))
    model.planner = model.planner if is_proved else None
    loop = nd.Controller(model).start()
    for _ in range(20):
        command = loop([15.0, 20.0, 100.0], 0.0, applied=0.0)
    assert loop.health == "implausible" and not loop.proved
    assert command == -3 or not is_proved
    for period in range(1, 60):
        loop([15.0, 20.0, 100 - 0.25 * period], 0.0, applied=0.0)
    assert loop.health == "ok" and loop.proved == is_proved


def test_a_speed_beyond_its_stop_is_not_taken_for_the_stop():
    (loop := nd.Controller(planned(*PLANS["cruise"])).start())([30, 40, 20], 0.0)
    assert loop.health == "implausible" and not loop.proved


def test_a_crude_simulator_is_not_implausible():
    loop, state = nd.Controller(planned(*PLANS["cruise"])).start(), np.array([13.0, 13.0, 25.0])
    for period in range(400):
        rates = 3 * np.sign(np.sin(period / 30)), loop(state, 2.0)[0], state[0] - state[1]
        state = np.clip(state + 0.05 * np.array(rates), [0, 0, -np.inf], [30, 30, np.inf])
        assert loop.health != "implausible"


@pytest.mark.parametrize(
    ("plan", "state", "stop"),
    [
        ("cruise", [0, 0, 5.01], 0),
        ("car", [0, 0, 5.7], 0),
        ("car", [0, 0, 5.7], -1),
        ("rover", [2.49, 0, 1, 0, 0], [0, 0]),
    ],
)
def test_stop_means_stop(plan, state, stop):
    loop = nd.Controller(planned(*PLANS[plan])).start()
    for _ in range(30):
        assert (loop(state, stop) == stop).all() and not loop.acted


class Calm(Wall):
    disturbances = None

    def dynamics(self, state, control, disturbance):
        return torch.cat([state[:, 1:], control], -1)


def test_stop_means_stop_without_a_proof_but_not_in_a_wind(wall):
    for problem, passes in ((Calm(), True), (Wall(), False)):
        model = copy.copy(wall.controller._model)
        model.system = type(model.system)(problem)
        controller, state = nd.Controller(model), [1 - 0.5 * float(model.standoff.min()), 0.0]
        assert (controller.start()(state, 0.0) == 0) == passes


def test_without_a_proof_the_backup_acts_while_the_state_is_unsure(worn):
    controller, state = nd.Controller(worn.controller._model), [0.0, 0.0]
    assert controller.start()(state, 0.1) == 0.1
    loop, healths = controller.start(at_rest=False), []
    while not healths or healths[-1] == "stale":
        command = loop(state, 0.1, applied=0.0)
        healths.append(loop.health)
        assert (command == 0.1) == (not loop.acted) == (loop.health == "ok")
    assert len(healths) > WornWall.imperfections.delay / WornWall.period + 1
    assert loop(None) != 0.1 and loop.health == "stale" and loop.proved_for == 0
    assert loop(state, RETREAT, applied=0.0) != 0.1 and loop.acted


def test_health_is_by_plant_and_bad_calls_change_nothing():
    loop, states = nd.Controller(planned(*PLANS["cruise"])).start(), np.array([[13.0, 13, 25], [0, 20, 30]])
    with pytest.raises(nd.InputError, match="cannot be the first"):
        loop(None, 0.0)
    loop(states, 0.0)
    for applied in (np.nan, [0, 0, 0], "x"):
        with pytest.raises(nd.InputError, match="applied command"):
            loop(states, 0.0, applied=applied)
    assert loop.health.tolist() == ["ok", "outside"] and loop(None).shape == (2, 1)
    loop.reset([0])
    assert not loop.proved.any()


def test_a_loop_that_an_earlier_release_pickled_goes_on(worn):
    remembering, states = worn.controller._remembering, torch.tensor([[0.1, 0.2]])
    loop = worn.controller.start()
    command = loop(states)
    memory = remembering.commit(remembering.observe(remembering.memory.blank.exact.float()[None], states)[0], command)
    old = object.__new__(type(loop).__mro__[1])
    old.__setstate__({"_controller": worn.controller, "_memory": memory, "acted": False})
    assert old(states) == pytest.approx(pickle.loads(pickle.dumps(loop))(states))


SCRIPT = [(False, None), (False, 0.5), (True, None), (True, -0.5), (False, None), (False, 0.0)] * 5
"""Whether each sample is lost, and what was applied."""


@pytest.mark.parametrize("kind", ["proved", "sampled"])
@pytest.mark.parametrize("at_rest", [True, False])
def test_c_does_the_same(kind, at_rest, worn):
    model = planned(*PLANS["worn"]) if kind == "proved" else worn.controller._model
    library = c_library(model)
    loop, memory = nd.Controller(model).start(at_rest), np.zeros(100_000, np.float32)
    pointer, healths = ctypes.c_void_p(memory.ctypes.data), set()
    (library.one_init if at_rest else library.one_init_moving)(pointer)
    library.one_proved_for.restype, control, desired = (
        ctypes.c_float,
        (ctypes.c_float * 1)(),
        (ctypes.c_float * 1)(0.25),
    )
    assert library.one_filter_step(pointer, None, desired, control, None) == 1
    for period, (is_lost, applied) in enumerate(SCRIPT):
        state = None if is_lost else [0.5 * (period > 22), 0.0]
        assert applied is None or not library.one_applied(pointer, (ctypes.c_float * 1)(applied))
        assert not library.one_filter_step(pointer, state and (ctypes.c_float * 2)(*state), desired, control, None)
        assert control[0] == pytest.approx(loop(state, 0.25, applied=applied)[0], abs=2e-3)
        assert (HEALTH[library.one_health(pointer)], library.one_proved_for(pointer)) == (loop.health, loop.proved_for)
        healths.add(loop.health)
    assert healths >= {"stale", "implausible"}


def c_library(model, built={}):  # noqa: B006
    if model not in built:
        looped = checked.Looped(checked.Period(model, False), True, safeguard_of(model) if model.planner else None)
        built[model] = shared_library(c_files(looped, "one")[0])[0]
    return built[model]


def test_an_fmu_does_the_same(tmp_path):
    model = planned(*PLANS["car"])
    path = str(checked.export(model, tmp_path, "fmu", False, "car", filters=True, field=True).paths[0])
    assert fmpy.validation.validate_fmu(path) == []
    (fmu, ports), loop = started(path, tmp_path), nd.Controller(model).start(at_rest=False)
    control = model.system.controls.names[0]
    for period, (is_lost, applied) in enumerate(SCRIPT):
        state = [13, 13, 60 if period < 22 else 40]
        names = "lead_speed", "speed", "gap", f"desired_{control}", f"applied_{control}"
        fmu.setReal([ports[name] for name in names], [*state, 0, applied or 0])
        fmu.setBoolean(
            [ports[name] for name in ("lost", "overridden", "starts_moving")], [is_lost, applied is not None, True]
        )
        fmu.doStep(0.05 * period, 0.05)
        wanted = loop(None if is_lost else state, 0, applied=applied)
        command, proved_for = fmu.getReal([ports[control], ports["proved_for"]])
        assert command == pytest.approx(wanted[0], abs=1e-3) and (proved_for > 1e300) == loop.proved
        assert HEALTH[fmu.getInteger([ports["health"]])[0]] == loop.health
    assert loop.health == "implausible"
