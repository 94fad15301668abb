"""Where a few starts cause much of the cost, an even sample holds too few of them for the duality check."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.neural.collocation import CHUNK
from neuraldensity.neural.rounds.population import MEMBERS, population_from
from neuraldensity.neural.workspace import Workspace

CANDIDATES = 64
"""In populations."""
SHARE = 1 / 256
HEAVY = 0.1
"""The costliest `SHARE` of the supply is sampled apart if it holds this much of the value."""


@dataclass(frozen=True)
class Tail:
    """The supply in two strata."""

    costly: Tensor
    others: Tensor

    @property
    def starts(self) -> Tensor:
        return torch.cat([self.costly, self.others])

    @property
    def weights(self) -> Tensor:
        """Of `starts`, with a mean of 1."""
        strata = (self.costly, SHARE), (self.others, 1 - SHARE)
        weights = torch.cat([part.new_full((len(part),), share / len(part)) for part, share in strata])
        return weights * len(weights)

    @torch.no_grad()
    def population(self, work: Workspace) -> tuple[Tensor, Tensor]:
        """The members, and their weights."""
        starts = self.starts
        members, *_ = population_from(work, starts, torch.rand_like(starts[:, 0]), MEMBERS)
        return work.system.into_domain(members), self.weights.repeat(MEMBERS)


def is_heavy(returns: Tensor) -> bool:
    return len(returns) * SHARE >= 1 and bool(
        returns.abs().topk(_in_tail(returns)).values.sum() > HEAVY * returns.abs().sum()
    )


def _in_tail(sample: Tensor) -> int:
    return max(1, round(SHARE * len(sample)))


@torch.no_grad()
def find_tail(work: Workspace) -> Tail:
    """A value network that saw few of these starts underrates them, but still ranks them first."""
    count = work.settings.population
    starts = work.system.supply.spread(CANDIDATES * count, work.device)[0]
    values = torch.cat([work.model.value(chunk).abs() for chunk in starts.split(CHUNK)])
    is_costly = torch.zeros_like(values, dtype=torch.bool)
    is_costly[values.topk(_in_tail(values)).indices] = True
    return Tail(starts[is_costly], starts[~is_costly][:count])
