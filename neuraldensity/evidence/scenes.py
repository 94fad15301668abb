"""Closed-loop runs of a filter on the true plant, in made-up scenes. Their geometry shares no code with the checker."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import AuditSettings
from neuraldensity.control.proved import safeguard_of
from neuraldensity.control.scenic import view_of
from neuraldensity.definition.system import least
from neuraldensity.evidence.audit import bounded
from neuraldensity.evidence.proof import proved
from neuraldensity.models.scenic import SceneModel
from neuraldensity.plant.hardware import Hardware, Motion, Traits
from neuraldensity.plant.layer import memory_of
from neuraldensity.proof.native import ACCEPTED
from neuraldensity.proof.safeguard import FILTERING, Guards, Safeguard
from neuraldensity.scenes.floors import Floors
from neuraldensity.scenes.traffic import DRIVERS, Traffic
from neuraldensity.store.report import Audit, Outcomes, Proof

RUNS = 0.04
"""For each run that the audit's settings ask for."""
INSTANTS, MOST_FLOORS, FLIPS = 4, 48, 0.1
"""The clearance is taken so often in a period. A fickle sensor or a push changes sides with that chance."""
Step = Callable[[Guards], None]


@dataclass(frozen=True)
class Drives:
    """Each has a row for each run, and the paths then one for each period."""

    floors: Floors
    traffic: Traffic
    states: Tensor
    movers: Tensor
    change: Tensor
    """The square of the change to the command."""
    proved: Tensor
    clearance: Tensor
    """The least of each run."""


@torch.no_grad()
def drive(
    model: SceneModel,
    safeguard: Safeguard,
    shares: list[float],
    count: int,
    duration: float,
    step: Step = lambda guards: guards.step(FILTERING),
    actual: Hardware | None = None,
) -> Drives:
    """`shares` are of the drivers. A third of the runs each have noise, a bias at the limits, and one that flips."""
    hardware = actual or memory_of(model.system).hardware
    own, scene = hardware.own, hardware.own.scene
    assert scene is not None
    floors, axes = Floors.draw(own, model.berth, min(count, MOST_FLOORS)), scene.pose(own.names)[:2]
    traffic, state = Traffic.draw(own, floors, shares, count)
    guards, advance = Guards(safeguard, count), own.fused(_period_of(hardware))
    seen = np.zeros((count, traffic.pace.shape[1], 2), np.float32)
    for run, floor in enumerate(traffic.floor.tolist()):
        guards.views[run] = view_of(scene, floors.maps[floor], seen[run])
    actuator, traits = (
        hardware.idle.like(state).expand(count, -1),
        hardware.traits(torch.rand(count, hardware.trait_codes)),
    )
    queue, sensor = actuator.repeat(1, math.ceil(hardware.periods)), torch.randint(3, (count, 1))
    bias, push = torch.randn(count, own.size + seen[0].size).sign(), own.disturbances.sample_extremes(count)
    records = []
    for _ in range(max(1, round(duration / own.period))):
        flips = torch.rand(count, 2) < FLIPS
        bias = torch.where(flips[:, :1] & (sensor == 2), -bias, bias)
        push = torch.where(flips[:, 1:], own.disturbances.sample_extremes(count), push)
        errors, before = torch.where(sensor == 0, 2 * torch.rand_like(bias) - 1, bias), traffic.present()
        if scene.movers:
            apart, order = (before - state[:, None, axes]).norm(dim=-1).sort(-1)
            noisy = before + scene.movers.error * errors[:, own.size :].view(seen.shape)
            seen[:] = noisy.gather(1, order[..., None].expand(-1, -1, 2)).numpy()
            guards.views["count"] = (apart <= scene.movers.sight).sum(-1).numpy()
        desired = traffic.commands(own, floors, state, state[:, axes])
        guards.measured[:] = own.wrap(state + hardware.error.like(state) * errors[:, : own.size]).numpy()
        guards.desired[:] = desired.numpy()
        step(guards)
        queue = torch.cat(
            [command := torch.tensor(guards.command), queue[:, : math.ceil(hardware.periods) * own.controls.size]], -1
        )
        path, actuator = advance(state, actuator, queue, push, *traits)
        traffic.walk(floors, state[:, axes], own.period)
        state, path = path[:, -own.size :], path.view(count, -1, own.size)
        between = torch.lerp(
            before[:, None], traffic.present()[:, None], torch.tensor(_cuts(hardware)[1:])[:, None, None]
        )
        apart = least((between - path[:, :, None, axes]).norm(dim=-1))
        records.append((path, apart, before, (command - desired).square().sum(-1), torch.tensor(guards.proved > 0)))
    paths, apart, movers, change, in_force = (torch.stack(parts, 1) for parts in zip(*records, strict=True))
    layers = ([_to_maps(floors, traffic.floor, paths[..., axes])] if scene.map else []) + [apart] * bool(scene.movers)
    distances = torch.stack(layers, -1).minimum(torch.tensor(scene.sights))
    clearance = hardware.parameters.clearance(torch.cat([paths, distances], -1).flatten(0, 2))
    lowest = clearance.view(count, -1).nan_to_num(-math.inf).amin(-1)
    return Drives(floors, traffic, paths[:, :, -1], movers, change, in_force, lowest)


