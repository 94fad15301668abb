"""Networks for a plant of many loosely coupled parts, such as cars in a line or rooms in a building.

One MLP would have to find the few states that matter for each of its outputs, and learn the same sharp rule again for
each. So a small network that all parts share sees each part's own states, and learns from all of them at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.models.layers import CACHED_ROWS, MLP

# Stored weights mean nothing without these numbers.
CONTEXT = 2
LOCAL_DEPTH = 2
LOCAL_WIDTH = 32

Sights = list[list[int]]
"""For each part, the indices of what it sees."""


@dataclass(frozen=True)
class Parts:
    states_of_controls: Sights
    constraints_of_controls: Sights
    states_of_constraints: Sights


class Partwise(MLP):
    """The whole network also tells the shared one a few numbers about each part. With them parts can differ, and
    whatever a part does not see can still count."""

    _columns: Tensor

    def __init__(self, inputs: int, each: int, width: int, depth: int, sights: Sights, pooled: bool = False) -> None:
        """There are `each` blocks of outputs, with one for every part; or if `pooled`, their sum. In `sights`, the
        index `inputs` stands for a zero."""
        self._count, self._outputs = len(sights), each * (1 if pooled else len(sights))
        super().__init__(inputs, self._outputs + CONTEXT * len(sights), width, depth)
        self.local = MLP(len(sights[0]) + CONTEXT, each, LOCAL_WIDTH, LOCAL_DEPTH)
        self._pooled = pooled
        context = inputs + 1 + torch.arange(CONTEXT * len(sights)).view(-1, CONTEXT)
        self.register_buffer("_columns", torch.cat([torch.tensor(sights), context], 1).flatten(), persistent=False)

    def reset_output(self) -> None:
        super().reset_output()
        if hasattr(self, "local"):
            self.local.reset_output()

    @property
    def is_zero(self) -> bool:
        return super().is_zero and self.local.is_zero

    def forward(self, features: Tensor) -> Tensor:
        if (
            not torch.compiler.is_compiling() and len(features) > CACHED_ROWS
        ):  # the shared network has a row for each part of each
            return torch.cat([self.forward(rows) for rows in features.split(CACHED_ROWS)])
        whole, context = super().forward(features).tensor_split([self._outputs], -1)
        offered = torch.cat([features, torch.zeros_like(features[:, :1]), context], -1)
        seen = offered.index_select(1, self._columns).unflatten(1, (self._count, -1))
        local = self.local.forward(seen.flatten(0, 1)).unflatten(0, seen.shape[:2])
        return whole + local.sum(1) / self._count**0.5 if self._pooled else whole + local.transpose(1, 2).flatten(1)


def aligned(blocks: Sequence[Sights], filler: int) -> Sights:
    """Each part's blocks in a row, filled up so that every block begins at the same place for all parts."""
    lengths = [max(map(len, block)) for block in blocks]
    return [
        [index for own, length in zip(part, lengths, strict=True) for index in own + [filler] * (length - len(own))]
        for part in zip(*blocks, strict=True)
    ]
