"""The live filter's answers."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from problems import Wall
from scipy.optimize import minimize

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.control.filter import BUFFER, EARLY_SHARE, Filter
from neuraldensity.definition.system import System
from neuraldensity.models.model import Filtering
from neuraldensity.models.networks import NeuralModel, Shape
from neuraldensity.neural.safety.breaches import largest_slip
from neuraldensity.problems import CruiseControl
from neuraldensity.report.text import summary
from neuraldensity.simulation import flow, signals
from neuraldensity.simulation.scales import input_units


def drive(controller, command, winds, steps=200):
    """Wall in exact kinematics. The farthest that each run gets, within periods too."""
    position, velocity = np.linspace(-0.5, 0.5, len(winds)), np.full(len(winds), 0.6)
    farthest = position
    for step in range(steps):
        push = controller.filter(np.c_[position, velocity], command(step))[:, 0] + winds
        for _ in range(5):
            position, velocity = position + 0.01 * velocity + 5e-5 * push, velocity + 0.01 * push
            farthest = np.maximum(farthest, position)
    return farthest


@pytest.mark.parametrize("run", ["wall", "wall_grid"])
def test_hostile_commands_come_near_the_wall_and_never_reach_it(run, request, seed):
    controller, rates = request.getfixturevalue(run).controller, np.geomspace(0.003, 0.5, 60)
    farthest = drive(controller, lambda step: np.sign(np.cos(rates * step) + 0.5), np.tile([0.2, 0.2, -0.2], 20), 120)
    assert 0.97 < farthest.max() < 1


def test_the_filter_eases_in_and_leaves_a_careful_command_exactly_as_it_is(wall):
    """It starts when the command and the wind would use up the margin in a fifth of the horizon."""
    states = np.c_[np.linspace(-0.5, 0.79, 130), np.full(130, 0.6)]
    decision = wall.controller.decide(states, 0.3000000001)
    time_left = Wall().exact_margin(torch.tensor(states)).numpy() / (0.6 + 0.6 * (0.3 + 0.2) / 0.8)
    early, late = (time_left - wall.controller._model.filtering.horizon / parts for parts in (4, 6))
    assert (decision.control[early > 0] == 0.3000000001).all() and (early > 0).sum() >= 20
    assert not decision.acted[early > 0].any() and decision.acted[late < 0].all()
    assert (decision.shielded == (decision.control[:, 0] != 0.3000000001)).all() and decision.control[-1] == -1
    assert ((decision.control < 0.2) & (decision.control > -0.9)).sum() >= 5
    assert np.diff(decision.control[:, 0]).max() < 0.02


@given(arrays(float, (4, 3), elements=st.floats(-1e6, 1e6)))
def test_any_command_at_any_state_gives_an_input_of_the_set(wall, rows):
    assert (np.abs(wall.controller.filter(rows[:, :2], rows[:, 2])) <= 1).all()


def test_commands_come_in_any_natural_shape(wall):
    controller, states = wall.controller, torch.tensor([[0.0, 0.1], [0.9, 0.9], [0.0, 0.0]])
    for desired in (0.5, [0.5], torch.full((3,), 0.5), np.full((3, 1), 0.5)):
        assert torch.equal(controller.filter(states, desired), torch.tensor([[0.5], [-1.0], [0.5]]))
    assert controller.filter([0, 0], 7).tolist() == [1] and controller.filter(np.zeros((0, 2)), 0).shape == (0, 1)
    for desired, message in (([1, 1], r"\(3, 1\)"), (math.nan, "NaN"), ("x", "real number")):
        with pytest.raises(nd.InputError, match=message):
            controller.filter(states, desired)


class Plane(nd.Problem):
    """x' = u + d, in front of a slanted wall, where the margin is the clearance itself."""

    states = (nd.State("x", "", -2, 2), nd.State("y", "", -2, 2))
    supply, discount, period = nd.Box([-1, -1], [0, 0]), 1.0, 0.1
    normal = np.array([0.8, 0.6])

    def __init__(self, controls, disturbances, weights):
        self.controls, self.disturbances, self.weights = controls, disturbances, weights

    def dynamics(self, state, control, disturbance):
        return control + disturbance

    def clearance(self, state):
        return 1 - state @ state.new_tensor(self.normal)

    def legacy(self, state):
        return torch.ones_like(state)

    def cost(self, state, control):
        return (control.new_tensor(self.weights) * (control - 1).square()).sum(-1)


class Exact(NeuralModel):
    def reserve(self, state):
        return self.system.clearance(state)

    spare = margins = reserve

    def backup(self, state):
        return self.system.controls.extreme(-state.new_tensor(Plane.normal)).expand(len(state), -1)


