"""The proved safeguard of one problem, and the memory that it keeps for each plant."""

import ctypes
import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from neuraldensity.base.errors import Unprovable
from neuraldensity.compiled.machine import available_threads
from neuraldensity.models.planner import GUIDE_WIDTH, INPUT_RANGE, WIDTH, Planner, Rest, guide_cues
from neuraldensity.proof.fading import travel
from neuraldensity.proof.native import Checker, Filled, floats
from neuraldensity.proof.rest import Certificate, certified

PASSING, SHIELDING, FILTERING = -1, 0, 1
HEALTH = "ok", "stale", "implausible", "outside"
PATIENCE = 20
"""The fewest plausible periods after which measurements are trusted again."""
VIEW = np.dtype(
    [
        *((name, np.uintp) for name in ("cells", "movers")),
        *((name, np.intc) for name in ("rows", "columns", "count")),
        ("resolution", np.float32),
        ("origin", np.float32, 3),
        ("age", np.float32),
    ],
    align=True,
)
"""As in scene.c."""
SHARE = 16
SLOW = 2e-3
"""Threads share a batch of more plants than the first, or whose last period took more seconds than the second."""


class Easing(NamedTuple):
    """As in search.c."""

    buffer: np.ndarray
    ample: np.ndarray
    input_scale: Sequence[float]
    fast: float
    slow: float
    share: float


class Judged(NamedTuple):
    """Of the backup's own plan from each start."""

    verdict: np.ndarray
    flows: np.ndarray
    steps: np.ndarray
    margins: np.ndarray


class Rests:
    """Those that were proposed, once they are proved."""

    def __init__(self, checker: Checker, proposed: Sequence[Rest]) -> None:
        size, axes, inputs = checker.declared.size, checker.axes, checker.sizes["INPUTS"]
        has_feedback = checker.sizes["GENERATORS"] > 0
        shape = (len(proposed[0].steps) if has_feedback else 1, 1 + inputs + has_feedback * axes * (1 + inputs))
        found = []
        for rest in proposed:
            _require_shapes(
                {"steps": shape, "settling": (size, size)} | ({"boxes": (shape[0], axes, 2)} if has_feedback else {}),
                rest,
            )
            halt = Certificate(np.zeros((0, axes + 2)), np.zeros((size, 2))) if rest.steps[0, 0] == 1 else None
            found.append(certified(checker, rest.steps, rest.boxes) if has_feedback else halt)
        self.kept = [rest for rest, certificate in zip(proposed, found, strict=True) if certificate]
        self.certificates = certificates = [certificate for certificate in found if certificate]
        fading = None
        if certificates and not has_feedback and (halt_ := self.kept[0]).entry is not None:
            _require_shapes({"entry": (size,)}, halt_)
            fading = travel(checker, halt_.steps[0, 1:], halt_.entry) if len(self.kept) == 1 else None
            certificates = certificates * (fading is not None)
        if not certificates:
            raise Unprovable("the checker accepts none of its rest sets")
        self.filled = Filled(
            "Rests",
            {
                "count": len(certificates),
                "cycle": shape[0],
                "steps": [rest.steps for rest in self.kept],
                "swept": [certificate.swept for certificate in certificates],
                "commands": [_commands_of(rest, size) for rest in self.kept] if has_feedback else None,
                "conditions": np.concatenate([certificate.conditions for certificate in certificates]),
                "first": np.cumsum([0, *(len(certificate.conditions) for certificate in certificates)]),
                "fading": fading,
            },
        )


