"""Safe controllers that override yours as little as possible.

Names load on first use, so that `--help` does not wait for torch and deployment never imports Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from neuraldensity.control.cbf import CbfFilter as CbfFilter
    from neuraldensity.control.controller import Controller as Controller
    from neuraldensity.control.store import load_controller as load_controller
    from neuraldensity.errors import InputError as InputError
    from neuraldensity.evaluation.characteristics import density_at as density_at
    from neuraldensity.imperfections import Imperfections as Imperfections
    from neuraldensity.ordinary import RandomProcess as RandomProcess
    from neuraldensity.ordinary import Recordings as Recordings
    from neuraldensity.problem import Problem as Problem
    from neuraldensity.problem import State as State
    from neuraldensity.run.check import check as check
    from neuraldensity.run.solve import Solution as Solution
    from neuraldensity.run.solve import resume as resume
    from neuraldensity.run.solve import solve as solve
    from neuraldensity.sets import Ball as Ball
    from neuraldensity.sets import Box as Box
    from neuraldensity.settings import AuditSettings as AuditSettings
    from neuraldensity.settings import GridSettings as GridSettings
    from neuraldensity.settings import NeuralSettings as NeuralSettings
    from neuraldensity.settings import TrainerSettings as TrainerSettings
    from neuraldensity.supply import Region as Region

_MODULES = {
    "control.cbf": ["CbfFilter"],
    "control.controller": ["Controller"],
    "control.store": ["load_controller"],
    "errors": ["InputError"],
    "evaluation.characteristics": ["density_at"],
    "imperfections": ["Imperfections"],
    "ordinary": ["RandomProcess", "Recordings"],
    "problem": ["Problem", "State"],
    "run.check": ["check"],
    "run.solve": ["Solution", "resume", "solve"],
    "sets": ["Ball", "Box"],
    "settings": ["AuditSettings", "GridSettings", "NeuralSettings", "TrainerSettings"],
    "supply": ["Region"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'neuraldensity' has no attribute {name!r}")
    return getattr(import_module(f"neuraldensity.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
