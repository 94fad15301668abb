"""Proved safeguards that take no training, and a fine simulator that shares no code with the checker."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch
from problems import TINY

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.neural.backup.halting import halt
from neuraldensity.neural.backup.steering import first_choice, homes
from neuraldensity.neural.backup.trial import Trial
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.plant.layer import declaring, designed, memory_of
from neuraldensity.proof.declared import Declared


@cache
def planned(kind, halts=False, imperfections=None):
    """An untrained model, with the linear backup alone."""
    problem = declaring(kind(), imperfections) if imperfections else kind()
    solver = NeuralSolver(designed(System(problem)), TINY, seed=0)
    model, horizon, memory = solver.model, solver.work.plan.margin_horizon, memory_of(solver.model.system)
    declared, scale = Declared(memory.hardware, memory.bounds.settled), model.clearance_scale.exact.numpy()
    with seeded("plans"):
        trial = Trial(scale, starts := declared.own.supply.sample(96), starts)
        if halts:
            safeguard = halt(declared, np.full(declared.size, 0.5), trial, 10.0)
        else:
            found = homes(declared, scale, memory.first_belief(starts), horizon)
            steering, choice = first_choice(found[:1], trial, horizon)
            safeguard = steering.safeguard(steering.improved(choice, trial, [1.0], every=2))
    model.planner = replace(safeguard.planner, clearance_scale=tuple(scale.tolist()))
    return model


def moved(rate, state, time, parts, stops=(-np.inf, np.inf)):
    """The states after each of that many parts. `rate` also gets the time."""
    step, path = time / parts, []
    for part in range(parts):
        rates = [rate(state, part * step)]
        for share in (0.5, 0.5, 1):
            rates.append(rate(np.clip(state + share * step * rates[-1], *stops), (part + share) * step))
        path.append(state := np.clip(state + step / 6 * (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3]), *stops))
    return np.array(path)


def drive(model, starts, periods, shield=False, stronger=1.0, watch=lambda loop, state: None):
    """Under extreme commands, disturbances, gains and sensor errors, which flip at random. Gives the least clearance
    of each period, and whether the loop was proved."""
    controller, random, count = nd.Controller(model, shield), np.random.default_rng(0), len(starts)
    problem, hardware, loop = controller.problem, memory_of(model.system).hardware, controller.start()
    error, lag, gain = hardware.error.exact.numpy(), hardware.lag.exact.numpy(), hardware.gain
    stops = np.array(
        [[axis.low, axis.high] if axis.kind == "saturating" else [-np.inf, np.inf] for axis in problem.states]
    ).T
    sets = problem.controls, hardware.own.disturbances, gain, nd.Box(-error, error)
    chance, picks = 10 ** random.uniform(-2.5, 0, (count, 1)), [np.zeros((count, one.size)) for one in sets]
    state, actuator = starts.double().numpy(), np.zeros((count, problem.controls.size))
    queue, least, proved = [actuator] * round(2 * hardware.periods), [], []
    for period in range(periods):
        for pick, one in zip(picks, sets, strict=True):
            fresh = one.extreme(torch.tensor(random.normal(size=pick.shape))).numpy()
            pick[:] = np.where(random.random((count, 1)) < (chance if period else 1), fresh, pick)
        measured = hardware.own.sensors.read(torch.tensor(state)).numpy() + picks[3]
        queue += [loop(measured, None if shield else picks[0])] * 2
        watch(loop, state)
        paths = []
        for _ in range(2):  # the delay is in half periods
            target = queue.pop(0)

            def follower(time, start=actuator, target=target):
                return target + (start - target) * np.where(lag > 0, np.exp(-time / np.maximum(lag, 1e-9)), 0)

            def rate(now, time, follower=follower):
                return problem.dynamics(
                    *map(torch.tensor, (now, picks[2] * follower(time), stronger * picks[1]))
                ).numpy()

            paths.append(moved(rate, state, problem.period / 2, 2, stops))
            state, actuator = paths[-1][-1], follower(problem.period / 2)
        clearance = problem.clearance(torch.tensor(np.concatenate(paths)).flatten(0, 1))
        least.append(clearance.view(4, count, -1).amin((0, 2)).numpy()), proved.append(loop.proved)
    return np.array(least), np.array(proved)
