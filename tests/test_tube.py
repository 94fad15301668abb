"""Whole steps of the checker against a fine integrator, under inputs that try to leave the tube."""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from plans import moved, planned
from test_export import needs_compiler

import neuraldensity as nd
from neuraldensity.definition.system import System
from neuraldensity.plant.hardware import Hardware
from neuraldensity.problems import CartPole, CruiseControl, DoubleIntegrator, Quadrotor
from neuraldensity.proof.declared import Declared
from neuraldensity.proof.native import Checker
from neuraldensity.proof.rest import certified

pytestmark = needs_compiler
RUNS, PARTS = 256, 48


class Reaction(nd.Problem):
    """Its heat is what it loses of its fuel, at a rate that is known only within a factor of seven."""

    states = nd.State("fuel", "", 0.1, 2), nd.State("heat", "", -1, 1)
    controls, disturbances, supply = nd.Box(0, 1), nd.Box(-1, 1), nd.Box([0.5, -0.1], [1, 0.1])
    discount, period = 1, 0.01

    def dynamics(self, state, control, disturbance):
        burnt = (disturbance + 0.3 * state[:, 1:]).exp() * state[:, :1] ** 2
        return torch.cat([control - burnt, burnt - state[:, 1:]], -1)

    def clearance(self, state):
        return 1 - state[:, 1]


PLANTS = {
    "reaction": (Reaction, nd.Imperfections()),
    "quadrotor": (Quadrotor, nd.Imperfections()),
    "uncertain pole": (CartPole, nd.Imperfections(uncertain={"pole_mass": (0.2, 0.4)})),
    "lagging car": (CruiseControl, nd.Imperfections(lag=0.1, uncertain={"input_gain": (0.8, 1)})),
}


@cache
def checker_of(name, has_feedback):
    kind, imperfections = PLANTS[name]
    return Checker(Declared(Hardware(System(kind()), imperfections)), has_feedback, 1 + (name == "reaction"))


def hostile_paths(declared, box, time, random):
    """From corners and from within, under extreme pushes that hold, switch once, or switch often."""
    shares = random.random((RUNS, len(box)))
    starts = box[:, 0] + np.where(random.random(shares.shape) < 0.85, shares.round(), shares) * (box[:, 1] - box[:, 0])
    flips = random.random((PARTS + 1, RUNS, declared.pushes.shape[1])) < random.choice([0, 1 / PARTS, 0.3], (RUNS, 1))
    sides = (flips.cumsum(0) + random.integers(2, size=flips.shape[1:])) % 2
    pushes, state, path = np.where(sides, *declared.pushes), starts[:, : declared.size], []
    for push in pushes[:PARTS]:

        def rate(now, _, push=push):
            return declared.dynamics(*map(torch.tensor, (now, starts[:, declared.size :], push))).numpy()

        path.append(state := moved(rate, state, time / PARTS, 1, (declared.floor, declared.ceiling))[0])
    return starts, np.array(path)


@pytest.mark.parametrize("has_feedback", [False, True])
@pytest.mark.parametrize("name", PLANTS)
@settings(max_examples=6)
@given(st.integers(0, 2**30), st.sampled_from([1, 3, 8]), st.sampled_from([1, 16]))
def test_runs_stay_in_their_tube(name, has_feedback, seed, periods, pieces):
    checker, random = checker_of(name, has_feedback), np.random.default_rng(seed)
    declared, axes, size = checker.declared, checker.axes, checker.declared.size
    middle, radius = np.r_[declared.middle, declared.input_middle], np.r_[declared.radius, declared.input_radius]
    centre = middle + radius * random.uniform(-1.3, 1.3, axes).clip(-1, 1)  # often at a stop
    box = centre[:, None] + radius[:, None] * 10 ** random.uniform(-5, -1, (axes, 1)) * [-1, 1]
    box = box.clip((middle - radius)[:, None], (middle + radius)[:, None]).astype(np.float32).astype(float)
    step = np.r_[1, centre[size:], centre, np.zeros((axes - size) * axes)]
    found, swept = checker.map_step(pieces, box, periods, step)
    starts, path = hostile_paths(declared, box, periods * declared.own.period, random)
    # The integrator's own error, which is of first order only where a stop is met.
    slack = declared.radius * (2e-6 if np.isfinite(declared.floor).any() else 1e-9)
    assert (path >= swept[:, 0] - slack).all() and (path <= swept[:, 1] + slack).all()
    if not has_feedback:
        ends = found.ravel()[: 2 * size].reshape(size, 2)
        assert (path[-1] >= ends[:, 0] - slack).all() and (path[-1] <= ends[:, 1] + slack).all()
        assert pieces == 1 or (np.diff(ends)[:, 0] < 8 * np.ptp(path[-1], axis=0) + 0.1 * declared.radius).all()
        return
    (first, reach, image), arms = found.T[:3], found[:size, 3:]
    left = (path[-1] - image[:size] - (starts - first) / reach @ arms[:, :axes].T) / declared.radius
    directions = np.r_[np.eye(size), random.normal(size=(200, size))]
    support = abs(directions @ (arms[:, axes:] / declared.radius[:, None])).sum(-1)
    assert (abs(left @ directions.T) <= support + abs(directions) @ (slack / declared.radius)).all()


