"""Time and memory at one size and at ten times that size, each in its own process: python benchmarks/scaling.py RUN"""

import resource
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import neuraldensity as nd
from neuraldensity.base.monitor import Monitor
from neuraldensity.compiled.machine import lending_threads
from neuraldensity.control.restoring import open_model
from neuraldensity.evidence.audit import audit
from neuraldensity.grid.solver import GridSolver
from neuraldensity.neural.rounds.control import ControlStage
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.store import runs as store

SIZES = {"collocation points": 512, "grid nodes": 100_000, "audit runs": 3000, "states in one call": 200_000}


def prepare(kind: str, size: int, run: str):
    contents = store.read(Path(run) / store.CHECKPOINT)
    model = open_model(contents)
    if kind == "collocation points":
        solver = NeuralSolver(model.system, replace(nd.NeuralSettings(), batch_size=size, control_steps=20), seed=0)
        solver.restore(model, contents["training"])
        stage = ControlStage(solver.work)
        return lending_threads()(lambda: solver.team.fit(stage))
    if kind == "grid nodes":
        GridSolver(model.system, nd.GridSettings(node_budget=1000, max_rounds=1), 0).run(
            Monitor(), lambda: None
        )  # compiles
        grid = GridSolver(model.system, nd.GridSettings(node_budget=size, step=0.25, max_rounds=3), 0)
        grid._stress = dict  # its closed-loop runs do not depend on the nodes
        grid._settled = lambda figures: False  # the same number of rounds at both sizes
        return lambda: grid.run(Monitor(), lambda: None)
    if kind == "audit runs":
        return lambda: audit(model, model.policy, nd.AuditSettings(runs=size, lifetimes=3), 0)
    states = np.tile(model.system.supply.sample(1000).numpy(), (size // 1000, 1))
    return lambda: nd.Controller(model)(states)


def main(run: str, kind: str | None = None, size: str = "") -> None:
    if kind is None:
        for kind, small in SIZES.items():
            for count in (small, 10 * small):
                subprocess.run([sys.executable, __file__, run, kind, str(count)], check=True)
        return
    torch.manual_seed(0)
    work = prepare(kind, int(size), run)
    started = time.perf_counter()
    work()
    seconds, gigabytes = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{int(size):,} {kind}: {seconds:.2f} s, {gigabytes:.2f} GB")


if __name__ == "__main__":
    main(*sys.argv[1:])
