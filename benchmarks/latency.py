"""Time one call of cruise control's loop from Python, beside cbfpy and IPOPT: python benchmarks/latency.py RUN"""

import os
import sys
import time
from functools import partial

import numpy as np
import trajectory_optimum

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.problems import Platoon

CALLS, ROUNDS = 4000, 15


def median_seconds(decide, states) -> float:
    times = []
    for state in states:
        started = time.perf_counter()
        decide(state)
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def drive(loop, desired) -> np.ndarray:
    """The states of a drive behind a lead whose speed swings."""
    states = [np.array([13.0, 13.0, 25.0])]
    for step in range(CALLS):
        state = states[-1]
        speeds = np.clip(state[:2] + 0.05 * np.r_[1.5 * np.sin(step / 100), loop(state, desired)], 0, 30)
        states.append(np.r_[speeds, state[2] + 0.025 * (speeds + state[:2]) @ [1, -1]])
    return np.array(states[:-1])


def fresh_loop(controller, desired):
    return partial(controller.start(), desired=desired)


def cbfpy_call():
    """Its own cruise example, with the settings that it recommends."""
    os.environ.update(JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu", XLA_FLAGS="--xla_cpu_multi_thread_eigen=false")
    os.environ.update(OPENBLAS_NUM_THREADS="1")
    from cbfpy.examples import adaptive_cruise_control_demo as demo

    rival, wanted = demo.CLFCBF.from_config(demo.ACCConfig()), np.array([24.0, 24.0, 40.0])
    return lambda state: np.asarray(rival.controller(state, wanted))


def main(run: str) -> None:
    calls = {}
    for kind, shield, desired in (("bare", False, None), ("shielded", True, None), ("filter", False, 2.0)):
        controller = nd.load_controller(run, shield)
        states = drive(controller.start(), desired)  # that command is eased in every period
        calls[kind] = partial(fresh_loop, controller, desired), states
    rival = cbfpy_call()
    calls["cbfpy"] = lambda: rival, np.ascontiguousarray(states[:, [1, 0, 2]])
    # In turns, since a shared machine's speed wanders.
    rounds = np.array([[median_seconds(begin(), states) for begin, states in calls.values()] for _ in range(ROUNDS)])
    for kind, seconds in zip(calls, np.median(rounds, 0), strict=True):
        print(f"{kind}: {1e6 * seconds:.1f} µs")
    with seeded("latency"):
        states = System(controller.problem).supply.sample(100).numpy()
    # A platoon of one is cruise control. 40 steps of 0.25 s cover the longest stop.
    plan = trajectory_optimum.optimiser(trajectory_optimum.platoon(Platoon(followers=1)), 10.0, 40)
    plan(states[0])
    print(f"IPOPT, cold: {1e3 * median_seconds(plan, states):.1f} ms")


if __name__ == "__main__":
    main(*sys.argv[1:])
