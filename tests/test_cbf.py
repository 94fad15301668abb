import numpy as np
import pytest
import quadprog
import torch
from conftest import SHARED, needs_shared
from hypothesis import given
from hypothesis import strategies as st
from problems import Wall
from scipy.optimize import linprog, minimize

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.evidence import qp
from neuraldensity.evidence.cbf import Barrier
from neuraldensity.evidence.comparison import ALPHAS_IN_DISCOUNTS, _tuned, about_best_alpha, best_look_ahead, compare
from neuraldensity.models.networks import NeuralModel, Shape
from neuraldensity.problems import CruiseControl, Platoon
from neuraldensity.report.text import summary
from neuraldensity.simulation import flow, signals
from neuraldensity.store.report import Contender

PROGRAMS = st.tuples(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 5))
LARGE_PROGRAMS = st.tuples(st.integers(0, 10**6), st.integers(8, 20), st.integers(10, 40))


def program(seed, size, rows):
    random = np.random.default_rng(seed)
    return random.uniform(-0.5, 0.5, size), random.normal(size=(rows, size)), random.normal(size=rows) - 0.2


def nearest(target, normals, levels, is_ball=False):
    points, feasible = qp.nearest(target[None], normals[None], levels[None], np.ones(len(target)), is_ball)
    return points[0], feasible[0]


@given(PROGRAMS | LARGE_PROGRAMS)
def test_the_qp_agrees_with_quadprog_or_finds_the_safest_input(shape):
    target, normals, levels = program(*shape)
    point, feasible = nearest(target, normals, levels)
    eye = np.eye(len(target))
    try:
        wanted = quadprog.solve_qp(
            eye, target, np.vstack([normals, eye, -eye]).T, np.r_[levels, -np.ones(2 * len(eye))]
        )[0]
    except ValueError:
        bounds = [(-1, 1)] * len(eye) + [(None, None)]
        shortfall = linprog([0] * len(eye) + [1], -np.c_[normals, np.ones(len(levels))], -levels, bounds=bounds).fun
        assert not feasible and (levels - normals @ point).max() == pytest.approx(shortfall, abs=1e-5)
    else:
        assert feasible and point == pytest.approx(wanted, abs=1e-4)


@given(PROGRAMS)
def test_the_qp_on_a_ball_agrees_with_slsqp(shape):
    target, normals, _ = program(*shape)
    inside = np.full(len(target), 0.95 / np.sqrt(len(target)))
    levels = normals @ inside - 0.05
    limits = {"type": "ineq", "fun": lambda u: np.r_[normals @ u - levels, 1 - u @ u]}
    wanted = minimize(lambda u: ((u - target) ** 2).sum(), inside, constraints=limits, method="SLSQP", tol=1e-12).x
    assert nearest(target, normals, levels, is_ball=True)[0] == pytest.approx(wanted, abs=1e-3)


def test_the_filter_passes_a_safe_input_and_brakes_when_nothing_is_safe():
    decision = nd.CbfFilter(CruiseControl(), alpha=2).decide(np.array([[20.0, 20, 30], [0, 25, 20], [0, 0, 5.001]]))
    assert decision.control[:, 0] == pytest.approx([0.4, -3, 0], abs=0.02)
    assert decision.infeasible.tolist() == [False, True, False]


def braking_runs(problem, starts, alpha, duration=40):
    system = System(problem)
    barrier, rates = Barrier(system, None), torch.full((len(starts),), alpha)
    braking = signals.recorded(torch.full((1, 1, 1), -3.0), duration)
    return flow.simulate(system, flow.Tuned(barrier.filter, rates), braking, starts, duration)


def test_the_filter_keeps_several_constraints_with_several_inputs():
    with seeded("platoon"):
        runs = braking_runs(Platoon(followers=3), System(Platoon(followers=3)).supply.sample(20), 5.0, duration=25)
    assert not runs.unsafe.any() and runs.clearance.max() < 0.1


@needs_shared
@pytest.mark.parametrize(
    ("alpha", "ratio", "example"), [(0.5, 1.90, 15.11), (1.0, 1.29, 9.61), (2.0, 1.17, 9.46), (20.0, 1.21, 9.80)]
)
def test_cruise_costs_match_the_benchmark(alpha, ratio, example):
    table = torch.tensor(np.loadtxt(SHARED / "acc" / "optimum.csv", delimiter=",", skiprows=1)).float()
    runs = braking_runs(CruiseControl(), table[:, :3], alpha)
    assert not runs.unsafe.any()
    assert (runs.cost.mean() / table[:, 3].mean(), runs.cost[0]) == pytest.approx((ratio, example), rel=0.03)


def test_the_learned_margin_serves_where_there_is_no_barrier(wall):
    with pytest.raises(nd.InputError, match="no barrier"):
        nd.CbfFilter(Wall(), alpha=5)
    system = System(Wall())
    runs = flow.simulate(
        system, nd.CbfFilter(wall.controller, 5), lambda *_: torch.full((1, 1), 0.2), torch.tensor([[0.0, 0.6]]), 8
    )
    assert 0 < runs.least_clearance < 0.02


class Blunt(Wall):
    def barrier(self, state):
        """The input moves it only by way of the speed."""
        return 1 - state[:, 0]


@given(st.floats(0, 0.9), st.floats(0, 0.6), st.floats(0.5, 5), st.integers(10, 30))
def test_a_look_ahead_matches_the_closed_form(position, speed, alpha, periods):
    problem, state = Blunt(), torch.tensor([[position, speed]])
    spans = problem.period * np.array([1, periods])
    most = (2 * (-np.expm1(-alpha * spans) * (1 - position) - speed * spans) / spans**2).min() - problem.wind
    decision = nd.CbfFilter(problem, alpha, look_ahead=periods).decide(state)
    assert decision.control.item() == pytest.approx(np.clip(most, -1, System(problem).legacy(state).item()), abs=0.02)


