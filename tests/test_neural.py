"""The neural solver against closed forms, and in closed loop."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import QUICK_AUDIT, SMALL, TINY, Decay, LinearQuadratic, Wall, relative_error
from scipy.integrate import solve_ivp
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import neuraldensity as nd
from neuraldensity.base.monitor import Monitor
from neuraldensity.base.seeding import seeded
from neuraldensity.control.restoring import open_model
from neuraldensity.definition.system import System
from neuraldensity.neural.rounds.control import narrow_value_scale
from neuraldensity.neural.rounds.survey import survey
from neuraldensity.neural.rounds.value import ValueStage
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.store import runs as store


def train(problem, settings, seed):
    solver = NeuralSolver(System(problem), settings, seed)
    solver.run(Monitor(), lambda: None)
    return solver


def supplied(problem, count=2000):
    with seeded("test points"):
        return System(problem).supply.sample(count)


@pytest.mark.parametrize(("residual", "steps"), [("integrated", 300), ("pointwise", 700)])
def test_linear_quadratic_value_and_policy(residual, steps, seed):
    problem = LinearQuadratic()
    settings = replace(
        SMALL, hjb_residual=residual, effort=1, rounds=2, control_steps=steps, density_steps=10, population=128
    )
    model, states = train(problem, replace(settings, rollout_steps=24), seed).model, supplied(problem)
    value, control = problem.exact(states)
    assert relative_error(model.value(states), value) < 0.02
    assert relative_error(model.policy(states), control) < 0.02


class Oversized(LinearQuadratic):
    """A random control costs 100,000 times as much as the best."""

    controls = nd.Box(-400, 400)


def test_an_oversized_actuator_does_not_hide_the_optimum(seed):
    """With the value's scale left at its first guess, the policy errs by over half."""
    settings = replace(SMALL, effort=1, control_steps=200, density_steps=10, population=128)
    model, states = train(Oversized(), settings, seed).model, supplied(Oversized())
    assert relative_error(model.policy(states), Oversized().exact(states)[1]) < 0.12


@pytest.mark.parametrize(
    ("found", "chosen", "place", "share"),
    [
        ({}, None, 2, 0.1),
        ({"cost": -1e-3}, None, 3, 0.1),
        ({"cost": 0.0}, None, 2, 1 / 256),
        ({"cost": 0.02}, None, 2, 1),
        ({"violating_mass": 0.1}, None, 2, 1),
        ({}, 0.5, 2, 1),
        ({}, None, 1, 1),
        ({}, None, 4, 1),
    ],
)
def test_the_values_scale_narrows_only_after_a_safe_planned_round_that_cost_little(found, chosen, place, share):
    work = NeuralSolver(System(Wall()), replace(SMALL, value_scale=chosen), 0).work
    first, last = work.model.shape.value_scale, {"round": place - 1, "cost": 1e-3, "violating_mass": 0.0} | found
    work.position.round, work.rounds.history = place, [last | {"cost": last["cost"] * first}]
    narrow_value_scale(work)
    assert work.model.shape.value_scale == pytest.approx(share * first)


class Steep(Decay):
    """The value at the faces is 1e9 times that on the supply."""

    supply = nd.Box(-0.2, 0.2)

    def cost(self, state, control):
        return state[:, 0] ** 12 + control[:, 0].square()


def test_the_final_value_spans_many_orders_of_magnitude(seed):
    solver = NeuralSolver(System(Steep()), replace(SMALL, effort=2, population=2048), seed)
    solver.work.rounds.points = survey(solver.work, False, None).points
    solver.driver.fit(ValueStage(solver.work))
    found, exact = solver.model.value, lambda states: states[:, 0] ** 12 / (3 + 12)
    far = torch.tensor([[-0.9], [-0.6], [0.6], [0.9]])
    assert (found(far) / exact(far)).log().abs().max() < 0.5
    assert found(supplied(Steep())).abs().max() < 1e-5 * exact(far).max()


