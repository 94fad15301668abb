"""The loop of a problem with a scene."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from neuraldensity.base.errors import InputError
from neuraldensity.control.arrays import LARGEST
from neuraldensity.control.live import LiveLoop
from neuraldensity.control.loop import Given
from neuraldensity.definition.scene import Scene
from neuraldensity.proof.safeguard import FILTERING
from neuraldensity.scenes.occupancy import OccupancyMap


class Sighting(NamedTuple):
    """Movers as they were some time before the measurement."""

    places: Any
    age: float


class SceneLoop(LiveLoop):
    _map: OccupancyMap | None = None

    def __call__(self, measurement: Any, desired: Any = None, *, applied: Any = None, **scene: Any) -> Any:
        """The safe command nearest `desired`. The keywords are those of the problem's scene: an `OccupancyMap`, and the
        (count, 2) places of the movers in sight, or None if there is no new sighting. All plants of a batch share them.
        For a lost sample `measurement` is None, and nothing else is needed. A refused call changes nothing."""
        controller = self._controller
        controller._heed_changes()
        if controller._safeguard is None:
            raise InputError("A scene has no sampled safeguard to fall back on. Mend what the warning names.")
        given, declared = self._given(measurement, desired, applied), controller._own.scene
        assert declared is not None
        if unknown := scene.keys() - set(declared.names):
            raise InputError(f"The scene has no {min(unknown)!r}. It has: {', '.join(declared.names)}.")
        missing = [f"{name}=" for name in declared.names if name not in scene] + ["a command"] * (desired is None)
        if missing and not given.is_lost:
            raise InputError(f"This loop filters commands in a scene. Give it {' and '.join(missing)} in every period.")
        answer = given.states.answer(self._in_scene(given, declared, scene))
        self._last = given.states
        return answer

    def __reduce__(self) -> tuple[Any, ...]:
        kind, arguments, kept = super().__reduce__()
        return kind, arguments, kept | {"_map": self._map}

    def _prepare(self) -> None:
        self._safeguard, self._guards = self._controller._safeguard, None

    def _in_scene(self, given: Given, declared: Scene, scene: Mapping[str, Any]) -> np.ndarray:
        cells = scene.get(declared.map_name or "")
        cells = self._map if cells is None and given.is_lost else cells
        places, age = _sighting(declared, scene.get(declared.movers_name or ""))
        view = view_of(declared, cells, places, age)
        commands = self._commands(given)
        guards = self._guards_for(len(commands))
        guards.views[:], self._map = view, cells
        return self._guarded(guards, given, commands, FILTERING)


def view_of(declared: Scene, cells: Any, places: np.ndarray | None, age: float = 0.0) -> tuple[Any, ...]:
    """A row of `VIEW`. It points into both arrays, so they must outlive its use."""
    movers = (0, -1) if places is None else (places.ctypes.data, len(places))
    if (limits := declared.map) is None:
        return 0, movers[0], 0, 0, movers[1], 1, (0, 0, 0), age
    if not isinstance(cells, OccupancyMap):
        raise InputError(f"{declared.map_name}= is {type(cells).__name__}. Give a neuraldensity.OccupancyMap.")
    if cells.occupied.size > limits.most_cells or cells.resolution < 0.999 * limits.finest:
        raise InputError(
            f"The map has {cells.occupied.size:,} cells of {cells.resolution:g}, and this run takes up to "
            f"{limits.most_cells:,} of at least {limits.finest:g}. Crop or coarsen it, or train with other limits."
        )
    return cells.occupied.ctypes.data, movers[0], *cells.occupied.shape, movers[1], cells.resolution, cells.origin, age


def _sighting(declared: Scene, given: Any) -> tuple[np.ndarray | None, float]:
    given, age = given if isinstance(given, Sighting) else (given, 0.0)
    if given is None or declared.movers is None:
        return None, 0.0
    name, most = declared.movers_name, declared.movers.most
    try:
        places = np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name}= must be an array of real numbers, with x and y in each row.") from error
    if places.size and (places.ndim != 2 or places.shape[1] != 2):
        raise InputError(f"{name}= has shape {places.shape}. Give (count, 2), where count may be 0.")
    if np.ma.is_masked(given) or not (abs(places) < LARGEST).all():
        raise InputError(f"{name}= is NaN, infinite or masked. Give finite places, or None for a lost sighting.")
    if places.size > 2 * most:
        raise InputError(
            f"{name}= has {len(places)} rows, and this run takes up to {most}. Give only those within sight, or train "
            "with a larger Movers.most. With None the plant comes to rest."
        )
    return np.ascontiguousarray(places.reshape(-1, 2), np.float32), age
