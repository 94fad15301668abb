"""Decide, once the margin is known, whether the supply can be kept safe at all."""

import torch
from torch import Tensor

from neuraldensity.base.errors import Infeasible
from neuraldensity.definition.system import least
from neuraldensity.neural.safety.escapes import Escapes
from neuraldensity.neural.safety.game import Game, scaled_clearance
from neuraldensity.neural.workspace import Workspace
from neuraldensity.simulation import flow

SUSPECTS = 32
ITERATIONS = 60
MOST_HELD = 8
"""The search also starts from this many held extremes, since the backup may have taken the wrong side."""
CLEARLY = 0.01
"""A miss of fewer clearance scales than this may be the integrator's, and is left to the audit."""


def require_feasible(work: Workspace) -> None:
    """Raise `Infeasible` for a start that the backup loses, and that controls optimised for it alone lose too."""
    model, system, plan = work.model, work.system, work.plan
    steps, step = 2 * plan.margin_steps, plan.margin_horizon / (2 * plan.margin_steps)
    with torch.no_grad():
        starts = system.supply.sample(4096, work.device)
        path, clearance, *_ = Game(model, plan).play(starts, steps, step)
        outcome, order = least(clearance.amin(0)).sort()
        suspects = order[:SUSPECTS][outcome[:SUSPECTS] < -CLEARLY]
        if len(suspects):  # over a long horizon the game's steps are long too, and can lose what the backup holds
            kept = Escapes(work, system.period).margins(starts[suspects], plan.margin_horizon)
            suspects = suspects[least(kept) < -CLEARLY]
        if not len(suspects):
            return
        controls = model.backup(path[:, suspects].flatten(0, 1)).unflatten(0, (steps, -1))
    held = system.controls.corners()[:MOST_HELD].to(controls)[:, None, None].expand(-1, *controls.shape)
    tried = _best_escape(work, starts[suspects].repeat(1 + len(held), 1), torch.cat([controls, *held], 1), step)
    tried = tried.unflatten(0, (-1, len(suspects)))
    best = tried[least(tried).argmax(0), torch.arange(len(suspects))]
    worst = int(least(best).argmin())
    if best[worst].min() < -CLEARLY:
        margin = (best[worst] * model.clearance_scale.like(best)).min()
        raise Infeasible(starts[suspects[worst]].tolist(), float(margin))


def _best_escape(work: Workspace, starts: Tensor, controls: Tensor, step: float) -> Tensor:
    """The best least clearances found by sign ascent on each start's own controls. A poor backup is not to blame."""
    model, inputs = work.model, work.system.controls
    best = starts.new_full((len(starts), work.system.constraint_count), -torch.inf)

    def advance(state: Tensor, control: Tensor) -> list[Tensor]:
        push = model.adversary(state.detach())
        return [flow.steer(work.system, state, lambda _: control, push, step, work.plan.margin_substeps)] * 2

    loop = work.system.loop(advance)
    for iteration in range(ITERATIONS):
        controls = controls.detach().requires_grad_()
        (path,) = loop([starts], [controls], len(controls))[1]
        lowest = scaled_clearance(model, torch.cat([starts[None], path])).amin(0)
        best = torch.where((least(lowest) > least(best))[:, None], lowest.detach(), best)
        if best.min() >= -CLEARLY:
            break
        slope = torch.autograd.grad(least(lowest).sum(), controls)[0].nan_to_num()
        stride = 0.3 * (1 - iteration / ITERATIONS) * inputs.radius.like(slope)
        controls = inputs.project(controls + stride * slope / slope.abs().amax((0, 2), keepdim=True).clamp(min=1e-30))
    return best