def exact_model(problem):
    model = Exact(System(problem), Shape(4, 1, [1.0], 1.0, 1.0))
    model.standoff, model.filtering = torch.tensor([0.002]), Filtering(10.0, 0.1, 4, [0.002])
    return model


@pytest.mark.parametrize(
    ("controls", "disturbances", "weights", "push"),
    [
        (nd.Box([-1, -1], [1, 1]), nd.Box([-0.1, -0.2], [0.1, 0.2]), [1, 1], 0.2),
        (nd.Box([-1, -9], [1, 9]), nd.Ball([0, 0], 0.3), [20, 1], 0.3),
        (nd.Ball([0, 0], 2), nd.Ball([0, 0], 0.3), [1, 1], 0.3),
    ],
)
def test_the_answer_is_the_nearest_input_by_an_independent_solver(controls, disturbances, weights, push):
    model = exact_model(Plane(controls, disturbances, weights))
    with seeded("nearest"):
        desired, room = controls.sample(30).double().numpy(), 0.01 + 0.2 * torch.rand(30).double().numpy()
    found = nd.Controller(model).filter((1 - room)[:, None] * Plane.normal, desired)
    late, early = ((1 - decay) * (room - 0.002 * (1 + BUFFER)) / 0.1 - push for decay in Filter(model).decays)
    limits = np.minimum(late, EARLY_SHARE * early + (1 - EARLY_SHARE) * desired @ Plane.normal)
    radius, acted = controls.radius.exact.numpy(), 0
    for command, limit, answer in zip(desired, limits, found, strict=True):
        rules = [{"type": "ineq", "fun": lambda u, limit=limit: limit - u @ Plane.normal}]
        rules += [{"type": "ineq", "fun": lambda u: 4 - u @ u}] * isinstance(controls, nd.Ball)
        wanted = minimize(
            lambda u, command=command: weights @ (u - command) ** 2,
            command,
            bounds=np.c_[-radius, radius],
            constraints=rules,
            tol=1e-10,
        )
        assert answer @ Plane.normal < limit + 1e-3 and weights @ (answer - command) ** 2 < 1.03 * wanted.fun + 1e-4
        acted += wanted.fun > 0.01
    assert acted > 5


class ExactCruise(Exact):
    def reserve(self, state):
        return self.system.problem.exact_margin(state)[:, None]

    spare = margins = reserve

    def backup(self, state):
        return torch.full_like(state[:, :1], -3)

    adversary = backup


def follow(guard, lead, steps=300):
    """A driver who wants 28 m/s, from a grid of starts. The controls, and the discounted cost of overriding him."""
    states = torch.cartesian_prod(*map(torch.tensor, ([5.0, 15.0], [3.0, 12.0, 18.0], [60.0, 80.0])))
    system, controls, cost = System(CruiseControl()), [], 0
    for step in range(steps):
        desired = (0.5 * (28 - states[:, 1:2])).clamp(-3, 3)
        controls.append(guard(states, desired))
        cost += math.exp(-0.01 * step) * (controls[-1] - desired).square().mean()
        states = flow.step(system, states, controls[-1], torch.full_like(desired, lead), 0.05)
        assert states[:, 2].min() > 5
    return torch.cat(controls, 1), cost


@pytest.mark.parametrize("lead", [-3, 0])
def test_one_filter_is_as_cheap_as_the_cbf_that_is_tuned_to_each_lead(lead):
    model = ExactCruise(System(CruiseControl()), Shape(4, 1, [40.0], 1.0, 1.0))
    model.filtering = Filtering(10.0, 0.15, 4, [0.08])

    def cbf(alpha, states, desired):
        """h' = -v (1 + u / 3) behind a lead that may brake."""
        spare = CruiseControl().barrier(states)[:, None] - 0.02
        return torch.minimum(desired, 3 * (alpha * spare / (states[:, 1:2] + 0.1) - 1)).clamp(min=-3)

    controls, cost = follow(nd.Controller(model).filter, lead, 500)
    assert cost < 1.05 * min(follow(partial(cbf, alpha), lead, 500)[1] for alpha in ((0.5, 1) if lead else (2, 5)))
    assert controls[:, -20:].abs().max() < 0.3


def test_where_the_input_hardly_moves_the_margin_the_shield_does_not_jump():
    model = exact_model(Plane(nd.Box([-1e-4, -1e-4], [1e-4, 1e-4]), nd.Box([0, 0], [0, 0]), [1, 1]))
    model.standoff, model.spare = torch.tensor([0.1]), lambda state: model.margins(state) - 0.1
    states = (1 - torch.linspace(0.05, 0.02, 301))[:, None] * torch.tensor(Plane.normal).float()
    controls = nd.Controller(model, shield=True)(states)[:, 0] / 1e-4
    assert (controls[0], controls[-1]) == pytest.approx((1, -1)) and controls.diff().abs().max() < 0.02


