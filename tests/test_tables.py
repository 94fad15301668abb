"""Tables and fitted networks in a problem: compiled, exported and bounded."""

import warnings
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from plans import drive, planned
from problems import Wall
from scipy.interpolate import RegularGridInterpolator
from test_export import FORMATS, needs_compiler, random_model, short_audits  # noqa: F401
from test_proof import assert_safe_once_proved, supplied
from torch import nn
from torch.nn.functional import grid_sample

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.compiled import fidelity
from neuraldensity.compiled.stepper import Stepper
from neuraldensity.definition.system import System
from neuraldensity.export import checked
from neuraldensity.plant.hardware import Hardware
from neuraldensity.proof.declared import Declared
from neuraldensity.proof.native import Checker

pytestmark = needs_compiler
with seeded("tables"):
    KNOTS, HEIGHTS, IMAGE = torch.tensor([-2, -0.7, -0.1, 0, 0.4, 1.5, 2]), torch.randn(7), torch.randn(7, 5)
    NETWORK = nn.Sequential(
        nn.Linear(2, 5),
        nn.BatchNorm1d(5),
        nn.ELU(),
        nn.Dropout(),
        nn.LayerNorm(5),
        nn.GELU(),
        nn.Linear(5, 1),
        nn.Softplus(),
    )
    NETWORK(torch.randn(64, 2) + 1)
    NETWORK.eval()


def by_search(state, **options):
    at = (torch.searchsorted(KNOTS, speed := state[:, 1].contiguous(), **options) - 1).clamp(0, 5)
    return torch.lerp(HEIGHTS[at], HEIGHTS[at + 1], (speed - KNOTS[at]) / (KNOTS[at + 1] - KNOTS[at]))


def by_spacing(state):
    place = (2 * state[:, 1] + 3).clamp(0, 5.999)
    at = place.long()
    return HEIGHTS.index_select(0, at) + (place - at) * (HEIGHTS.take(at + 1) - HEIGHTS.gather(0, at))


def sampled(*options):
    return lambda state: grid_sample(IMAGE[None, None], state[None, None], *options)[0, 0, 0]


CONTINUOUS = {
    "searchsorted": by_search,
    "from the right": lambda state: by_search(state, right=True),
    "even spacing": by_spacing,
    "helper": lambda state: nd.interpolate(state[:, 0], KNOTS, HEIGHTS),
    "helper's map": lambda state: nd.interpolate(state.unbind(-1), (KNOTS, [-1, 0, 0.5, 1, 3]), IMAGE),
    "border": sampled("bilinear", "border", True),
    "zeros": sampled("bilinear", "zeros", False),
    "network": lambda state: NETWORK(state)[:, 0],
}
PARTS = CONTINUOUS | {
    "nearest": sampled("nearest", "border", False),
    "rows from the end": lambda state: (
        IMAGE[-torch.bucketize(state[:, 0].contiguous(), KNOTS[1:-1]), 1:3] * state
    ).sum(-1),
    "columns": lambda state: IMAGE[:, (state[:, 0] > 0).long()].sum(0),
}


def with_part(name):
    problem = Wall()
    problem.dynamics = lambda state, control, push: torch.cat([PARTS[name](state)[:, None], control + push], -1)
    return problem


@pytest.mark.parametrize("name", PARTS)
def test_it_compiles_with_its_gradients_and_without_a_warning(name):
    with seeded("states"):
        states = torch.cat([2.5 * torch.randn(2000, 2), torch.cartesian_prod(KNOTS, KNOTS)])
    assert fidelity.obstacle(PARTS[name], states) is None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert System(with_part(name)).compile_obstacle is None
    assert not caught


LAYERS = "ReLU LeakyReLU ReLU6 PReLU SiLU SELU CELU Mish Sigmoid Softsign Hardswish Hardtanh"


@pytest.mark.parametrize("layer", LAYERS.split())
def test_the_usual_layers_compile_and_are_bounded(layer):
    problem, network = (
        Wall(),
        nn.Sequential(nn.Linear(2, 3), getattr(nn, layer)(), nn.GELU("tanh"), nn.RMSNorm(3), nn.Linear(3, 1)),
    )
    problem.dynamics = lambda state, control, push: torch.cat([network(state), control + push], -1)
    assert Declared(Hardware(System(problem), nd.Imperfections())).matters.all()


