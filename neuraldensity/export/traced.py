"""What is exported: one period of the controller, as a graph of operations on single numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.seeding import seeded
from neuraldensity.compiled.graph import Untraceable
from neuraldensity.compiled.special import Section, routine_of
from neuraldensity.compiled.tracer import tracing
from neuraldensity.control.filter import Filter
from neuraldensity.control.shield import policy_of
from neuraldensity.models.model import Model
from neuraldensity.plant.layer import memory_of


class Period:
    """(memory, measurement[, desired]) -> (next memory, control, acted). A memory of zeros is a blank one."""

    def __init__(self, model: Model, shield: bool) -> None:
        self.model, self.memory, self.policy = model, memory_of(model.system), policy_of(model, shield)
        self.own, self.shield = self.memory.own, shield and model.system.has_constraints
        self.memory_size = (1 + self.memory.size) * self.memory.is_needed
        self.allows_a_late_period = self.memory.hardware.periods > 1 - 1e-6

    def __call__(self, memory: Tensor, measured: Tensor, desired: Tensor | None = None) -> list[Tensor]:
        return self.function(desired is not None)(memory, measured, *([] if desired is None else [desired]))

    def function(self, filters: bool) -> Callable[..., list[Tensor]]:
        return partial(self._around, self.deciding(filters))

    def deciding(self, filters: bool) -> Callable[..., list[Tensor]]:
        """(belief[, desired]) -> (control, acted). Without memory a belief is a measurement."""
        decide = partial(self._filtered, Filter(self.model)) if filters else self.policy.decide
        return lambda belief, *rest: list(decide(belief if self.memory.is_needed else self.own.wrap(belief), *rest))

    def searches(self, filters: bool) -> bool:
        return filters or self.policy.searches

    def _around(
        self, decide: Callable[..., Sequence[Tensor]], kept: Tensor, measured: Tensor, *rest: Tensor
    ) -> list[Tensor]:
        if not self.memory.is_needed:
            return [kept, *decide(measured, *rest)]
        memory = torch.where(kept[:, :1] > 0, kept[:, 1:], self.memory.blank.like(kept))
        memory, *decision = self.memory.period(
            memory, self.own.sensors.wrap(measured), lambda belief: decide(belief, *rest)
        )
        return [torch.cat([torch.ones_like(kept[:, :1]), memory], -1), *decision]

    def _filtered(self, guard: Filter, state: Tensor, desired: Tensor) -> list[Tensor]:
        control, acted = guard(state, self.own.controls.project(desired))
        return [control, acted[:, None].float()]


@dataclass(frozen=True)
class Traced:
    period: Period
    policy: Section
    filter: Section | None


@torch.no_grad()
def trace(period: Period, filters: bool) -> Traced:
    """Raises `Untraceable`, which `refusal` explains."""
    with seeded("export"):
        measured = period.own.sensors.read(period.own.supply.sample(1))
        rows = [torch.zeros(1, period.memory_size), measured, period.own.controls.sample(1)]
    jobs: Jobs = {"policy": (period.function(False), rows[:2])} | (
        {"filter": (period.function(True), rows)} if filters else {}
    )
    sections = sections_of(jobs)
    return Traced(period, sections["policy"], sections.get("filter"))


Jobs = dict[str, tuple[Callable[..., Sequence[Tensor]], list[Tensor]]]


@torch.no_grad()
def sections_of(jobs: Jobs) -> dict[str, Section]:
    for function, arguments in jobs.values():
        function(*arguments)  # a fault of the problem's own shows here, and not as a failed trace
    with tracing(for_export=True) as tracer:
        return {name: routine_of(tracer, *job)[0] for name, job in jobs.items()}


def refusal(obstacle: Untraceable) -> InputError:
    return InputError(
        f"The export cannot translate {obstacle}. Write the problem without it; in place of a branch, use torch.where."
    )
