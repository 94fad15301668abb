"""The map files of ROS's map_server."""

import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from PIL import Image

from neuraldensity.base.errors import InputError

MODES = "trinary", "scale", "raw"
SWITCH = {"0": False, "1": True, "false": False, "true": True, "no": False, "yes": True, "off": False, "on": True}
UNKNOWN_GREY = 205 / 255
"""What map savers write for an unknown cell."""


def read_map(path: str | os.PathLike[str]) -> tuple[np.ndarray, float, list[float]]:
    """The cells that are not free, the resolution and the origin."""
    keys = _keys(file := Path(path).expanduser())

    def number(value: Any, name: str) -> float:
        try:
            found = float(value)
        except (TypeError, ValueError):
            found = math.nan
        if not math.isfinite(found):
            raise InputError(
                f"{file} has {name}: {keys[name]}. Give {'[x, y, angle]' if name == 'origin' else 'a number'}."
            )
        return found

    mode, negate = str(keys.get("mode", MODES[0])).lower(), SWITCH.get(str(keys["negate"]).lower())
    free, taken, resolution = (number(keys[name], name) for name in ("free_thresh", "occupied_thresh", "resolution"))
    origin = [number(value, "origin") for value in (keys["origin"] if isinstance(keys["origin"], list) else [None])]
    if mode not in MODES or negate is None:
        raise InputError(f"{file} has mode {mode} and negate {keys['negate']}. Give one of {MODES}, and 0 or 1.")
    if not 0 <= free <= taken <= 1:
        raise InputError(f"{file} has thresholds {free} and {taken}. Give 0 <= free_thresh <= occupied_thresh <= 1.")
    shade, is_opaque = _pixels(file.parent / Path(str(keys["image"])).expanduser())
    occupancy = shade * 255 / 100 if mode == "raw" else shade if negate else 1 - shade
    # Some savers write a free_thresh by which their own grey for unknown cells would be free.
    is_unknown = (abs(shade - UNKNOWN_GREY) < 1e-6) & (mode == "trinary") & (not negate)
    is_free = ((occupancy < free) | (occupancy == 0)) & is_opaque & ~is_unknown
    return ~is_free[::-1], resolution, origin


def _keys(file: Path) -> dict[str, Any]:
    try:
        # Every value stays text, since YAML 1.1 would read 5e-2 as text anyway, and 010 as 8.
        keys = yaml.load(file.read_bytes(), yaml.BaseLoader)
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Give the path of a map's YAML file.") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{file} is not YAML. Give the map's .yaml file, which names its image.") from error
    needed = "image", "resolution", "origin", "negate", "occupied_thresh", "free_thresh"
    if missing := [name for name in needed if not isinstance(keys, dict) or name not in keys]:
        raise InputError(f"{file} lacks {', '.join(missing)}. Give a map as ROS's map_saver writes it.")
    return keys


def _pixels(file: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each one's brightness in [0, 1], and whether it is opaque. The first row is the top one."""
    try:
        with (
            warnings.catch_warnings(action="error", category=Image.DecompressionBombWarning),
            Image.open(file) as image,
        ):
            if image.mode.startswith("I"):
                return np.asarray(image) / 65535, np.asarray(np.asarray(image) != image.info.get("transparency", -1))
            if image.mode == "F":
                raise ValueError("it holds floating-point numbers")
            colours = np.asarray(image.convert("RGBA"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
        raise InputError(f"Cannot read the map's image {file}: {error}. Give a whole PGM, PNG or BMP file.") from error
    return colours[..., :3].mean(-1, np.float32) / 255, colours[..., 3] == 255
