"""Compiled steps against torch itself."""

import math
import os
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import Wall
from torch.nn import functional

from neuraldensity.base.seeding import seeded
from neuraldensity.compiled import fidelity, machine, toolchain
from neuraldensity.compiled.special import batch_mean, in_numpy, only_where
from neuraldensity.compiled.stepper import SWITCH, Stepper
from neuraldensity.compiled.toolchain import installed_compilers
from neuraldensity.definition.system import System
from neuraldensity.models.layers import MLP
from neuraldensity.problems import BUILT_IN

pytestmark = pytest.mark.skipif(
    not installed_compilers() or os.environ.get(SWITCH) == "0", reason="no C compiler, or it is switched off"
)

MATRIX = torch.tensor([[0.3, -1.0, 2.0], [0.5, 0.1, -0.7], [1.5, 0.2, 0.4]])


def written_in_place(x):
    out = torch.zeros_like(x)
    out[:, 0] = x[:, 2].sin()
    column = out[:, 1]
    column += x[:, 0] * x[:, 1]
    out[:, [2]] = x[:, :1]
    return out.clamp_(-0.9, 0.9)


def arm(x):
    mass = MATRIX.flip(0) + 0.1 * x[:, :, None].cos() * x[:, None].sin()
    return torch.linalg.solve(mass, x[..., None])[..., 0] + torch.linalg.solve(mass, x) + mass.inverse().sum(-1)


