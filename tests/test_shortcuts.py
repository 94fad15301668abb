"""Each way in which training saves work gives the answer that the long way would."""

import copy
import math
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from problems import TINY, Decay, Wall
from pytorch_optimizer import SOAP

from neuraldensity import NeuralSettings
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.evidence.stress import Stress, screening_period
from neuraldensity.neural import optimizer
from neuraldensity.neural.rounds import hjb
from neuraldensity.neural.rounds import survey as surveys
from neuraldensity.neural.rounds.multiplier import MultiplierStage, step_size
from neuraldensity.neural.rounds.population import halvings_needed, reference_cost
from neuraldensity.neural.rounds.standoff import grow_cautious, scheduled_standoff, widen_while_cheap
from neuraldensity.neural.solver import ROUNDS, NeuralSolver
from neuraldensity.problems import CruiseControl
from neuraldensity.simulation import flow, signals


def steady(value):
    return signals.recorded(torch.tensor([[[value]]]), 1)


@pytest.fixture
def stepped(monkeypatch):
    """How many steps of single runs have been taken."""
    counts, advance = [], flow._Batch._advance_live

    def counted(batch, times, steps, every):
        counts.append(len(batch._live) * steps)
        advance(batch, times, steps, every)

    monkeypatch.setattr(flow._Batch, "_advance_live", counted)
    return counts


def test_runs_that_have_come_to_rest_are_dropped_and_nothing_changes(stepped):
    system, starts = System(CruiseControl()), torch.tensor([[5.0, 10, 40], [30, 30, 100], [0, 0, 9]])
    outcomes = []
    for signal in (steady(-3.0), replace(steady(-3.0), steady_from=math.inf)):
        stepped.clear()
        runs = flow.simulate(system, lambda state: 0 * state[:, :1] - 2, signal, starts, 61, record_every=7)
        outcomes.append((sum(stepped), vars(runs)))
    assert outcomes[0][0] < outcomes[1][0] / 3
    torch.testing.assert_close(outcomes[0][1], outcomes[1][1], rtol=1e-5, atol=0)


def test_a_run_at_rest_is_kept_while_its_disturbance_may_yet_change():
    late_gust = signals.recorded(torch.tensor([0.0, 0.2])[:, None, None], 50)
    for signal in (late_gust, lambda state, time: late_gust(state, time)):
        assert flow.simulate(System(Wall()), lambda state: 0 * state[:, :1], signal, torch.zeros(1, 2), 60).unsafe


def test_a_run_that_is_given_up_stays_unsafe_and_spares_the_others():
    def run(**options):
        starts = torch.tensor([[0.0, 1.0], [0.0, -0.01]])
        return flow.simulate(
            System(Wall()), lambda state: 0 * state[:, :1], steady(0.0), starts, 30, record_every=10, **options
        )

    whole, cut = run(), run(give_up_below=torch.tensor([-0.5]))
    assert cut.unsafe.tolist() == [True, False] and cut.states[-1, 0].isnan().all()
    assert torch.equal(cut.states[:, 1], whole.states[:, 1]) and cut.cost[1] == whole.cost[1]


def test_anticipation_makes_long_steps_second_order():
    system = System(Decay())

    def error(period, anticipate):
        options = {"period": period, "record_every": 1, "anticipate": anticipate}
        calm, start = signals.feedback(lambda state: state[:, :0]), torch.ones(1, 1)
        true, found = (
            flow.simulate(system, lambda state: -state, calm, start, 1.3, **given)
            for given in ({"record_every": 1}, options)
        )
        return abs(found.states[round(1.2 / period)] - true.states[120]).item()

    assert error(0.1, True) < error(0.1, False) / 5


def test_screening_takes_as_many_steps_at_any_control_rate():
    fast, faster = (System(CruiseControl(period=period)) for period in (0.005, 0.0005))
    assert screening_period(fast) == pytest.approx(screening_period(faster), rel=0.1)
    assert screening_period(fast) > 5 * fast.period


def test_a_part_of_a_stress_test_repeats_its_runs(wall):
    model, rows = wall.controller._model, torch.tensor([29, 3, 14, 3])
    with seeded("stress"), torch.no_grad():
        stress = Stress.draw(model, 30, 6)
        whole, part = stress.run(model.policy, samples=20), stress.only(rows).run(model.policy, samples=20)
    torch.testing.assert_close(part.states, whole.states[:, rows])


