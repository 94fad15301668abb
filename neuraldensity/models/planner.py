"""What training proposes for the proved safeguard. None of it is trusted: it is checked whenever it is used."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from neuraldensity.definition.scene import Scene

WIDTH, SIGHT, INPUT_RANGE = 32, 3.0, 2.0
"""Of the backup's network, as in proof/planner.c. They are part of the stored format."""
GUIDE_WIDTH, RINGS, DIRECTIONS, DEAD_ZONE = 64, (0.5, 1.25), 8, 0.02
"""The same of the network in proof/guide.c."""


def guide_cues(axes: int, scene: Scene | None) -> int:
    """The movers count twice: as they are, and as they will be."""
    layers = bool(scene.map) + 2 * bool(scene.movers) if scene else 0
    return axes + layers * (1 + len(RINGS) * DIRECTIONS)


@dataclass(frozen=True)
class Rest:
    """A cycle of steps, and for each the box that it is meant to keep to. A halt is one step, and has no box."""

    steps: np.ndarray
    boxes: np.ndarray
    settling: np.ndarray
    entry: np.ndarray | None = None
    """Of a halt whose speeds only fade: how near 0 each axis must be."""


@dataclass(frozen=True)
class Planner:
    """The fields of `Backup` in proof/planner.c, and the rests."""

    rests: list[Rest]
    has_feedback: bool
    home: np.ndarray
    home_input: np.ndarray
    law: np.ndarray
    lean: np.ndarray
    pinned: np.ndarray
    state_cost: np.ndarray
    input_cost: np.ndarray
    cost_to_go: np.ndarray
    first_hold: int
    hold: int
    pieces: int = 1
    work: int = 4096
    weights: np.ndarray | None = None
    guided: float = 0.0
    detail: int = 1
    clearance_scale: tuple[float, ...] = ()
    guide: np.ndarray | None = None
    guide_reach: float = 0.0
    guide_time: float = 0.0

    def contents(self) -> dict[str, Any]:
        return _converted(asdict(self), np.ndarray, torch.tensor)

    @classmethod
    def restore(cls, contents: dict[str, Any]) -> "Planner":
        fields = _converted(contents, torch.Tensor, torch.Tensor.numpy)
        return cls(**fields | {"rests": [Rest(**rest) for rest in fields["rests"]]})


def _converted(value: Any, kind: type, convert: Any) -> Any:
    if isinstance(value, dict):
        return {name: _converted(item, kind, convert) for name, item in value.items()}
    if isinstance(value, list):
        return [_converted(item, kind, convert) for item in value]
    return convert(value) if isinstance(value, kind) else value