def _cuts(hardware: Hardware) -> list[float]:
    return sorted({*(index / INSTANTS for index in range(INSTANTS + 1)), round(hardware.periods % 1, 6)})


def _period_of(hardware: Hardware) -> Callable[..., Sequence[Tensor]]:
    motion = Motion(hardware)

    def advance(state: Tensor, actuator: Tensor, queue: Tensor, push: Tensor, *traits: Tensor) -> list[Tensor]:
        commands, path = queue.split(hardware.own.controls.size, -1), []
        for begin, end in itertools.pairwise(_cuts(hardware)):
            held = end - begin, commands[math.ceil(hardware.periods - (begin + end) / 2)]
            state, actuator = motion.through(state, actuator, [held], push, Traits(*traits))
            path.append(state)
        return [torch.cat(path, -1), actuator]

    return advance


def _to_maps(floors: Floors, floor: Tensor, places: Tensor) -> Tensor:
    found = torch.full(places.shape[:-1], math.nan)
    for index, cells in enumerate(floors.maps):
        rows = (floor == index)[:, None, None] & places.isfinite().all(-1)
        found[rows] = torch.from_numpy(cKDTree(cells.centres()).query(places[rows].double().numpy())[0]).float()
    return found


def audit_in_scenes(
    model: SceneModel, settings: AuditSettings, seed: int, actual: Hardware | None = None
) -> tuple[Audit, Proof]:
    own, safeguard = memory_of(model.system).own, safeguard_of(model)
    count, duration = max(6, round(RUNS * settings.runs)), settings.lifetimes / own.discount
    with seeded(seed, "scenes"):
        drives = drive(model, safeguard, [1.0] * len(DRIVERS), count, duration, actual=actual)
        accepted = safeguard.judge(own.domain.sample(count)).verdict == ACCEPTED

    def outcomes(rows: Tensor) -> Outcomes:
        start = drives.states[rows][drives.clearance[rows].argmin(), 0].tolist()
        return Outcomes(
            runs=int(rows.sum()),
            unsafe_runs=int((drives.clearance[rows] < 0).sum()),
            smallest_clearance=drives.clearance[rows].min().item(),
            closest_start=start,
            closest_start_by_name=own.by_name(start),
            cost=drives.change[rows].mean().item(),
            longest_run=duration,
        )

    picked = {name: drives.traffic.driver == index for index, name in enumerate(DRIVERS)}
    kinds, whole = (
        {name: outcomes(rows) for name, rows in picked.items() if rows.any()},
        outcomes(torch.ones(count).bool()),
    )
    distribution = f"a made-up scene, and commands drawn evenly from: {'; '.join(kinds)}"
    audit = bounded(whole, kinds, distribution, duration, settings.confidence)
    audit = replace(audit, acted_share=(drives.change > 0).float().mean().item())
    first = drives.proved[:, 0]
    trial, lost = outcomes(first) if first.any() else None, int((first & ~drives.proved.all(-1)).sum())
    if lost or trial is None or trial.unsafe_runs:
        reason = "runs that it accepted were unsafe or lost their proof" if trial else "no start had a plan"
        return audit, Proof(status="not proved", reason=f"{reason} in the simulator; see docs/proof.md", trial=trial)
    return audit, proved(safeguard, count, float(first.float().mean()), float(accepted.mean()), trial)