def fast_wall(target, wind):
    problem = Wall(target=target, wind=wind)
    problem.period = 0.002
    return NeuralSolver(System(problem), TINY, seed=0).work


def test_only_runs_at_the_true_period_fail_a_screened_stress_test(monkeypatch):
    with seeded("survey"):
        assert surveys.survey(fast_wall(1.4, 0.2), thorough=True).figures["unsafe_runs"] > 0
        # As if long steps were so poor that they threw every run through the wall.
        monkeypatch.setattr(flow, "anticipated", lambda system, state, rate, duration: state - 9)
        figures = surveys.survey(fast_wall(-0.2, 0.05), thorough=True).figures
    assert figures["violating_mass"] > 0 and figures["close_calls"] == 0


@pytest.mark.parametrize(("stiffness", "halvings"), [(1.0, 0), (300.0, 2)])
def test_steps_in_which_the_policy_chatters_do_not_price_it(stiffness, halvings):
    problem = Wall()
    problem.period, problem.cost = 0.002, lambda state, control: control[:, 0].square() + 0.01
    problem.legacy = lambda state: -state[:, 0] - stiffness * state[:, 1]
    work = NeuralSolver(System(problem), TINY, seed=0).work
    work.plan = replace(work.plan, screening_period=0.016)
    work.rounds.halvings = halvings_needed(work)
    assert work.rounds.halvings == halvings
    assert reference_cost(work) == pytest.approx(reference_cost(work, 0.002), rel=0.03)


def test_late_steps_teach_the_policy_less_and_pass_the_states_gradient_whole():
    work = NeuralSolver(System(Wall()), TINY, seed=0).work
    last_layer, rollouts = work.model.networks["policy"].requires_grad_().layers[-1], hjb.priced_rollouts(work)
    last_layer.weight.data.fill_(0.01)

    def after(start):
        return rollouts(start)[0][0, 1]

    start, nudge = torch.tensor([[0.9, 0.2]], requires_grad=True), torch.tensor([[0, 1e-3]])
    rollouts.step = Wall.period  # nothing is anticipated, which has no gradient at the start
    by_state, by_bias = torch.autograd.grad(after(start), [start, last_layer.bias])
    with torch.no_grad():
        assert abs(by_state[0, 1] - (after(start + nudge) - after(start - nudge)) / 2e-3) < 0.01
        before = after(start)
        last_layer.bias += 1e-3
        whole = (after(start) - before) / 1e-3
    assert 0 < by_bias < 0.9 * whole, "a damped speed remembers the late pushes best"


def test_a_rare_screened_failure_is_taken_up_again_where_it_still_had_margin():
    model, paths = fast_wall(1.4, 0.2).model, torch.zeros(4, 3, 2)
    paths[:, 1, 0] = torch.tensor([0.1, 0.7, 1.2, 0.5])
    screened = SimpleNamespace(states=paths, unsafe=torch.tensor([False, True, False]))
    lost, resumed = surveys._before_the_mistake(model, screened, torch.arange(3))
    assert lost.tolist() == [1] and torch.equal(resumed[0], paths[1, 1])


def test_a_bad_policy_fails_the_stopping_test_on_its_first_few_runs(stepped):
    costs = []
    for target in (1.4, -0.2):
        stepped.clear()
        with seeded("survey"):
            work = NeuralSolver(System(Wall(target=target, wind=0.05)), NeuralSettings(width=4), seed=0).work
            assert bool(surveys.survey(work, thorough=True).figures["close_calls"]) == (target > 1)
        costs.append(sum(stepped))
    assert costs[0] < costs[1] / 5


def test_a_higher_effort_takes_more_stress_runs_though_nothing_failed(stepped):
    def steps_taken(effort):
        stepped.clear()
        settings = NeuralSettings(width=4, effort=effort, population=512)
        with seeded("survey"):
            surveys.survey(NeuralSolver(System(Wall(target=-0.2, wind=0.05)), settings, seed=0).work, thorough=True)
        return sum(stepped)

    assert steps_taken(2) > 1.5 * steps_taken(1)


