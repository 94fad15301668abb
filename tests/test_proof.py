"""The proved safeguard: what it accepts, and what then happens to the plant."""

import copy
import pickle
import re
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from conftest import shared_run
from plans import drive, planned
from problems import SMALL, TINY, Wall, WornWall
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_export import needs_compiler
from thrift import put_back

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.control.proved import safeguard_of
from neuraldensity.definition.system import System
from neuraldensity.evidence import proof as evidence
from neuraldensity.evidence.deployed import deployed
from neuraldensity.evidence.safe_set import attack_filter
from neuraldensity.models.planner import WIDTH
from neuraldensity.plant.layer import own_of
from neuraldensity.problems import Air3d, CartPole, CruiseControl, DoubleIntegrator, Obstacle
from neuraldensity.proof import native
from neuraldensity.proof.native import ACCEPTED
from neuraldensity.proof.safeguard import Guards

pytestmark = [needs_compiler, pytest.mark.filterwarnings("ignore:The run in", "ignore:Do not rely")]
CAR = nd.Imperfections(delay=0.125, lag=0.3, sensor_error=[0.2, 0.1, 0.5], uncertain={"input_gain": (0.9, 1)})
BRIEF = nd.AuditSettings(runs=60, lifetimes=2, comparison_runs=2)


class Rover(nd.Problem):
    """Nothing restores a drift to its side while it stands."""

    states = (
        nd.State("x", "m", -3, 3),
        nd.State("y", "m", -3, 3),
        nd.State("heading", "rad", -np.pi, np.pi, "periodic"),
        nd.State("speed", "m/s", -1, 1, "saturating"),
        nd.State("odometer", "m", 0, 100),
    )
    controls = nd.Box([-1, -1], [1, 1])
    supply = nd.Box([-1, -1, -3, -0.5, 0], [1, 1, 3, 0.5, 1])
    discount, period = 0.5, 0.1

    def dynamics(self, state, control, disturbance):
        heading, speed = state[:, 2], state[:, 3]
        return torch.stack([speed * heading.cos(), speed * heading.sin(), *control.T, speed.abs()], -1)

    def clearance(self, state):
        return 2.5 - state[:, :2].norm(dim=-1)


PLANS = {
    "cruise": (CruiseControl, True),
    "car": (CruiseControl, True, CAR),
    "walls": (DoubleIntegrator,),
    "worn": (WornWall,),
    "disc": (Obstacle,),
    "pole": (CartPole,),
    "rover": (Rover,),
}


def supplied(model, count=48):
    with seeded("starts"):
        return own_of(model.system).supply.sample(count)


def assert_safe_once_proved(least, proved):
    assert (proved[1:] >= proved[:-1]).all() and (least[proved] >= 0).all()


@pytest.mark.parametrize("name", PLANS)
def test_once_proved_it_stays_proved_and_safe(name):
    model = planned(*PLANS[name])
    least, proved = drive(model, supplied(model), 300)
    assert_safe_once_proved(least, proved)
    assert proved[0].mean() > 0.7
    assert least[proved].min() < 0.25 * max(model.planner.clearance_scale)  # the commands had their way


@pytest.mark.parametrize("name", PLANS)
def test_the_plan_in_force_suffices_when_no_other_is_accepted(name):
    model = planned(*PLANS[name])
    safeguard, calls = safeguard_of(model), []

    def starved(guards, mode, step=Guards.step):
        calls.append(mode)
        safeguard.backup._kept.work = model.planner.work if len(calls) <= 12 else 0
        step(guards, mode)

    with pytest.MonkeyPatch.context() as patched:
        patched.setattr("neuraldensity.control.controller.safeguard_of", lambda _: safeguard)
        patched.setattr("neuraldensity.proof.safeguard.Guards.step", starved)
        least, proved = drive(model, supplied(model), 500)
    assert_safe_once_proved(least, proved)
    assert proved[-1].mean() > 0.7 and len(calls) > 500