def test_the_cbf_spends_the_input_that_the_cost_says_is_cheap():
    problem = Plane(nd.Box([-1, -9], [1, 9]), None, [100, 1])
    problem.dynamics, problem.barrier = lambda state, control, disturbance: control, problem.clearance
    assert input_units(System(problem)).tolist() == pytest.approx([0.1, 1], rel=1e-3)
    change = 1 - nd.CbfFilter(problem, alpha=1.0)(0.9 * Plane.normal)
    assert change[1] / change[0] == pytest.approx(100 * 0.6 / 0.8, rel=0.02)


def test_the_summary_does_not_quote_a_cbf_that_crashed_as_a_rival(wall):
    comparison = wall.report["comparison"]
    crashed = wall.report | {"comparison": comparison | {"cbf": comparison["cbf"] | {"unsafe_runs": 3}}}
    assert "unsafe in 3 of 4 runs" in summary(crashed) and "unsafe in" not in summary(wall.report)


class Lanes(nd.Problem):
    """Drifting toward a pole, sideways at the speed commanded."""

    states = (nd.State("x", "", -1, 1), nd.State("y", "", -1, 2))
    controls, supply, discount, period = nd.Box(-1, 1), nd.Box([-0.1, -0.1], [0.1, 0]), 1.0, 0.1

    def dynamics(self, state, control, disturbance):
        return torch.cat([control, torch.ones_like(control)], -1)

    def clearance(self, state):
        return (state - state.new_tensor([0, 0.5])).norm(dim=-1) - 0.05


class River(nd.Problem):
    """Swept toward a square rock, with a fast controller."""

    states = (nd.State("x", "", -3, 3), nd.State("y", "", -2, 2))
    controls, supply, discount, period = nd.Ball([0, 0], 1), nd.Box([-1.4, -0.01], [-1.3, 0.01]), 1.0, 0.01

    def dynamics(self, state, control, disturbance):
        return control + state.new_tensor([2, 0])

    def clearance(self, state):
        return state.abs().amax(-1) - 0.4


def blind_filter(problem, backup, step, steps):
    """Its margin sees no danger, so all rests on the check."""
    model = exact_model(problem)
    model.reserve = model.margins = lambda state: torch.full_like(state[:, :1], 0.02)
    model.backup, model.filtering = backup, Filtering(10.0, step, steps, [0.01])
    return Filter(model)


def test_a_command_on_one_side_of_a_pole_is_not_blended_with_a_backup_on_the_other():
    guard = blind_filter(Lanes(), lambda state: -(state[:, 1:] < 0.05).float(), 0.1, 8)
    desired = torch.linspace(-1, 1, 801)[:, None]
    control, acted = guard(torch.zeros(801, 2), desired)
    assert (0.1 * control).abs().min() > 0.05 and not acted[desired[:, 0].abs() > 0.9].any()


def test_no_push_runs_into_a_pole_for_the_sake_of_a_better_margin_behind_it():
    guard = blind_filter(Lanes(), lambda state: 0 * state[:, :1], 0.1, 8)
    guard.model.margins = lambda state: 1.6 * state[:, :1] - 0.04
    control, _ = Filter(guard.model, recover=False)(torch.tensor([[-0.1, 0.0]]), torch.tensor([[1.0]]))
    assert -0.1 + 0.1 * control < -0.05


@pytest.mark.parametrize("command", [-1.0, 0.0, 1.0])
def test_a_long_push_across_the_front_of_a_pole_is_not_dropped_halfway(command):
    guard = blind_filter(Lanes(), lambda state: 0 * state[:, :1], 0.1, 16)
    guard.model.margins = lambda state: 1.6 * state[:, :1] - 0.04
    starts = torch.cartesian_prod(torch.linspace(-0.4, -0.07, 12), torch.linspace(-0.3, 0.4, 15))

    def steady(state):
        return guard(state, torch.full_like(state[:, :1], command))[0]

    assert (steady(starts) == 1).any()
    runs = flow.simulate(guard.system, steady, signals.feedback(lambda state: state[:, :0]), starts, 1.2)
    assert not runs.unsafe.any()


class WindyLanes(Lanes):
    """A wind from the left would carry the backup into a wide pole later on. There is a wall close by on the left."""

    disturbances = nd.Box(-0.2, 0.2)

    def dynamics(self, state, control, disturbance):
        return super().dynamics(state, control + disturbance, None)

    def clearance(self, state):
        return torch.minimum(0.1 + state[:, 0], (state - state.new_tensor([0.22, 0.5])).norm(dim=-1) - 0.15)


