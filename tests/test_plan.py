"""What is derived from a problem's measured scales."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import Wall

import neuraldensity as nd
from neuraldensity.definition.system import System
from neuraldensity.neural.plan import make_plan
from neuraldensity.simulation.scales import Scales


class PatientWall(Wall):
    discount = 0.1


SYSTEM = System(PatientWall())


def plan_of(stable_periods, horizon):
    step = stable_periods * SYSTEM.period
    return make_plan(SYSTEM, Scales([1.0], 1.0, horizon, step, 3 * step), nd.NeuralSettings())


@given(stable_periods=st.floats(1, 1.99), horizon=st.floats(0.1, 20))
def test_a_stiff_loop_is_rolled_out_at_about_its_own_period(stable_periods, horizon):
    plan = plan_of(stable_periods, horizon)
    assert plan.rollout_step / plan.rollout_substeps == pytest.approx(SYSTEM.period, rel=0.2501)


def test_a_slow_loop_is_rolled_out_in_longer_steps_without_sub_steps():
    plan = plan_of(20, 20)
    assert plan.rollout_step > SYSTEM.period and plan.rollout_substeps == 1


@given(stable_periods=st.floats(1, 30), horizon=st.floats(0.1, 20))
def test_rollouts_that_are_short_beside_a_lifetime_get_more_steps(stable_periods, horizon):
    plan = plan_of(stable_periods, horizon)
    lifetimes = plan.rollout_step * SYSTEM.discount
    assert 16 <= plan.priced_steps <= 64
    assert plan.priced_steps == 64 or (plan.priced_steps + 1) * lifetimes > 0.3
    assert plan.priced_steps == 16 or (plan.priced_steps - 1) * lifetimes < 0.3


@given(stable_periods=st.floats(1, 60), horizon=st.floats(0.1, 20), maturity=st.floats(0, 1))
def test_rollouts_grow_finer_but_never_finer_than_the_period_nor_much_shorter(stable_periods, horizon, maturity):
    plan = plan_of(stable_periods, horizon)
    first, later = (plan.pace(plan.priced_steps, share) for share in (0, maturity))
    assert first == (plan.priced_steps, plan.rollout_step, plan.rollout_substeps)
    assert SYSTEM.period * (1 - 1e-9) <= later.step <= first.step and first.steps <= later.steps <= 64
    assert later.steps * later.step > 0.6 * first.steps * first.step
    if first.substeps > 1:
        assert later.step / later.substeps == pytest.approx(first.step / first.substeps)


def test_the_last_rounds_take_finer_steps_unless_the_user_chose_one():
    assert (plan := plan_of(60, 20)).pace(16, 1) == (32, pytest.approx(plan.rollout_step / 3), 1)
    chosen = make_plan(SYSTEM, Scales([1.0], 1.0, 20, 3, 9), nd.NeuralSettings(rollout_step=0.5))
    assert chosen.pace(16, 1) == (16, 0.5, 1)