def test_a_plant_that_is_pushed_against_a_wall_rests_there_without_chatter():
    model = planned(*PLANS["walls"])
    system, loop, state, sent = model.system, nd.Controller(model, False).start(), np.zeros(2), []
    for _ in range(400):
        sent.append(loop(state, 1.0)[0])
        state = state + system.period * np.array([state[1] + system.period * sent[-1] / 2, sent[-1]])
    assert loop.proved and system.clearance(torch.tensor(state[None]).float()).min() < 0.1
    assert np.abs(sent[-100:]).max() < 0.05


@pytest.mark.parametrize("name", ["cruise", "walls", "pole"])
@pytest.mark.parametrize("size", [0.15, 1e20])
def test_random_weights_are_never_unsafe_once_proved(name, size):
    model = copy.copy(planned(*PLANS[name]))
    count = (2 * model.system.size + 1) * WIDTH + (WIDTH + 1) * (WIDTH + 1)
    model.planner = replace(model.planner, weights=size * np.random.default_rng(0).normal(size=count), guided=40)
    least, proved = drive(model, supplied(model), 150)
    assert_safe_once_proved(least, proved)
    assert proved.any() or size > 1


@pytest.mark.parametrize("name", ["cruise", "walls"])
def test_no_state_outside_the_exact_safe_set_is_accepted(name):
    model, count, random = planned(*PLANS[name]), 1_000_000, np.random.default_rng(0)
    problem, beyond = (
        model.system.problem,
        10 ** random.uniform(-7, -1, count) * np.where(np.arange(count) < 2000, -1, 1),
    )
    if name == "cruise":
        speeds = random.uniform(-2, 32, (count, 2)).clip(0, 30)
        states = np.c_[speeds, 5 + np.maximum(speeds**2 @ [-1, 1], 0) / 6 - 10 * beyond].astype(np.float32)
        margins = problem.exact_margin(torch.tensor(states).double())
    else:
        speed = random.uniform(0, 1.6, count)
        states = (np.c_[1 - speed**2 / 1.4 + beyond, speed] * random.choice([-1, 1], (count, 1))).astype(np.float32)
        margins = problem.barrier(torch.tensor(states).double()).amin(-1)
    accepted = safeguard_of(model).judge(states).verdict == ACCEPTED
    assert (margins < 0).sum() > 0.95 * count and not accepted[margins < 0].any()
    assert accepted[margins > (0.2 if name == "cruise" else 0.05)].mean() > (0.99 if name == "cruise" else 0.05)


def test_a_plan_whose_rest_does_not_fit_is_told_what_it_lacks():
    model = planned(Rover)
    starts = np.tile(native.floats(model.planner.home), (400, 1))
    starts[:, 0], starts[:, 1] = 2.5 - np.geomspace(0.5, 1e-4, len(starts)), 0
    judged = safeguard_of(model).judge(starts)
    accepted, margins = judged.verdict == ACCEPTED, judged.margins[:, 0]
    assert 0 < accepted.sum() < len(starts) and (margins[accepted] >= 0).all()
    assert (judged.verdict[~accepted] == native.UNCLEAR).all() and (margins[~accepted] < 0).all()


def test_with_memory_the_attack_is_on_the_filter_that_calls_reach():
    model = copy.copy(planned(*PLANS["worn"]))  # its margin is untrained, so the sampled filter is useless
    proved = attack_filter(deployed(model), BRIEF, 0, 24)
    model.planner = None
    assert proved.unsafe_runs == 0 < attack_filter(deployed(model), BRIEF, 0, 24, is_brief=True).unsafe_runs
    assert proved.runs == 24 and 0 < proved.acted_share < 1


