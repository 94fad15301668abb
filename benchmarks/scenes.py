"""What a decision in a scene takes, from Python and on a Cortex-M4F: python benchmarks/scenes.py RUN

Runs in made-up scenes are recorded, and played again with movers repeated up to the most that the run takes.
It needs a map and movers, and what cortex_m4.py needs.
"""

import sys
import time

import numpy as np
from cortex_m4 import braces, emulated
from stages import model_of

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.control.proved import safeguard_of
from neuraldensity.evidence.scenes import drive
from neuraldensity.export.scenic import scene_files
from neuraldensity.proof.safeguard import FILTERING

RUNS, PERIODS = 24, 400
SCENE_OF = """
static controller_scene scene_of(int row) {{
    const float *frame = frames[row / PERIODS];
    const float *movers = rows[row] + CONTROLLER_STATES + 2 * CONTROLLER_CONTROLS;
    return (controller_scene){{cells[row / PERIODS], {0}, {0}, frame[0], {{frame[1], frame[2], 0}},
        movers, CONTROLLER_MOST_MOVERS, 0}};
}}"""


def main(run: str) -> None:
    model, records = model_of(run), []
    safeguard = safeguard_of(model)
    own, scene = safeguard.checker.declared.own, safeguard.checker.declared.own.scene

    def step(guards):
        guards.step(FILTERING)
        records.append(np.c_[guards.measured, guards.desired, guards.command])

    with seeded("benchmark"):
        drives = drive(model, safeguard, [1.0] * 3, RUNS, PERIODS * own.period, step)
    records, maps = np.stack(records, 1), [drives.floors.maps[floor] for floor in drives.traffic.floor]
    movers = drives.movers.numpy()
    # Those that are absent lie far away, and are replaced by the first, if there is one.
    movers = np.where(drives.traffic.pace.numpy()[:, None, :, None] > 0, movers, movers[:, :, :1])
    controller, times, wanted = nd.Controller(model), [], []
    for rows, cells, crowds in zip(records, maps, movers, strict=True):
        loop, applied = controller.start(), None
        for row, crowd in zip(rows, crowds, strict=True):
            state, desired, sent = np.split(row, [own.size, own.size + own.controls.size])
            started = time.perf_counter()
            wanted.append(loop(state, desired, applied=applied, **{scene.map_name: cells, scene.movers_name: crowd}))
            times.append(time.perf_counter() - started)
            applied = sent
    print("From Python: median {:.2f} ms, 99% within {:.2f} ms".format(*1e3 * np.quantile(times, [0.5, 0.99])))
    table, side = np.concatenate([records, movers.reshape(RUNS, PERIODS, -1)], -1), len(maps[0].occupied)
    grids = ", ".join("{" + ",".join(map(str, cells.occupied.ravel().astype(int))) + "}" for cells in maps)
    rows = [
        f"#define PERIODS {PERIODS}",
        f"static const float rows[][{table.shape[-1]}] = {braces(table.reshape(RUNS * PERIODS, -1))};",
        f"static const float frames[][3] = {braces([(cells.resolution, *cells.origin[:2]) for cells in maps])};",
        f"static const unsigned char cells[][{side * side}] = {{{grids}}};",
        SCENE_OF.format(side),
    ]
    files, stated = scene_files(safeguard, "controller")
    found = emulated(files, "\n".join(rows), stated, np.array(wanted), own.controls.radius.exact.numpy())
    print("Cortex-M4F: flash {}, RAM {}, stack {}; instructions: median {}, most {}; difference {}".format(*found))


if __name__ == "__main__":
    main(*sys.argv[1:])
