"""The controller as one C99 file and its header."""

import re
from dataclasses import dataclass
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from neuraldensity.control.export.c_build import compiler
from neuraldensity.control.export.c_graph import SAVED_REGISTERS, Translator
from neuraldensity.control.export.traced import Traced
from neuraldensity.errors import InputError
from neuraldensity.system import axis_labels

__all__ = ["Footprint", "c_files", "compiler", "rendered", "require_identifier"]

PREAMBLE = """\
#include <math.h>

/* Inlined, the parts' variables would all be on the stack at once. */
#ifdef __GNUC__
#define PART static __attribute__((noinline))
#else
#define PART static
#endif

/* Both pass NaN on, as torch does. */
#define lesser(a, b) ((a) < (b) || isnan(a) ? (a) : (b))
#define greater(a, b) ((a) > (b) || isnan(a) ? (a) : (b))
static inline float silu(float x) { return x / (1.0f + expf(-x)); }

/* The interval of `knots` that holds x, and how far along it x lies. */
static inline int cell(const float *knots, int count, float x, float *share) {
    int low = 0, high = count - 1;
    while (high - low > 1) {
        const int middle = (low + high) / 2;
        if (knots[middle] <= x) low = middle;
        else high = middle;
    }
    *share = (x - knots[low]) / (knots[high] - knots[low]);
    return low;
}

/* y = x w + b. A macro, so that the compiler sees constant sizes and vectorises it. */
#define TERM(x, w, k, width) (x[k] * w[(k) * width + j])
#define DENSE(y, x, w, b, inner, width) \\
    for (int j = 0; j < width; j++) y[j] = b[j]; \\
    for (int i = 0; i < inner / 4 * 4; i += 4) \\
        for (int j = 0; j < width; j++) \\
            y[j] += (TERM(x, w, i, width) + TERM(x, w, i + 1, width)) \\
                + (TERM(x, w, i + 2, width) + TERM(x, w, i + 3, width)); \\
    for (int i = inner / 4 * 4; i < inner; i++) \\
        for (int j = 0; j < width; j++) y[j] += TERM(x, w, i, width);
"""
TAKEN = (
    "auto break case char const continue default do double else enum extern float for goto if inline int long main "
    "register restrict return short signed sizeof static struct switch typedef union unsigned void volatile while "
    "cell give greater lesser silu take loop state control desired acted io math "
    "abs ceil cos exp floor log pow round sin sqrt tan"
)
"""By C, its library and the generated code."""


@dataclass(frozen=True)
class Footprint:
    """In bytes."""

    flash: int
    ram: int
    stack: int


def require_identifier(name: str) -> None:
    if (
        not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)
        or name in TAKEN.split()
        or re.fullmatch(r"(part|table)\d+", name)
    ):
        raise InputError(f"name={name} cannot name a C function. Give letters, digits and _, as in name=cruise.")


def rendered(template: str, name: str, **values: Any) -> bytes:
    options: dict[str, Any] = {"trim_blocks": True, "keep_trailing_newline": True, "autoescape": ".xml" in template}
    environment = Environment(loader=PackageLoader(__package__, "."), undefined=StrictUndefined, **options)
    return environment.get_template(template).render(name=name, NAME=name.upper(), **values).encode()


def c_files(traced: Traced, name: str) -> tuple[dict[str, bytes], Footprint]:
    period, own, translator = traced.period, traced.period.own, Translator()
    policy, guard = translator.function(traced.policy), traced.filter and translator.function(traced.filter)
    passed = 4 * (period.memory_size + own.size + own.controls.size + 1)
    stack = max(part.stack for part in (policy, guard) if part) + passed + 2 * SAVED_REGISTERS
    footprint = Footprint(translator.table_bytes + translator.code_bytes, 4 * max(1, period.memory_size), stack)
    labels = {"state": [axis.label for axis in own.states], "control": axis_labels(own.controls, "control")}
    given = period.memory.hardware.given
    values = {
        "layout": [f"{kind}[{at}]: {_commented(label)}" for kind in labels for at, label in enumerate(labels[kind])],
        "imperfections": given.stated() and _commented(str(given)),
        "period": own.period,
        "states": own.size,
        "controls": own.controls.size,
        "memory": period.memory_size,
        "shielded": period.shield,
        "policy": policy,
        "filter": guard,
        "footprint": footprint,
        "preamble": PREAMBLE,
        "definitions": translator.definitions,
    }
    return {f"{name}.{kind}": rendered(f"controller.{kind}.jinja", name, **values) for kind in "ch"}, footprint


def _commented(label: str) -> str:
    """A user's name, unable to end the comment that it stands in."""
    return re.sub(r"[*?\\\x00-\x1f]", " ", label)