def test_a_fitted_network_passes_the_check_without_a_warning(recwarn):
    found = nd.check(with_part("network"))
    assert not (found.warnings or found.proof_obstacle or any(found.export_obstacles.values()) or recwarn)


def test_an_index_beyond_a_table_gives_nan():
    rows = torch.tensor([[0.0, 0], [7, 0], [0, 5], [-8, 0], [np.nan, 0], [-7, -1]])
    (found,) = Stepper(lambda row: [IMAGE[row[:, 0].clamp(-9, 9).nan_to_num(9).long(), row[:, 1].long()]]).once(rows)
    assert found[1:5].isnan().all() and found[0] == IMAGE[0, 0] and found[5] == IMAGE[0, 4]


@cache
def checker_of(name):
    return Checker(Declared(Hardware(System(with_part(name)), nd.Imperfections())), has_feedback=False)


@pytest.mark.parametrize("name", PARTS)
@settings(max_examples=25)
@given(st.integers(0, 2**30))
def test_its_bounds_hold_and_shrink_with_the_box_even_across_knots(name, seed):
    random, checker = np.random.default_rng(seed), checker_of(name)
    middle = random.choice([*KNOTS.tolist(), 0.5, -1 / 3, *random.uniform(-2, 2, 4)], 2)
    box = np.float32(middle[:, None] + 10 ** random.uniform(-4, 0.3) * random.random((2, 2)) * [-1, 1])
    points = np.r_[random.uniform(*box.T, (300, 2)), np.array(np.meshgrid(*box)).reshape(2, -1).T].clip(*box.T)
    values = PARTS[name](torch.tensor(points).float()).detach().numpy()
    variables, forms = np.float32([*box, [0, 0], [0, 0]]), np.zeros((2, 9), np.float32)
    code = checker.plant.values
    checker.library.bound_over(*(part.ctypes.data for part in (code["dynamics"], code["constants"], variables, forms)))
    low, high, centre, error, _, *slopes = forms[0]
    assert not (values < low - 1e-5).any() and not (values > high + 1e-5).any()
    assert not (abs(values - centre - (points - box.mean(-1)) @ slopes[:2]) > error + 1e-5).any()
    if (width := np.diff(box).max()) < 0.01:
        assert high - low < (100 * width + 1e-3 if name in CONTINUOUS else 30)


@pytest.mark.parametrize("kind", FORMATS)
def test_tables_export(kind, tmp_path):
    problem = Wall()
    problem.legacy = lambda state: 0.1 * sum(PARTS[name](state) for name in CONTINUOUS)
    assert checked.export(random_model(problem), tmp_path, kind, shield=False).difference < 1e-4


class Fading(Wall):
    def dynamics(self, state, control, disturbance):
        grip = nd.interpolate(state[:, 1:], [-2, -0.5, 0.3, 0.6, 2], [0.8, 1, 1, 0.9, 0.75])
        return torch.cat([state[:, 1:], grip * control + disturbance], -1)


def test_a_plant_with_a_table_is_proved():
    model = planned(Fading)
    least, proved = drive(model, supplied(model), 200)
    assert_safe_once_proved(least, proved)
    assert proved[0].mean() > 0.7


@given(st.integers(0, 2**30))
def test_the_helper_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    knots = [np.cumsum(random.uniform(0.1, 1, count)) for count in random.integers(2, 6, random.integers(1, 4))]
    values, points = random.normal(size=list(map(len, knots))), random.uniform(-1, 5, (50, len(knots)))
    wanted = RegularGridInterpolator(knots, values)(points.clip(*np.array([axis[[0, -1]] for axis in knots]).T))
    assert nd.interpolate(torch.tensor(points).float().unbind(-1), knots, values).numpy() == pytest.approx(
        wanted, abs=1e-4
    )


@pytest.mark.parametrize(
    ("knots", "values", "message"),
    [([0, 1], [1, 2, 3], "shape"), ([1, 0], [1, 2], "do not rise"), ([0, 1], [1, np.nan], "NaN")],
)
def test_a_bad_table_is_refused(knots, values, message):
    with pytest.raises(nd.InputError, match=message):
        nd.interpolate(torch.zeros(3), knots, values)


def test_check_says_when_no_gradient_reaches_a_control():
    problem = Wall()
    problem.dynamics = lambda state, control, push: torch.cat(
        [state[:, 1:], torch.where(control > 0, 1.0, -1.0) + push], -1
    )
    assert "No gradient flows" in nd.check(problem).warnings[0]
