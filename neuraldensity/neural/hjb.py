"""The HJB equation of the current policies, integrated along the flow and at a point."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from neuraldensity import flow
from neuraldensity.control.layers import MLP
from neuraldensity.control.networks import NeuralModel, View
from neuraldensity.neural.game import tamed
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


Disturb = Callable[..., Tensor]
"""a view, the cues of one step -> disturbances"""
Price = Callable[[View, Tensor], Tensor]
"""a view, controls -> the running cost"""


class Rollouts:
    """The closed loop in steps of several control periods."""

    def __init__(self, model: NeuralModel, disturb: Disturb, price: Price, steps: int, step: float) -> None:
        self.model, self.disturb, self.price, self.steps, self.step = model, disturb, price, steps, step
        self._first_rate, self._loop = model.system.fused(self._rate), model.system.loop(self._advance)

    def __call__(self, starts: Tensor, *cues: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The last states, and for each step the state at its start and its running cost: (steps, batch, ...)."""
        with torch.no_grad():
            (rate,) = self._first_rate(starts, *(cue[0] for cue in cues))
        (last, _), (states, running) = self._loop([starts, rate], cues, self.steps)
        return last, states, running

    def _rate(self, state: Tensor, *cues: Tensor) -> list[Tensor]:
        view = self.model.view(state)
        return [self.model.system.dynamics(state, self.model.policy_of(view), self.disturb(view, *cues))]

    def _advance(self, state: Tensor, rate: Tensor, *cues: Tensor) -> tuple[Tensor, ...]:
        system = self.model.system
        view = self.model.view(flow.anticipated(system, state, rate, self.step))
        control = self.model.policy_of(view)
        if control.requires_grad:
            control.register_hook(tamed)
        after = flow.step(system, state, control, self.disturb(view, *cues), self.step, order=2)
        return after, flow.displacement(system, state, after) / self.step, state.detach(), self.price(view, control)


@contextmanager
def frozen(network: MLP) -> Iterator[None]:
    """A player descends through a value, which must not itself move to flatter the player."""
    learning = network.is_learning
    network.requires_grad_(False)
    try:
        yield
    finally:
        network.requires_grad_(learning)


def returns(system: System, running: Tensor, final: Tensor, step: float) -> Tensor:
    """∫exp(-κt) running dt + exp(-κh) final, from the start of each step to the end: (steps, batch)."""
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
