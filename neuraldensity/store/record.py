"""Dataclasses that are stored as JSON objects, under their fields' names."""

import functools
import math
from dataclasses import dataclass, field, fields
from types import UnionType
from typing import Any, Self, get_args, get_origin, get_type_hints


def optional(default: Any = None) -> Any:
    """A field that is left out of the JSON while it is None or empty."""
    made: dict[str, Any] = {"default": None} if default is None else {"default_factory": default}
    return field(**made, metadata={"optional": True})


@dataclass(kw_only=True)
class Record:
    others: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    """Keys that this release does not know. They are written back."""

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        kinds = _kinds(cls)  # type: ignore[arg-type]
        known = {key: _read(kinds[key], value) for key, value in stored.items() if key in kinds}
        return cls(**known, others={key: value for key, value in stored.items() if key not in kinds})

    def to_json(self) -> dict[str, Any]:
        values = ((entry, getattr(self, entry.name)) for entry in fields(self) if entry.name != "others")
        kept = {entry.name: value for entry, value in values if not (entry.metadata and value in (None, [], {}))}
        return _written(kept) | self.others

    def __getitem__(self, key: str) -> Any:
        """For callers that were written when results were dictionaries."""
        return self.to_json()[key]

    def __contains__(self, key: str) -> bool:
        return key in self.to_json()

    def get(self, key: str, default: Any = None) -> Any:
        return self.to_json().get(key, default)


@functools.cache
def _kinds(record: type) -> dict[str, Any]:
    return {name: kind for name, kind in get_type_hints(record).items() if name != "others"}


def _read(kind: Any, value: Any) -> Any:
    origin, parts = get_origin(kind), get_args(kind)
    if value is None:
        return math.nan if kind is float else None  # JSON has no NaN
    if origin is UnionType:
        return _read(parts[0], value)
    if origin is list:
        return [_read(parts[0], item) for item in value]
    if origin is dict:
        return {key: _read(parts[1], item) for key, item in value.items()}
    return kind.from_json(value) if isinstance(kind, type) and issubclass(kind, Record) else value


def _written(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _written(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_written(item) for item in value]
    return value.to_json() if isinstance(value, Record) else value