class Safeguard:
    def __init__(
        self,
        checker: Checker,
        planner: Planner,
        easings: Sequence[Easing] = (),
        rests: Rests | None = None,
        patience: int = PATIENCE,
    ) -> None:
        """`easings` are the shield's and the filter's. `rests` saves proving the planner's again."""
        declared, self.checker, self.planner = checker.declared, checker, planner
        size, inputs = declared.size, checker.sizes["INPUTS"]
        # The C reads as many numbers as its sizes say.
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("home", "lean", "pinned", "state_cost"), (size,))
        shapes |= {"home_input": (inputs,), "input_cost": (inputs,), "law": (inputs, size), "cost_to_go": (size, size)}
        count = (2 * size + 1) * WIDTH + (WIDTH + 1) * (WIDTH + inputs)
        cues = guide_cues(checker.axes, declared.own.scene)
        networks = {"weights": count, "guide": (cues + 1) * GUIDE_WIDTH + (GUIDE_WIDTH + 1) * (GUIDE_WIDTH + inputs)}
        shapes |= {name: (length,) for name, length in networks.items() if getattr(planner, name) is not None}
        _require_shapes(shapes, planner)
        if not 1 <= planner.pieces <= 1024 or (planner.has_feedback and declared.own.has_choice):
            raise Unprovable("its plans are damaged")
        self.rests = rests = rests or Rests(checker, planner.rests)
        swept = np.array([certificate.swept for certificate in rests.certificates])
        derived = {
            "middle": declared.middle,
            "scale": np.where(declared.turn > 0, math.pi, INPUT_RANGE) / declared.radius * declared.matters,
            "settling": [rest.settling for rest in rests.kept],
            "entries": (swept[..., 1] - swept[..., 0]) / 2,
        }
        self.backup = Filled("Backup", vars(planner) | derived)
        self.parts = [checker.plant, rests.filled, self.backup]
        self.parts += [Filled("Easing", easing._asdict()) for easing in easings]
        self.patience, self.last_period = patience, 0.0
        self._whole = _Safeguard((ctypes.c_void_p * 5)(*(part.address for part in self.parts)), patience)
        self.address = ctypes.addressof(self._whole)
        self.memory_size = checker.library.guard_bytes() // 4
        self.wants_rescue = (planner.has_feedback or planner.weights is not None) and not declared.sights
        """Whether the game's backup should act until a plan is accepted. Near the edge of the safe set it holds states
        that a backup on its way to rest would lose. A plain halt does no worse, and saves that network's flash."""

    def judge(self, measured: Any) -> Judged:
        """For plants that start idle. It takes whole states, as if any estimate had settled on them."""
        measured = floats(measured)
        found = floats(np.zeros((len(measured), 3 + self.checker.sizes["CONSTRAINTS"])))

        def part(first: int, count: int) -> None:
            self.checker.library.judge_starts(
                self.address, count, measured[first:].ctypes.data, found[first:].ctypes.data
            )

        _in_parts(part, len(measured))
        return Judged(found[:, 0], found[:, 1], found[:, 2], found[:, 3:])


class _Safeguard(ctypes.Structure):
    _fields_ = ("parts", ctypes.c_void_p * 5), ("patience", ctypes.c_int)


class _Rows(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("safeguard", "guards", "rows", "views")),
        *((name, ctypes.c_int) for name in ("mode", "count")),
    )


class Guards:
    """The memories of a batch of plants, and the arrays through which each period goes."""

    def __init__(self, safeguard: Safeguard, count: int, memory: np.ndarray | None = None) -> None:
        """A `memory` to go on from is copied."""
        sizes, self.safeguard, self._run = safeguard.checker.sizes, safeguard, safeguard.checker.library.run_batch
        self.memory, inputs = np.zeros((count, safeguard.memory_size), np.float32), sizes["INPUTS"]
        if memory is not None:
            self.memory[:] = memory
        self.rows = np.full((count, sizes["OUTPUTS"] + 4 * inputs + 1), np.nan, np.float32)
        columns = np.split(self.rows, np.cumsum([sizes["OUTPUTS"], inputs, inputs, 1, inputs]), -1)
        self.measured, self.desired, self.command, self.acted, self.rescue, self.applied = columns
        self.first_row = self.rows[:1].ravel().data
        self.views = np.zeros(count * bool(safeguard.checker.declared.sights), VIEW)
        # The first fields of `Guard` in guard.c.
        self.proved, self.health, _, self.is_restless, self.has_begun = self.memory.view(np.int32).T[:5]
        self.proved_for = self.memory[:, 2]
        self._whole = self._batch(0, count)
        self._address = ctypes.addressof(self._whole)

    def step(self, mode: int) -> None:
        """From `measured`, `desired`, `applied`, `rescue` and `views` to the others."""
        self._whole.mode = mode
        if (rows := len(self.rows)) == 1:
            self._run(self._address)
            return
        began = time.perf_counter()
        if rows <= SHARE and self.safeguard.last_period < SLOW:
            self._run(self._address)
        else:
            _in_parts(lambda first, count: self._run(ctypes.byref(self._batch(first, count, mode))), rows)
        self.safeguard.last_period = time.perf_counter() - began

    def _batch(self, first: int, count: int, mode: int = PASSING) -> _Rows:
        places = (part[first:].ctypes.data if len(part) else None for part in (self.memory, self.rows, self.views))
        return _Rows(self.safeguard.address, *places, mode, count)


def _commands_of(rest: Rest, states: int) -> np.ndarray:
    return np.c_[rest.boxes[:, states:, 0].min(0), rest.boxes[:, states:, 1].max(0)]


def _in_parts(part: Any, count: int) -> None:
    threads = max(1, min(available_threads(), count))
    share = max(1, count // (8 * threads))
    with ThreadPoolExecutor(threads) as pool:  # also for one, so that Ctrl-C is heard between the parts
        list(pool.map(lambda first: part(first, min(share, count - first)), range(0, count, share)))


def _require_shapes(shapes: dict[str, tuple[int, ...]], holder: object) -> None:
    if any(np.shape(getattr(holder, name)) != shape for name, shape in shapes.items()):
        raise Unprovable("its plans were made for a plant of other sizes")
