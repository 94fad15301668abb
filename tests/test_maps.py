"""Maps as arrays and as ROS's files."""

import numpy as np
import pytest
from PIL import Image

import neuraldensity as nd

# Occupied, free, unknown, and a grey just on either side of free_thresh.
PIXELS = np.uint8([[0, 254, 205], [254, 206, 204]])
WANTED = np.array([[False, False, True], [True, False, True]])
KEYS = {
    "image": "floor.pgm",
    "resolution": "5e-2",
    "origin": "[-1, 2.5, 0]",
    "negate": 0,
    "occupied_thresh": 0.65,
    "free_thresh": 0.196,
}


def written(folder, picture=None, encoding="utf-8", **changes):
    keys = KEYS | changes
    (picture or Image.fromarray(PIXELS)).save(folder / KEYS["image"] if picture is None else folder / keys["image"])
    lines = [f"{name}: {value}\r\n" for name, value in keys.items() if value is not None]
    (folder / "floor.yaml").write_bytes("".join(lines).encode(encoding))
    return folder / "floor.yaml"


@pytest.mark.parametrize(
    ("picture", "changes"),
    [
        (None, {}),
        (None, {"encoding": "utf-8-sig", "negate": "false"}),
        (None, {"encoding": "utf-16"}),
        (Image.fromarray(255 - PIXELS), {"negate": 1}),
        (Image.fromarray(PIXELS).convert("RGB"), {"image": "floor.png"}),
        (Image.fromarray(PIXELS).convert("P"), {"image": "floor.bmp"}),
        (Image.fromarray(257 * PIXELS.astype(np.uint16)), {}),
        (Image.fromarray(np.uint8([[100, 0, 255], [0, 19, 20]])), {"mode": "raw"}),
        (
            Image.fromarray(np.dstack([np.full_like(PIXELS, 254), np.uint8(255 * ~WANTED[::-1])])),
            {"image": "floor.png", "mode": "scale"},
        ),
    ],
)
def test_a_ros_map_is_read_with_its_first_row_at_the_bottom(picture, changes, tmp_path):
    found = nd.OccupancyMap.from_yaml(written(tmp_path, picture, **changes))
    assert (found.occupied == WANTED).all() and (found.resolution, found.origin) == (0.05, (-1, 2.5, 0))


def test_the_grey_of_unknown_cells_is_occupied_whatever_the_threshold(tmp_path):
    assert nd.OccupancyMap.from_yaml(written(tmp_path, free_thresh=0.25)).occupied.tolist() == [[0, 0, 0], [1, 0, 1]]


def test_a_turned_map_has_its_cells_turned_about_the_origin():
    assert nd.OccupancyMap([[0, -1]], 2, (10, 20, np.pi / 2)).centres() == pytest.approx(np.array([[9, 23]]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"negate": None}, "lacks negate"),
        ({"resolution": "0,05"}, "resolution: 0,05"),
        ({"resolution": ".nan"}, "resolution"),
        ({"resolution": 0}, "above 0"),
        ({"origin": "3"}, "origin"),
        ({"origin": "[1]"}, "origin"),
        ({"origin": "[1, 2"}, "not YAML"),
        ({"free_thresh": 19.6}, "thresholds"),
        ({"mode": "grey"}, "mode grey"),
        ({"image": "other.pgm"}, "other.pgm"),
    ],
)
def test_a_bad_map_file_is_refused(changes, message, tmp_path):
    with pytest.raises(nd.InputError, match=message):
        nd.OccupancyMap.from_yaml(written(tmp_path, **changes))


def test_a_truncated_image_or_the_image_for_its_yaml_is_refused(tmp_path):
    file, image = written(tmp_path), tmp_path / "floor.pgm"
    with pytest.raises(nd.InputError, match="not YAML"):
        nd.OccupancyMap.from_yaml(image)
    image.write_bytes(image.read_bytes()[:-2])
    with pytest.raises(nd.InputError, match="Cannot read the map's image"):
        nd.OccupancyMap.from_yaml(file)


@pytest.mark.parametrize(
    "arguments",
    [([[np.nan]], 1), ([1, 0], 1), ([[1], [1, 0]], 1), ("map.yaml", 1), ([[1]], np.nan), ([[1]], 1, (0, np.inf))],
)
def test_a_bad_grid_is_refused(arguments):
    with pytest.raises(nd.InputError, match="The map's"):
        nd.OccupancyMap(*arguments)
