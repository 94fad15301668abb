"""The period of a controller with the proved safeguard: traced parts before and after it, and its own C."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.compiled.special import Section, routine_of
from neuraldensity.compiled.tracer import tracing
from neuraldensity.export.c_graph import literal
from neuraldensity.export.traced import Period
from neuraldensity.proof import native
from neuraldensity.proof.safeguard import FILTERING, PASSING, SHIELDING, Guards, Safeguard

CODE_BYTES = {False: 30_000, True: 50_000}
"""Of Thumb-2, generously, without feedback and with it."""
ENTRIES = """
typedef char part0_fits[sizeof(Guard) == 4 * {words} ? 1 : -1];
static int part0_holds(const void *guard) {{ return ((const Guard *)guard)->is_proved; }}
static int part0_step(void *guard, int mode, const float *measured, float *command) {{
    const float *desired = measured + SENSED;
    return safeguard_step(guard, &safeguard, mode, measured, desired, {rescue}, command);
}}"""


@dataclass(frozen=True)
class Guarded:
    """Called as a `Period` is, on NumPy batches. Its memory is the period's and then the safeguard's."""

    period: Period
    safeguard: Safeguard

    @property
    def memory_size(self) -> int:
        return self.period.memory_size + self.safeguard.memory_size

    def in_python(self, filters: bool) -> Callable[..., list[np.ndarray]]:
        period, size = self.period, self.period.memory_size
        opening = period.model.system.fused(partial(self._opening, not filters))
        closing = period.model.system.fused(self._closing)

        @torch.no_grad()
        def call(memory: np.ndarray, measured: np.ndarray, *desired: np.ndarray) -> list[np.ndarray]:
            given = desired[0] if filters else np.zeros((len(memory), period.own.controls.size), np.float32)
            kept, *rows = opening(*map(torch.tensor, (memory[:, :size], measured, given)))
            guards = Guards(self.safeguard, len(memory), memory[:, size:])
            for column, values in zip((guards.measured, guards.desired, guards.rescue), rows, strict=False):
                column[:] = values.numpy()
            guards.step(FILTERING if filters else SHIELDING if period.shield else PASSING)
            kept = closing(kept, torch.tensor(guards.command))[0] if size else kept
            return [np.c_[kept.numpy(), guards.memory], guards.command, guards.acted]

        return call

    @torch.no_grad()
    def sections(self) -> list[Section]:
        """The opening with the policy, the opening without it, and the closing."""
        own = self.period.own
        with seeded("export"):
            measured, control = own.supply.sample(1), own.controls.sample(1)
        kept = torch.zeros(1, self.period.memory_size)
        jobs: list[tuple[Callable[..., Sequence[Tensor]], list[Tensor]]] = [
            *((partial(self._opening, decides), [kept, measured, control]) for decides in (True, False)),
            (self._closing, [kept, control]),
        ]
        for function, arguments in jobs:
            function(*arguments)  # a fault of the problem's own shows here, and not as a failed trace
        with tracing(for_export=True) as tracer:
            return [routine_of(tracer, function, arguments)[0] for function, arguments in jobs]

    def source(self, name: str) -> tuple[str, int]:
        """The checker and its numbers, behind `part0_step` and `part0_holds`; and their bytes."""
        lines, size, parts = [native.source(self.safeguard.checker.sizes)], 0, self.safeguard.parts
        for index, part in enumerate(parts):
            fields = []
            for field, value in part.values.items():
                is_array = isinstance(value, np.ndarray)
                numbers = np.ravel(0 if value is None else value).tolist() or [0]
                cells = [str(number) if isinstance(number, int) else literal(number) for number in numbers]
                if is_array:
                    rows = ",\n    ".join(", ".join(cells[start : start + 6]) for start in range(0, len(cells), 6))
                    kind = native.fields_of(part.structure)[field][0]
                    lines.append(f"static const {kind} table{index}_{field}[] = {{\n    {rows}}};")
                fields.append(f".{field} = {f'table{index}_{field}' if is_array else cells[0]}")
                size += 4 * (1 + len(cells))
            lines.append(f"static const {part.structure} table{index}_all = {{\n    " + ",\n    ".join(fields) + "};")
        lines.append(
            "static const Safeguard safeguard = {&table0_all, &table1_all, &table2_all, {&table3_all, &table4_all}};"
        )
        lines.append(
            ENTRIES.format(
                words=self.safeguard.memory_size, rescue="desired + INPUTS" if self.safeguard.wants_rescue else "NULL"
            )
        )
        lines += [f"#undef {macro}" for macro in dict.fromkeys(re.findall(r"#define (\w+)", lines[0]))]
        return _without(name, "\n".join(lines)), size + CODE_BYTES[self.safeguard.planner.has_feedback]

    def stack_bytes(self) -> int:
        """From above: the search, one flow, and the bounds within it."""
        sizes = self.safeguard.checker.sizes
        states, axes, arms, inputs = sizes["STATES"], self.safeguard.checker.axes, sizes["GENERATORS"], sizes["INPUTS"]
        form, rows = 5 + axes + sizes["PUSHES"], axes + inputs
        tube = 2 * (rows + states) + (rows * (arms + 2) + states * axes + 2 if arms else 0)
        search = (
            self.safeguard.memory_size + (5 if arms else 3) * tube + (8 + inputs) * (sizes["CONSTRAINTS"] + inputs + 2)
        )
        flow = (
            (sizes["REGISTERS"] + 2 * states + sizes["CONSTRAINTS"] + 8) * form
            + states * (4 * axes + 20)
            + (rows + 2) * arms
        )
        return 4 * (search + flow) + 2048

    def _opening(self, decides: bool, kept: Tensor, measured: Tensor, desired: Tensor) -> Sequence[Tensor]:
        period, memory = self.period, self.period.memory
        belief = measured = period.own.wrap(measured)
        if memory.is_needed:
            seen, belief = memory.observe(torch.where(kept[:, :1] > 0, kept[:, 1:], memory.blank.like(kept)), measured)
            kept = torch.cat([torch.ones_like(kept[:, :1]), seen], -1)
        rescue = [period.model.backup(belief)] if self.safeguard.wants_rescue else []
        return [kept, measured, period.model.policy(belief) if decides else desired, *rescue]

    def _closing(self, kept: Tensor, control: Tensor) -> Sequence[Tensor]:
        memory = self.period.memory
        return [torch.cat([kept[:, :1], memory.commit(kept[:, 1:], control)], -1) if memory.is_needed else kept]


def _without(name: str, source: str) -> str:
    """The export's own names begin with the user's, so any such word of the checker's gives way."""
    calls = "|".join(["", "_init", "_loop", "_step", "_filter", "_filter_step", "_proved", "_is_finite"])
    return re.sub(rf"(?<![\w<])({name}(?:{calls}))\b(?!\.h>)", r"\1_", source)
