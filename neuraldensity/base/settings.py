"""Typed settings. `None` means measured from the problem. This module must not import torch: `--help` reads it."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from neuraldensity.base.errors import InputError


def _number(default: float | None, least: float | None = None, most: float = math.inf) -> Any:
    """A field that must be at least `least`, or positive where that is left out."""
    return field(default=default, metadata={"least": least, "most": most})


def _choice(*options: str) -> Any:
    return field(default=options[0], metadata={"options": options})


def _plain(value: Any) -> Any:
    """NumPy's and torch's numbers and arrays as Python's, which are all that a stored file may hold."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


class _Checked:
    def __post_init__(self: Any) -> None:
        for entry in fields(self):
            setattr(self, entry.name, value := _plain(getattr(self, entry.name)))
            rule = entry.metadata
            if "options" in rule and value not in rule["options"]:
                raise InputError(f"{entry.name}={value} is not known. Choose one of: {', '.join(rule['options'])}.")
            if "least" not in rule or (value is None and entry.default is None):
                continue
            whole = entry.type in (int, int | None)
            least, most = rule["least"], rule["most"]
            valid = isinstance(value, int if whole else int | float) and math.isfinite(value) and value <= most
            if not (valid and (value > 0 if least is None else value >= least)):
                wanted = "above 0" if least is None else f"of at least {least}"
                wanted += f" and at most {most}" if most < math.inf else ""
                raise InputError(f"{entry.name}={value} is impossible. Give a {'whole ' * whole}number {wanted}.")


@dataclass
class NeuralSettings(_Checked):
    """docs/configuration.md explains each setting."""

    hjb_residual: str = _choice("integrated", "pointwise")
    liouville_residual: str = _choice("weak", "pointwise")

    width: int = _number(64, 2)
    depth: int = _number(3)
    batch_size: int = _number(256, 8)
    learning_rate: float = _number(5e-3)

    effort: float | None = _number(None)
    game_steps: int = _number(900)
    margin_steps: int = _number(1800)
    control_steps: int = _number(270)
    disturbance_steps: int = _number(25)
    density_steps: int = _number(1000)
    population: int = _number(4096, 64)

    rounds: int = _number(6)
    extra_rounds: int = _number(6, 0)
    multiplier_step: float = _number(0.1, 0)
    tolerance: float = _number(0.0, 0, 1)

    standoff: float | None = _number(None)
    margin_horizon: float | None = _number(None)
    rollout_step: float | None = _number(None)
    rollout_steps: int = _number(16, 2)
    value_scale: float | None = _number(None)

    prove: bool = True
    time_budget: float | None = _number(None)


@dataclass
class GridSettings(_Checked):
    """docs/configuration.md explains each setting."""

    nodes: list[int] | None = None
    node_budget: int | None = _number(None, 16)
    graded: bool = True
    step: float | None = _number(None)
    margin_horizon: float | None = _number(None)
    standoff: float | None = _number(None)
    max_rounds: int = _number(14)
    multiplier_step: float = _number(1.0, 0)
    tolerance: float = _number(0.0, 0, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nodes is not None and not all(isinstance(count, int) and count >= 3 for count in self.nodes):
            raise InputError(f"nodes={self.nodes} is impossible. Give a whole number of at least 3 for each state.")


@dataclass
class FitSettings(_Checked):
    """docs/fitting.md explains each setting."""

    parameters: list[str] = field(default_factory=list)
    residual: bool = False
    width: int = _number(12, 1, 64)
    horizon: int | None = _number(None, 2)
    coverage: float = _number(0.999, 0.5, 0.999999)
    samples: int = _number(6000, 60)

    def __post_init__(self) -> None:
        super().__post_init__()
        names = self.parameters
        if not isinstance(names, list) or len({name for name in names if isinstance(name, str)}) < len(names):
            raise InputError(f"parameters={names} is no list of different names. Write [mass,drag].")


@dataclass
class TrainerSettings(_Checked):
    accelerator: str = _choice("cpu", "gpu")
    devices: int = _number(1)


@dataclass
class AuditSettings(_Checked):
    runs: int = _number(10_000, 3)
    lifetimes: float = _number(12.0)
    comparison_runs: int = _number(200, 2)
    confidence: float = _number(0.95, 0.5, 0.999999)
