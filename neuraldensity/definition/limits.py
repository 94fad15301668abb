"""Constraints on the input itself: those of a `clearance` that reads the control."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.compiled.special import only_where, repeated
from neuraldensity.definition.runge_kutta import runge_kutta
from neuraldensity.definition.sets import Constant

if TYPE_CHECKING:
    from neuraldensity.definition.system import System

PROBES, BISECTIONS = 1024, 6
BUFFER = 0.002
"""Of the supply's mean clearance. It is the policy's last stand-off."""
LENIENCE = 1.25
"""Times the most that the look-ahead was seen to miss."""


class Limits:
    """A state's own clearance is that of the best input. Every input that is sent is then cut back to what keeps these
    constraints for a period, much as it is clipped to its set."""

    def __init__(self, system: "System") -> None:
        self._system, inputs = system, system.controls
        with seeded("limits"), torch.no_grad(), torch.inference_mode(False):
            self._states = torch.cat([system.supply.sample(PROBES), system.domain.sample(PROBES)])
            self._controls, self._pushes = inputs.sample(2 * PROBES), system.disturbances.sample_extremes(2 * PROBES)
            steps = torch.tensor([0, -0.5, 0.5, -1, 1])[:, None, None] * torch.eye(inputs.size)
            lines = [inputs.project(torch.zeros(1, inputs.size)), inputs.from_unit(steps.flatten(0, 1))]
            offered = inputs.snap(torch.cat([*lines, inputs.corners().float()]))
            found = torch.stack([self._under(self._states, control) for control in offered])
            self.felt = (found != found[:1]).flatten(0, 1).any(0).nonzero()[:, 0].tolist()
            """The constraints that the control changes at once."""
            scales = found.amax(0)[:PROBES].abs().mean(0).clamp(min=1e-30)
            jointly = (found / scales)[..., self.felt or [0]].amin(-1)
            best = torch.cat([found.argmax(0).flatten(), jointly.argmax(0)])
            self._best, self._scales = Constant(offered[best.unique()]), Constant(scales)
            self._buffers = self._measured_buffers()

    def of(self, twin: "System") -> "Limits":
        """For the same system with other functions."""
        (other := copy.copy(self))._system = twin
        return other

    def best_clearance(self, state: Tensor) -> Tensor:
        return torch.stack([self._under(state, control) for control in self._best.like(state)]).amax(0)

    def within(self, state: Tensor, control: Tensor) -> Tensor:
        """Of the gradients of an input that was cut back, those pass that lead inside."""
        if not self.felt:
            return control
        given = state.detach(), control.detach()
        (found,) = only_where(~(self._room(*given) >= 0), self._cut_back, given, given[1:])
        return _CutBack.apply(control, found) if control.requires_grad else found

    def _under(self, state: Tensor, control: Tensor) -> Tensor:
        return self._system.clearance(state, control.expand(state.shape[0], -1))

    def _ahead(self, state: Tensor, control: Tensor) -> Tensor:
        system, calm = self._system, self._system.disturbances.center.like(state).expand(state.shape[0], -1)
        after = system.confine(state + system.period * system.dynamics(state, control, calm))
        return torch.minimum(system.clearance(state, control), system.clearance(after, control))

    def _measured_buffers(self) -> Constant:
        system, state, control = self._system, self._states, self._controls
        expected = lowest = self._ahead(state, control)
        for _ in range(parts := 4 * system.substeps):
            state = system.confine(
                runge_kutta(
                    lambda at: system.dynamics(system.confine(at), control, self._pushes), state, system.period / parts
                )
            )
            lowest = torch.minimum(lowest, system.clearance(state, control))
        missed = torch.where((expected >= 0).all(-1, keepdim=True), expected - lowest, 0).nan_to_num(0, 0, 0)
        return Constant(LENIENCE * missed.amax(0) + BUFFER * self._scales.exact)

    def _room(self, state: Tensor, control: Tensor) -> Tensor:
        left = (self._ahead(state, control) - self._buffers.like(state)) / self._scales.like(state)
        return torch.stack([left[:, at] for at in self.felt]).amin(0)

    def _cut_back(self, state: Tensor, control: Tensor) -> Sequence[Tensor]:
        """Along the line to the safe input that promises the shortest way, or else to the safest."""
        inputs, lacking = self._system.controls, self._room(state, control)[:, None]
        goals = [best.expand_as(control) for best in self._best.like(state)]
        axes = list(torch.eye(inputs.size).to(state)) * (inputs.size > 1)
        goals += [inputs.project(torch.where(axis > 0, goal, control)) for goal in goals for axis in axes]
        chosen, room, price = control, lacking, torch.full_like(lacking, 1e30)
        for goal in goals:
            left = self._room(state, goal)[:, None]
            way = ((goal - control) / inputs.radius.like(state).clamp(min=1e-30)).norm(dim=-1, keepdim=True)
            asked = torch.where(left >= 0, way * lacking / (lacking - left), 1e3 * (1 - left))
            chosen, room = torch.where(asked < price, goal, chosen), torch.where(asked < price, left, room)
            price = torch.minimum(asked, price)
        _, near, lacking, far, room = repeated(self._halved, [state, control, lacking, chosen, room], BISECTIONS)
        between = torch.lerp(near, far, (lacking / (lacking - room).clamp(max=-1e-30)).clamp(0, 1))
        holds = self._room(state, between)[:, None] >= -BUFFER / 4
        return [inputs.project(torch.where(holds, between, far))]

    def _halved(self, state: Tensor, near: Tensor, lacking: Tensor, far: Tensor, room: Tensor) -> list[Tensor]:
        holds = (left := self._room(state, middle := (near + far) / 2)[:, None]) >= 0
        return [
            state,
            *(torch.where(holds, *pair) for pair in ((near, middle), (lacking, left), (middle, far), (left, room))),
        ]


class _CutBack(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, control: Tensor, found: Tensor) -> Tensor:
        context.excess = control - found
        return found.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient.masked_fill(gradient * context.excess < 0, 0), None
