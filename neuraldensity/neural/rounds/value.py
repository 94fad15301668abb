"""The value of the final policy, from the HJB residual integrated over whole runs."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from neuraldensity.models.networks import LARGEST_VALUE, View
from neuraldensity.neural.rounds import hjb
from neuraldensity.neural.rounds.control import round_pool
from neuraldensity.neural.rounds.population import LIFETIMES, policy_runs
from neuraldensity.neural.rounds.tail import Tail, is_heavy
from neuraldensity.neural.stage import Rates, Stage
from neuraldensity.neural.workspace import Workspace


@dataclass(frozen=True)
class ValueTuning:
    steps: int = 400
    rates: Rates = Rates(1.0, 0.003)
    batch: float = 2
    samples: int = 100
    """Of each run. What follows its end is taken to cost what its last step did."""
    pool_weight: float = 0.1
    """Of the states that are neither the supply's nor on its flow. The duality check is on the supply."""
    chunk: int = 1024


VALUE = ValueTuning()


class ValueStage(Stage):
    """During the rounds the value leans on itself after a short rollout, and only its slope matters. Its level, which
    the duality check compares, is settled here."""

    title = "value"
    trains = ("value",)

    @torch.no_grad()
    def __init__(self, work: Workspace, tail: Tail | None = None) -> None:
        super().__init__(work, work.plan.scaled(VALUE.steps), VALUE.rates)
        count = work.settings.population
        self.prices = self.system.fused(partial(hjb.prices, self.model))
        pool = round_pool(work, count // 2)  # sorted by source, and larger at a higher effort
        starts = torch.cat([self.system.supply.spread(count, work.device)[0], pool[:: max(1, 2 * len(pool) // count)]])
        if tail is not None:
            starts = torch.cat([starts, tail.costly])
        states, returns = (
            torch.cat(part, 1) for part in zip(*map(self._label, starts.split(VALUE.chunk)), strict=True)
        )
        self.has_heavy_tail = is_heavy(returns[0, :count])

        weight = torch.full_like(returns, VALUE.pool_weight)
        weight[0, :count], weight[1:, :count] = 1, 3 * VALUE.pool_weight
        if tail is not None:
            weight[0, -len(tail.costly) :] = 1
        weight = weight.flatten() * ~self.system.outside(states.flatten(0, 1)) * returns.isfinite().flatten()
        rows = torch.multinomial(weight + 1e-20, 16 * count, replacement=True)
        labels, most = returns.flatten()[rows], math.sinh(LARGEST_VALUE)
        self._rescale(max(returns[0, :count].abs().mean().item(), labels.abs().max().item() / most))
        self.features = self.model.view(states.flatten(0, 1)[rows]).features
        self.target = (labels / self.model.shape.value_scale).clamp(-most, most)  # beyond, the output would run away
        self.miss = self.system.fused(self._miss)

    def _label(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """A few of the first states of each run, and their returns. The runs are those that the density follows."""
        if self.model.policy.searches:
            return starts[None], policy_runs(self.work, starts).cost[None]
        system, period = self.system, self.work.pricing_period
        every = max(1, round(LIFETIMES / system.discount / period / VALUE.samples))
        runs, step = policy_runs(self.work, starts, record_every=every), every * period

        def returns(running: Tensor) -> Tensor:
            running = running.view(runs.states.shape[:2])
            mean = torch.lerp(running[:-1], running[1:], (1 - system.period / step) / 2)  # of a step's instants
            return hjb.returns(system, mean, running[-1] / system.discount, step)

        cost, penalty = map(returns, self.prices(runs.states.flatten(0, 1)))
        cost[0], taken = runs.cost, [len(cost) * share // 100 for share in (0, 3, 8, 20)]
        return runs.states[taken], (cost + penalty)[taken]

    def _rescale(self, typical: float) -> None:
        """The first guess of the scale is a random control's cost, which can be hundreds of times a good one's. The new
        one is the supply's value, or the least that lets the network reach every label."""
        shape = self.model.shape
        if 0 < typical < shape.value_scale / 3 and self.work.settings.value_scale is None:
            self.model.shape = replace(shape, value_scale=typical)
            self.model.networks["value"].reset_output()

    def _miss(self, features: Tensor, target: Tensor) -> list[Tensor]:
        """The miss in V itself, relative to its size. One in asinh V would leave the mean too low."""
        squashed = self.model.squashed_value_of(View(features, features, features, features))
        held = squashed.detach().clamp(-LARGEST_VALUE, LARGEST_VALUE)
        miss = ((held.sinh() - target) / held.cosh()).clamp(-3, 3)
        return [(miss + squashed - held).square()]

    def losses(self) -> dict[str, Tensor]:
        rows = self.draw(self.target, VALUE.batch)
        return {"hjb_integrated": self.miss(self.features[rows], self.target[rows])[0].mean()}