FUNCTIONS = {
    "arithmetic": lambda x: (2 - x) * x.roll(1, -1) / (3 + x**2) - x.abs() ** 1.5 + 2**x + (x + 9) ** -2 + x**3,
    "calls": lambda x: x.sin() + x.cos().exp() + (x + 9).log() + x.tanh() + x.asinh() + x.erf() + (x / 9).acos(),
    "activations": lambda x: functional.softplus(x) + functional.silu(x) + x.sigmoid() + x.relu() + functional.elu(x),
    "angles": lambda x: torch.atan2(x, x.flip(-1) + 0.1) + torch.remainder(x, -0.7) + torch.hypot(x, x.roll(1, -1)),
    "rounding": lambda x: x * (x.floor() + x.ceil() + x.round() + x.sign() + x.long() + (3 * x.detach() // 2)),
    "choices": lambda x: torch.where((x > 0) & ~(x > 1) | (x < -1), x, -2 * x).clamp(-1, 1.5) + x.maximum(x.flip(-1)),
    "masks": lambda x: x * ((x > 0).any(-1) + (x > -1).all(-1) * 2.0 + (x > 0).sum(-1))[:, None],
    "extremes": lambda x: torch.stack([x.min(-1).values, x.max(1)[0], x.amin(-1), x.argmax(-1) * x[:, 0]], -1),
    "sums": lambda x: x.cumsum(-1) + x.mean(-1, keepdim=True) + x.logsumexp(-1, keepdim=True) + x.softmax(-1),
    "norms": lambda x: torch.stack([x.norm(dim=-1), x.norm(1, -1), x.norm(math.inf, -1)], -1) + functional.normalize(x),
    "products": lambda x: x @ MATRIX + torch.einsum("bi,bj,jk->bk", x, x, MATRIX) + x.cross(x.flip(-1) ** 2, -1),
    "vectors": lambda x: (x @ MATRIX[0])[:, None] + functional.linear(x, MATRIX, MATRIX[1]) * x.new_tensor([1, 2, 3]),
    "moves": lambda x: torch.cat(
        [x[:, [2, 2, 0]], x.repeat(1, 2)[:, 1::2], functional.pad(x, (1, 0)), x.diag_embed().sum(1)], 1
    ),
    "distances": lambda x: torch.cdist(x, MATRIX, compute_mode="donot_use_mm_for_euclid_dist"),
    "truths": lambda x: x * (((x > 0) + True) + 2.0 * ((x > 0) + (x > 1)) + (x > 0).sum(-1, True, dtype=torch.bool)),
    "whole numbers": lambda x: x * (x.long().masked_fill(x > 0, 2.5) + (x > 0).masked_fill(x > 1, 3) + (x > 0).byte()),
    "tables": lambda x: (x @ MATRIX).gather(1, x.abs().long().clamp(max=2)),
    "in place": written_in_place,
    "solve": arm,
}


def rows(count=70, columns=3):
    with seeded("rows"):
        return torch.randn(count, columns)


def with_gradient(function, x):
    x = x.clone().requires_grad_()
    value = function(x)
    return value, torch.autograd.grad((value * torch.arange(value.numel()).view_as(value).cos()).sum(), x)[0]


def assert_compiles_to_the_same(function, x):
    loop = Stepper(lambda batch: [function(batch)])
    found = with_gradient(lambda batch: loop.once(batch)[0], x)
    assert loop.obstacle is None
    torch.testing.assert_close(found, with_gradient(function, x), rtol=2e-4, atol=2e-4)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients_are_torchs(name):
    assert_compiles_to_the_same(FUNCTIONS[name], rows())


SMOOTH = [torch.sin, torch.tanh, lambda x: x.roll(1, -1), lambda x: x @ MATRIX / 3, lambda x: x.detach() + x / 2]


@given(st.lists(st.tuples(st.sampled_from(SMOOTH), st.integers(0, 99), st.integers(0, 99)), min_size=1, max_size=12))
def test_registers_are_not_reused_while_a_value_is_still_needed(recipe):
    def function(x):
        made = [x]
        for operation, first, second in recipe:
            made.append(operation(made[first % len(made)]) * made[second % len(made)].cos())
        return made[-1] + made[len(made) // 2]

    assert_compiles_to_the_same(function, rows(5))


def test_nan_and_infinity_pass_as_in_torch():
    special = torch.tensor([math.nan, math.inf, -math.inf, 0.0, 1.0])
    x, network = torch.cartesian_prod(special, special, special), MLP(3, 1, 4, 1).requires_grad_(False)

    def function(x):
        parts = [
            0 * x,
            x.clamp(-1, 1),
            x.relu(),
            x.amin(-1),
            x.max(-1).values,
            x.argmin(-1),
            x.nan_to_num(),
            x.isfinite(),
        ]
        return [*parts, torch.minimum(x, x.flip(-1)), network(x).isnan()]

    with torch.no_grad():
        found = (loop := Stepper(function)).once(x)
    assert loop.obstacle is None
    torch.testing.assert_close(found, function(x), equal_nan=True)


@given(st.integers(1, 40), st.integers(1, 70), st.integers(1, 3), st.integers(1, 75), st.integers(1, 4))
def test_a_rollout_through_networks_has_torchs_gradients(size, width, depth, batch, steps):
    with seeded("networks"):
        learning, frozen = MLP(size, size, width, depth), MLP(size, 1, width, depth).requires_grad_(False)
        for network in (learning, frozen):
            network.layers[-1].weight.data.normal_(std=0.3 / width**0.5)
        start, pushes = torch.randn(batch, size, requires_grad=True), torch.randn(steps, batch, 1, requires_grad=True)

    def step(state, push):
        control = learning(state)
        if control.requires_grad:
            control.register_hook(lambda gradient: gradient / (1 + batch_mean(gradient.abs())))
        return state + push * control.tanh(), frozen(state)[:, 0]

    outcomes = []
    for loop in (Stepper(step), Stepper(step, compile=False)):
        (last,), (emitted,) = loop([start], [pushes], steps)
        gradients = torch.autograd.grad(last.sin().sum() + emitted.sum(), [start, pushes, *learning.parameters()])
        outcomes.append([last, emitted, *gradients])
        assert loop.obstacle is None
    torch.testing.assert_close(*outcomes, rtol=1e-3, atol=1e-3)


def test_a_loop_in_halves_has_torchs_gradients_and_the_same_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(machine, "WORTH_HALVING", 0)
    with seeded("networks"):
        network, start = MLP(3, 3, 16, 2), torch.randn(75, 3, requires_grad=True)
        network.layers[-1].weight.data.normal_(std=0.1)

    def gradients(compile, threads):
        monkeypatch.setattr(machine, "available_threads", lambda: threads)
        (last,), _ = Stepper(lambda state: [state + network(state).sin()], compile)([start], [], 5)
        return [last, *torch.autograd.grad(last.square().sum(), [start, *network.parameters()])]

    torch.testing.assert_close(gradients(True, 2), gradients(False, 1), rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(gradients(True, 2), gradients(True, 1), rtol=0, atol=0)


def test_callers_in_several_threads_share_the_helper_and_each_gets_its_own_rows(monkeypatch):
    monkeypatch.setattr(machine, "WORTH_HALVING", 0)
    monkeypatch.setattr(machine, "available_threads", lambda: 2)
    loop = Stepper(lambda state: [state + 1])

    @torch.no_grad()
    def counts_right(first):
        start = torch.arange(first, first + 75.0)[:, None]
        return torch.equal(loop([start], [], 500)[0][0], start + 500)

    assert counts_right(0) and loop.obstacle is None
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(counts_right, range(600)))


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("with_gradients", [False, True])
def test_a_step_may_take_the_slope_of_a_network(learns, with_gradients):
    with seeded("networks"):
        network = MLP(3, 1, 8, 2).requires_grad_(learns)
        network.layers[-1].weight.data.normal_()

    def descend(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return [x.detach() - torch.autograd.grad(network(x).sum(), x)[0]]

    with torch.set_grad_enabled(with_gradients):
        wanted, found = ((loop := Stepper(descend, compile))([rows()], [], 3)[0][0] for compile in (False, True))
    assert learns or loop.obstacle is None
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-4)


def test_a_compiled_step_sees_new_weights():
    network = MLP(3, 1, 8, 2).requires_grad_(False)
    loop = Stepper(lambda x: [network(x)])
    assert not loop.once(rows())[0].any()
    network.layers[-1].weight.fill_(1)
    torch.testing.assert_close(loop.once(rows())[0], network(rows()))


@pytest.mark.parametrize("steps", [1, machine.LONG])
def test_a_loop_of_a_few_rows_sees_new_weights(steps):
    network, few = MLP(3, 1, 8, 2).requires_grad_(False), rows()[:2]
    loop = Stepper(lambda x: [x, network(x)])
    assert not loop([few], [], steps)[1][0].any()
    network.layers[-1].weight.fill_(1)
    torch.testing.assert_close(loop([few], [], steps)[1][0][-1], network(few))
    torch.testing.assert_close(loop([rows()], [], steps)[1][0][-1], network(rows()))


@given(st.integers(1, 40), st.integers(1, 70), st.integers(1, 3), st.integers(1, 45))
def test_a_long_run_is_the_same_to_the_bit_in_a_batch_of_any_size(size, width, depth, batch):
    with seeded("networks"):
        network, starts = MLP(size, size, width, depth).requires_grad_(False), torch.randn(64, size)
        for parameter in network.layers[-1].parameters():
            parameter.normal_(std=0.3 / width**0.5)
    loop = Stepper(lambda state: [state / 2 + network(state)])
    (few,), (many,) = (loop([part], [], machine.LONG)[0] for part in (starts[:batch], starts))
    assert loop.obstacle is None
    assert torch.equal(few, many[:batch])


@pytest.mark.parametrize("threads", [1, 3])
def test_sections_and_numpy_calls_get_their_own_rows_on_any_number_of_threads(threads, monkeypatch):
    def inner(x):
        return [in_numpy(lambda values: np.sort(values, -1), x)]

    def outer(x):
        return only_where(x[:, 1] > 0, inner, [2 * x], [-x])

    def step(x):
        return only_where(x[:, 0] > 0, outer, [x], [x.roll(1, -1)])[0], x[:, 0] > 0

    monkeypatch.setattr(machine, "available_threads", lambda: threads)
    with torch.no_grad():
        found, wanted = ((loop := Stepper(step, compile))([rows(700)], [], 7, every=3) for compile in (False, True))
    assert loop.obstacle is None
    torch.testing.assert_close(found, wanted, rtol=0, atol=0)


def test_an_error_in_a_numpy_call_is_raised():
    with torch.no_grad(), pytest.raises(ZeroDivisionError):
        Stepper(lambda x: [in_numpy(lambda values: 1 // 0, x)]).once(rows())


COUNTER = torch.zeros(1)


def swallowing(x):
    try:
        return x.sort(-1).values
    except Exception:
        return x


@pytest.mark.parametrize(
    ("function", "obstacle"),
    [
        (lambda x: x if x[0, 0] > 0 else -x, "branch"),
        (lambda x: torch.from_numpy(np.sin(x.numpy())), "NumPy"),
        (lambda x: (x.double() / 3).float(), "float64"),
        (lambda x: x.index_put((x[:, 0].abs().long() % len(x),), x[:1] * 0), "index that depends"),
        (lambda x: x.sort(-1).values, "aten.sort"),
        (lambda x: x + 0 * torch.rand_like(x), "random"),
        (lambda x: x + 0 * np.random.rand(), "random"),  # noqa: NPY002
        (lambda x: x + 0 * random.random(), "random"),
        (swallowing, "aten.sort"),
        (lambda x: torch.tensor([row[0] for row in x]), "list of tensors"),
        (lambda x: x.new_tensor([[row[0], 1] for row in x]), "list of tensors"),
        (lambda x: torch.Tensor([row[0] for row in x]), ".item()"),
        (lambda x: (x.abs().byte() * 200).float(), "uint8"),
        (lambda x: x.view(torch.int32).float(), "bits"),
        (lambda x: x + 0 * COUNTER.add_(1), "outlives"),
    ],
)
def test_what_cannot_be_compiled_runs_in_torch(function, obstacle):
    with torch.no_grad():
        (found,) = (loop := Stepper(lambda x: [function(x)])).once(rows())
    assert obstacle in loop.obstacle and torch.equal(found, function(rows()))


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_built_in_problems_compile(name):
    assert System(BUILT_IN[name]()).compile_obstacle is None


@pytest.mark.parametrize("width", [0.2, 0.003])
def test_a_problem_that_tracing_would_get_wrong_stays_in_torch(width):
    class Sly(Wall):
        def clearance(self, state):
            return super().clearance(state) + (len(state) == 1) * (state[:, 1] > 2 - width)

    assert System(Sly()).compile_obstacle == "a result that changes when it is compiled in `clearance`"


def test_a_random_number_in_a_corner_that_no_probe_meets_is_noticed():
    problem, dice = Wall(), np.random.default_rng(0)
    problem.clearance = lambda state: 1 - state[:, 0] + dice.random() * (state[:, 1] > 9)
    assert "changes from call to call" in System(problem).compile_obstacle


def test_a_jump_that_rounding_decides_is_no_obstacle():
    def on_the_edge(x):
        return (x * 0.1 + x * 0.2 > 0.3).float()

    x = 1 + 2.0**-23 * torch.arange(-3.0, 4)[:, None]
    assert not fidelity.strays(1 - on_the_edge(x), on_the_edge, [x]).any()
    assert fidelity.strays(1 - on_the_edge(2 * x), on_the_edge, [2 * x]).all()


def test_an_index_beyond_a_table_gives_nan_and_not_an_element():
    loop = Stepper(lambda x: [MATRIX[:1].expand(len(x), -1).gather(1, x.long()), (0 * x).scatter(1, x.long() - 1, 5.0)])
    with torch.no_grad():
        read, written = loop.once(torch.tensor([[1.0], [-1], [3]]))
    torch.testing.assert_close(read[:, 0], torch.tensor([-1, math.nan, math.nan]), equal_nan=True)
    torch.testing.assert_close(written[:, 0], torch.tensor([5, math.nan, math.nan]), equal_nan=True)


def test_the_machine_builds_where_there_is_a_compiler():
    assert machine.library() is not None


def test_a_machine_that_does_not_build_is_reported(monkeypatch):
    monkeypatch.setattr(machine, "_source", lambda: "#error spoilt")
    with pytest.warns(UserWarning, match="(?s)run in torch.*spoilt"):
        assert machine.library.__wrapped__() is None


def test_a_cached_machine_that_was_cut_short_is_built_again_whatever_cc_says(tmp_path, monkeypatch):
    monkeypatch.setattr(toolchain, "CACHE", tmp_path)
    monkeypatch.setenv("CC", '"cc')
    with pytest.warns(UserWarning, match="unset CC"):
        tile = machine.library.__wrapped__().tile()
    (kept,), size = tmp_path.iterdir(), 5000
    kept.write_bytes(kept.read_bytes()[:size])
    monkeypatch.delenv("CC")
    assert machine.library.__wrapped__().tile() == tile
    assert max(path.stat().st_size for path in tmp_path.iterdir()) > size


@pytest.mark.parametrize(
    ("holder", "name"),
    [
        (torch._C, "_len_torch_dispatch_stack"),
        (torch._C, "DisableTorchFunction"),
        (torch.utils._python_dispatch, "_disable_current_modes"),
    ],
)
def test_a_torch_without_a_private_name_runs_the_step_itself(holder, name, monkeypatch):
    x = rows()
    monkeypatch.delattr(holder, name)
    with torch.no_grad():
        (found,) = (loop := Stepper(lambda x: [x @ MATRIX])).once(x)
    assert name in loop.obstacle and torch.equal(found, x @ MATRIX)


def test_a_torch_without_dispatch_modes_still_imports_and_runs():
    program = (
        "import torch; del torch.utils._python_dispatch.TorchDispatchMode\n"
        "from neuraldensity.compiled.stepper import Stepper\n"
        "print(Stepper(lambda x: [2 * x]).once(torch.ones(1, 1))[0].item())"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "2.0\n"
