import math
from dataclasses import asdict

import numpy as np
import pytest
import torch
from conftest import ROOT
from omegaconf import OmegaConf
from problems import Wall

from neuraldensity import Box, InputError, Region, State
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.preflight.checks import check_problem
from neuraldensity.problems import BUILT_IN, CruiseControl, Platoon
from neuraldensity.simulation import flow, signals
from neuraldensity.simulation.scales import measure_scales


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_problem_is_sound_and_its_legacy_controller_is_not(name):
    system = System(BUILT_IN[name]())
    check_problem(system)
    assert OmegaConf.load(ROOT / "conf" / "problem" / f"{name}.yaml") == {"name": name, **asdict(system.problem)}
    with seeded(name):
        starts = system.supply.sample(300)
        runs = flow.simulate(system, system.legacy, signals.switching(system, starts), starts, 6 / system.discount)
    assert runs.unsafe.float().mean() > 0.02 or system.scene  # whose dangers come at run time


def test_cruise_gains_solve_the_riccati_equation():
    cruise = CruiseControl()
    assert (cruise.gap_gain, cruise.speed_gain) == pytest.approx((0.2, 0.41166), abs=1e-5)


def test_a_platoon_of_one_is_cruise_control():
    platoon, cruise = System(Platoon(followers=1)), System(CruiseControl())
    with seeded("platoon"):
        state, control, lead = cruise.domain.sample(50), cruise.controls.sample(50), cruise.disturbances.sample(50)
    assert torch.equal(platoon.dynamics(state, control, lead), cruise.dynamics(state, control, lead))
    assert torch.equal(platoon.cost(state, control), cruise.cost(state, control))


def test_the_platoon_supply_is_as_stated():
    with seeded("platoon"):
        state = System(Platoon(followers=3)).supply.sample(2000)
    speeds, gaps = state[:, [0, 1, 3, 5]], state[:, 2::2]
    assert (speeds.amax(1) - speeds.amin(1)).max() <= 6 and 2 <= speeds.min() < 4 and 26 < speeds.max() <= 28
    assert gaps.min() >= 10 and gaps.max() <= 60
    assert (gaps - 5 - (speeds[:, 1:] ** 2 - speeds[:, :-1] ** 2).relu() / 6).min() >= 4 - 1e-4


def test_scales_follow_the_units():
    metres, centimetres = Wall(), Wall(wind=20)
    centimetres.states = (State("position", "cm", -100, 150), State("velocity", "cm/s", -100, 200))
    centimetres.controls, centimetres.supply = Box(-100, 100), Box([-50, 0], [50, 60])
    centimetres.clearance = lambda state: 100 * metres.clearance(state / 100)
    centimetres.legacy = lambda state: 100 * metres.legacy(state / 100)
    small, large = measure_scales(System(metres)), measure_scales(System(centimetres))
    found = (large.clearance[0] / 100, large.cost / 1e4, large.horizon, large.stable_step)
    assert found == pytest.approx((small.clearance[0], small.cost, small.horizon, small.stable_step), rel=1e-3)


def moving(state, acceleration):
    return torch.cat([state[:, 1:], acceleration], -1)


MISTAKES = [
    ("dynamics", lambda x, u, d: moving(x, u).T, r"shape \(2, 251\)"),
    ("dynamics", lambda x, u, d: moving(x, u).detach().numpy(), "not NumPy"),
    ("dynamics", lambda x, u, d: torch.as_tensor(np.sin(moving(x, u))), "in place of NumPy"),
    ("dynamics", lambda x, u, d: moving(x, u.detach() + d), "Gradients do not flow .* `control`"),
    ("dynamics", lambda x, u, d: moving(x, u + x[:, :1].log()), "dynamics is NaN"),
    ("dynamics", lambda x, u, d: moving(x, u - 40_000 * x[:, 1:]), "period=0.05 is too long"),
    ("dynamics", lambda x, u, d: moving(x, u if x[:, 0] > 0 else -u), "Python `if`.*torch.where"),
    ("dynamics", lambda x, u, d: moving(x, u * math.sin(x[:, 0])), "in place of math's"),
    ("dynamics", lambda x, u, d: moving(x, u + 1e-6 * torch.randn_like(u)), "is random"),
    ("dynamics", lambda x, u: moving(x, u), r"dynamics\(self, state, control, disturbance\)"),
    ("legacy", lambda state, t: state[:, 0], r"legacy\(self, state\).*time"),
    ("cost", 3.0, "must be a method"),
    ("states", (State("east", "m", 5e6 - 1.5, 5e6 + 1.5), State("v", "", -1, 2)), "east lies so far from 0.*origin"),
    ("clearance", lambda x: 9 - (x[:, 0] ** 2 + x[:, 1] ** 2).sqrt(), "gradient of clearance is NaN.*norm at zero"),
    ("clearance", lambda x: 9 - x[:, 0] - x.norm(), "mixes the rows"),
    ("clearance", lambda x: x[:, 0], "supply starts in danger at position = -0.49"),
    ("legacy", lambda x: x, r"must return \(batch, 1\)"),
    ("legacy", lambda x: x.mul_(2)[:, 0], "in place"),
    ("legacy", lambda x: x[:, 7], "legacy raised IndexError"),
    ("cost", lambda x, u: u**2, r"must return \(batch,\)"),
    ("supply", Box([-3, 0], [0, 1]), "outside the domain"),
    ("supply", Box(0, 1), "1 columns"),
    ("supply", Region(Box([0, 0], [1, 1]), lambda x: x[:, 0] > 2), "supply is empty"),
    ("supply", np.array([[0, np.nan]]), "outside the domain"),
    ("controls", Box(1, 1), "no choice"),
    ("discount", 0, "positive"),
    ("period", None, "has no `period`"),
    ("example_start", (1,), "example_start"),
]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("part", "mistake", "message"), MISTAKES)
def test_a_mistake_is_named_before_training(part, mistake, message):
    problem = Wall()
    setattr(problem, part, mistake)
    with pytest.raises(InputError, match=message):
        check_problem(System(problem))
