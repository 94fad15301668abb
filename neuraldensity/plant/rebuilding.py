"""The user's own problem, with other values for some of its parameters."""

import copy
import inspect
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import cached_property, partial
from numbers import Real
from types import CellType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.imperfections import GAIN
from neuraldensity.definition.problem import Problem
from neuraldensity.definition.sets import Constant

_ABSENT = object()


class Rebuilder:
    """The constructor is called with the new values, so that what it derives from them follows. Whatever the user's
    object holds that the constructor does not give it, such as an argument kept under another name or an attribute set
    later, is then carried over. An attribute that is both is refused.

    `use` calls a problem's functions, which fills whatever it caches."""

    def __init__(self, problem: Problem, names: Collection[str], use: Callable[[Problem], object]) -> None:
        self._problem, parameters = problem, inspect.signature(type(problem)).parameters
        self._arguments = {name: getattr(problem, name) for name in parameters if hasattr(problem, name)}
        for name in names:
            if not isinstance(getattr(problem, name, None), Real):
                known = [known for known, value in self._arguments.items() if isinstance(value, Real)]
                raise InputError(
                    f"imperfections.uncertain names {name!r}, and {type(problem).__name__} has no such number. "
                    f"Choose from: {', '.join([*known, GAIN])}."
                )
        try:
            with seeded("constructor"):
                self._plain: Problem | None = self._constructed({name: getattr(problem, name) for name in names})
        except Exception as error:
            if self._arguments.keys() & names:
                raise self._refusal(f"calling its constructor raised {type(error).__name__}: {error}") from error
            self._plain = None
        self._carried = {name: value for name, value in self._beyond_plain(use).items() if name not in names}

    def __call__(self, values: Mapping[str, float]) -> Problem:
        try:
            with seeded("constructor"):
                made = self._constructed(values) if self._plain else None
        except Exception as error:
            raise InputError(
                f"{type(self._problem).__name__} cannot be built with {dict(values)}: {type(error).__name__}: {error}. "
                "Narrow the ranges in imperfections.uncertain."
            ) from error
        if made is not None:
            before, after = _attributes(self._plain), _attributes(made)
            for name in self._carried.keys() & after.keys():
                if not _same(before.get(name, _ABSENT), after[name], {(id(self._plain), id(made))}):
                    raise self._refusal(f"its `{name}` depends on that, and is not what its constructor makes it")
        return self._completed(made, values)

    def unchecked(self, values: Mapping[str, Tensor]) -> Problem:
        return self._completed(self._constructed(values) if self._plain else None, values)

    def assigned(self, values: Mapping[str, Tensor]) -> Problem:
        """With nothing derived from the values."""
        own, made = _attributes(self._problem), object.__new__(type(self._problem))
        _assign(made, {name: _rebound(value, self._problem, made) for name, value in own.items()} | dict(values))
        return made

    def _constructed(self, values: Mapping[str, Any]) -> Problem:
        kind, others = type(self._problem), {name: values[name] for name in values.keys() - self._arguments.keys()}
        _assign(made := kind.__new__(kind), others)  # the constructor may read them from the class
        kind.__init__(made, **{name: values.get(name, value) for name, value in self._arguments.items()})
        _assign(made, others)
        return made

    def _beyond_plain(self, use: Callable[[Problem], object]) -> dict[str, Any]:
        own = _attributes(self._problem)
        if self._plain is None:
            return own
        with suppress(Exception):
            use(self._plain)
        missing = {name: own[name] for name in own.keys() - _attributes(self._plain).keys()}
        _assign(self._plain, missing)
        with suppress(Exception):
            use(self._plain)
        plain, alike = _attributes(self._plain), (id(self._problem), id(self._plain))
        return missing | {name: value for name, value in own.items() if not _same(value, plain[name], {alike})}

    def _completed(self, made: Problem | None, values: Mapping[str, Any]) -> Problem:
        if made is None:
            _assign(made := object.__new__(type(self._problem)), values)
        _assign(made, {name: _rebound(value, self._problem, made) for name, value in self._carried.items()})
        return made

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"{type(self._problem).__name__} cannot be given another value of an uncertain parameter: {cause}. Keep "
            "each argument of the constructor unchanged, as an attribute of the same name, and do not assign later to "
            "what is derived from one."
        )


def _attributes(holder: Any) -> dict[str, Any]:
    """Without the cached properties, which a copy must work out for itself."""
    kind = type(holder)
    slots = [name for base in kind.__mro__ for name, part in vars(base).items() if type(part) is MemberDescriptorType]
    found = {name: getattr(holder, name) for name in slots if hasattr(holder, name)} | getattr(holder, "__dict__", {})
    return {name: value for name, value in found.items() if not isinstance(getattr(kind, name, None), cached_property)}


def _assign(holder: Any, values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        object.__setattr__(holder, name, value)  # it may be frozen


def _rebound(value: Any, old: Problem, new: Problem) -> Any:
    """A function that reads `old` through its binding or its closure, as one that reads `new`."""
    if isinstance(value, MethodType) and value.__self__ is old:
        return MethodType(value.__func__, new)
    if isinstance(value, partial) and any(part is old for part in value.args):
        return partial(value.func, *(new if part is old else part for part in value.args), **value.keywords)
    if isinstance(value, FunctionType) and any(part is old for part in _enclosed(value)):
        pairs = zip(value.__closure__ or (), _enclosed(value), strict=True)
        cells = tuple(CellType(new) if part is old else cell for cell, part in pairs)
        made = FunctionType(value.__code__, value.__globals__, value.__name__, value.__defaults__, cells)
        made.__kwdefaults__ = copy.copy(value.__kwdefaults__)
        return made
    return value


def _enclosed(function: FunctionType) -> list[Any]:
    return [_ABSENT if cell == CellType() else cell.cell_contents for cell in function.__closure__ or ()]


def _same(first: Any, second: Any, assumed: set[tuple[int, int]]) -> bool:
    """By value, to any depth. The pairs of ids in `assumed` count as the same, which also ends cycles."""
    if first is second or (id(first), id(second)) in assumed:
        return True
    if isinstance(first, Real) and isinstance(second, Real):
        return first == second or (first != first and second != second)
    if type(first) is not type(second) or isinstance(first, type | ModuleType):
        return False
    if isinstance(first, Tensor | np.ndarray):
        return first.shape == second.shape and bool(((first == second) | ((first != first) & (second != second))).all())
    if (ours := _contents(first)) is None:
        return first == second
    theirs, assumed = _contents(second) or {}, assumed | {(id(first), id(second))}
    return ours.keys() == theirs.keys() and all(_same(ours[key], theirs[key], assumed) for key in ours)


def _contents(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, Constant):
        return {"exact": value.exact}
    if isinstance(value, FunctionType):
        return {"code": value.__code__, "given": (value.__defaults__, value.__kwdefaults__, _enclosed(value))}
    return _attributes(value) or None
