"""Controls that are a finite choice, and constraints on the control itself."""

import numpy as np
import pytest
import torch
from conftest import shared_run
from hypothesis import given
from hypothesis import strategies as st
from plans import planned
from problems import SMALL, TINY, Wall
from test_export import needs_compiler, short_audits  # noqa: F401

import neuraldensity as nd
from neuraldensity.definition.system import System
from neuraldensity.export import checked
from neuraldensity.plant.layer import declaring, designed, memory_of
from neuraldensity.plant.truth import Plant
from neuraldensity.simulation import flow, signals

GEARS = nd.Choice(nd.Box(0, 1), [1, 2, 4], names=("throttle", "gear"))


class Relay(Wall):
    controls = nd.Choice([-1, 0, 1], names="switch")

    def dynamics(self, state, control, disturbance):
        push = torch.tensor([-1.0, 0, 1])[control.long() + 1]
        return torch.cat([state[:, 1:], push + disturbance], -1)


class Capacitor(nd.Problem):
    """Its terminals show its own voltage and the drop across a resistance."""

    states = (nd.State("voltage", "V", 0, 3),)
    controls = nd.Box(-4, 4, names="current", unit="A")
    supply = nd.Box(0.5, 1.5)
    discount, period = 0.5, 0.1

    def dynamics(self, state, control, disturbance):
        return control / 10

    def clearance(self, state, control):
        return 2.5 - state[:, 0] - 0.4 * control[:, 0]

    def legacy(self, state):
        return 0 * state + 4


@given(st.floats(-1, 2), st.floats(-1, 6), st.floats(1, 4))
def test_a_choice_gives_its_nearest_member_or_the_next_on_the_way(throttle, gear, goal):
    point, values = torch.tensor([[throttle, gear]], dtype=torch.float64), np.array([1, 2, 4])
    found = GEARS.project(point)[0].tolist()
    assert found[0] == min(max(throttle, 0), 1) and abs(found[1] - gear) == pytest.approx(abs(values - gear).min())
    inside = GEARS.hull.project(point)
    moved = GEARS.snap(inside, torch.tensor([[0, goal]]))[0, 1].item()
    assert moved in values and (moved - inside[0, 1].item()) * np.sign(goal - inside[0, 1].item()) > -1e-3


@pytest.mark.parametrize("inputs", [([1],), (3,), ([0, np.nan],), (nd.Box(0, 1),), (range(6), range(6))])
def test_an_impossible_choice_is_refused(inputs):
    with pytest.raises(nd.InputError, match="Choice"):
        nd.Choice(*inputs)


def test_between_two_choices_the_dynamics_and_the_cost_are_those_of_switching():
    system, state = System(Relay()), torch.tensor([[0.0, 0.0]])
    control = torch.tensor([[-0.25]], requires_grad=True)
    rate = system.dynamics(state, control, torch.zeros(1, 1))[0, 1]
    assert rate.item() == -0.25 and torch.autograd.grad(rate, control)[0].item() == 1
    assert system.cost(state, control).item() == 0.25 * 2**2 + 0.75 * 1**2


def test_check_names_a_choice_for_a_switch_that_is_not_declared():
    class Switch(Wall):
        def dynamics(self, state, control, disturbance):
            return torch.cat([state[:, 1:], torch.where(control > 0, 1.0, -1.0) + disturbance], -1)

    assert "controls = Choice([-1, 1])" in nd.check(Switch()).warnings[0]
    assert nd.check(Relay()).warnings == []


def test_every_answer_for_a_choice_is_one_of_its_values(tmp_path):
    solution = nd.solve(Relay(), TINY, directory=tmp_path, audit=nd.AuditSettings(30, 1, 2), quiet=True)
    states, commands = System(Relay()).domain.sample(200), torch.rand(200) * 2 - 1
    shielded = nd.Controller(solution.controller._model, shield=True)
    answers = (
        solution.controller(states),
        shielded(states),
        shielded.filter(states, commands),
        nd.CbfFilter(shielded, 2.0)(states),
    )
    assert set(torch.cat(answers).flatten().tolist()) == {-1, 0, 1}


@needs_compiler
def test_a_proved_loop_switches_late_and_keeps_clear(tmp_path):
    model, state, sent, lowest = planned(Relay, True), np.array([0.0, 0.3]), set(), 1
    loop = nd.Controller(model).start()
    for _ in range(200):
        sent.add(push := loop(state, 0.8)[0])
        state = state + 0.05 * np.array([state[1] + 0.025 * (push + 0.2), push + 0.2])
        assert loop.proved and (lowest := min(lowest, 1 - state[0])) >= 0
    assert sent == {-1, 0, 1} and lowest < 0.02
    assert checked.export(model, tmp_path, "c", True, filters=True).audits["filter"].unsafe_runs == 0


def test_the_best_policy_rides_a_limit_on_its_input(tmp_path_factory, seed):
    solution = shared_run(tmp_path_factory, "capacitor", Capacitor(), SMALL, seed=seed)
    voltages = np.linspace(0.5, 2.4, 20)[:, None]
    most = np.minimum(4, (2.5 - voltages) / 0.41)  # with what a period adds
    assert solution.status == "safe"
    assert solution.controller.filter(voltages, 4.0) == pytest.approx(most, abs=0.03)
    assert (solution.controller(voltages) <= most).all()
    assert solution.report["comparison"]["trained"]["cost"] <= 1.01 * solution.report["comparison"]["cbf"]["cost"]


@needs_compiler
@pytest.mark.parametrize("halts", [True, False])
def test_the_proved_filter_cuts_an_input_back_to_its_limit(halts):
    model = planned(Capacitor, halts)
    loop, voltages = nd.Controller(model).start(), np.linspace(1, 2.3, 14)[:, None]
    currents = loop(voltages, 4.0)
    assert loop.proved.all() and (voltages + 0.41 * currents <= 2.5).all()
    assert currents == pytest.approx((2.5 - voltages) / 0.41, abs=0.05)


@pytest.mark.parametrize(("imperfections", "lowest"), [({}, -0.14), ({"lag": 1.0}, 1.346), ({"delay": 0.1}, 1.5)])
def test_a_run_is_judged_by_the_input_that_reaches_the_plant(imperfections, lowest):
    system = designed(System(declaring(Capacitor(), nd.Imperfections(**imperfections))))
    system = Plant(memory := memory_of(system), system, [memory.hardware]) if imperfections else system
    calm = signals.feedback(lambda state: state[:, :0])
    runs = flow.simulate(system, system.legacy, calm, system.lifted(torch.ones(1, 1)), 0.1)
    assert runs.least_clearance.item() == pytest.approx(lowest, abs=2e-3)
