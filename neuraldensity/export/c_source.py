"""The controller as one C99 file and its header."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from neuraldensity.definition.imperfections import Imperfections
from neuraldensity.definition.system import System, axis_labels
from neuraldensity.export.c_graph import SAVED_REGISTERS, Translator
from neuraldensity.export.guarded import Guarded
from neuraldensity.export.looped import Looped
from neuraldensity.export.naming import require_free
from neuraldensity.export.rendering import rendered


@dataclass(frozen=True)
class Footprint:
    """In bytes."""

    flash: int
    ram: int
    stack: int


def c_files(
    looped: Looped, name: str, provenance: Mapping[str, str] | None = None
) -> tuple[dict[str, bytes], Footprint]:
    period, own, translator = looped.period, looped.period.own, Translator()
    parts = {role: translator.function(section) for role, section in looped.sections.items()}
    guarded = looped.safeguard and Guarded(looped.safeguard)
    checker, checker_bytes = guarded.source(name) if guarded else ("", 0)
    beliefs = period.model.system.size
    passed = 4 * (looped.kept + 2 * (own.size + beliefs) + 6 * own.controls.size + 16)
    deepest = max([guarded.stack_bytes() if guarded else 0, *(part.stack for part in parts.values())])
    flash = translator.table_bytes + translator.code_bytes + checker_bytes
    footprint = Footprint(flash, 4 * looped.memory_size, deepest + passed + 3 * SAVED_REGISTERS)
    values = described(own, period.memory.hardware.given, provenance) | {
        "beliefs": beliefs,
        "kept": looped.kept,
        "settling": looped.tracker.settling,
        "remembers": period.memory.is_needed,
        "shielded": period.shield,
        "parts": parts,
        "filters": looped.filters,
        "checker": checker,
        "plan_words": looped.safeguard.memory_size if looped.safeguard else 0,
        "footprint": footprint,
        "definitions": translator.definitions,
    }
    return written(name, values), footprint


def described(own: System, given: Imperfections, provenance: Mapping[str, str] | None) -> dict[str, Any]:
    labels = {"state": [axis.label for axis in own.sensors.states], "control": axis_labels(own.controls, "control")}
    return {
        "layout": [f"{kind}[{at}]: {_commented(label)}" for kind in labels for at, label in enumerate(labels[kind])],
        "imperfections": given.stated() and _commented(str(given)),
        "provenance": {key: _commented(value) for key, value in (provenance or {}).items()},
        "period": own.period,
        "states": own.sensors.size,
        "controls": own.controls.size,
        "scene": own.scene,
    }


def written(name: str, values: dict[str, Any]) -> dict[str, bytes]:
    files = {f"{name}.{kind}": rendered(f"controller.{kind}.jinja", name, **values) for kind in "ch"}
    require_free(name, files[f"{name}.h"], is_function=not values["remembers"])
    return files


def _commented(label: str) -> str:
    """A user's name, unable to end the comment that it stands in."""
    return re.sub(r"[*?\\\x00-\x1f\x7f]", " ", label)
