"""Made-up maps, each with round trips through its free space. All lengths follow from one that was measured."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.definition.system import System
from neuraldensity.scenes.occupancy import OccupancyMap

SIDE, CELL, SPACING = 36.0, 0.25, 0.25
"""Of a floor, of a cell and between a route's points, in berths."""
BLOCKS, LONGEST, THICKEST = (4, 22), 14.0, 2.5
PASSAGE, COMFORT = 1.4, 2.5
"""In berths. A route keeps the first from obstacles, and would like to keep the second."""
TRIPS, STOPS, POINTS, MOST_TRIES = 4, 4, 1200, 20
NEIGHBOURS = (0, 1), (1, 0), (1, 1), (1, -1)


@dataclass(frozen=True)
class Floors:
    maps: list[OccupancyMap]
    room: Tensor
    """Each cell's distance to the nearest occupied one, (floors, rows, columns)."""
    corners: Tensor
    side: float
    routes: Tensor
    """(floors, trips, points, 2). Each is repeated from its start after `lengths` points."""
    lengths: Tensor
    spacing: float

    @classmethod
    def draw(cls, own: System, berth: float, count: int) -> "Floors":
        """`berth` is the distance that the plant must keep."""
        assert own.scene is not None
        random, axes = np.random.default_rng(int(torch.randint(2**31, ()))), own.scene.pose(own.names)[:2]
        low, high = (end.exact.numpy()[axes] for end in (own.domain.low, own.domain.high))
        cell = max(CELL * berth, own.scene.map.finest if own.scene.map else 0)
        cells = int(min(SIDE * berth, (high - low).min()) / cell)
        maps, rooms, routes = [], [], []
        for _ in range(MOST_TRIES * count):
            occupied = _blocks(random, cells, berth / cell, has_map=own.scene.map is not None)
            room = cell * ndimage.distance_transform_edt(~occupied)
            if (trips := _trips(random, room / berth, SPACING * berth / cell)) is not None:
                corner = low + random.random(2) * (high - low - cells * cell)
                maps.append(OccupancyMap(occupied, cell, corner))
                rooms.append(room)
                routes.append([corner + cell * (trip + 0.5) for trip in trips])
            if len(maps) == count:
                break
        else:
            raise InputError(
                f"The domain has no room for a route that keeps {PASSAGE * berth:.3g} from obstacles. Widen the limits "
                f"of {' and '.join(own.scene.position)}."
            )
        points = [[np.resize(trip, (POINTS, 2)) for trip in floor] for floor in routes]
        lengths = torch.tensor([[min(len(trip), POINTS) for trip in floor] for floor in routes])
        room, corners, ways = (
            torch.tensor(np.array(part)).float() for part in (rooms, [one.origin[:2] for one in maps], points)
        )
        return cls(maps, room, corners, cells * cell, ways, lengths, SPACING * berth)

    def distances(self, floor: Tensor, places: Tensor) -> Tensor:
        """To the map, interpolated, for (runs, ..., 2) places. The floors stand on each other as one image."""
        shape, count, half = places.shape[:-1], len(self.room), 0.5 / self.room.shape[1]
        within = ((places.flatten(1, -2) - self.corners[floor, None]) / self.side).clamp(half, 1 - half)
        scale, shift = within.new_tensor([2, 2 / count]), torch.stack([0 * floor - 1, 2 * floor / count - 1], -1)
        grid = torch.addcmul(shift[:, None], within, scale)
        image = self.room.flatten(0, 1)[None, None]
        return torch.nn.functional.grid_sample(image, grid[None], align_corners=False).view(shape)


def _blocks(random: np.random.Generator, cells: int, berth: float, has_map: bool) -> np.ndarray:
    """Walls, and rectangles of which half are in line with each other."""
    occupied, places = np.pad(np.zeros((cells - 2,) * 2, bool), 1, constant_values=True), np.arange(cells)
    grid, usual = places + 1j * places[:, None], random.uniform(0, np.pi)
    for _ in range(round(random.integers(*BLOCKS) * has_map * (cells / berth / SIDE) ** 2)):
        angle = usual if random.random() < 0.5 else random.uniform(0, np.pi)
        offsets = (grid - complex(*random.uniform(0, cells, 2))) * np.exp(-1j * angle)
        halves = np.maximum(0.75, 0.5 * berth * random.random(2) * [LONGEST, THICKEST])
        occupied |= (abs(offsets.real) < halves[0]) & (abs(offsets.imag) < halves[1])
    return occupied


def _trips(random: np.random.Generator, room: np.ndarray, spacing: float) -> list[np.ndarray] | None:
    """In cells. None if the floor is too crowded."""
    parts, _ = ndimage.label(room >= PASSAGE)
    is_open = (parts > 0) & (parts == np.bincount(parts[parts > 0], minlength=1).argmax())
    if is_open.mean() < 0.25 or not (roomy := np.flatnonzero(is_open & (room >= COMFORT))).size:
        return None
    numbers, edges = np.arange(room.size).reshape(room.shape), []
    for move in NEIGHBOURS:
        joined = is_open & np.roll(is_open, move, (0, 1))
        price = np.hypot(*move) * (1 + (COMFORT - room[joined]).clip(0))
        edges.append((price, numbers[joined], np.roll(numbers, move, (0, 1))[joined]))
    prices, *ends = map(np.concatenate, zip(*edges, strict=True))
    graph, trips = sparse.csr_array((prices, tuple(ends)), (room.size,) * 2), []
    for _ in range(TRIPS):
        stops = random.choice(roomy, STOPS)
        path = [stops[-1]]
        for stop, toward in zip(stops, csgraph.dijkstra(graph, False, stops, True)[1], strict=True):
            while path[-1] != stop:
                path.append(toward[path[-1]])
        points = np.stack(np.unravel_index(path, room.shape)[::-1], -1).astype(float)
        way = np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=-1).cumsum()]
        marks = np.arange(0, way[-1] + spacing / 2, spacing)
        trips.append(np.stack([np.interp(marks, way, axis) for axis in points.T], -1))
    return trips
