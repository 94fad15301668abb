"""Time one cruise-control decision in C, in Python and by model-predictive control: python benchmarks/latency.py RUN"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import trajectory_optimum

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.export.c_build import compiler
from neuraldensity.export.checked import export
from neuraldensity.problems import Platoon

HARNESS = """
#include <stdio.h>
#include <time.h>
#include "controller.h"
int main(void) {
    static float states[1000][CONTROLLER_STATES];
    float control[CONTROLLER_CONTROLS];
    if (fread(states, sizeof states, 1, stdin) != 1) return 1;
    clock_t start = clock();
    for (int call = 0; call < 200000; call++) if (controller(states[call % 1000], control)) return 1;
    printf("%f", (double)(clock() - start) / CLOCKS_PER_SEC / 200000);
    return 0;
}
"""


def median_seconds(decide, states) -> float:
    times = []
    for state in states:
        started = time.perf_counter()
        decide(state)
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def in_c(controller: nd.Controller, shield: bool, states: np.ndarray) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        difference = export(controller._model, folder, "c", shield).difference
        (folder / "main.c").write_text(HARNESS)
        subprocess.run([*compiler(), "-std=c99", "-O2", "main.c", "controller.c", "-lm"], cwd=folder, check=True)
        return float(
            subprocess.run([folder / "a.out"], input=states.tobytes(), capture_output=True, check=True).stdout
        ), difference


def main(run: str) -> None:
    for shield in (False, True):
        controller, kind = nd.load_controller(run, shield), "shielded" if shield else "bare"
        with seeded("latency"):
            states = System(controller.problem).supply.sample(1000).numpy()
        seconds, difference = in_c(controller, shield, states)
        print(f"{kind}, C: {1e6 * seconds:.1f} µs (differs from Python by at most {difference:.1e})")
        print(f"{kind}, Python: {1e6 * median_seconds(controller, np.tile(states.astype(float), (5, 1))):.0f} µs")
    # A platoon of one is cruise control. 40 steps of 0.25 s cover the longest stop.
    plan = trajectory_optimum.optimiser(trajectory_optimum.platoon(Platoon(followers=1)), 10.0, 40)
    plan(states[0])
    print(f"IPOPT, cold: {1e3 * median_seconds(plan, states[:100]):.1f} ms")


if __name__ == "__main__":
    main(*sys.argv[1:])