def test_no_push_runs_into_a_wall_for_fear_of_a_wind_that_may_never_come():
    model = blind_filter(WindyLanes(), lambda state: 0.2 + 0 * state[:, :1], 0.1, 8).model
    from_the_right = signals.feedback(lambda state: 0 * state[:, :1] - 0.2)

    def toward_the_wall(state):
        return Filter(model)(state, -torch.ones_like(state[:, :1]))[0]

    runs = flow.simulate(model.system, toward_the_wall, from_the_right, torch.zeros(1, 2), 1.0)
    assert not runs.unsafe.item()


def test_a_fast_filter_gets_off_the_line_on_which_its_backup_takes_neither_side():
    def backup(state):
        across = 0.6 * state[:, 1:].sign() * (state[:, 1:].abs() > 0.02)
        return torch.cat([-(1 - across**2).sqrt(), across], -1)

    guard = blind_filter(River(), backup, 0.05, 20)
    with seeded("river"):
        starts = guard.system.supply.sample(8)
    calm = signals.feedback(lambda state: state[:, :0])

    def toward_the_rock(state):
        return guard(state, torch.cat([0 * state[:, :1], -state[:, 1:].sign()], -1))[0]

    assert flow.simulate(guard.system, toward_the_rock, calm, starts, 1.0).least_clearance.min() > 0


def test_beyond_the_domain_no_long_push_is_taken_on_the_margins_word():
    guard = blind_filter(Lanes(), lambda state: 0 * state[:, :1], 0.1, 16)
    guard.model.reserve = guard.model.margins = lambda state: (state[:, :1] - 0.5).clamp(min=-0.1)
    control, _ = guard(torch.tensor([[0.0, 1.9], [0.0, 2.1]]), torch.zeros(2, 1))
    assert control[:, 0].tolist() == [1, 0]


class Ridge(Lanes):
    """Closing slowly on the tip of a wedge, in a wind that blows across."""

    disturbances = nd.Box(-0.2, 0.2)

    def dynamics(self, state, control, disturbance):
        return torch.cat([control + disturbance, torch.full_like(control, 0.05)], -1)

    def clearance(self, state):
        return 0.2 + state[:, 0].abs() - state[:, 1]


@pytest.mark.parametrize("recovers", [False, True])
def test_a_state_that_the_backup_is_losing_slowly_is_pushed_out_while_there_is_room(recovers):
    """Near x = 0 the backup returns to that line, from further than one period's push takes it. The margin knows."""

    def backup(state):
        across = state[:, :1]
        return torch.where(across.abs() < 0.25, -5 * across, across.sign()).clamp(-1, 1)

    model = blind_filter(Ridge(), backup, 0.1, 16).model
    model.reserve = model.margins = lambda state: (state[:, :1].abs() - 0.25).clamp(min=-0.02)
    gusts = signals.recorded(0.2 * (-1.0) ** torch.arange(50)[:, None, None], 0.1)

    def idle(state):
        return Filter(model, recover=recovers)(state, torch.zeros_like(state[:, :1]))[0]

    room = flow.simulate(model.system, idle, gusts, torch.zeros(1, 2), 5.0).least_clearance.item()
    assert room == pytest.approx(0.2, abs=0.01) if recovers else room < 0.1


class Swing(nd.Problem):
    states = (nd.State("x", "", -2, 2), nd.State("v", "", -2, 2))
    controls, disturbances = nd.Box(-1, 1), nd.Box(-0.1, 0.1)
    supply, discount, period = nd.Box([-0.1, -0.1], [0.1, 0.1]), 1.0, 0.1

    def dynamics(self, state, control, disturbance):
        return torch.cat([state[:, 1:], control + disturbance - state[:, :1]], -1)

    def clearance(self, state):
        return 1 - state[:, 0]


def test_what_a_disturbance_gains_by_changing_sides_is_measured():
    """From rest, a held push of 0.1 swings it out to 0.2, and one that turns after half a cycle to 0.4."""
    model = exact_model(Swing())
    model.backup = model.adversary = lambda state: 0 * state[:, :1]
    model.filtering = Filtering(10.0, 0.1, 48, [0.25])
    with seeded("slip"), torch.no_grad():
        assert largest_slip(Filter(model), torch.zeros(1, 2), 512) == pytest.approx(0.2 / 0.25, rel=0.02)


def test_the_check_looks_as_far_as_the_horizon_where_its_steps_allow():
    short, long = (Filtering.of(System(Swing()), horizon, 1.0, 0.1, [0.1]) for horizon in (2.95, 30.0))
    assert (short.step, short.steps, long.step, long.steps) == (0.1, 30, 0.1, 48)
