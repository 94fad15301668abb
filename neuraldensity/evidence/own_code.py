"""Evidence is taken with compiled code. Some of its runs are replayed through the user's own."""

import functools
import warnings
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.compiled import fidelity
from neuraldensity.definition.system import System
from neuraldensity.models.model import Model
from neuraldensity.simulation import flow, settling, signals
from neuraldensity.simulation.integrator import displacement
from neuraldensity.simulation.period import Moved, advance

Rest = ParamSpec("Rest")
Found = TypeVar("Found")
CLOSEST, OTHERS = 4, 4
"""Of each batch of runs."""
MOST_RECORDED = 4e6
"""Numbers. Of a batch whose paths would hold more, the chosen runs are repeated."""
SHARE_OF_CHANGE, SHARE_OF_SIZE = 0.02, 1e-5
"""By which a step may differ. Rounding gives far less, and a difference that matters is rarely so small."""
MISCOMPILED = f"{fidelity.CHANGED} in a run"


class _Miscompiled(Exception):
    pass


def in_torch_if_miscompiled(
    check: Callable[Concatenate[Model, Rest], Found],
) -> Callable[Concatenate[Model, Rest], Found]:
    """For a check that calls `confirmed`. It starts again if that finds a difference."""

    @functools.wraps(check)
    def repeating(model: Model, /, *arguments: Rest.args, **options: Rest.kwargs) -> Found:
        try:
            return check(model, *arguments, **options)
        except _Miscompiled as found:
            warnings.warn(
                f"The compiled problem differs from your own code at {found}. The evidence is taken in torch, which is "
                "slower. Training may have been misled: set NEURALDENSITY_COMPILE=0 to train in torch too.",
                stacklevel=2,
            )
        model.system.keep_in_torch(MISCOMPILED)
        return check(model, *arguments, **options)

    return repeating


@torch.no_grad()
def confirmed(
    system: System,
    policy: signals.Feedback | flow.Tuned,
    signal: signals.Scripted,
    starts: Tensor,
    duration: float,
    period: float | None = None,
    exact: bool = False,
    longest: int = settling.LONGEST,
) -> flow.Runs:
    """Runs until they have settled. The closest ones, and a few others, then take each step again in torch."""
    simulate = functools.partial(
        flow.simulate, duration=duration, period=period, until_settled=True, exact=exact, longest=longest
    )
    is_small = starts.numel() * duration / (period or system.period) <= MOST_RECORDED
    again = runs = simulate(system, policy, signal, starts, record_every=1 if is_small else None)
    (finite,) = torch.where(runs.finite)
    if system.compile_obstacle or not len(finite):
        return runs
    chosen = torch.cat([finite[runs.least_clearance[finite].argsort()[:CLOSEST]], finite[:OTHERS]]).unique()
    if not is_small:
        if isinstance(policy, flow.Tuned):
            given = policy.settings
            policy = policy._replace(
                settings=given[chosen] if isinstance(given, Tensor) else signals.of_runs(given, chosen)
            )
        again = simulate(system, policy, signals.of_runs(signal, chosen), starts[chosen], record_every=1)
        (chosen,) = torch.where(again.finite)
    steps = [path[:, chosen].flatten(0, 1) for path in (again.states, again.controls, again.disturbances)]
    if len(steps[0]):
        _compare(system, period or system.period, steps)
    return runs


def _compare(system: System, hold: float, steps: list[Tensor]) -> None:
    own = system.own

    def effects(state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        start = Moved(state, torch.zeros_like(state), system.clearance(state))
        end = advance(system, start, control, disturbance, hold, exact=False)
        change = displacement(own, state[:, : own.size], end.state[:, : own.size])
        return torch.cat([change, start.lowest, end.lowest, system.legacy(state)], -1)

    (ours,) = system.fused(lambda *rows: [effects(*rows)])(*steps)
    sizes = torch.cat([steps[0][:, : own.size].abs() + own.width.like(ours), ours[:, own.size :].abs()], -1)
    changes = torch.cat([ours[:, : own.size].abs(), SHARE_OF_CHANGE * sizes[:, own.size :]], -1)
    try:
        differs = fidelity.strays(ours, effects, steps, SHARE_OF_CHANGE * changes + SHARE_OF_SIZE * sizes.amax(0))
    except Exception as error:
        raise InputError(
            f"The problem raised {type(error).__name__} on a run from {system.describe(steps[0][0])}: {error}. Make "
            "its methods work wherever a run can go, also beyond the domain."
        ) from error
    if differs.any():
        raise _Miscompiled(system.describe(steps[0][differs][0]))
