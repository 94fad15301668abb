"""Build exports for a Cortex-M4F, run them under QEMU, and compare them with Python.

    python benchmarks/cortex_m4.py RUN[=PROBLEM_FILE] ...

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm. Sizes are in bytes, with the header's
estimates in brackets. Instructions are counted on states of the supply, the domain and the safe set's edge, and are
not cycles.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from stages import model_of

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.control.proved import safeguard_of
from neuraldensity.export.c_graph import literal
from neuraldensity.export.c_source import c_files
from neuraldensity.export.looped import Looped
from neuraldensity.export.traced import Period

STATES, INSTRUCTIONS_IN_A_TICK = 200, 40
GCC = "arm-none-eabi-gcc -O2 -std=c99 -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -I."
QEMU = "qemu-system-arm -M mps2-an386 -nographic -semihosting -icount shift=0 -kernel image"


def near_the_edge(model, period: Period) -> torch.Tensor:
    """The tightest of many states, from which decisions take longest."""
    states = period.own.domain.sample(500 * STATES)
    return states[model.margins(period.memory.first_belief(states)).amin(-1).abs().argsort()[: 4 * STATES]]


def braces(rows) -> str:
    return "{" + ", ".join("{" + ", ".join(map(literal, row)) + "}" for row in np.asarray(rows).tolist()) + "}"


def emulated(files: dict[str, bytes], rows: str, stated, wanted: np.ndarray, radius: np.ndarray) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:

        def run(command: str) -> str:
            return subprocess.run(command.split(), cwd=folder, check=True, capture_output=True, text=True).stdout

        for name, content in (
            files | {"rows.h": rows.encode(), "main.c": Path(__file__).with_suffix(".c").read_bytes()}
        ).items():
            (Path(folder) / name).write_bytes(content)
        entry = "controller_scene_step" if "PERIODS" in rows else "controller_step"
        run(f"{GCC} -DCONTROLLER_LOOP_ONLY -c controller.c")
        run(f"{GCC} controller.o -nostartfiles --specs=nano.specs -e {entry} -lm -o alone")
        flash = sum(map(int, re.findall(r"\d+", run("arm-none-eabi-size alone"))[:2]))
        run(f"{GCC} main.c controller.o --specs=rdimon.specs -Wl,--section-start=.vectors=0 -lm -o image")
        printed = np.loadtxt(run(QEMU).splitlines())
    counts, misses = INSTRUCTIONS_IN_A_TICK * printed[:, 0], np.abs(printed[:, 2:] - wanted) / radius
    sizes = f"{flash:,} ({stated.flash:,})", str(stated.ram), f"{printed[:, 1].max():,.0f} ({stated.stack:,})"
    return [*sizes, f"{np.median(counts):,.0f}", f"{counts.max():,.0f}", f"{misses.max():.0e}"]


def row(model, kind: str) -> list[str]:
    period = Period(model, shield=kind == "shielded")
    safeguard = safeguard_of(model) if model.planner and kind != "bare" else None
    files, stated = c_files(Looped(period, kind == "filter", safeguard), "controller")
    with seeded("benchmark"):
        states = torch.cat([region.sample(STATES // 2) for region in (period.own.supply, period.own.domain)])
        states = torch.cat([states, near_the_edge(model, period)])
        desired = period.own.controls.sample(len(states))
    table = torch.cat([states, desired], -1)
    rows = f"static const float rows[][{table.shape[1]}] = {braces(table)};"
    wanted = nd.Controller(model, period.shield).start()(states, desired if kind == "filter" else None).numpy()
    return [kind, *emulated(files, rows, stated, wanted, period.own.controls.radius.exact.numpy())]


if __name__ == "__main__":
    heads = ["run", "export", "flash", "RAM", "stack", "instructions, median", "most", "difference / half-width"]
    print("| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")
    for argument in sys.argv[1:]:
        for kind in ("bare", "shielded", "filter"):
            cells = row(model_of(argument), kind)
            print(f"| `{Path(argument.partition('=')[0]).name}` | " + " | ".join(cells) + " |", flush=True)
