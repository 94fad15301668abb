"""The controller as one C99 file and its header."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from neuraldensity.definition.system import axis_labels
from neuraldensity.export.c_graph import SAVED_REGISTERS, Translator
from neuraldensity.export.guarded import Guarded
from neuraldensity.export.naming import require_free
from neuraldensity.export.rendering import rendered
from neuraldensity.export.traced import Traced


@dataclass(frozen=True)
class Footprint:
    """In bytes."""

    flash: int
    ram: int
    stack: int


def c_files(
    traced: Traced, name: str, provenance: Mapping[str, str] | None = None, guarded: Guarded | None = None
) -> tuple[dict[str, bytes], Footprint]:
    """Where the loop is `guarded`, the traced period serves only the calls that have no loop."""
    period, own, translator = traced.period, traced.period.own, Translator()
    around = [translator.function(section) for section in guarded.sections()] if guarded else []
    sampled = [] if guarded and period.memory_size else [traced.policy, traced.filter]
    parts = [translator.function(section) for section in sampled if section]
    checker, checker_bytes = guarded.source(name) if guarded else ("", 0)
    passed = 4 * (period.memory_size + own.size + own.controls.size + 1)
    deepest = max([guarded.stack_bytes() if guarded else 0, *(part.stack for part in parts + around)])
    flash, ram = translator.table_bytes + translator.code_bytes + checker_bytes, 4 * max(1, period.memory_size)
    ram += 4 * guarded.safeguard.memory_size if guarded else 0
    footprint = Footprint(flash, ram, deepest + passed + 2 * SAVED_REGISTERS)
    labels = {"state": [axis.label for axis in own.states], "control": axis_labels(own.controls, "control")}
    given = period.memory.hardware.given
    values = {
        "layout": [f"{kind}[{at}]: {_commented(label)}" for kind in labels for at, label in enumerate(labels[kind])],
        "imperfections": given.stated() and _commented(str(given)),
        "provenance": {key: _commented(value) for key, value in (provenance or {}).items()},
        "period": own.period,
        "states": own.size,
        "controls": own.controls.size,
        "memory": period.memory_size,
        "shielded": period.shield,
        "parts": parts,
        "filters": traced.filter is not None,
        "around": around,
        "checker": checker,
        "plan_words": guarded.safeguard.memory_size if guarded else 0,
        "footprint": footprint,
        "definitions": translator.definitions,
    }
    files = {f"{name}.{kind}": rendered(f"controller.{kind}.jinja", name, **values) for kind in "ch"}
    require_free(name, files[f"{name}.h"], is_function=not period.memory_size)
    return files, footprint


def _commented(label: str) -> str:
    """A user's name, unable to end the comment that it stands in."""
    return re.sub(r"[*?\\\x00-\x1f\x7f]", " ", label)
