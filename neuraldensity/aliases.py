"""The import paths of earlier releases, for programs and pickles that use them. Nothing here loads until one does."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType


def _moved(old: str, new: str, modules: str) -> dict[str, str]:
    return {f"{old}.{module}".lstrip("."): f"{new}.{module}" for module in modules.split()}


MODULES = {
    **_moved("", "base", "errors files jit monitor precision seeding settings"),
    **_moved("", "definition", "problem sets supply ordinary imperfections system runge_kutta"),
    **_moved("", "simulation", "arc integrator period flow signals settling scales"),
    **_moved("", "preflight", "checks doubts spelling"),
    **_moved("control", "models", "model networks layers mixture tables"),
    **_moved("control", "store", "identity"),
    **_moved("control", "evidence", "hostile stress deployed cbf qp"),
    **_moved(
        "evaluation",
        "evidence",
        "audit comparison counterexample falsifier safe_set tolerance validation characteristics",
    ),
    **_moved("evaluation", "report", "text plots thumbnails"),
    **_moved("evaluation.traces", "traces", "cells clock columns reader rows sources table"),
    **_moved("evaluation.traces", "evidence", "replay"),
    **_moved("control.export", "export", "fmu c_source checked onnx_graph traced c_graph onnx_model trials c_build"),
    **_moved("neural", "neural.safety", "safe_set game game_stage margin escapes feasibility breaches pools retreat"),
    **_moved(
        "neural",
        "neural.rounds",
        "control disturbance density multiplier value imitation guard hjb liouville ridges survey tail",
    ),
    "compiled.loop": "compiled.stepper",
    "control.store": "store.runs",
    "evaluation.evidence": "evidence.findings",
    "evaluation.report": "report.page",
    "neural.progress": "neural.records",
}
EMPTIED = "control.export", "evaluation", "evaluation.traces"
"""Packages whose modules have all moved."""
NAMES = {
    "compiled.loop": {"Loop": "compiled.stepper:Stepper"},
    "control.export.c_graph": {"trace": "export.traced"},
    "control.export.c_source": {"compiler": "export.c_build", "require_identifier": "export.naming"},
    "control.store": {"load_controller": "control.loading", "open_model": "control.restoring"},
    "evaluation.report": {"audit_lines": "report.text", "summary": "report.text"},
    "evaluation.traces.reader": {"shortened": "traces.columns"},
    "evaluation.traces.table": {"Table": "traces.table:Sheet"},
    "evaluation.validation": {"Row": "evidence.validation:Agreement"},
    "neural.margin": dict.fromkeys(["Detours", "input_distance", "soft_least", "tamed"], "neural.safety.game")
    | {"GameStage": "neural.safety.game_stage"},
    "neural.survey": dict.fromkeys(["policy_runs", "priced_runs"], "neural.rounds.population")
    | {"filtered_legacy": "control.filter:FilteredLegacy"},
}
"""What an old module had and its successor has not."""


class Aliases:
    """An importer. An old path gives the new module itself, so that its classes and its state exist only once."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != __package__ or (old not in MODULES and old not in EMPTIED):
            return None
        return ModuleSpec(name, self, is_package=old in EMPTIED)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        if (old := placeholder.__name__.partition(".")[2]) in EMPTIED:
            return
        module = sys.modules[placeholder.__name__] = import_module(f"{__package__}.{MODULES[old]}")
        for name, place in NAMES.get(old, {}).items():
            home, _, successor = place.partition(":")
            vars(module).setdefault(name, getattr(import_module(f"{__package__}.{home}"), successor or name))
