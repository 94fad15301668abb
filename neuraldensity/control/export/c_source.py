"""The controller as one C99 file and its header."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from torch import Tensor

from neuraldensity.control.export.c_graph import Translator, trace
from neuraldensity.errors import InputError
from neuraldensity.system import System, axis_labels

HEADER = """\
/* Written by neuraldensity. Call controller() every {period:g} time units and hold its output in between.
{layout}
 */
#ifndef NEURALDENSITY_CONTROLLER_H
#define NEURALDENSITY_CONTROLLER_H

#define CONTROLLER_STATES {states}
#define CONTROLLER_CONTROLS {controls}
#define CONTROLLER_SHIELDED {shielded}

#ifdef __cplusplus
extern "C" {{
#endif

/* Returns 0, or 1 if the state or the result is not finite, in which case `control` is left as it was.
 * Allocates nothing and keeps no state. Do not compile with -ffast-math, which removes that check. */
int controller(const float state[CONTROLLER_STATES], float control[CONTROLLER_CONTROLS]);

#ifdef __cplusplus
}}
#endif
#endif
"""

PREAMBLE = """\
/* Written by neuraldensity. See controller.h. */
#include "controller.h"

#include <math.h>

/* Both pass NaN on, as torch does. */
static inline float lesser(float a, float b) { return a < b || a != a ? a : b; }
static inline float greater(float a, float b) { return a > b || a != a ? a : b; }
static inline float silu(float x) { return x / (1.0f + expf(-x)); }

/* y = x w + b. A macro, so that the compiler sees constant sizes and vectorises it. */
#define TERM(x, w, k, width) ((x)[k] * w[(k) * width + j])
#define DENSE(y, x, w, b, rows, inner, width) \\
    for (int r = 0; r < rows; r++) { \\
        const float *in = x + r * inner; \\
        float *out = y + r * width; \\
        for (int j = 0; j < width; j++) out[j] = b[j]; \\
        for (int i = 0; i < inner / 4 * 4; i += 4) \\
            for (int j = 0; j < width; j++) \\
                out[j] += (TERM(in, w, i, width) + TERM(in, w, i + 1, width)) \\
                    + (TERM(in, w, i + 2, width) + TERM(in, w, i + 3, width)); \\
        for (int i = inner / 4 * 4; i < inner; i++) \\
            for (int j = 0; j < width; j++) out[j] += TERM(in, w, i, width); \\
    }
"""


def c_files(system: System, function: Callable[[Tensor], Tensor], example: Tensor, shield: bool) -> dict[str, bytes]:
    translator = Translator()
    outputs = translator.run(trace(function, example[:1]), [f"state[{index}]" for index in range(system.size)])
    statements = [
        "for (int i = 0; i < CONTROLLER_STATES; i++) if (!isfinite(state[i])) return 1;",
        *translator.body,
        *(f"if (!isfinite({output})) return 1;" for output in outputs),
        *(f"control[{index}] = {output};" for index, output in enumerate(outputs)),
        "return 0;",
    ]
    signature = "int controller(const float state[CONTROLLER_STATES], float control[CONTROLLER_CONTROLS]) {"
    source = "\n".join([PREAMBLE, *translator.constants, "", signature, *(f"    {line}" for line in statements), "}\n"])
    labels = {"state": [axis.label for axis in system.states], "control": axis_labels(system.controls, "control")}
    layout = "\n".join(
        f" *   {kind}[{index}]: {_commented(label)}" for kind in labels for index, label in enumerate(labels[kind])
    )
    header = HEADER.format(
        period=system.period, layout=layout, states=system.size, controls=len(outputs), shielded=int(shield)
    )
    return {"controller.c": source.encode(), "controller.h": header.encode()}


def _commented(label: str) -> str:
    """A user's name, unable to end the comment that it stands in."""
    return re.sub(r"[*?\\\x00-\x1f]", " ", label)


def compiler() -> list[str] | None:
    named = shlex.split(os.environ.get("CC", ""))
    return named or next(([found] for name in ("cc", "gcc", "clang") if (found := shutil.which(name))), None)


def run_c(files: dict[str, bytes], states: np.ndarray, controls: int) -> np.ndarray | None:
    """The compiled controller's answers, or None where there is no C compiler."""
    if (command := compiler()) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            (Path(folder) / name).write_bytes(content)
        flags = ["-std=c99", "-O2", "-shared", "-fPIC", "controller.c", "-o", "controller.so", "-lm"]
        try:
            subprocess.run([*command, *flags], cwd=folder, capture_output=True, text=True, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            detail = getattr(error, "stderr", None) or str(error)
            raise InputError(
                f"{command[0]} could not compile the export: {detail[:500]} Set CC to a working C99 compiler."
            ) from error
        library = ctypes.CDLL(str(Path(folder) / "controller.so"))
    answers = np.full((len(states), controls), np.nan, np.float32)
    for state, answer in zip(states, answers, strict=True):
        library.controller(state.ctypes.data_as(ctypes.c_void_p), answer.ctypes.data_as(ctypes.c_void_p))
    return answers
