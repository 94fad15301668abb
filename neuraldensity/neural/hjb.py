"""The HJB equation of the current policies, integrated along the flow and at a point."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity import flow
from neuraldensity.control.networks import NeuralModel, View
from neuraldensity.neural.margin import tamed
from neuraldensity.system import System

HINGE_UNIT = 0.016
"""The depth at which the hinge reaches about 1, in clearance scales."""


def hinge(model: NeuralModel, spare: Tensor) -> Tensor:
    """The smooth stand-in for 1_Xd: 0 outside the stand-off, rounded over one stand-off, then linear in the depth.

    Its slope stays the same as the stand-off shrinks. A steeper one than σ needs only drowns the cost's gradient.
    """
    depth = (spare.clamp(max=0).square() + model.standoff**2).sqrt() - model.standoff
    return 10 * (depth / (10 * HINGE_UNIT * model.clearance_scale.like(spare))).asinh().sum(-1)


def penalty(model: NeuralModel, view: View) -> Tensor:
    with torch.no_grad():
        multiplier = model.multiplier_of(view)
    return multiplier * hinge(model, view.spare)


@dataclass(frozen=True)
class Rollout:
    """Time-major and flattened: row `t * batch + b` belongs to step t of run b."""

    middles: View
    """The states at which the policy was asked, one for each step."""
    controls: Tensor
    states: Tensor
    """(steps + 1, batch, states), the ends of the steps."""


def roll(
    model: NeuralModel, starts: Tensor, disturb: Callable[[View, int], Tensor], steps: int, step: float
) -> Rollout:
    """Follow the closed loop in steps of several control periods.

    Holding the first input for a whole step would teach the policy to compensate for a lag that it will not have.
    So it is asked at the predicted middle of the step, less the half period by which it really lags.
    """
    system = model.system
    lead = max(0.0, (step - system.period) / 2)
    with torch.no_grad():
        view = model.view(starts)
        rate = system.dynamics(starts, model.policy_of(view), disturb(view, 0))
    states, views, controls = [starts], [], []
    for index in range(steps):
        views.append(view := model.view(system.confine(torch.add(states[-1], rate, alpha=lead))))
        controls.append(model.policy_of(view))
        if controls[-1].requires_grad:
            controls[-1].register_hook(tamed)
        states.append(flow.step(system, states[-1], controls[-1], disturb(view, index), step, order=2))
        rate = flow.displacement(system, states[-2], states[-1]) / step
    return Rollout(View(*map(torch.cat, zip(*views, strict=True))), torch.cat(controls), torch.stack(states))


def returns(system: System, running: Tensor, final: Tensor, step: float) -> Tensor:
    """∫exp(-κt) running dt + exp(-κh) final, from the start of each step to the end: (steps, batch)."""
    running = running.reshape(-1, len(final))
    decay = (-system.discount * step * torch.arange(len(running) + 1, device=final.device))[:, None].exp()
    pieces = flow.discounted_length(system.discount, step) * decay[:-1] * running
    return (pieces.flip(0).cumsum(0).flip(0) + decay[-1] * final) / decay[:-1]


def value_and_slope(function: Callable[[Tensor], Tensor], states: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        states = states.detach().requires_grad_()
        value = function(states)
        return value, torch.autograd.grad(value.sum(), states, create_graph=True)[0]


def hamiltonian(
    system: System, running: Tensor, slope: Tensor, states: Tensor, control: Tensor, disturbance: Tensor
) -> Tensor:
    """running + ∇V·F."""
    return running + (slope * system.stopped(states, system.dynamics(states, control, disturbance))).sum(-1)
