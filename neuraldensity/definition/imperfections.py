"""How a real plant differs from its model. This module must not import torch: `--help` reads it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from neuraldensity.base.errors import InputError

PerAxis = float | Sequence[float] | Mapping[str, float]
"""One number for all axes, one for each, or some by name."""
GAIN = "input_gain"


@dataclass(frozen=True)
class Imperfections:
    delay: float = 0.0
    """From a measurement until its command reaches the actuator."""
    lag: PerAxis = 0.0
    """Each actuator's time constant."""
    rate_limit: PerAxis = math.inf
    """The most that each actuator moves in a unit of time."""
    sensor_error: PerAxis = 0.0
    """A bound for each measurement. Within it the error may be noise, a bias or hostile."""
    uncertain: Mapping[str, Any] = field(default_factory=dict)
    """(low, high) by the name of a parameter of the problem. Under "input_gain", one range, or one for each input."""
    measured: Sequence[str] = ()
    """What a loop is given, if not every state: some of the states, or the columns of the problem's `measurement`."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            object.__setattr__(self, entry.name, _plain(getattr(self, entry.name)))
        if not _is_size(self.delay):
            raise InputError(f"imperfections.delay={self.delay} is impossible. Give one time of at least 0.")
        for name in ("lag", "rate_limit", "sensor_error"):
            given, is_limit = getattr(self, name), name == "rate_limit"
            numbers = given.values() if isinstance(given, dict) else given if isinstance(given, list) else [given]
            if not all(
                (_is_size(number) and (number or not is_limit)) or (is_limit and number == math.inf)
                for number in numbers
            ):
                least = "above 0" if is_limit else "of at least 0"
                raise InputError(
                    f"imperfections.{name}={given} is impossible. Give a number {least}, a list, or some by name."
                )
        names = self.measured
        if not isinstance(names, list) or len({name for name in names if isinstance(name, str)}) < len(names):
            raise InputError(f"imperfections.measured={names} is no list of different names. Write [speed,gap].")
        if not isinstance(self.uncertain, dict):
            raise InputError("imperfections.uncertain takes ranges by name, as in {mass: [0.8, 1.2]}.")
        for name, given in self.uncertain.items():
            is_nested = name == GAIN and isinstance(given, list) and given and isinstance(given[0], list)
            if not all(map(_is_range, given if is_nested else [given])):
                raise InputError(f"imperfections.uncertain.{name}={given} is no range. Give [low, high].")

    def __hash__(self) -> int:
        return hash(self.delay)

    def overridden(self, changes: Mapping[str, Any]) -> "Imperfections":
        """None changes nothing, and ranges are added to those there are."""
        given = {name: value for name, value in changes.items() if value is not None}
        if isinstance(given.get("uncertain"), Mapping):
            given["uncertain"] = {**self.uncertain, **given["uncertain"]}
        return replace(self, **given)

    def stated(self) -> dict[str, Any]:
        """Those that differ from an ideal plant's, as plain values."""
        ideal = vars(Imperfections())
        return {name: value for name, value in vars(self).items() if value != ideal[name]}

    def __str__(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in self.stated().items()).replace("'", "") or "none"


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _is_size(value: Any) -> bool:
    return _is_number(value) and value >= 0


def _is_range(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2 and all(map(_is_number, value)) and value[0] <= value[1]
