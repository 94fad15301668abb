"""From a problem to the system that solvers get, and back."""

import copy

from neuraldensity.base.precision import in_float32
from neuraldensity.definition.imperfections import Imperfections
from neuraldensity.definition.problem import Problem
from neuraldensity.definition.system import System
from neuraldensity.plant.design import Design
from neuraldensity.plant.hardware import Hardware
from neuraldensity.plant.memory import Bounds, Memory
from neuraldensity.plant.observer import Observer
from neuraldensity.plant.parameters import Outline


def declared(problem: Problem) -> Imperfections:
    return problem.imperfections if isinstance(problem.imperfections, Imperfections) else Imperfections()


def declaring(problem: Problem, imperfections: Imperfections) -> Problem:
    """`problem`, or a copy of it if it declares others."""
    if declared(problem) != imperfections:
        vars(problem := copy.copy(problem))["imperfections"] = imperfections
    return problem


def designed(own: System, bounds: Bounds | None = None, outline: Outline | None = None) -> System:
    """The system that solvers get for the user's `own`. It is the same one unless that has imperfections."""
    given = declared(own.problem)
    kind = Observer if own.sensors.is_partial else Memory
    return System(Design(kind(Hardware(own, given), bounds), outline)) if given.stated() else own


def is_imperfect(system: System) -> bool:
    return isinstance(system.problem, Design)


def own_of(system: System) -> System:
    """The user's system behind the one that solvers get."""
    return system.problem.own if isinstance(system.problem, Design) else system


@in_float32()
def memory_of(system: System) -> Memory:
    """That of a controller for the system that solvers get. Without imperfections it passes measurements on."""
    return system.problem.memory if isinstance(system.problem, Design) else Memory(Hardware(system, Imperfections()))
