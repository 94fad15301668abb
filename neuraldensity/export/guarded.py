"""The proved safeguard's own C and its numbers, as a part of an export."""

import re
from dataclasses import dataclass

import numpy as np

from neuraldensity.export.c_graph import literal
from neuraldensity.proof import native
from neuraldensity.proof.safeguard import Safeguard

CODE_BYTES = {False: 40_000, True: 60_000}
"""Of Thumb-2, generously, without feedback and with it."""
FIELDS = (
    "is_restless is_proved proved_for has_begun health rescue cells rows columns resolution origin movers count age"
)
"""Those that the template names. They keep their names, which no function can clash with."""
ENTRIES = """
typedef char part0_fits[sizeof(Guard) == 4 * {words} ? 1 : -1];
typedef Guard part0_guard;
typedef Given part0_given;
typedef View part0_view;
static int part0_step(void *guard, int mode, const Given *given, float *command) {{
    return safeguard_step(guard, &safeguard, mode, given, command);
}}"""


@dataclass(frozen=True)
class Guarded:
    safeguard: Safeguard

    def source(self, name: str) -> tuple[str, int]:
        """The checker and its numbers, behind names that begin with `part0`; and their bytes."""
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
        tables = "&table0_all, &table1_all, &table2_all, {&table3_all, &table4_all}"
        lines.append(f"static const Safeguard safeguard = {{{tables}, {self.safeguard.patience}}};")
        lines.append(ENTRIES.format(words=self.safeguard.memory_size))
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
        return 4 * (search + flow + sizes["OUTPUTS"] * form * bool(sizes["WINDOW"])) + 2560


def _without(name: str, source: str) -> str:
    """The export's own names begin with the user's, so any such word of the checker's gives way."""
    calls = "|".join(
        [
            "",
            "_init",
            "_loop",
            "_step",
            "_filter",
            "_filter_step",
            "_proved",
            "_is_finite",
            "_init_moving",
            "_applied",
            "_health",
            "_proved_for",
            "_scene",
            "_scene_step",
        ]
    )
    word = rf"(?<![\w<])(?!(?:{FIELDS.replace(' ', '|')})\b)({name}(?:{calls}))\b(?!\.h>)"
    return re.sub(word, r"\1_", source)
