"""Evidence that is taken aside from the moment that all it depends on is final."""

from collections.abc import Callable
from typing import Any, TypeVar

from neuraldensity.definition.system import System
from neuraldensity.run.aside import Aside, can_fork

Result = TypeVar("Result")


class HeadStart:
    """Only for compiled problems. Code that stays in torch may hold a file or a simulator, which two processes must not
    share; and once compiled code is found wrong, what it gave is worthless."""

    def __init__(self, is_allowed: bool = True) -> None:
        self._is_allowed, self._begun = is_allowed, dict[str, Aside[Any]]()

    def begin(self, system: System, **checks: Callable[[], Any]) -> None:
        for name, check in checks.items():
            self.drop(name)
            if self._is_allowed and can_fork() and not system.compile_obstacle:
                self._begun[name] = Aside(check)

    def has_begun(self, name: str) -> bool:
        return name in self._begun

    def result(self, system: System, name: str, otherwise: Callable[[], Result]) -> Result:
        found = self._begun[name].result() if name in self._begun and not system.compile_obstacle else None
        self.drop(name)
        return otherwise() if found is None else found

    def close(self) -> None:
        for name in list(self._begun):
            self.drop(name)

    def drop(self, name: str) -> None:
        if name in self._begun:
            self._begun.pop(name).close()
