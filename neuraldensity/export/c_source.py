"""The controller as one C99 file and its header."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from neuraldensity.definition.system import axis_labels
from neuraldensity.export.c_build import compiler
from neuraldensity.export.c_graph import SAVED_REGISTERS, Translator
from neuraldensity.export.naming import require_free
from neuraldensity.export.traced import Traced

__all__ = ["Footprint", "c_files", "compiler", "rendered"]

PREAMBLE = """\
#include <math.h>
#include <stdint.h>

#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "-ffast-math, -Ofast and -ffinite-math-only remove the checks for NaN. Compile this file with -fno-fast-math."
#endif

/* Inlined, the parts' variables would all be on the stack at once. */
#ifdef __GNUC__
#define PART static __attribute__((noinline))
#define HELPER static inline __attribute__((unused))
#else
#define PART static
#define HELPER static inline
#endif

/* Both pass NaN on, as torch does. */
#define lesser(a, b) ((a) < (b) || isnan(a) ? (a) : (b))
#define greater(a, b) ((a) > (b) || isnan(a) ? (a) : (b))
HELPER float silu(float x) { return x / (1.0f + expf(-x)); }

/* The interval of `knots` that holds x, and how far along it x lies. */
HELPER int cell(const float *knots, int count, float x, float *share) {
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


@dataclass(frozen=True)
class Footprint:
    """In bytes."""

    flash: int
    ram: int
    stack: int


def rendered(template: str, name: str, **values: Any) -> bytes:
    options: dict[str, Any] = {"trim_blocks": True, "keep_trailing_newline": True, "autoescape": ".xml" in template}
    environment = Environment(loader=PackageLoader(__package__), undefined=StrictUndefined, **options)
    return environment.get_template(template).render(name=name, NAME=name.upper(), **values).encode()


def c_files(traced: Traced, name: str, provenance: Mapping[str, str]) -> tuple[dict[str, bytes], Footprint]:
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
        "provenance": {key: _commented(value) for key, value in provenance.items()},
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
    files = {f"{name}.{kind}": rendered(f"controller.{kind}.jinja", name, **values) for kind in "ch"}
    require_free(name, files[f"{name}.h"], is_function=not period.memory_size)
    return files, footprint


def _commented(label: str) -> str:
    """A user's name, unable to end the comment that it stands in."""
    return re.sub(r"[*?\\\x00-\x1f\x7f]", " ", label)
