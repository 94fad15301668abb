"""A search for one unsafe run, over starts and disturbance signals. Finding none proves nothing."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from neuraldensity.evidence.counterexample import Counterexample
from neuraldensity.evidence.deployed import deployed
from neuraldensity.evidence.stress import run_length, screening_period
from neuraldensity.models.model import Model
from neuraldensity.simulation import flow, signals
from neuraldensity.simulation.signals import Feedback

KNOTS = 12
POPULATION = 512
ELITE = 32


@dataclass(frozen=True)
class Search:
    runs: int
    smallest_clearance: float
    found_by: str | None
    counterexample: Counterexample | None


class Falsifier:
    """A candidate is a point of a unit cube: the start's code, the disturbance at each knot, and the time at which
    the learned adversary takes over from the knots. The population may evolve in long steps of `period`; only a run
    at the true period counts as a violation."""

    def __init__(
        self, model: Model, policy: Feedback, period: float | None = None, lifetimes: float | None = None
    ) -> None:
        self.model, self.system, self.policy = model, model.system, policy
        self.period = period or self.system.period
        self.duration = self._planned = (lifetimes / self.system.discount if lifetimes else run_length(self.system)) / 2
        self.device = model.standoff.device
        self.runs = 0

    def search(self, generations: int = 15, gradient_steps: int = 12) -> Search:
        """Evolve a population, then descend from its best through the simulator. Stops at the first violation."""
        with torch.no_grad():
            self.duration = self._time_to_settle()
            elite, scores = self._evolve(generations)
        method = "population search"
        if scores.min() >= 0 and gradient_steps:
            (elite, scores), method = self._descend(elite, gradient_steps), "gradient search"
        with torch.no_grad():
            runs = self._run(elite, record_every=1, exact=True)
        lowest = runs.least_clearance.min().item()
        if not runs.unsafe.any():
            return Search(self.runs, lowest, None, None)
        worst = int(runs.least_clearance.argmin())
        return Search(self.runs, lowest, method, Counterexample(runs.states[0, worst], runs.disturbances[:, worst]))

    def _time_to_settle(self) -> float:
        """Half of a run's planned length, unless many under the worst disturbance need more than all of it. A lone
        straggler is left to the audit, or it would lengthen every run of the search."""
        system, starts = self.system, self.system.supply.sample(ELITE, self.device)
        options = {"period": screening_period(system), "anticipate": True, "until_settled": True}
        worst = signals.feedback(self.model.adversary)
        needed = flow.simulate(system, self.policy, worst, starts, 2 * self.duration, **options).common_duration  # type: ignore[arg-type]
        return needed if needed > 3 * self.duration else self.duration

    def _run(self, candidates: Tensor, **options: Any) -> flow.Runs:
        system, size = self.system, self.system.supply.code_size
        starts, _ = system.supply.decode(candidates[:, :size])
        knots = candidates[:, size:-1].reshape(len(candidates), KNOTS, system.disturbances.size).transpose(0, 1)
        # The overshoot gives the extremes, where the worst signals usually are, a real share of the cube.
        scripted = signals.recorded(system.disturbances.from_unit(3 * knots - 1.5), self.duration / KNOTS)
        handover = (1.4 * candidates[:, -1:].detach() - 0.2) * self.duration
        signal = signals.handing_over(scripted, handover, self.model.adversary)
        self.runs += len(candidates)
        return flow.simulate(system, self.policy, signal, starts, self.duration, **options)

    def _scores(self, candidates: Tensor) -> Tensor:
        return self._run(candidates, period=self.period, anticipate=True).least_clearance.nan_to_num(-1e30)

    def _fresh(self, count: int) -> Tensor:
        rest = torch.rand(count, KNOTS * self.system.disturbances.size + 1, device=self.device)
        return torch.cat([self.system.supply.sample_codes(count, self.device), rest], -1)

    def _within_supply(self, moved: Tensor, before: Tensor) -> Tensor:
        """`moved` in the cube, with its old start back where the new one left the supply."""
        size, moved = self.system.supply.code_size, moved.clamp(0, 1)
        _, valid = self.system.supply.decode(moved[:, :size])
        return torch.cat([torch.where(valid[:, None], moved[:, :size], before[:, :size]), moved[:, size:]], -1)

    def _evolve(self, generations: int) -> tuple[Tensor, Tensor]:
        elite, scores = self._fresh(0), torch.empty(0, device=self.device)
        # Runs that had to be lengthened are fewer, so that slow creep does not multiply the search's time.
        size = max(ELITE, min(POPULATION, round(POPULATION * 2 * self._planned / self.duration)))
        newcomers = self._fresh(2 * size)
        for _ in range(generations):
            scores, order = torch.cat([scores, self._scores(newcomers)]).topk(ELITE, largest=False)
            elite = torch.cat([elite, newcomers])[order]
            if scores[0] < 0 and self.period == self.system.period:
                break
            parents, mates = elite[torch.randint(ELITE, (2, size * 7 // 8))]
            children = torch.where(torch.rand_like(parents) < 0.2, mates, parents)
            spread = 0.5 * 0.01 ** torch.rand_like(parents[:, :1])
            children = children + spread * torch.randn_like(children) * (torch.rand_like(children) < 0.5)
            newcomers = torch.cat([self._within_supply(children, parents), self._fresh(size // 8)])
        return elite, scores

    def _descend(self, candidates: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Sign descent with a stride for each candidate, which a step that does not help undoes and halves."""
        best, scores = candidates, torch.full_like(candidates[:, 0], torch.inf)
        slope, stride = torch.zeros_like(best), torch.full_like(best[:, :1], 0.05)
        for _ in range(steps):
            with torch.enable_grad():
                trial = self._within_supply(best - stride * slope.sign(), best).requires_grad_()
                found = self._scores(trial)
                gradient = torch.autograd.grad(found.sum() + 0 * trial.sum(), trial)[0].nan_to_num()
            better = (found < scores)[:, None]
            best, slope = torch.where(better, trial.detach(), best), torch.where(better, gradient, slope)
            scores, stride = torch.minimum(scores, found.detach()), torch.where(better, 1.5 * stride, stride / 2)
            if scores.min() < 0:
                break
        return best, scores


def quick_search(model: Model) -> Tensor:
    """For the stopping test: the states of an unsafe run of the bare policy on the true plant, or none."""
    real = deployed(model)
    found = Falsifier(real, real.policy, screening_period(real.system)).search(6, gradient_steps=0).counterexample
    if found is None:
        return torch.empty(0, model.system.size)
    return real.belief(found.replay(real.system, real.policy).states[:, 0])
