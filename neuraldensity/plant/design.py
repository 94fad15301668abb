"""The problem that solvers get in place of an imperfect one. Its state is the one that `Memory` infers, with the
sluggish actuators. Whatever the controller cannot know is the adversary's to choose."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.definition.problem import Problem, State
from neuraldensity.definition.sets import Box, Constant, InputSet
from neuraldensity.definition.supply import Supply
from neuraldensity.definition.system import System, input_names
from neuraldensity.plant.memory import Memory
from neuraldensity.plant.parameters import Outline

ROUNDED_RAMP = 0.05
"""A rate-limited actuator gets a lag of at least this share of its sweep, so that its motion has a gradient."""


class Design(Problem):
    """The true state is the inferred one plus an error within its bounds. The clearance is the least for any such
    error, and the dynamics are taken at the one that the adversary picks. So the margin is that of the worst state
    which the measurements allow."""

    def __init__(self, memory: Memory, outline: Outline | None = None) -> None:
        self.memory, self.hardware, self.own = memory, memory.hardware, memory.own
        own, hardware, problem, inputs = self.own, self.hardware, self.own.problem, self.own.controls
        parameters, error = hardware.parameters, torch.tensor(memory.bounds.error)
        self.outline = outline or parameters.outline()
        self._middle, self._least_clearance = parameters.middle, parameters.least_clearance(self.outline.tightest)
        self._ends = [
            [parameters.at([share if at == axis else 0.5 for at in range(parameters.size)]) for share in ends]
            for axis, ends in enumerate(self.outline.extremes)
        ]
        moving, threatening = self._axes_that_matter(error)
        self._errors, self._threats = (Constant(error.diag()[axes]) for axes in (moving, threatening))
        gains = hardware.gain.radius.exact.nonzero()[:, 0].tolist()
        self._gains = Constant(hardware.gain.radius.exact.diag()[gains])
        self._gain_corners = Constant(hardware.gain.corners())
        self._widths = [own.disturbances.size, len(moving), len(gains), len(self._ends)]

        names, sweep = input_names(inputs, "control"), (2 * inputs.radius.exact / hardware.rate.exact)
        self._lag = Constant(torch.maximum(hardware.lag.exact, ROUNDED_RAMP * sweep).clamp(min=own.period / 2))
        low, high = (inputs.center.exact + side * inputs.radius.exact for side in (-1, 1))
        # The inferred state must be able to go as far as brings every state that it stands for to a stop.
        self.states = [
            replace(axis, low=axis.low - reach, high=axis.high + reach) if axis.kind == "saturating" else axis
            for axis, reach in zip(own.states, error.tolist(), strict=True)
        ]
        self.states += [
            State(f"actuator of {names[at]}", inputs.units[at], float(low[at]), float(high[at]))
            for at in hardware.sluggish
        ]
        unknowns = [f"error of {own.states[at].name}" for at in moving] + [f"gain of {names[at]}" for at in gains]
        self.disturbances: Any = Unknowns(own.disturbances, [*unknowns, *parameters.ranges])
        self.ordinary: Any = own.ordinary and _Padded(own.ordinary, self.disturbances.size)
        self.controls, self.supply = inputs, _Inferred(memory)  # type: ignore[assignment]
        self.discount, self.period = own.discount, own.period
        self.supply_rate, self.clearance_unit = problem.supply_rate, problem.clearance_unit
        if problem.example_start is not None:
            self.example_start = memory.first_belief(torch.tensor([problem.example_start]).float())[0].tolist()
        optional = {"clearance": own.has_constraints, "legacy": own.has_legacy, "cost": own.has_cost}
        vars(self).update({name: getattr(self, f"_{name}") for name, is_defined in optional.items() if is_defined})
        vars(self).update({"clearance": self._clearance_under} if own.reads_control else {})

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        own, hardware = self.own, self.hardware
        push, error, gain, shares = disturbance.split(self._widths, -1)
        true = own.confine(_shifted(state[:, : own.size], error, self._errors))
        applied, motions = list(control.split(1, -1)), []
        for at, actuator in zip(hardware.sluggish, state[:, own.size :].T, strict=True):
            limit = float(hardware.rate.exact[at])
            motions.append(((applied[at] - actuator[:, None]) / float(self._lag.exact[at])).clamp(-limit, limit))
            applied[at] = actuator[:, None]
        arguments = true, torch.cat(applied, -1) * _shifted(hardware.gain.center.like(state), gain, self._gains), push
        rate = middle = self._middle.dynamics(*arguments)
        for share, ends in zip(shares.T[..., None], self._ends, strict=True):  # a parabola through ends and middle
            low, high = (end.dynamics(*arguments) for end in ends)
            rate = rate + share * ((high - low) / 2 + share * ((high + low) / 2 - middle))
        return torch.cat([rate, *motions], -1)

    def _plain(self, state: Tensor) -> Tensor:
        return self.own.confine(state[:, : self.own.size])

    def _clearance(self, state: Tensor, *applied: Tensor) -> Tensor:
        """Each error takes what it would take alone."""
        state, clearance = state[:, : self.own.size], self._least_clearance
        left = plain = clearance(self.own.confine(state), *applied)
        for error in self._threats.like(state):
            worse = torch.minimum(*(clearance(self.own.confine(state + side), *applied) for side in (error, -error)))
            left = left - (plain - worse).relu()
        return left

    def _clearance_under(self, state: Tensor, control: Tensor) -> Tensor:
        applied = list(control.unbind(-1))
        for at, actuator in zip(self.hardware.sluggish, state[:, self.own.size :].T, strict=True):
            applied[at] = actuator
        gains = self._gain_corners.like(state)
        return torch.stack([self._clearance(state, gain * torch.stack(applied, -1)) for gain in gains]).amin(0)

    def _legacy(self, state: Tensor) -> Tensor:
        return self.own.legacy(self._plain(state))

    def _cost(self, state: Tensor, control: Tensor) -> Tensor:
        return self.own.cost(self._plain(state), control)

    @torch.no_grad()
    def _axes_that_matter(self, error: Tensor) -> tuple[list[int], list[int]]:
        """Those whose error changes the dynamics, and those whose error changes the clearance."""
        state, *inputs = _probes(self.own)
        functions = (lambda at: self._middle.dynamics(at, *inputs)), lambda at: self._least_clearance(at, inputs[0])
        moving, threatening = (
            [
                at
                for at, row in enumerate(error.diag())
                if not function(self.own.confine(state + row)).equal(function(state))
            ]
            for function in functions
        )
        return moving, threatening


def _shifted(base: Tensor, amounts: Tensor, directions: Constant) -> Tensor:
    return base + amounts @ directions.like(amounts) if amounts.shape[1] else base


def _probes(own: System) -> list[Tensor]:
    with seeded("design"):
        return [region.sample(512) for region in (own.domain, own.controls, own.disturbances)]


class Unknowns(InputSet):
    """The problem's own disturbance, followed by unknowns that each lie in [-1, 1]."""

    def __init__(self, own: InputSet, names: list[str]) -> None:
        self._parts = own, Box([-1] * len(names), [1] * len(names))
        center, radius = (torch.cat([getattr(part, key).exact for part in self._parts]) for key in ("center", "radius"))
        units = [*own.units, *[""] * len(names)]
        super().__init__(center.numpy(), radius.numpy(), [*input_names(own, "disturbance"), *names], units)

    def _by_part(self, method: str, *arguments: Tensor) -> Tensor:
        pieces = zip(*(values.split([part.size for part in self._parts], -1) for values in arguments), strict=True)
        return torch.cat([getattr(part, method)(*piece) for part, piece in zip(self._parts, pieces, strict=True)], -1)

    def project(self, points: Tensor) -> Tensor:
        return self._by_part("project", points)

    def extreme(self, direction: Tensor) -> Tensor:
        return self._by_part("extreme", direction)

    def inward(self, gradient: Tensor, excess: Tensor) -> Tensor:
        return self._by_part("inward", gradient, excess)

    def corners(self) -> Tensor:
        own, others = (part.corners() for part in self._parts)
        return torch.cat([own.repeat_interleave(len(others), 0), others.repeat(len(own), 1)], -1)

    def around(self, guess: Tensor) -> Tensor:
        """All corners would be too many for each decision, so the unknowns go to the one that `guess` points at."""
        own, others = self._parts
        corners = own.around(guess[:, : own.size])
        return torch.cat([corners, others.extreme(guess[:, own.size :]).expand(len(corners), -1, -1)], -1)

    @property
    def needs_guess(self) -> bool:
        return self._parts[1].size > 0


class _Inferred(Supply):
    def __init__(self, memory: Memory) -> None:
        self._memory, self._own = memory, memory.own.supply
        self.code_size = self._own.code_size

    def decode(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        states, valid = self._own.decode(codes)
        return self._memory.hopeful_belief(states), valid

    def sample_codes(self, count: int, device: torch.device | str = "cpu") -> Tensor:
        return self._own.sample_codes(count, device)


class _Padded:
    """An ordinary disturbance, with the unknowns at their middles."""

    def __init__(self, own: Any, size: int) -> None:
        self._own, self.size = own, size

    def sample(self, count: int, steps: int, step: float) -> Tensor:
        return torch.nn.functional.pad(self._own.sample(count, steps, step), (0, self.size - self._own.size))
