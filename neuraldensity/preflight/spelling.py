"""A misspelt part of a problem is silently absent, and a run without its clearance would be called safe."""

import dis
import inspect
import warnings
from collections.abc import Iterator
from difflib import SequenceMatcher
from types import CodeType
from typing import Any

from neuraldensity.base.errors import InputError
from neuraldensity.definition.imperfections import Imperfections
from neuraldensity.definition.ordinary import RandomProcess, Recordings
from neuraldensity.definition.problem import Problem, defines
from neuraldensity.definition.scene import Scene
from neuraldensity.definition.sets import InputSet

METHODS = {
    "dynamics": 3,
    "clearance": 1,
    "legacy": 1,
    "cost": 2,
    "barrier": 1,
    "fixed_disturbance": 1,
    "trace_start": 1,
}
"""With the number of arguments of each."""
VALUES: dict[str, Any] = {
    "states": list | tuple,
    "controls": InputSet,
    "disturbances": InputSet,
    "supply": object,
    "discount": int | float,
    "period": int | float,
    "ordinary": RandomProcess | Recordings,
    "imperfections": Imperfections,
    "scene": Scene,
    "supply_rate": int | float,
    "clearance_unit": str,
    "example_start": list | tuple,
    "traced_state": str,
}
LIKENESS = 0.74
"""Two neighbouring letters of four, swapped, still reach it."""


def check_spelling(problem: Problem) -> None:
    """Refuse a name that can only be meant as a part that is absent. Warn where it may be the user's own."""
    if not isinstance(problem, Problem):
        return
    kinds = [kind for kind in type(problem).__mro__ if kind not in Problem.__mro__]
    own = {name: value for holder in (*reversed(kinds), problem) for name, value in vars(holder).items()}
    used = {name for value in own.values() for name in _names_read_by(value)}
    parameters = inspect.signature(type(problem)).parameters
    absent = [part for part in (*METHODS, *VALUES) if not _has(problem, part)]
    for name in own.keys() - {*METHODS, *VALUES}:
        part = max(absent, key=lambda part: _likeness(name, part), default=None)
        if part is None or _likeness(name, part) < LIKENESS:
            continue
        found = f"{type(problem).__name__} has `{name}` and no `{part}`"
        could_be = _suits(getattr(problem, name, None), part)
        is_own = name in used or (name in parameters and not isinstance(own[name], InputSet))
        if could_be and not is_own:
            raise InputError(f"{found}, so it would be ignored. Call it `{part}`, or something less like that.")
        warnings.warn(f"{found}. If it is meant as that part, correct its name.", stacklevel=2)


def _has(problem: Problem, part: str) -> bool:
    if part in METHODS:
        return defines(problem, part)
    return getattr(problem, part, None) is not getattr(Problem, part, None)


def _likeness(name: str, part: str) -> float:
    """A longer name that merely contains the part's, such as `min_clearance`, is no misspelling."""
    name = name.lower()
    return 0 if abs(len(name) - len(part)) > 2 else SequenceMatcher(None, name, part).ratio()


def _suits(value: Any, part: str) -> bool:
    if part in VALUES:
        return isinstance(value, VALUES[part]) and not callable(value)
    try:
        inspect.signature(value).bind(*range(METHODS[part]))
    except (TypeError, ValueError):
        return False
    return True


def _names_read_by(value: Any) -> Iterator[str]:
    """The attributes that a method loads. Those that it only sets do not count."""
    for holder in ("__func__", "fget", "func", "__code__"):
        value = getattr(value, holder, value)
    if isinstance(value, CodeType):
        loads = (step for step in dis.get_instructions(value) if step.opname in ("LOAD_ATTR", "LOAD_METHOD"))
        yield from (step.argval for step in loads)
        for constant in value.co_consts:
            yield from _names_read_by(constant)
