"""For a problem with a scene: a backup that the checker accepts, and a guide that keeps it from being needed."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from neuraldensity.base.errors import InputError, Unprovable
from neuraldensity.base.monitor import Monitor
from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import NeuralSettings, TrainerSettings
from neuraldensity.compiled.machine import lending_threads
from neuraldensity.control.proved import safeguard_of
from neuraldensity.definition.system import System, least
from neuraldensity.evidence.scenes import drive
from neuraldensity.models.model import Model
from neuraldensity.models.planner import Planner
from neuraldensity.models.scenic import SceneModel
from neuraldensity.neural.backup import halting
from neuraldensity.neural.backup.course import SUFFICES
from neuraldensity.neural.backup.steering import first_choice, homes, last_choice
from neuraldensity.neural.backup.trial import TELLING, Trial
from neuraldensity.neural.journal import Journal
from neuraldensity.neural.records import Position
from neuraldensity.neural.scenic.guide import Backing, GuideStage, Stop
from neuraldensity.neural.team import Team
from neuraldensity.plant.layer import memory_of, own_of
from neuraldensity.proof.declared import Declared
from neuraldensity.proof.native import ACCEPTED
from neuraldensity.proof.safeguard import Safeguard
from neuraldensity.simulation.scales import measure_scales

STARTS, LEVELS = 192, 200
CHECKS_IN_A_PERIOD = 6
"""A scene's margins are not graded, so its search has to bisect. With fewer, a robot's intervention rose by a tenth."""
TRIAL_RUNS, TRIAL_LIFETIMES = 200, 8.0
STOPPED = 0.99
"""The share of its way after which the backup counts as having stopped."""


class SceneSolver:
    def __init__(self, system: System, settings: NeuralSettings, seed: int) -> None:
        if not settings.prove:
            raise InputError("A scene has no safeguard but the proved one. Leave out solver.prove=false.")
        self.settings, self.seed, self.position = settings, seed, Position()
        self.history: list[dict[str, Any]] = []
        try:
            self.declared = Declared(memory_of(system).hardware)
        except Unprovable as obstacle:
            raise _refusal(str(obstacle)) from obstacle
        own = own_of(system)
        if own.scene and own.scene.movers and not _can_be_met(own):
            raise _refusal("no state is clear with a mover anywhere, and one may reach a plant that stands")
        self.model, self.monitor = SceneModel(system, berth_of(own)), Monitor()

    @property
    def step(self) -> int:
        return self.position.step

    def contents(self) -> dict[str, Any]:
        return {"progress": asdict(self.position)}

    def restore(self, model: Model, training: dict[str, Any]) -> None:
        assert isinstance(model, SceneModel)
        self.model, self.position = model, Position(**training["progress"])

    def warm_start(self, stored: dict[str, Any]) -> None:
        raise InputError("A problem with a scene is always trained afresh. Leave out init_from.")

    def run(self, monitor: Monitor, checkpoint: Callable[[], None]) -> None:
        self.monitor, journal = monitor, Journal(self.position, self.seed, checkpoint)
        with lending_threads():
            journal.once("backup", self._backup)
            journal.once("guide", self._guide)
            journal.once("trial", self._trial)

    @torch.no_grad()
    def _backup(self) -> None:
        """It is chosen in an empty scene, from the whole domain, since commands go everywhere."""
        self.monitor.stage("backup")
        declared, own, horizon = self.declared, self.declared.own, self.model.filtering.horizon
        starts, scale = own.domain.sample(8 * STARTS), np.full(own.constraint_count, self.model.berth)
        starts = torch.cat([own.supply.sample(STARTS // 8), starts[least(own.clearance(starts)) > 0]])[:STARTS]
        # On this scale, all the clearance that a wide tube takes counts against it.
        trial = Trial(np.full_like(scale, declared.sights[0] / TELLING), starts, own.supply.sample(STARTS))
        found = [halting.halt(declared, np.full(declared.size, 0.5), trial, horizon)]
        if trial.share(found[0]) < SUFFICES:
            candidates = homes(declared, scale, Backing(found[0]).lifted(starts), horizon)
            if steered := first_choice(candidates, trial, horizon) or last_choice(candidates, trial, horizon):
                found += filter(None, [steered[0].safeguard(steered[0].improved(steered[1], trial, [1.0, 0.5], 2))])
        best = max(found, key=trial.score)
        if not (judged := best.judge(starts)).verdict.max() == ACCEPTED:
            raise _refusal("no plan brings the plant to a safe rest")
        work = math.ceil(CHECKS_IN_A_PERIOD * max(np.quantile(judged.flows[judged.verdict == ACCEPTED], 0.98), 16))
        self.model.planner = replace(best.planner, work=work, clearance_scale=tuple(scale.tolist()))

    def _guide(self) -> None:
        safeguard, step = safeguard_of(self.model), 2 * measure_scales(self.model.system).stable_step
        stage = GuideStage(safeguard, stop := _stop_of(safeguard), self.model.berth, step, self.settings, self.position)
        self.monitor.stage(stage.title, stage.steps)
        stage.monitor = self.monitor
        Team(TrainerSettings()).fit(stage)
        self.model.planner = replace(
            safeguard.planner, guide=stage.weights(), guide_reach=stop.reach, guide_time=stage.look_ahead
        )

    def _trial(self) -> None:
        """The guide learned beside a stand-in for the checker, so it is kept only if it pays beside the real one."""
        self.monitor.stage("trial")
        guided, runs = safeguard_of(self.model).planner, max(4, round(TRIAL_RUNS * min(1, self.settings.effort or 1)))

        def cost(planner: Planner) -> float:
            self.model.planner = planner
            with seeded(self.seed, "trial"):
                drives = drive(
                    self.model,
                    safeguard_of(self.model),
                    [1.0, 0, 0],
                    runs,
                    TRIAL_LIFETIMES / self.declared.own.discount,
                )
            return drives.change.mean().item()

        ours, plain = cost(guided), cost(replace(guided, guide=None))
        self.monitor.scalars({"trial/guided": ours, "trial/unguided": plain}, self.step)
        verdict = "kept" if ours < plain else "left out"
        self.monitor.note(f"Mean intervention {ours:.3g} with the guide and {plain:.3g} without, so it is {verdict}.")
        if ours < plain:
            self.model.planner = guided


@torch.no_grad()
def berth_of(own: System) -> float:
    """The longest distance to the scene's first part at which the clearance was seen to be negative."""
    assert own.scene is not None
    with seeded("berth"):
        states = own.domain.sample(STARTS)
    states = states[least(own.clearance(states)) >= 0]
    distances = torch.tensor(own.scene.sights).repeat(LEVELS, 1)
    distances[:, 0] *= torch.arange(LEVELS) / LEVELS
    rows = torch.cat([states.repeat(LEVELS, 1), distances.repeat_interleave(len(states), 0)], -1)
    return rows[least(own.clearance(rows)) < 0, own.size].numpy().max(initial=0).item() + own.scene.sights[0] / LEVELS