@pytest.mark.parametrize("residual", ["weak", "pointwise"])
def test_density_of_a_decaying_state(residual, seed):
    solver = train(Decay(), nd.NeuralSettings(liouville_residual=residual, width=32, population=8192), seed)
    states = torch.linspace(-1, 1, 1001)[:, None]
    assert relative_error(solver.model.density(states), Decay().exact(states), order=1) < 0.05
    assert solver.history[-1]["mass_ratio"] == pytest.approx(1, abs=0.03)
    assert solver.history[-1]["liouville_weak"] < 0.03


def test_a_trained_controller_is_safe_in_an_independent_simulation(wall):
    problem, starts = Wall(), supplied(Wall(), 100).double().numpy()

    def farthest(controller):
        state, reach = starts, -np.inf
        for _ in range(160):
            push = np.reshape(controller(state), -1) + problem.wind
            flat = solve_ivp(lambda _, y, push=push: np.r_[y[100:], push], (0, problem.period), state.T.ravel()).y[
                :, -1
            ]
            state = flat.reshape(2, -1).T
            reach = max(reach, state[:, 0].max())
        return reach

    assert wall.status == "safe"
    assert 0.95 < farthest(wall.controller) < 1
    assert farthest(lambda state: problem.legacy(state).clip(-1, 1)) > 1.2


def test_the_learned_functions_agree_with_the_closed_form_and_each_other(wall):
    states, last = supplied(Wall()), wall.report["history"][-1]
    assert (wall.controller.margin(states) - Wall().exact_margin(states)).abs().max() < 0.02
    assert wall.controller.disturbance(states).mean() > 0.9 * Wall().wind
    assert last["value_on_supply"] == pytest.approx(wall.report["audit"]["cost"], rel=0.15)
    assert wall.report["comparison"]["trained"]["cost"] < wall.report["comparison"]["cbf"]["cost"]


def test_the_multiplier_grows_where_density_meets_danger(wall):
    model = open_model(store.read(wall.directory), Wall())
    at_the_wall, far_away = (model.multiplier(torch.tensor([state])).item() for state in ([1.0, 0.05], [-0.5, 0.0]))
    assert wall.report["history"][0]["multiplier_max"] == 0
    assert at_the_wall > 1.5 * far_away
    assert far_away == pytest.approx(model.multiplier_floor, rel=0.2)


def test_without_a_multiplier_step_the_result_is_unsafe_and_says_so(tmp_path, seed):
    settings = replace(SMALL, multiplier_step=0, extra_rounds=0, rounds=2, effort=0.1)
    solution = nd.solve(Wall(), settings, directory=tmp_path, audit=QUICK_AUDIT, seed=seed, quiet=True)
    assert solution.status == "unsafe" and "reached danger" in solution.message
    assert solution.report["history"][-1]["violating_mass"] > 0.05


def test_danger_that_is_never_reached_leaves_the_legacy_controller(seed):
    problem = Wall(target=-0.2, wind=0.05)
    solver, states = train(problem, replace(SMALL, effort=0.1), seed), supplied(problem)
    assert solver.work.rounds.stopped and len(solver.history) == 1
    assert torch.equal(solver.model.policy(states), System(problem).legacy(states))


def test_an_infeasible_supply_ends_early_with_an_example(tmp_path, seed):
    problem = Wall(fastest_start=1.8)
    solution = nd.solve(problem, replace(SMALL, effort=0.1), directory=tmp_path, seed=seed, quiet=True)
    assert (solution.status, solution.controller, solution.report["history"]) == ("infeasible", None, [])
    assert problem.exact_margin(torch.tensor([solution.report["example_state"]])) < 0


def test_nan_ends_as_diverged_and_keeps_the_last_checkpoint(tmp_path):
    class Treacherous(Wall):
        def cost(self, state, control):
            in_training = control.requires_grad and not control.is_leaf
            return control.square().sum(-1) * (math.nan if in_training else 1)

    solution = nd.solve(Treacherous(), TINY, directory=tmp_path, quiet=True)
    assert (solution.status, solution.report["stage"]) == ("diverged", "control")
    assert np.isfinite(nd.load_controller(tmp_path / "checkpoint.pt", problem=Treacherous()).margin([0, 0]))


