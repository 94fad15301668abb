"""The air3d margin by our grid and by hj_reachability, timed without compilation: python benchmarks/grid_margin.py

Errors are against the peer's own solve on 101 × 101 × 66 nodes,
or against a CSV of x, y, heading, margin if one is given.
"""

import sys
import time

import hj_reachability as hj
import jax.numpy as jnp
import numpy as np
import torch
from jax import vmap

from neuraldensity.definition.system import System
from neuraldensity.grid.layout import uniform_axes
from neuraldensity.grid.margin import solve_margin
from neuraldensity.grid.mesh import Mesh
from neuraldensity.problems import Air3d

HORIZON = 1.1
NODES, STEPS = [71, 71, 61], 10


def peer(nodes: tuple[int, int, int]):
    dynamics = hj.systems.Air3d(0.75, 0.75, 3.0, 3.0)
    box = hj.sets.Box(np.array([-1.5, -1.5, -np.pi]), np.array([1.5, 1.5, np.pi]))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, nodes, periodic_dims=2)
    clearance = jnp.linalg.norm(grid.states[..., :2], axis=-1) - 0.25
    settings = hj.SolverSettings.with_accuracy(
        "very_high", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )

    def solve():
        margin = hj.step(settings, dynamics, grid, 0.0, clearance, -HORIZON, progress_bar=False).block_until_ready()
        return lambda states: np.asarray(vmap(grid.interpolate, (None, 0))(margin, states))

    return solve


def ours():
    system = System(Air3d())
    mesh = Mesh(uniform_axes(system, NODES))
    deficit = solve_margin(system, mesh, HORIZON, STEPS, substeps=1).deficit
    return lambda states: (
        system.clearance(torch.tensor(states))[:, 0] - mesh.interpolate(deficit, torch.tensor(states))
    ).numpy()


def main(reference: str | None = None) -> None:
    if reference:
        table = np.loadtxt(reference, delimiter=",", skiprows=1)
        states, wanted = table[:, :3], table[:, 3]
    else:
        states = np.random.default_rng(0).uniform([-1, -1, -np.pi], [1, 1, np.pi], (4000, 3))
        wanted = peer((101, 101, 66))()(states)
    for name, solve in {"neuraldensity": ours, "hj_reachability": peer((51, 51, 33))}.items():
        margin, times = solve(), []
        for _ in range(3):
            started = time.perf_counter()
            solve()
            times.append(time.perf_counter() - started)
        print(f"{name}: {np.median(times):.2f} s, mean squared error {np.mean((margin(states) - wanted) ** 2):.1e}")


if __name__ == "__main__":
    main(*sys.argv[1:])
