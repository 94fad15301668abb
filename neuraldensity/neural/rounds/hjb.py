"""The HJB equation of the current policies, integrated along the flow and at a point."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from neuraldensity.definition.system import System
from neuraldensity.models.layers import MLP
from neuraldensity.models.networks import NeuralModel, View
from neuraldensity.neural.plan import Pace
from neuraldensity.neural.safety.game import tamed, without_overflow
from neuraldensity.neural.workspace import Workspace
from neuraldensity.simulation import flow
from neuraldensity.simulation.arc import tightest_on_parabola
from neuraldensity.simulation.integrator import is_sound, lowest_at, parts_of, unless_blown_up

HINGE_UNIT = 0.016
"""The depth at which the hinge reaches about 1, in clearance scales."""
HEEDLESS_DEPTH = 0.25
"""In stand-offs."""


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


def prices(model: NeuralModel, state: Tensor) -> tuple[Tensor, Tensor]:
    """The policy's running cost and the penalty, as both sides of the duality check take them."""
    return model.system.cost(state, model.policy(state)), penalty(model, model.view(state))


Disturb = Callable[..., Tensor]
"""a view, the cues of one step -> disturbances"""
Price = Callable[[View, Tensor], Tensor]
"""a view, controls -> the running cost"""


class Rollouts:
    """The closed loop in steps of several control periods."""

    def __init__(
        self,
        work: Workspace,
        disturb: Disturb,
        price: Price,
        takes_detours: bool = False,
        pace: Pace | None = None,
    ) -> None:
        """With detours, the last two cues say when to replace the policy's correction, and by what."""
        self.takes_detours = takes_detours
        self.model, self.disturb, self.price = work.model, disturb, price
        self.steps, self.step, self.substeps = pace or work.plan.pace(work.settings.rollout_steps, work.maturity)
        self._first_rate, self._loop = work.system.fused(self._rate), work.system.loop(self._advance)

    def __call__(self, starts: Tensor, *cues: Tensor, steps: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The last states, and for each step the state at its start and its running cost: (steps, batch, ...)."""
        with torch.no_grad():
            (rate,) = self._first_rate(starts, *(cue[0] for cue in cues[: len(cues) - 2 * self.takes_detours]))
        steps = steps or self.steps
        trust = torch.arange(steps, 0, -1, device=starts.device).square().float()
        trust = (trust / trust.mean())[:, None, None].expand(-1, len(starts), 1)
        (last, _), (states, running) = self._loop([starts, rate], [trust, *cues], steps)
        return last, states, running

    def _rate(self, state: Tensor, *cues: Tensor) -> list[Tensor]:
        view = self.model.view(state)
        return [self.model.system.dynamics(state, self.model.policy_of(view), self.disturb(view, *cues))]

    def _advance(self, state: Tensor, rate: Tensor, trust: Tensor, *cues: Tensor) -> tuple[Tensor, ...]:
        """A stiff legacy loop runs in sub-steps, under a correction that is held for the whole step."""
        model, system = self.model, self.model.system
        view = model.view(flow.anticipated(system, state, rate, self.step))
        correction, prices = self._correction(view, trust), []
        if self.takes_detours:
            *others, swerves, swerve = cues
            correction, cues = torch.where(swerves, swerve, correction), tuple(others)

        def law(now: Tensor) -> Tensor:
            seen = view if self.substeps == 1 else view._replace(state=now)
            control = model.corrected(seen.state, correction)
            prices.append((seen, control))
            return control

        disturbance = self.disturb(view, *cues)
        path = self._path(state, law, disturbance)
        after = unless_blown_up(system, state, path[-1])
        for tensor in (disturbance, after):
            if tensor.requires_grad:
                tensor.register_hook(without_overflow)
        moved, (seen, control) = flow.displacement(system, state, after), prices[self.substeps // 2]
        if self.substeps > 1:  # the step may have blown up before its middle
            held, (first, first_control) = is_sound(system, state, path[-1]), prices[0]
            seen = seen._replace(state=torch.where(held, seen.state, first.state))
            control = torch.where(held, control, first_control)
        if system.has_constraints:  # or the policy would cut the corners that lie between two steps
            if len(path) > 1:
                between = lowest_at(system, [unless_blown_up(system, state, part) for part in path])
            else:
                slope = (
                    self.step * system.dynamics(state, control, disturbance) if self.step <= system.period else moved
                )
                between = tightest_on_parabola(system, state, slope, moved)
            seen = seen._replace(spare=torch.minimum(seen.spare, between - model.standoff))
        return after, moved / self.step, state.detach(), self.price(seen, control)

    def _correction(self, view: View, trust: Tensor) -> Tensor:
        """The weights learn from this step by `trust`, and the state's gradient passes whole. Late steps count for
        little: they follow the slope of the final value, which along a fast state is mostly that network's error."""
        features = view.features.clone()
        if features.requires_grad:
            features.register_hook(lambda gradient: gradient / trust)
        correction = self.model.correction_of(view._replace(features=features))
        if correction.requires_grad:
            correction.register_hook(lambda gradient: tamed(gradient) * trust)
        return correction

    def _path(self, state: Tensor, law: Callable[[Tensor], Tensor], disturbance: Tensor) -> list[Tensor]:
        """The step's end; or where a period needs sub-steps, all of theirs. A parabola would dip where no run does."""
        system, parts = self.model.system, parts_of(self.model.system, self.step)
        if parts == 1 or self.substeps > 1:
            return [flow.steer(system, state, law, disturbance, self.step, self.substeps)]
        control = law(state)
        return [
            state := flow.step(system, state, control, disturbance, self.step / parts, parts=1) for _ in range(parts)
        ]


def priced_rollouts(work: Workspace, takes_detours: bool = False) -> Rollouts:
    """Under the disturbance that cost is priced under, whose cues are `ordinary_cues`."""
    model = work.model

    def usual(view: View, ordinary: Tensor | None = None) -> Tensor:
        return model.disturbance_of("disturbance", view.encoded) if ordinary is None else ordinary

    may_creep = model.shape.parts and work.system.saturating  # elsewhere the cure costs a few percent, and buys nothing
    is_strict = may_creep and model.multiplier_floor > 0 and not work.settings.tolerance
    price = partial(safety_first if is_strict else running_cost, model)
    return Rollouts(work, usual, price, takes_detours, work.plan.pace(work.plan.priced_steps, work.maturity))


def ordinary_cues(system: System, starts: Tensor, steps: int, step: float) -> list[Tensor]:
    process = system.ordinary
    return [] if process is None else [system.disturbances.project(process.sample(len(starts), steps, step).to(starts))]


def running_cost(model: NeuralModel, view: View, controls: Tensor) -> Tensor:
    return model.system.cost(view.state, controls) + worst_penalty(model, view, controls)


def safety_first(model: NeuralModel, view: View, controls: Tensor) -> Tensor:
    """The same, but a control that is well inside its stand-off learns from the penalty alone. The cheapest safe one
    can lie on a kink, as no brake does for a car at rest. A network errs to both sides of that, and the car creeps."""
    legacy = model.system.legacy(view.state)
    is_deep = model.least_in_reach(view.spare.detach() / model.standoff) < -HEEDLESS_DEPTH
    priced = torch.where(is_deep, legacy + (controls - legacy).detach(), controls)
    return model.system.cost(view.state, priced) + worst_penalty(model, view, controls)


def worst_penalty(model: NeuralModel, view: View, controls: Tensor) -> Tensor:
    """Under an ordinary disturbance, safety is still priced on where the worst one would take the state next."""
    system = model.system
    if system.ordinary is None or not system.has_constraints:
        return penalty(model, view)
    worst = model.disturbance_of("adversary", view.encoded.detach())
    after = flow.step(system, view.state, controls, worst, system.period, order=2)
    return penalty(model, model.view(unless_blown_up(system, view.state, after)))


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