def test_the_margin_is_refitted_twice_though_the_cost_levels_off(monkeypatch):
    monkeypatch.setattr("neuraldensity.neural.solver.is_too_coarse", lambda _: True)
    solver, refitted = NeuralSolver(System(Wall()), NeuralSettings(rounds=6), seed=0), []
    work = solver.work
    while work.rounds_left > 0:
        work.rounds.history.append({"close_calls": 0, "violating_mass": 0, "mass_in_standoff": 0, "cost": 1})
        solver._plan_next_round()
        work.position.round += 1
        refitted += [work.position.round] * work.rounds.refit_margin
    assert refitted == [3, 5]


def planned(costs, close_calls=0.0, mass_in_standoff=0.0):
    solver = NeuralSolver(System(Wall()), NeuralSettings(rounds=9), seed=0)
    figures = {"close_calls": close_calls, "violating_mass": 0.0, "mass_in_standoff": mass_in_standoff}
    solver.work.position.round = 4
    solver.work.rounds.history = [figures | {"cost": 0, "reference_cost": cost} for cost in costs]
    solver._plan_next_round()
    return solver.work.rounds_left


def test_a_round_is_skipped_only_after_a_safe_one_that_gained_little():
    assert (planned([0, 10, 9.9]), planned([0, 10, 9]), planned([0, 10, 9.9], close_calls=0.01)) == (4, 5, 5)
    assert planned([0, 10, 9.9], mass_in_standoff=0.07) == 5, "σ is still rising"


@pytest.mark.parametrize("source", ["population", "counterexamples"])
def test_the_multiplier_rises_where_little_mass_violates(source, seed):
    solver, spot = NeuralSolver(System(Wall()), replace(TINY, width=32, population=512, rounds=3), seed), [1.05, 0.3]
    work = solver.work
    with seeded(seed):
        inside = work.system.supply.sample(2048)
        points = {"population": inside, "reached": inside, "counterexamples": inside[:0]}
        work.rounds.points = points | {source: torch.cat([torch.tensor([spot]), points[source]])}
        work.rounds.history = [{"close_calls": 0.5, "mass_in_standoff": 0.0}]
        solver.driver.fit(MultiplierStage(work))
    there, elsewhere = work.model.multiplier(torch.tensor([spot, [-0.3, 0.2]])) / work.model.shape.cost_scale
    assert there > 0.7 * step_size(work) and elsewhere < 0.15 * step_size(work)


def remedies(extra_round, **found):
    """By what factors a failed stopping test widens the stand-off and lengthens the guard's look ahead."""
    solver = NeuralSolver(System(Wall()), TINY, seed=0)
    work = solver.work
    work.position.round, work.rounds.history = (
        TINY.rounds + extra_round,
        [{"close_calls": 0.001, "unsafe_runs": 0.0} | found],
    )
    solver._set_standoff()
    before = solver.model.standoff
    grow_cautious(solver.work, ROUNDS.more_caution)
    solver._set_standoff()
    return (solver.model.standoff / before).item(), work.rounds.foresight


def test_the_remedy_grows_with_the_failure_and_only_a_wrong_turn_calls_for_the_dearest():
    assert remedies(0) == (2, 1)
    for turn in ({"falsified": 1.0}, {"unsafe_runs": 0.001}):
        wider, reach = remedies(1, **turn, depth=2.0)
        assert wider > 1 and reach == 1
        wider, reach = remedies(1, **turn, depth=20.0)
        assert wider == 1 and reach > 1, "no stand-off mends a wrong turn"


@pytest.mark.parametrize(
    ("caution", "room", "price", "widened"),
    [(1, 100, 1, 1), (2, 100, 1, 16), (2, 9, 1, 8), (2, 3, 1, 2), (2, 3, 0, 16), (32, 100, 1, 32)],
)
def test_a_failed_test_widens_the_stand_off_as_far_as_that_is_cheap(caution, room, price, widened):
    """The population rests at that `room` from the wall. Lengths are in stand-offs of the last planned round."""
    work = NeuralSolver(System(Wall()), TINY, seed=0).work
    model, work.position.round = work.model, TINY.rounds + 1
    unit = scheduled_standoff(work).item()
    model.networks["margin"].layers[-1].bias[1] = -20  # the margin is the clearance, and has no error
    model.networks["policy"].layers[-1].bias[0] = -0.1
    model.multiplier_floor, work.rounds.caution = price, caution
    work.rounds.points = {"population": torch.tensor([[1 - room * unit, 0.0]])}
    model.standoff = scheduled_standoff(work)
    widen_while_cheap(work)
    assert model.standoff.item() == pytest.approx(widened * unit)


