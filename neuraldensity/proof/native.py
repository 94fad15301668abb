"""The C of this folder, built for one problem's sizes, and its structures as Python fills them."""

import ctypes
import functools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from neuraldensity.base.errors import Unprovable
from neuraldensity.compiled.toolchain import NoCompiler, cached_library
from neuraldensity.proof.declared import Declared

PARTS = "bounds", "tube", "flow", "scene", "checker", "estimator", "guard", "planner", "guide", "search", "period"
# No contraction, so that it rounds as an export does.
FLAGS = ["-std=c99", "-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off"]
HALTING_STEPS, STEERING_STEPS = 40, 192
ENDLESS, UNCLEAR, ACCEPTED = range(3)


def text_of(part: str) -> str:
    return Path(__file__).with_name(f"{part}.c").read_text()


def source(sizes: Mapping[str, int]) -> str:
    heading = [f"#include <{name}.h>" for name in ("math", "stddef", "stdint", "string")]
    return "\n".join([*heading, *(f"#define {name} {size}" for name, size in sizes.items()), *map(text_of, PARTS)])


@functools.cache
def fields_of(structure: str) -> dict[str, tuple[str, bool]]:
    """Each one's type, and whether it is an array, as the C declares them."""
    text = re.sub(r"/\*.*?\*/", "", "".join(map(text_of, PARTS)), flags=re.DOTALL)
    (body,) = re.findall(r"typedef struct {([^{}]*)} " + structure + ";", text)
    return {
        name: (kind, bool(star))
        for kind, names in re.findall(r"(int|float) ([^;]*);", body)
        for star, name in re.findall(r"(\*?)(\w+)", names)
    }


@functools.cache
def _layout(structure: str) -> type[ctypes.Structure]:
    scalars = {"int": ctypes.c_int, "float": ctypes.c_float}
    fields = [
        (name, ctypes.c_void_p if is_array else scalars[kind])
        for name, (kind, is_array) in fields_of(structure).items()
    ]
    return type(structure, (ctypes.Structure,), {"_fields_": fields})


class Filled:
    """One structure, and the arrays that it points to. A missing array is NULL."""

    def __init__(self, structure: str, values: Mapping[str, Any]) -> None:
        self.structure, self.values = structure, dict[str, Any]()
        for name, (kind, is_array) in fields_of(structure).items():
            given = values[name]
            array = None if given is None else np.array(given, np.intc if kind == "int" else np.float32, order="C")
            self.values[name] = array if is_array or array is None else array.item()
        self._kept = _layout(structure)(
            *(value.ctypes.data if isinstance(value, np.ndarray) else value for value in self.values.values())
        )
        self.address = ctypes.addressof(self._kept)


@functools.cache
def _library(sizes: tuple[tuple[str, int], ...]) -> ctypes.CDLL:
    try:
        library = cached_library("checker", source(dict(sizes)) + text_of("host"), FLAGS, widest="AVX2")
    except NoCompiler as failure:
        raise Unprovable(f"the checker needs a working C compiler. {failure}".rstrip(". ")) from failure
    pointer, whole = ctypes.c_void_p, ctypes.c_int
    library.run_batch.argtypes, library.run_batch.restype = [pointer], None
    library.judge_starts.argtypes = [pointer, whole, pointer, pointer]
    library.bound_over.argtypes = library.judge_plan.argtypes = [pointer] * 4
    library.bound_each.argtypes = [pointer, pointer, whole, whole, pointer, pointer]
    library.map_step.argtypes = [pointer, whole, pointer, ctypes.c_float, *[pointer] * 3]
    library.allows.argtypes = [pointer] * 2
    return library


def floats(values: Any) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)


class Checker:
    """For plans with feedback, which end in a cycle of steps, or for those without, which end in a halt."""

    def __init__(self, declared: Declared, has_feedback: bool, detail: int = 1, may_share: bool = True) -> None:
        """`detail` multiplies the zonotope's arms. With more than the least, shared errors get arms too."""
        if not 1 <= detail <= 16:
            raise Unprovable("its plans are damaged")
        self.detail, declared = detail, declared.sharing() if detail > 1 and may_share else declared
        self.declared, sizes = declared, declared.sizes()
        self.axes = sizes["STATES"] + sizes["INPUTS"]
        # Room for the arms of a few steps, in two halves of whole vectors.
        arms = 16 * detail * -(-(3 * sizes["STATES"] + 2 * sizes["INPUTS"] + sizes["PUSHES"]) // 4)
        self.sizes = sizes | {
            "GENERATORS": arms * has_feedback,
            "STEPS": STEERING_STEPS if has_feedback else HALTING_STEPS,
        }
        self.library = _library(tuple(self.sizes.items()))
        self.plant = Filled("Plant", declared.table())
        if declared.window:
            weights, errors = declared.window.proved(self._forms)
            self.plant = Filled("Plant", declared.table(weights, errors, has_feedback))

    def least_clearance(self, states: np.ndarray) -> np.ndarray:
        """Over a box of (states, 2) ends. Any scene is just within sight of the box's middle."""
        nearer = np.hypot(*np.diff(states[self.declared.pose[:2]])[:, 0]) / 2
        commands = np.zeros((self.sizes["INPUTS"], 2))
        return self._bounds("clearance", self.sizes["CONSTRAINTS"], states, commands, nearer)[:, 0]

    def rates(self, states: np.ndarray, commands: np.ndarray) -> np.ndarray:
        """The ends of the dynamics, over boxes of states and of commands."""
        return self._bounds("dynamics", self.declared.size, states, commands)

    def _bounds(
        self, function: str, count: int, states: np.ndarray, commands: np.ndarray, nearer: float = 0
    ) -> np.ndarray:
        values = self.plant.values
        variables = floats(np.r_[states, commands, np.c_[values["push_low"], values["push_high"]]])
        variables[len(variables) - len(self.declared.sights) :, 0] -= nearer
        forms = floats(np.zeros((count, 5 + len(variables))))
        self.library.bound_over(
            *(part.ctypes.data for part in (values[function], values["constants"], variables, forms))
        )
        return forms[:, :2]

    def _forms(self, function: str, cells: np.ndarray) -> np.ndarray:
        """A `Bounder` of window.py."""
        values, count = self.plant.values, self.sizes["STATES" if function == "dynamics" else "OUTPUTS"]
        pushes = np.c_[values["push_low"], values["push_high"]]
        variables = floats(np.concatenate([cells, np.broadcast_to(pushes, (len(cells), *pushes.shape))], 1))
        forms = floats(np.zeros((len(cells), count, 5 + variables.shape[1])))
        code, constants = (values[name].ctypes.data for name in (function, "constants"))
        self.library.bound_each(code, constants, len(cells), count, variables.ctypes.data, forms.ctypes.data)
        return forms.astype(float)

    def allows(self, commands: np.ndarray) -> bool:
        """Whether a box of (inputs, 2) ends lies in the control set."""
        commands = floats(commands)
        return bool(self.library.allows(self.plant.address, commands.ctypes.data))

    def map_step(
        self, pieces: int, box: np.ndarray, periods: float, step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """As in host.c, with the span that the states sweep. None if there is no bound."""
        found = floats(np.zeros((self.axes, self.sizes["GENERATORS"] + 3)))
        box, step, swept = floats(box), floats(step), floats(np.zeros((self.declared.size, 2)))
        pointers = (part.ctypes.data for part in (step, found, swept))
        is_bounded = self.library.map_step(self.plant.address, pieces, box.ctypes.data, periods, *pointers)
        return (found.astype(float), swept) if is_bounded else None