def test_a_shared_error_cancels_in_the_sum_that_the_plant_conserves():
    box, plain = (
        np.array([[0.9, 1.1], [-0.1, 0.1], [0.5, 0.5001]]),
        Declared(Hardware(System(Reaction()), nd.Imperfections())),
    )
    widths = []
    for checker in (Checker(plain, True, 2, may_share=False), checker_of("reaction", True)):
        arms = checker.map_step(4, box, 4, np.r_[1, 0.5, box.mean(-1), np.zeros(3)])[0][:2, 6:]
        widths.append(abs(arms.sum(0)).sum())
    assert widths[1] < 0.2 * widths[0]


def test_a_rest_holds_whatever_meets_its_conditions():
    model, random = planned(CartPole), np.random.default_rng(0)
    checker, rest = (
        Checker(declared := Declared(Hardware(model.system, nd.Imperfections())), True),
        model.planner.rests[0],
    )
    conditions, swept = certified(checker, rest.steps, rest.boxes)
    periods, force, reference, gain = np.split(rest.steps[0], [1, 2, 7])
    offsets = random.normal(size=(RUNS, 4)) * np.diff(rest.boxes[0, :4])[:, 0]
    products = np.c_[offsets, offsets @ gain[:4]] @ conditions[:, :5].T
    state = (
        reference[:4]
        + offsets * np.where(products > 0, conditions[:, 6] / products, conditions[:, 5] / products).min(-1)[:, None]
    )
    chance, push = 10 ** random.uniform(-2, 0, (RUNS, 1)), random.choice([-1.0, 1.0], (RUNS, 1))
    for _ in range(200):
        control = (
            force + (state + random.choice([-1, 1], state.shape) * declared.allowance - reference[:4]) @ gain[:4, None]
        )
        push *= np.where(random.random(push.shape) < chance, -1, 1)

        def rate(now, _, control=control, push=push):
            return CartPole().dynamics(*map(torch.tensor, (now, control, push))).numpy()

        state = (path := moved(rate, state, periods[0] * CartPole.period, 2))[-1]
        assert abs(control).max() <= 25 and (path >= swept[:, 0]).all() and (path <= swept[:, 1]).all()


@pytest.mark.parametrize(
    "spoil", ["no position feedback", "wrong sign", "narrow box", "too much input", "half a period"]
)
def test_a_spoiled_rest_is_refused(spoil):
    model = planned(DoubleIntegrator)
    checker, rest = Checker(Declared(Hardware(model.system, nd.Imperfections())), True), model.planner.rests[0]
    steps, boxes = rest.steps.copy(), rest.boxes.copy()
    assert certified(checker, steps, boxes)
    if spoil == "narrow box":
        boxes[0, 2] = -0.29, 0.29  # the wind alone needs 0.3
    elif spoil == "too much input":
        boxes[0, 2] = -1.01, 1.01
    else:
        place, factor = {
            "no position feedback": (5, 0),
            "wrong sign": (6, -1),
            "half a period": (0, 1.25 / steps[0, 0]),
        }[spoil]
        steps[0, place] *= factor
    assert certified(checker, steps, boxes) is None
