"""Plans without feedback, which end in one input that is held for ever."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from neuraldensity.base.errors import Unprovable
from neuraldensity.definition.system import least
from neuraldensity.models.networks import NeuralModel
from neuraldensity.models.planner import Planner, Rest
from neuraldensity.neural.backup.trial import Trial
from neuraldensity.proof.declared import Declared
from neuraldensity.proof.native import Checker
from neuraldensity.proof.safeguard import Rests, Safeguard

STRIDES = 12, 6, 3
"""Into which the horizon is cut."""
FIRST_HOLDS = 2, 4, 12, 1000
"""In periods, and at most a stride."""
RUNS = 32
ENTRIES = 0.05, 0.02, 0.01
"""How near 0 a fading speed must be, in half-widths."""


@torch.no_grad()
def halt(declared: Declared, lean: np.ndarray, trial: Trial, horizon: float) -> Safeguard:
    """With the input that is best held for ever."""
    checker, size, inputs = Checker(declared, has_feedback=False), declared.size, declared.own.controls
    holds = [max(1, round(horizon / declared.own.period / count)) for count in STRIDES]

    def planners(held: np.ndarray, pinned: np.ndarray, entry: np.ndarray | None = None) -> Iterator[Planner]:
        shortest = [(1, 1, 1)] * (
            entry is not None
        )  # a speed's box grows where its fading sets in, unless steps are short
        for hold, first, pieces in (
            (holds[0], FIRST_HOLDS[0], 4),
            *itertools.product(holds, FIRST_HOLDS, [1]),
            *shortest,
        ):
            yield Planner(
                rests=[Rest(np.r_[1, held][None], np.zeros(0), np.zeros((size, size)), entry)],
                has_feedback=False,
                home=np.zeros(size),
                home_input=held,
                law=np.zeros((inputs.size, size)),
                lean=lean,
                pinned=pinned,
                state_cost=np.zeros(size),
                input_cost=np.zeros(inputs.size),
                cost_to_go=np.zeros((size, size)),
                first_hold=min(first, hold),
                hold=hold,
                pieces=pieces,
                work=400,
            )

    candidates = np.unique(np.r_[inputs.corners().numpy(), [declared.hardware.idle.exact.numpy()]], axis=0)
    pairs = zip(candidates, _pinned(declared, candidates, horizon), strict=True)
    guards = [Safeguard(checker, planner) for pair in pairs for planner in planners(*pair)]
    fades, idle = declared.matters & ~declared.is_free & (declared.turn == 0), declared.hardware.idle.exact.numpy()
    for share in ENTRIES:
        fading = list(planners(idle, np.full(size, np.nan), np.where(fades, share * declared.radius, np.inf)))
        with suppress(Unprovable):
            rests = Rests(checker, fading[0].rests)
            guards += [Safeguard(checker, planner, rests=rests) for planner in fading]
            if trial.share(guards[-len(fading)]):
                break
    return max(guards, key=lambda guard: trial.score(guard, every=3))


def retimed(checker: Checker, planner: Planner, trial: Trial, horizon: float) -> Safeguard:
    """A network changes its input on the way, and may be worth shorter steps than a plain halt."""
    holds = {max(1, round(horizon / checker.declared.own.period / count)) for count in (*STRIDES, 2 * STRIDES[0])}
    planners = (
        replace(planner, hold=hold, first_hold=min(first, hold)) for hold in sorted(holds) for first in FIRST_HOLDS
    )
    return max((Safeguard(checker, one) for one in planners), key=trial.score)


def is_a_stop(safeguard: Safeguard) -> bool:
    """Other halts run away for ever. That may be safe, but is a last resort."""
    planner, idle = safeguard.planner, safeguard.checker.declared.hardware.idle.exact.numpy()
    return bool(not np.isnan(planner.pinned).all() or (planner.home_input == idle).all())


def _pinned(declared: Declared, held: np.ndarray, horizon: float) -> np.ndarray:
    """The stop at which each of those inputs leaves each axis, from any start and under any steady push."""
    count, step = RUNS * len(held), max(declared.own.period, horizon / 200)
    given = *declared.pushes, declared.floor, declared.ceiling, held.repeat(RUNS, 0), declared.radius / 10
    low, high, floor, ceiling, control, most = (torch.tensor(part).float() for part in given)
    state = torch.tensor(declared.middle + declared.radius * (2 * torch.rand(count, declared.size).numpy() - 1)).float()
    pushes = torch.lerp(low, high, torch.rand(count, len(low)).round())
    for _ in range(round(2 * horizon / step)):  # moves are capped, so that a short lag cannot blow up
        state = (state + (step * declared.dynamics(state, control, pushes)).clamp(-most, most)).clamp(floor, ceiling)
    ends = [(state == stop).view(len(held), RUNS, -1).all(1).numpy() for stop in (floor, ceiling)]
    return np.select(ends, [declared.floor, declared.ceiling], np.nan)


@torch.enable_grad()
def wary_sides(model: NeuralModel) -> np.ndarray:
    """Without feedback a tube is wide, and its backup has to serve the side with the least margin."""
    state = model.system.supply.sample(1024).requires_grad_()
    (slopes,) = torch.autograd.grad(least(model.margins(state)).sum(), state)
    slopes = slopes.nan_to_num(0, 0, 0)
    return (0.5 - 0.5 * (2 * slopes.mean(0) / (slopes.abs().mean(0) + 1e-30)).clamp(-1, 1)).double().numpy()
