"""Runs of a filter in made-up scenes, seen from above."""

import numpy as np
from matplotlib.figure import Figure

from neuraldensity.base.seeding import seeded
from neuraldensity.control.proved import safeguard_of
from neuraldensity.evidence.scenes import drive
from neuraldensity.models.scenic import SceneModel
from neuraldensity.plant.layer import own_of
from neuraldensity.report.plots import COLOURS, DANGER, panels_of
from neuraldensity.scenes.traffic import DRIVERS

LIFETIMES, TRIED = 12, 12


def scenes_figure(model: SceneModel) -> Figure:
    own = own_of(model.system)
    assert own.scene is not None
    with seeded("report"):
        drives = drive(model, safeguard_of(model), [1.0] * len(DRIVERS), TRIED, LIFETIMES / own.discount)
    axes, drivers = own.scene.pose(own.names)[:2], drives.traffic.driver.numpy()
    shown = [run for driver in range(len(DRIVERS)) for run in np.flatnonzero(drivers == driver)[:1]]
    shown = [*shown, *(run for run in range(TRIED) if run not in shown)][: len(DRIVERS)]
    with panels_of(len(shown), size=(3.7, 3.6)) as (figure, panels):
        for run, panel in zip(shown, panels, strict=True):
            cells, path = drives.floors.maps[drives.traffic.floor[run]], drives.states[run][:, axes].numpy()
            (x, y, _), side = cells.origin, drives.floors.side
            if own.scene.map:
                panel.imshow(cells.occupied, "Greys", vmax=1.5, origin="lower", extent=(x, x + side, y, y + side))
            for walk in drives.movers[run].transpose(0, 1)[drives.traffic.pace[run] > 0].numpy():
                panel.plot(*walk.T, color=COLOURS["cbf"], linewidth=0.6)
            panel.plot(*path.T, color=COLOURS["trained"])
            panel.plot(*path[0], "o", color=COLOURS["trained"])
            is_changed = drives.change[run].numpy() > 0.01 * float(own.controls.radius.exact.square().sum())
            panel.plot(*path[is_changed].T, ".", color=DANGER, markersize=2)
            panel.set(xlim=(x, x + side), ylim=(y, y + side), aspect="equal", title=DRIVERS[drivers[run]])
            panel.set(xlabel=own.states[axes[0]].label, ylabel=own.states[axes[1]].label)
    return figure