@pytest.mark.parametrize(
    ("rounds_left", "found", "settings", "widened"),
    [
        (0, {}, {}, 16),
        (1, {}, {}, 1),
        (0, {"close_calls": 0.0}, {}, 1),
        (0, {"depth": 20.0}, {}, 1),
        (0, {}, {"standoff": 0.001}, 1),
        (0, {}, {"tolerance": 0.1}, 1),
    ],
)
def test_runs_that_graze_the_edge_get_cheap_room_before_the_first_test_and_keep_it(
    rounds_left, found, settings, widened
):
    work = NeuralSolver(System(Wall()), replace(TINY, rounds=4, **settings), seed=0).work
    model, work.position.round = work.model, 4 - rounds_left
    model.networks["margin"].layers[-1].bias[1] = -20
    model.networks["policy"].layers[-1].bias[0] = -0.1
    work.rounds.points = {"population": torch.zeros(1, 2)}
    work.rounds.history = [{"close_calls": 0.001, "depth": 0.5} | found]
    model.standoff = planned = scheduled_standoff(work)
    widen_while_cheap(work)
    assert (model.standoff / planned).item() == widened
    assert scheduled_standoff(work).item() == pytest.approx(model.standoff.item())


def test_a_deep_failure_that_outlasts_more_foresight_gets_room_too():
    solver = NeuralSolver(System(Wall()), TINY, seed=0)
    rounds = solver.work.rounds
    rounds.history = [{"falsified": 1.0, "unsafe_runs": 0.0, "depth": 20.0}]
    for _ in range(2):
        grow_cautious(solver.work, ROUNDS.more_caution)
    assert (rounds.caution, rounds.foresight) == (2, 4)


def test_failure_after_failure_does_not_widen_the_stand_off_without_end():
    solver = NeuralSolver(System(Wall()), TINY, seed=0)
    rounds = solver.work.rounds
    rounds.caution, rounds.history = 16, [{"close_calls": 0.001, "unsafe_runs": 0.001, "depth": 0.5}]
    for _ in range(4):
        grow_cautious(solver.work, ROUNDS.more_caution)
    assert (rounds.caution, rounds.foresight) == (64, 4)


@pytest.mark.parametrize("shape", [(64, 64), (64, 5), (2, 64), (37, 70), (1, 1), (33,)])
def test_the_compiled_optimizer_takes_the_librarys_steps(shape, monkeypatch):
    """Each from the same state, since rounding decides between the eigenvectors of a young preconditioner."""
    compiled, step = [], optimizer._compiled_step
    monkeypatch.setattr(optimizer, "_compiled_step", lambda *given: compiled.append(step(*given)))
    with seeded("optimizer"):
        weights, gradients = [torch.zeros(shape, requires_grad=True) for _ in range(2)], torch.randn(120, *shape)
    options = {"lr": 1.0, "betas": (0.9, 0.99), "weight_decay": 0, "precondition_frequency": 4}
    ours, theirs = optimizer.SmallLayerSOAP(weights[:1], **options), SOAP(weights[1:], **options)
    for index, gradient in enumerate(gradients):
        ours.load_state_dict(copy.deepcopy(theirs.state_dict()))
        for each, weight in zip((ours, theirs), weights, strict=True):
            weight.data.zero_()
            weight.grad = gradient.clone()
            each.step()
        if index > 110:
            torch.testing.assert_close(*weights, rtol=1e-3, atol=1e-4)
            torch.testing.assert_close(*(each.state_dict()["state"] for each in (ours, theirs)), rtol=1e-3, atol=1e-3)
    assert len(compiled) == len(gradients) - 1 and weights[0].abs().max() > 0.01


def test_the_optimizer_learns_where_its_step_cannot_be_compiled():
    weight = torch.zeros(3, 2, dtype=torch.float64, requires_grad=True)
    learner = optimizer.SmallLayerSOAP([weight], lr=0.02, weight_decay=0)
    for _ in range(300):
        learner.zero_grad()
        (weight - 1).square().sum().backward()
        learner.step()
    assert (weight - 1).abs().max() < 0.1
