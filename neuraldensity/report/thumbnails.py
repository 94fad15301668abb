"""The report's slices as bare pixels, for TensorBoard. Laying out a figure would take longer than some rounds do."""

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_rgb
from PIL import Image, ImageDraw

from neuraldensity.definition.system import least
from neuraldensity.models.model import Model
from neuraldensity.report.plots import DANGER, RESOLUTION, Plane, colour_scale, fields_of

SIDE, GAP, LINE = 3 * RESOLUTION, 10, 14


@torch.no_grad()
def slices_image(model: Model) -> np.ndarray:
    """(height, width, 3) bytes. The edge of danger is red, and that of the safe set black."""
    system, plane, fields = model.system, Plane(model), fields_of(model.system)
    viable = least(model.spare(plane.states)) >= 0
    edges = {DANGER: system.clearance(plane.states), "black": model.margins(plane.states)}
    sheet = Image.new("RGB", (len(fields) * (SIDE + GAP), SIDE + 3 * LINE + GAP), "white")
    pen = ImageDraw.Draw(sheet)
    for index, field in enumerate(fields):
        values = field.values(model, plane.states)
        style = colour_scale(system, values, viable, field.colours)
        scale = style.get("norm") or Normalize(style["vmin"], style["vmax"])
        pixels = colormaps[field.colours](scale(_picture(values).ravel()))[:, :3].reshape(RESOLUTION, RESOLUTION, 3)
        for colour, distances in edges.items():
            inside = _picture(least(distances)) >= 0
            pixels[np.diff(inside, axis=0, prepend=inside[:1]) | np.diff(inside, prepend=inside[:, :1])] = to_rgb(
                colour
            )
        panel = Image.fromarray((255 * pixels).astype(np.uint8)).resize((SIDE, SIDE), Image.Resampling.NEAREST)
        sheet.paste(panel, (index * (SIDE + GAP), 2 * LINE))
        caption = f"{_plain(field.title)}\n{scale.vmin:.3g} to {scale.vmax:.3g}"
        pen.text((index * (SIDE + GAP), 0), caption, "black", spacing=2)
    spans = (
        f"{way}: {_plain(system.states[axis].label)}, {ticks[0]:.3g} to {ticks[-1]:.3g}."
        for way, axis, ticks in zip(("Across", "Up"), plane.axes, plane.ticks, strict=False)
    )
    pen.text((0, SIDE + 2 * LINE + GAP // 2), " ".join(spans), "black")
    return np.asarray(sheet)


def _picture(values: torch.Tensor) -> np.ndarray:
    """With the second axis upward. A problem of one state is drawn as stripes."""
    return values.view(RESOLUTION, -1).expand(RESOLUTION, RESOLUTION).T.flip(0).numpy()


def _plain(label: str) -> str:
    """Pillow's own font has no Greek."""
    return label.replace(" ρ", "").replace("²", "^2").replace("³", "^3").encode("ascii", "ignore").decode()
