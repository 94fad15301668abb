"""Kernels against the machine's own instructions, and against torch."""

import math

import pytest
import torch
from test_compiled import FUNCTIONS, assert_compiles_to_the_same, pytestmark, rows, with_gradient  # noqa: F401

from neuraldensity.compiled import kernels, toolchain
from neuraldensity.compiled.kernels import in_one_piece
from neuraldensity.compiled.stepper import Stepper
from neuraldensity.models.layers import MLP


def everything(x):
    """But the tables, where torch refuses NaN."""
    return torch.cat([function(x) for name, function in FUNCTIONS.items() if name != "tables"], -1)


def long_polynomial(x, u):
    for power in range(20):
        u = u * x.tanh() + 1 / (1 + power)
    return u


@pytest.fixture
def built(monkeypatch):
    """What each attempt at a kernel gave."""
    found, attempt = [], kernels._kernel
    monkeypatch.setattr(kernels, "_kernel", lambda section: found.append(attempt(section)) or found[-1])
    return found


def test_a_kernel_has_torchs_values_and_gradients(built):
    assert_compiles_to_the_same(lambda x: in_one_piece(everything, x), rows())
    assert len(built) == 2 and all(built)


@pytest.mark.parametrize("count", [1, 5, 17, 40, 125])
def test_a_kernel_rounds_as_the_machine_does_with_nan_and_infinity(count, built):
    special = torch.tensor([math.nan, math.inf, -math.inf, 0.0, 1.0])
    x = torch.cat([torch.cartesian_prod(special, special, special)[-count:], rows(count)])
    with torch.no_grad():
        found = Stepper(lambda x: [in_one_piece(everything, x)]).once(x)
        wanted = Stepper(lambda x: [everything(x)]).once(x)
    assert built[0]
    torch.testing.assert_close(found, wanted, rtol=0, atol=0, equal_nan=True)


def test_a_rollout_that_calls_a_kernel_twice_a_step_traces_it_once(built):
    def step(x, u):
        half = x + 0.05 * in_one_piece(long_polynomial, x, u)
        return [x + 0.1 * in_one_piece(long_polynomial, half, u)]

    def rollout(compile):
        loop = Stepper(step, compile)
        return with_gradient(lambda both: loop([both[0]], [both[1:]], 4)[0][0], rows(5 * 21).view(5, 21, 3))

    torch.testing.assert_close(rollout(True), rollout(False), rtol=1e-4, atol=1e-4)
    assert len(built) == 2 and all(built)


NETWORK = MLP(3, 3, 4, 1).requires_grad_(False)


@pytest.mark.parametrize("function", [torch.sin, lambda x: long_polynomial(x, NETWORK(x))], ids=["short", "network"])
def test_what_is_no_kernel_is_still_compiled(function, built):
    assert_compiles_to_the_same(lambda x: in_one_piece(function, x), rows())
    assert built == [None]


def test_the_machine_does_the_work_of_a_kernel_that_does_not_build(built, monkeypatch):
    def function(x):
        return long_polynomial(x, 7 * x)

    def refuse(*arguments):
        raise toolchain.NoCompiler

    monkeypatch.setattr(kernels, "cached_library", refuse)
    assert_compiles_to_the_same(lambda x: in_one_piece(function, x), rows())
    assert built == [None]