class Thruster(nd.Problem):
    """Not affine in its inputs, with a periodic state, a ball of controls, two constraints and recorded starts."""

    states = (nd.State("x", "m", -2, 2), nd.State("phase", "rad", 0, 2 * math.pi, "periodic"))
    controls, disturbances = nd.Ball([0, 0], 1), nd.Ball([0], 0.1)
    supply = np.array([[0, 1.0], [0.3, 6.0], [-0.4, 3.0]])
    discount, period = 1.0, 0.05

    def dynamics(self, state, control, disturbance):
        push = torch.tanh(2 * control[:, 0]) + 0.3 * state[:, 1].sin() + disturbance[:, 0]
        return torch.stack([push, 2 + control[:, 1] ** 3], -1)

    def clearance(self, state):
        return torch.stack([1 - state[:, 0], 1 + state[:, 0]], -1)

    def legacy(self, state):
        return 0.5 + 0.02 * (state[:, 1:] - 3).expand(-1, 2)  # right only for a wrapped phase


def test_an_awkward_problem_trains_to_safety(tmp_path, seed):
    solution = nd.solve(Thruster(), SMALL, directory=tmp_path, audit=QUICK_AUDIT, seed=seed, quiet=True)
    assert solution.status == "safe" and solution.report["comparison"]["legacy"]["unsafe_runs"] == 4
    controller, states = solution.controller, np.array([[0.0, 0.5], [0.9, 3.0], [0.97, 6.0]])
    assert np.ptp(controller([[0, 0.5], [0, 6.0]])[:, 1]) > 0.05
    for turns in (-1, 3):
        turned = states + [0, 2 * math.pi * turns]
        assert controller(turned) == pytest.approx(controller(states), abs=1e-4)
        assert controller.filter(turned, [1, 0]) == pytest.approx(controller.filter(states, [1, 0]), abs=1e-3)


class KnownWind(Wall):
    def fixed_disturbance(self, state):
        return -0.1 * state[:, 0]


@pytest.mark.parametrize(("problem", "wind"), [(KnownWind(), -0.05), (Wall(wind=0), 0)])
def test_algorithm_one_has_no_disturbance_stage(problem, wind):
    class Titles(Monitor, list):
        def stage(self, title, steps=0):
            self.append(title)

    solver, titles = NeuralSolver(System(problem), TINY, seed=0), Titles()
    solver.run(titles, lambda: None)
    assert "round 1: control" in titles and "round 1: disturbance" not in titles
    assert nd.Controller(solver.model).disturbance([0.5, 0]) == pytest.approx([wind])


def test_cost_is_priced_under_the_ordinary_disturbance_and_safety_under_the_worst(wall, tmp_path, seed):
    problem = Wall()
    problem.ordinary = nd.Recordings([-0.2], period=1.0)
    solution = nd.solve(problem, SMALL, directory=tmp_path, audit=QUICK_AUDIT, seed=seed, quiet=True)
    assert solution.status == "safe"
    assert solution.report["history"][-1]["value_on_supply"] < 0.5 * wall.report["history"][-1]["value_on_supply"]


def test_tensorboard_has_one_run_with_a_rising_step(wall):
    events = EventAccumulator(str(wall.directory / "tensorboard")).Reload()
    wanted = [
        "control/hjb_integrated",
        "control/hjb_pointwise",
        "disturbance/hjb_pointwise",
        "density/liouville_pointwise",
    ]
    wanted += [
        f"round/{name}" for name in ("liouville_weak", "multiplier_max", "violating_mass", "cost", "duality_gap")
    ]
    for tag in wanted:
        steps = [event.step for event in events.Scalars(tag)]
        assert len(steps) > 1 and steps == sorted(set(steps))
    assert events.Scalars("margin/fit")[-1].step < events.Scalars("control/objective")[0].step
    assert events.Images("slices")
