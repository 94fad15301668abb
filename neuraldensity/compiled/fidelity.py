"""Whether somebody else's function means the same compiled as in torch."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.compiled.graph import Untraceable
from neuraldensity.compiled.stepper import Stepper
from neuraldensity.compiled.tracer import tracing

CHANGED = "a result that changes when it is compiled"
UNSTEADY = "a constant that changes from call to call"
TOLERANCE = 1e-3
"""Of the value, and of its column's usual size."""
ROUNDING, NUDGES = 2e-6, 32
"""Rounding decides on which side of a jump a row falls. So an answer also passes if it lies among torch's at that many
points which are within this share of the row's numbers, and of their columns' usual size."""


def obstacle(function: Callable[..., Tensor], *batches: Tensor) -> str | None:
    """Why `function` must stay in torch, judged by its trace and by its values and gradients on `batches`. None if it
    need not."""
    loop = Stepper(lambda *rows: [function(*rows)])
    ours = _with_gradients(lambda *rows: loop.once(*rows)[0], batches)
    if reason := loop.obstacle or unsteadiness(function, *batches):
        return reason
    return CHANGED if strays(ours, lambda *rows: _with_gradients(function, rows), batches).any() else None


def unsteadiness(function: Callable[..., Tensor], *batches: Tensor) -> str | None:
    """A trace that differs from one row to the next has taken for a constant what is none: a random number, the time,
    or a value of the row that has left torch unseen."""
    try:
        with torch.no_grad(), tracing() as tracer:
            graph, count = tracer.graph, len(batches[0])
            nodes = [graph.node("argument", detail=at) for at in range(sum(batch[0].numel() for batch in batches))]
            first, *others = (
                tracer.flat([function(*tracer.split([batch[row : row + 1] for batch in batches], nodes))])
                for row in (0, count // 2, count - 1)
            )
    except Untraceable as found:
        return str(found)
    return None if all(other == first for other in others) else UNSTEADY


def strays(
    ours: Tensor, function: Callable[..., Tensor], batches: Sequence[Tensor], slack: Tensor | None = None
) -> Tensor:
    """Which rows of `ours` are not what `function` gives in torch, by more than `slack` and than rounding explains."""
    theirs = function(*batches)
    if slack is None:
        slack = TOLERANCE * (theirs.abs() + theirs.nan_to_num(0, 0, 0).abs().mean(0)).nan_to_num(0, 0, 0)
    differs = ~_is_among(ours, theirs[None], slack)
    for rows in differs.nonzero()[:, 0].split(256) if differs.any() else ():
        with seeded("nudges"):
            nudged = [_nudged(batch, rows) for batch in batches]
        nearby = torch.cat([theirs[None, rows], function(*nudged).unflatten(0, (NUDGES, -1))])
        differs[rows] = ~_is_among(ours[rows], nearby, slack[rows])
        if differs[rows].any():
            break
    return differs


def _nudged(batch: Tensor, rows: Tensor) -> Tensor:
    chosen = batch[rows].repeat(NUDGES, 1)
    return chosen + ROUNDING * (chosen.abs() + batch.abs().mean(0)) * torch.randn_like(chosen).sign()


def _is_among(ours: Tensor, answers: Tensor, slack: Tensor) -> Tensor:
    is_between = (answers <= ours + slack).any(0) & (answers >= ours - slack).any(0)
    return (is_between | (ours.isnan() & answers.isnan().any(0))).all(-1)


def _with_gradients(function: Callable[..., Tensor], batches: Sequence[Tensor]) -> Tensor:
    with torch.inference_mode(False), torch.enable_grad():
        arguments = [batch.clone().requires_grad_() for batch in batches]
        values = function(*arguments).reshape(len(batches[0]), -1)
        total = (values * torch.arange(1, 1 + values.shape[1]).sqrt()).sum() + sum(0 * part.sum() for part in arguments)
        return torch.cat([values.detach(), *torch.autograd.grad(total, arguments)], -1)
