"""Train the built-in problems with their defaults, and compare each with the grid solver or with IPOPT.

    python benchmarks/table.py [--jobs 2] [--seed 0] [--into DIR] [NAME ...]

Runs that are already in DIR are reused. With several jobs, each gets one thread.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
import trajectory_optimum
from stages import train

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.problems import Platoon
from neuraldensity.report.text import tuning_text
from neuraldensity.simulation import flow, signals

CASES = {
    name: [f"problem={name}"]
    for name in ("acc", "double_integrator", "pendulum", "air3d", "obstacle", "cart_pole", "lagged_acc", "quadrotor")
}
CASES |= {f"platoon{count}": ["problem=platoon", f"problem.followers={count}"] for count in (2, 4, 8)}
OPEN_LOOP = {
    "CruiseControl": (lambda _: trajectory_optimum.platoon(Platoon(followers=1)), lambda car: -car.max_acceleration),
    "Platoon": (trajectory_optimum.platoon, lambda problem: -problem.car.max_acceleration),
    "Quadrotor": (trajectory_optimum.quadrotor, lambda problem: problem.wind),
}
OPTIMISED_STARTS, GRID_STARTS, NODES_PER_AXIS = 24, 2000, 30


def against_grid(controller: nd.Controller, grid: nd.Controller) -> float:
    """Both face the grid's worst-case disturbance, which the network never saw."""
    system = System(controller.problem)
    with seeded("benchmark"):
        starts = system.supply.sample(GRID_STARTS)
    worst = signals.feedback(grid.disturbance)
    ours, theirs = (flow.simulate(system, policy, worst, starts, 8 / system.discount) for policy in (controller, grid))
    return (ours.cost.mean() / theirs.cost.mean()).item()


def against_optimum(controller: nd.Controller, rivals=(), count=OPTIMISED_STARTS, steps=200) -> tuple[float, ...]:
    """The ratio of mean costs for it and for each rival, and last the number of starts for which IPOPT converged."""
    problem, system = controller.problem, System(controller.problem)
    transcribe, disturbance = OPEN_LOOP[type(problem).__name__]
    duration = 8 / system.discount
    with seeded("benchmark"):
        starts = system.supply.sample(count)
    steady = signals.recorded(torch.full((1, len(starts), 1), disturbance(problem)), duration)
    runs = flow.simulate(system, controller, steady, starts, duration, record_every=1)
    # Our own run is IPOPT's first guess, so the optimum is at least a local improvement on it.
    at = np.linspace(0, len(runs.times) - 1, steps + 1).round().astype(int)
    least_cost = trajectory_optimum.optimiser(transcribe(problem), duration, steps)
    guesses = zip(
        runs.states[at[1:]].transpose(0, 1).numpy(), runs.controls[at[:-1]].transpose(0, 1).numpy(), strict=True
    )
    optimum = np.array([least_cost(start, guess) for start, guess in zip(starts.numpy(), guesses, strict=True)])
    solved = np.isfinite(optimum)
    costs = [runs.cost, *(flow.simulate(system, rival, steady, starts, duration).cost for rival in rivals)]
    return *(cost.numpy()[solved].mean() / optimum[solved].mean() for cost in costs), int(solved.sum())


def row(name: str, into: Path, seed: int, one_thread: bool) -> str:
    folder = into / f"{name}_seed{seed}"
    report = train(folder, [*CASES[name], f"seed={seed}"], one_thread)
    if "audit" not in report:
        return f"| `{name}` | {report['status']} |"
    controller = nd.load_controller(folder / "controller.pt")
    size, comparison = len(controller.problem.states), report["comparison"]
    if size <= 4:
        grid = train(into / f"{name}_grid", [*CASES[name], "solver=grid"], one_thread)
        ratio = against_grid(controller, nd.load_controller(into / f"{name}_grid" / "controller.pt"))
        reference = f"{ratio:.3f} × grid ({grid['status']}, {grid['wall']:.0f} s)"
    else:
        reference = "{:.3f} × optimum ({} starts)".format(*against_optimum(controller))
    legacy = cbf = "–"
    if best := comparison.get("cbf"):
        legacy = f"{comparison['legacy']['unsafe_runs'] / comparison['runs']:.0%}"
        cbf = f"{comparison['trained']['cost'] / best['cost']:.3f} ({tuning_text(best)}, {best['unsafe_runs']} unsafe)"
    cells = [
        f"`{name}`",
        size,
        f"{NODES_PER_AXIS**size:.0e}",
        f"{report['wall']:.0f} s",
        f"{report['gigabytes']:.1f} GB",
        report["status"],
    ]
    cells += [report["audit"]["unsafe_runs"], legacy, f"{report['audit']['cost']:.3g}", cbf, reference]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--into", type=Path, default=Path("outputs/benchmarks"))
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"unknown: {', '.join(unknown)}")
    shared = options.jobs > 1

    def prepare(name: str) -> None:
        train(options.into / f"{name}_seed{options.seed}", [*CASES[name], f"seed={options.seed}"], shared)

    with ThreadPoolExecutor(options.jobs) as pool:
        list(pool.map(prepare, reversed(options.names)))  # the largest first
    heads = [
        "problem",
        "states",
        "grid nodes",
        "time",
        "memory",
        "status",
        "unsafe runs",
        "legacy unsafe",
        "cost",
        "cost / best CBF",
        "cost / reference",
    ]
    print("| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")
    for name in options.names:
        print(row(name, options.into, options.seed, shared), flush=True)


if __name__ == "__main__":
    main()