def test_spoiled_plans_are_rejected():
    model, start = planned(DoubleIntegrator), native.floats([0.0, 1.0])
    loop = nd.Controller(model).start()
    command, safeguard = native.floats(loop(start, 0.0)), loop._safeguard
    words = 2 + 2 + native.STEERING_STEPS * 8
    plan = loop._guards.memory[0, -words:].copy()

    def verdict(change=lambda counts, shift, steps: None, state=start):
        spoiled = plan.copy()
        change(spoiled[:2].view(np.int32), spoiled[2:4], spoiled[4:].reshape(-1, 8))
        return safeguard.checker.library.judge_plan(
            safeguard.address, *(part.ctypes.data for part in (state, command, spoiled))
        )

    assert loop.proved and verdict() == ACCEPTED
    assert verdict(state=native.floats([0.0, 1.2])) != ACCEPTED
    spoils = {
        "cut short": lambda counts, shift, steps: counts.__setitem__(0, counts[0] // 2),
        "rests in the wall": lambda counts, shift, steps: shift.__iadd__([1, 0]),
        "rests at a speed": lambda counts, shift, steps: shift.__iadd__([0, 1e-3]),
        "no feedback": lambda counts, shift, steps: steps[:, 5:].fill(0),
        "beyond the limit": lambda counts, shift, steps: steps[3, 1:2].fill(-1.01),
        "no headroom": lambda counts, shift, steps: steps[6, 1:2].fill(-1),
        "a broken period": lambda counts, shift, steps: steps[3, :1].__iadd__(1e-3),
        "NaN": lambda counts, shift, steps: steps[3, 5:6].fill(np.nan),
    }
    assert [name for name, spoil in spoils.items() if verdict(spoil) == ACCEPTED] == []


def test_a_plant_that_is_worse_than_declared_voids_the_plan():
    model = planned(*PLANS["cruise"])
    least, proved = drive(model, supplied(model), 400, stronger=4.0)
    assert (least < 0).any() and not proved[least < 0].any()


def test_one_plant_is_served_as_a_batch_is():
    for shield, desired in ((False, None), (True, None), (False, 9)):
        controller = nd.Controller(planned(*PLANS["cruise"]), shield)
        for state in ([13, 13, 25], np.float32([10, 20, 56]), np.array([0.0, 20, 30])):
            alone, together = controller.start(), controller.start()
            for loop, given in ((alone, state), (together, [state])):  # the first call is never a shortcut
                loop(given, desired)
                loop.reset([0])
            one, batch = alone(state, desired), together(np.array([state]), desired)
            assert one == pytest.approx(batch[0], abs=1e-4) and one.dtype == batch.dtype
            assert (alone.proved, alone.acted) == (together.proved[0], together.acted[0])
            assert alone.proved == ((shield or desired is not None) and state[0] > 0)
        with pytest.raises(nd.InputError, match="gap is nan"):
            alone([1.0, 1.0, np.nan], desired)


def test_a_copy_of_a_loop_goes_on_as_the_loop_does_and_apart_from_it():
    loop = nd.Controller(planned(*PLANS["car"])).start()
    for _ in range(3):
        loop([[13, 13, 25]] * 2, 3)
    twins = copy.copy(loop), pickle.loads(pickle.dumps(loop))
    wanted = loop([[13, 13, 25]] * 2, 3)
    assert all((twin([[13, 13, 25]] * 2, 3) == wanted).all() and twin.proved.all() for twin in twins)
    loop.reset([1])
    assert loop([[13, 13, 25]] * 2, 3)[1] == nd.Controller(planned(*PLANS["car"])).start()([13, 13, 25], 3)


def test_a_changed_problem_is_not_proved():
    model = planned.__wrapped__(*PLANS["cruise"])
    loop = nd.Controller(model).start()
    loop([13, 13, 25], 0)
    assert loop.proved
    model.system.problem.min_gap = 6.0
    with pytest.warns(UserWarning, match="min_gap changed.*not proved"):
        loop([13, 13, 25], 0)
    assert not loop.proved


@pytest.fixture(scope="module")
def trained(tmp_path_factory, seed):
    with pytest.MonkeyPatch.context() as patched:
        put_back("proof", patched.setattr)
        return shared_run(tmp_path_factory, "proved", Wall(), replace(SMALL, rounds=2), BRIEF, seed=seed)


def test_training_ends_with_a_proof(trained):
    proof = trained.report["proof"]
    assert proof["status"] == "proved" and proof["supply_share"] == 1 and proof["trial"]["unsafe_runs"] == 0
    assert "proved from 100% of the supply" in str(trained)
    assert "once <code>loop.proved</code> is true" in (trained.directory / "report.html").read_text()
    assert "backup/danger" in EventAccumulator(str(trained.directory / "tensorboard")).Reload().Tags()["scalars"]
    model = nd.load_controller(trained.directory, problem=Wall())._model
    with seeded("domain"):
        states = model.system.domain.sample(2000)
    assert (safeguard_of(model).judge(states).verdict == ACCEPTED).sum() > 0.93 * (
        Wall().exact_margin(states) > 0
    ).sum()
    least, proved = drive(model, supplied(model), 200, shield=True)
    assert proved.all() and least.min() >= 0


def test_a_proof_that_a_run_contradicts_is_withdrawn(monkeypatch):
    gentle = copy.copy(planned(DoubleIntegrator))
    stormy = copy.copy(gentle)
    stormy.system = System(DoubleIntegrator(wind=0.95))
    monkeypatch.setattr(evidence, "safeguard_of", lambda _: safeguard_of(gentle))
    found = evidence.examine_proof(stormy, nd.AuditSettings(), 0)
    assert found.status == "not proved" and found.trial.unsafe_runs


@dataclass
class Gusty(DoubleIntegrator):
    imperfections = nd.Imperfections(delay=0.3)

    def __post_init__(self):
        self.disturbances, self.supply = nd.Box(-0.9, 0.9), nd.Box([-0.01, -0.01], [0.01, 0.01])


@pytest.mark.parametrize(("kind", "reason"), [(Air3d, "not proved, since"), (Gusty, r"one would bear \d+% of them")])
def test_what_cannot_be_proved_says_why_and_is_still_guarded(kind, reason, tmp_path, monkeypatch):
    put_back("proof", monkeypatch.setattr)
    monkeypatch.setattr("neuraldensity.neural.safety.safe_set.require_feasible", lambda work: None)
    solution = nd.solve(kind(), TINY, directory=tmp_path, audit=BRIEF, quiet=True)
    assert solution.report["proof"]["status"] == "not proved"
    assert re.search(reason, str(solution))
    loop, state = solution.controller.start(), supplied(solution.controller._model, 4)
    assert loop(state, 0.0).isfinite().all() and not loop.proved.any()


def test_until_a_plan_is_accepted_the_games_backup_acts(trained):
    model, doomed = trained.controller._model, [0.9, 1.5]
    for state in (doomed, [doomed, [0.0, 0.0]]):
        loop = trained.controller.start()
        assert np.ravel(loop(state, 1.0))[0] == pytest.approx(model.backup(torch.tensor([doomed])).item(), abs=1e-5)
        assert not np.ravel(loop.proved)[0]
    untrained = planned(DoubleIntegrator)  # whose game's backup is the legacy controller, and brakes too little
    assert nd.Controller(untrained).start()([0.9, 0.5], 1.0) == pytest.approx(-0.55)


def test_a_run_that_was_killed_before_its_backup_gets_the_same_one(trained, tmp_path, monkeypatch):
    put_back("proof", monkeypatch.setattr)
    stored = torch.load(trained.directory / "checkpoint.pt", weights_only=True)
    progress, wanted = stored["training"]["progress"], stored["model"]["planner"]
    assert progress["done"].pop() == "backup"
    progress["stages_done"] -= 1
    stored["model"]["planner"] = None
    torch.save(stored, tmp_path / "checkpoint.pt")
    found = nd.resume(tmp_path, problem=Wall(), quiet=True).controller._model.planner
    assert found.hold == wanted["hold"] and np.array_equal(found.rests[0].boxes, wanted["rests"][0]["boxes"].numpy())


def test_check_says_whether_a_problem_can_be_bounded():
    assert "bounds for a proof  yes" in str(nd.check(Wall()))
    limited = Wall()
    limited.imperfections = nd.Imperfections(rate_limit=5)
    assert "rate_limit" in nd.check(limited).proof_obstacle


@dataclass
class Windy(DoubleIntegrator):
    imperfections = nd.Imperfections(uncertain={"wind": (0.1, 0.3)})

    def dynamics(self, state, control, disturbance):
        return torch.cat([state[:, 1:], control + self.wind * disturbance], -1)


def test_a_parameter_that_changes_a_set_is_not_proved_with_the_usual_set():
    assert "changes the set" in nd.check(Windy()).proof_obstacle
