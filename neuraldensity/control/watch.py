"""Compiled code keeps the numbers that it was traced with, so a controller has to notice when its problem's change."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from numbers import Number
from types import ModuleType
from typing import Any

import numpy as np
from torch import Tensor

from neuraldensity.definition.problem import Problem

DEPTH, MOST_ITEMS, MOST_NUMBERS = 3, 64, 1024
"""It is asked at every call, so it looks only so far into objects, containers and arrays."""
_ARRAYS = np.ndarray, Tensor


class Watch:
    """Of the numbers and arrays that a problem or its classes hold. `use` calls the problem's functions: what that
    changes is a counter or a cache, and is watched no longer."""

    def __init__(self, problem: Problem, use: Callable[[], object]) -> None:
        classes = [kind for kind in type(problem).__mro__ if kind is not Problem and issubclass(kind, Problem)]
        names = dict.fromkeys(name for holder in (problem, *classes) for name in vars(holder) if name[:2] != "__")
        self._use, self._readers = use, dict[str, Callable[[], Any]]()
        for name in names:
            if not hasattr(getattr(type(problem), name, None), "__get__") or name in vars(problem):
                self._readers.update(_leaves(name, partial(getattr, problem, name), DEPTH))
        self._seen, self._holders = self._marks(), [vars(holder) for holder in (problem, *classes)]
        self._copies = [dict(holder) for holder in self._holders]
        self._mutable = self._looks()

    def changed(self) -> list[str]:
        """Since the last call."""
        if self._is_untouched():
            return []
        self._copies = [dict(holder) for holder in self._holders]
        if (now := self._marks()) == self._seen:
            self._mutable = self._looks()
            return []
        with suppress(Exception):
            self._use()
        restless = {name for name, mark in self._marks().items() if mark != now[name]}
        self._readers = {name: read for name, read in self._readers.items() if name not in restless}
        before, self._seen = self._seen, self._marks()
        self._mutable = self._looks()
        return [name for name, mark in self._seen.items() if mark != before[name]]

    def _is_untouched(self) -> bool:
        try:
            if self._holders != self._copies:
                return False
            for look, seen in self._mutable:  # noqa: SIM110, since a generator would take as long as the looks
                if look() != seen:
                    return False
            return True
        except Exception:  # an array has been replaced, and its comparison has no one answer
            return False

    def _looks(self) -> list[tuple[Callable[[], Any], Any]]:
        """At all that can change without being replaced, which one comparison of the holders shows."""
        looks: list[Callable[[], Any]] = []
        for name, read in self._readers.items():
            held = next((holder[_top(name)] for holder in self._holders if _top(name) in holder), None)
            if name == _top(name) and isinstance(held, Tensor) and held.is_cpu and held.numel() < MOST_NUMBERS:
                with suppress(TypeError, RuntimeError):
                    looks += [held.detach().numpy().tobytes, held.data_ptr]
                    continue
            looks += [] if _is_immutable(held) else [partial(_mark, read)]
        return [(look, look()) for look in looks]

    def _marks(self) -> dict[str, Any]:
        return {name: _mark(read) for name, read in self._readers.items()}


def _leaves(name: str, read: Callable[[], Any], depth: int) -> Iterator[tuple[str, Callable[[], Any]]]:
    value = read()
    if isinstance(value, Number | str | np.ndarray | Tensor):
        yield name, read
    elif depth and isinstance(value, Mapping | list | tuple):
        for key in list(value if isinstance(value, Mapping) else range(len(value)))[:MOST_ITEMS]:
            yield from _leaves(f"{name}[{key!r}]", partial(lambda key: read()[key], key), depth - 1)
    elif depth and not isinstance(value, ModuleType | type) and not type(value).__module__.startswith("neuraldensity."):
        for key in list(getattr(value, "__dict__", ()))[:MOST_ITEMS]:
            yield from _leaves(f"{name}.{key}", partial(lambda key: getattr(read(), key), key), depth - 1)


def _top(name: str) -> str:
    return name.partition("[")[0].partition(".")[0]


def _is_immutable(value: Any) -> bool:
    return all(map(_is_immutable, value)) if isinstance(value, tuple) else isinstance(value, Number | str)


def _mark(read: Callable[[], Any]) -> Any:
    try:
        value = read()
        if isinstance(value, _ARRAYS):
            array = value.numpy(force=True) if isinstance(value, Tensor) else value
            return (array if array.size < MOST_NUMBERS else array.flat[:: 1 + array.size // MOST_NUMBERS]).tobytes()
        return value if value == value else "NaN"
    except Exception:  # it has been removed, or replaced by another kind of thing
        return None