@pytest.mark.parametrize("look_ahead", [0, 2.5, float("inf"), float("nan")])
def test_a_look_ahead_is_a_whole_number_of_periods(look_ahead):
    with pytest.raises(nd.InputError, match="whole number of periods"):
        nd.CbfFilter(Blunt(), 2, look_ahead)


@pytest.mark.parametrize(
    ("outcomes", "best", "last"),
    [
        ([(0, 10), (0, 9.9), (0, 12), (0, 12), (0, 1)], None, 8),
        ([(0, 10), (0, 2), (1, 1), (0, 3), (0, 1)], 2, 8),
        ([(0, 10), (0, 20), (0, 5), (0, 20), (0, 4)], 16, 16),
        ([(9, 1), (12, 5), (12, 9), (0, 20), (0, 19.9)], 8, 16),
    ],
)
def test_the_look_ahead_doubles_until_it_has_done_harm_twice(outcomes, best, last):
    asked = []

    def tried(periods):
        asked.append(periods)
        unsafe, cost = outcomes[periods.bit_length() - 1]
        return Contender(look_ahead=periods, unsafe_runs=unsafe, cost=cost, example_cost=cost)

    found = best_look_ahead(tried, longest=20)
    assert (found and found["look_ahead"], asked[-1]) == (best, last)


@given(st.sampled_from(ALPHAS_IN_DISCOUNTS), st.sampled_from(ALPHAS_IN_DISCOUNTS), st.sampled_from(ALPHAS_IN_DISCOUNTS))
def test_the_search_about_a_guess_finds_the_alpha_that_trying_all_would(guess, cheapest, fastest_safe):
    def sweep(alphas):
        costs = [abs(np.log(alpha / cheapest)) for alpha in alphas]
        return [
            Contender(alpha=alpha, unsafe_runs=int(alpha > fastest_safe), cost=cost, example_cost=cost)
            for alpha, cost in zip(alphas, costs, strict=True)
        ]

    found = about_best_alpha(sweep, guess)
    assert min(found, key=lambda entry: (entry.unsafe_runs, entry.cost)).alpha == min(cheapest, fastest_safe)
    assert len(found) <= 3 or not guess == cheapest <= fastest_safe


@pytest.mark.parametrize(("safe_at_one_period", "best"), [((), 4), ((1,), 1)])
def test_one_period_is_run_in_full_only_if_it_can_still_win(safe_at_one_period, best):
    """Four periods win the pilot, whose α then fails in full. The slowest α is none of the pilot's."""
    system, in_full = System(Blunt()), set()

    def sweep(periods, multiples, runs=200):
        in_full.update([periods] * (runs == 200))

        def entry(multiple):
            is_safe = multiple in safe_at_one_period if periods == 1 else periods == 4 and (multiple, runs) != (10, 200)
            cost, alpha = periods * (1 + abs(np.log(multiple / 10))) ** 0.1, multiple * system.discount
            return Contender(
                alpha=alpha, look_ahead=periods, unsafe_runs=runs * (not is_safe), cost=cost, example_cost=0
            )

        return list(map(entry, multiples))

    found = _tuned(sweep, system, has_pilot=True, is_cheap=False)
    assert {entry.look_ahead for entry in found} == {best} and in_full == {4, best}


def test_the_comparison_gives_a_short_sighted_cbf_the_look_ahead_that_it_needs(wall, monkeypatch):
    model = wall.controller._model
    monkeypatch.setattr(model.system, "problem", Blunt())
    monkeypatch.setitem(model.system.functions, "barrier", Blunt().barrier)
    untuned, tuned = (compare(model, model.policy, nd.AuditSettings(comparison_runs=runs), 0) for runs in (11, 40))
    assert untuned["cbf"]["look_ahead"] == 1 < tuned["cbf"]["look_ahead"]
    dear, fair = (found["cbf"]["cost"] / found["trained"]["cost"] for found in (untuned, tuned))
    assert tuned["cbf"]["unsafe_runs"] == 0 and fair < 1.25 and dear > 1.5
    assert f"{tuned['cbf']['look_ahead']} periods ahead" in summary(wall.report | {"comparison": tuned.to_json()})


class Coaster(nd.Problem):
    """Left alone it coasts to a stop at p + v, which is beyond the wall from one start in 101."""

    states = (nd.State("position", "m", -1, 2), nd.State("velocity", "m/s", -1, 2))
    controls = nd.Box(-1, 1, names="push")
    supply = nd.Box([0, 0], [0, 1.01])
    discount = 1.0
    period = 0.02

    def dynamics(self, state, control, disturbance):
        return torch.cat([state[:, 1:], control - state[:, 1:]], -1)

    def clearance(self, state):
        return 1 - state[:, 0]

    def barrier(self, state):
        return 1 - state.sum(-1)

    def legacy(self, state):
        return torch.zeros_like(state[:, :1])


@pytest.mark.parametrize("draw", range(2))
def test_the_comparison_finds_a_cost_that_rare_starts_cause(draw):
    model = NeuralModel(System(Coaster()), Shape(4, 1, [1.0], 1.0, 1.0))
    found = compare(model, lambda state: -(state.sum(-1, keepdim=True) - 1).relu(), nd.AuditSettings(), draw)
    # The overshoot s fades as exp(-t), and so costs s²/3. An even sample of 200 misses the mean by about 90%.
    assert found.trained.cost == pytest.approx(0.01**3 / 9 / 1.01, rel=0.1)
    assert sum(found.weights) == pytest.approx(1, abs=1e-5)
    assert np.dot(found.weights, found.cbf.costs) == pytest.approx(found.cbf.cost, rel=1e-4)