@torch.no_grad()
def _can_be_met(own: System) -> bool:
    """Whether some state is clear with a mover upon it. Rests are usually at 0, so most entries are."""
    assert own.scene is not None
    with seeded("met"):
        states = own.domain.sample(64 * STARTS)
        states = own.domain.project(states * (torch.rand_like(states) < 0.5))
    distances = torch.tensor([*own.scene.sights[:-1], 0.0]).expand(len(states), -1)
    return bool((least(own.clearance(torch.cat([states, distances], -1))) >= 0).any())


@torch.no_grad()
def _stop_of(safeguard: Safeguard) -> Stop:
    backing, declared = Backing(safeguard), safeguard.checker.declared
    starts, period = declared.own.domain.sample(STARTS), declared.own.period
    judged, path = safeguard.judge(starts), [backing.lifted(starts)]
    for _ in range(int(judged.steps.max() + 1) * safeguard.planner.hold):
        path.append(backing.stepped(path[-1], period, 1))
    places = torch.stack(path)[:, judged.verdict == ACCEPTED][..., declared.pose[:2]]
    ways = (places - places[0]).norm(dim=-1).amax(-1).cummax(0).values
    return Stop(period * (int((ways < STOPPED * ways[-1]).sum()) + 2), float(ways[-1]))


def _refusal(reason: str) -> InputError:
    return InputError(f"A scene needs a proof, and this problem has none, since {reason}. See docs/scenes.md.")
