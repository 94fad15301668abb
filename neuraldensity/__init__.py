"""Safe controllers that override yours as little as possible.

Names load on first use, so that `--help` does not wait for torch and deployment never imports Lightning.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from neuraldensity.aliases import Aliases

if TYPE_CHECKING:
    from neuraldensity.base.errors import InputError as InputError
    from neuraldensity.base.settings import AuditSettings as AuditSettings
    from neuraldensity.base.settings import FitSettings as FitSettings
    from neuraldensity.base.settings import GridSettings as GridSettings
    from neuraldensity.base.settings import NeuralSettings as NeuralSettings
    from neuraldensity.base.settings import TrainerSettings as TrainerSettings
    from neuraldensity.control.controller import Controller as Controller
    from neuraldensity.control.loading import load_controller as load_controller
    from neuraldensity.definition.choice import Choice as Choice
    from neuraldensity.definition.imperfections import Imperfections as Imperfections
    from neuraldensity.definition.ordinary import RandomProcess as RandomProcess
    from neuraldensity.definition.ordinary import Recordings as Recordings
    from neuraldensity.definition.problem import Problem as Problem
    from neuraldensity.definition.problem import State as State
    from neuraldensity.definition.scene import Map as Map
    from neuraldensity.definition.scene import Movers as Movers
    from neuraldensity.definition.scene import Scene as Scene
    from neuraldensity.definition.sets import Ball as Ball
    from neuraldensity.definition.sets import Box as Box
    from neuraldensity.definition.supply import Region as Region
    from neuraldensity.definition.tables import interpolate as interpolate
    from neuraldensity.evidence.cbf import CbfFilter as CbfFilter
    from neuraldensity.evidence.characteristics import density_at as density_at
    from neuraldensity.run.check import check as check
    from neuraldensity.run.fit import fit as fit
    from neuraldensity.run.simulated import evaluate_in as evaluate_in
    from neuraldensity.run.solve import Solution as Solution
    from neuraldensity.run.solve import resume as resume
    from neuraldensity.run.solve import solve as solve
    from neuraldensity.scenes.occupancy import OccupancyMap as OccupancyMap
    from neuraldensity.simulators.simulator import Simulator as Simulator
    from neuraldensity.store.fits import load_problem as load_problem

_MODULES = {
    "evidence.cbf": ["CbfFilter"],
    "control.controller": ["Controller"],
    "control.loading": ["load_controller"],
    "base.errors": ["InputError"],
    "evidence.characteristics": ["density_at"],
    "definition.choice": ["Choice"],
    "definition.imperfections": ["Imperfections"],
    "definition.ordinary": ["RandomProcess", "Recordings"],
    "definition.problem": ["Problem", "State"],
    "run.check": ["check"],
    "run.fit": ["fit"],
    "run.simulated": ["evaluate_in"],
    "simulators.simulator": ["Simulator"],
    "store.fits": ["load_problem"],
    "run.solve": ["Solution", "resume", "solve"],
    "definition.sets": ["Ball", "Box"],
    "base.settings": ["AuditSettings", "FitSettings", "GridSettings", "NeuralSettings", "TrainerSettings"],
    "definition.tables": ["interpolate"],
    "definition.supply": ["Region"],
    "definition.scene": ["Map", "Movers", "Scene"],
    "scenes.occupancy": ["OccupancyMap"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)
sys.meta_path.insert(0, Aliases())  # first, since an upgrade in place can leave the old folders behind


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'neuraldensity' has no attribute {name!r}")
    return getattr(import_module(f"neuraldensity.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
