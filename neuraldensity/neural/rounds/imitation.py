"""The legacy controller behind the live filter: the policy starts from it, and has to beat it."""

import time
from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import AuditSettings
from neuraldensity.control.filter import Filter, FilteredLegacy
from neuraldensity.evidence.stress import Stress, run_length
from neuraldensity.models.networks import View
from neuraldensity.neural.rounds.control import round_pool
from neuraldensity.neural.rounds.population import priced_runs
from neuraldensity.neural.safety.game import input_distance
from neuraldensity.neural.stage import Rates, Stage
from neuraldensity.neural.workspace import Workspace
from neuraldensity.simulation import flow
from neuraldensity.simulation.signals import Feedback


@dataclass(frozen=True)
class ImitationTuning:
    steps: int = 100
    rates: Rates = Rates(2.0, 0.2)
    batch: float = 2
    trial_runs: tuple[int, ...] = (64, 512)
    """The filter's cost may come from a few starts that a small sample misses, so a larger one must confirm it."""
    trial_lifetimes: float = 4
    negligible: float = 1e-5
    """A saving of less than this share of a random control's cost is none."""
    timed_runs: int = 96
    timed_lifetimes: float = 2
    runs_ahead: float = 2.5
    """In populations: about the whole runs of a stopping test and the duals."""


IMITATION = ImitationTuning()


class ImitationStage(Stage):
    """Short rollouts of an unsafe legacy controller say little about how to mend it. The filter already knows."""

    title = "imitation"
    trains = ("policy",)

    @torch.no_grad()
    def __init__(self, work: Workspace) -> None:
        super().__init__(work, work.plan.scaled(IMITATION.steps), IMITATION.rates)
        system, states = self.system, round_pool(work, 2 * work.settings.population)
        self.view = self.model.view(states)
        self.target = Filter(self.model, check=False)(states, system.legacy(states))[0]

    def losses(self) -> dict[str, Tensor]:
        rows = self.draw(self.target, IMITATION.batch)
        found = self.model.policy_of(View(*(part[rows] for part in self.view)))
        return {"fit": input_distance(self.system.controls, found, self.target[rows]).mean()}


def is_cheaper(work: Workspace, cost: float, than: float) -> bool:
    return cost < than - IMITATION.negligible * work.scales.cost / work.system.discount


@torch.no_grad()
def filter_promises_more(work: Workspace, is_safe: bool) -> bool:
    """A short trial without the filter's dear check, to see whether a full one is worth its time."""
    model, system = work.model, work.system
    if not (system.has_legacy and system.has_constraints):
        return False
    unchecked = FilteredLegacy(model, work.pricing_period, check=False)

    def trial(policy: Feedback, count: int) -> tuple[float, float]:
        with seeded("trial"):
            starts = system.supply.sample(count, work.device)
            runs = priced_runs(work, policy, starts, IMITATION.trial_lifetimes, anticipate=policy == model.policy)
        return runs.cost.mean().item(), runs.unsafe.float().mean().item()

    def promises(count: int) -> bool:
        cost, unsafe_share = trial(unchecked, count)
        return unsafe_share < 0.1 and (not is_safe or is_cheaper(work, cost, trial(model.policy, count)[0]))

    return all(map(promises, IMITATION.trial_runs))


@torch.no_grad()
def seconds_with_the_filter(work: Workspace, audit: AuditSettings) -> float:
    """What the rest of the run would take. It depends on how often the check must search, so a few runs are timed."""
    system, policy = work.system, FilteredLegacy(work.model)
    with seeded("timed"):
        stress = Stress.draw(work.model, IMITATION.timed_runs, IMITATION.timed_lifetimes / system.discount)
        started = time.perf_counter()
        flow.simulate(system, policy, stress.signal, stress.starts, stress.duration)
    pace = (time.perf_counter() - started) / len(stress.starts) / stress.duration
    tested = IMITATION.runs_ahead * work.settings.population * run_length(system)
    return pace * (tested + audit.runs * audit.lifetimes / system.discount)
