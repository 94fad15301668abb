"""Where runs start. Every supply is the image of a unit cube, so that a search can move within it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.sets import Ball, Box

MOST_REJECTION_ROUNDS = 200


class Supply(ABC):
    code_size: int

    @abstractmethod
    def decode(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        """The states for points of the unit cube, and which of them belong to the supply."""

    @property
    def has_density(self) -> bool:
        return False

    def density(self, states: Tensor) -> Tensor:
        raise NotImplementedError

    def sample_codes(self, count: int, device: torch.device | str = "cpu") -> Tensor:
        kept, found = [], 0
        for _ in range(MOST_REJECTION_ROUNDS):
            codes = torch.rand(max(2 * count, 4096), self.code_size, device=device)
            kept.append(codes[self.decode(codes)[1]])
            found += len(kept[-1])
            if found >= count:
                return torch.cat(kept)[:count]
        raise InputError(
            "The supply is empty, or a tiny part of its box. Shrink the box or widen the `where` condition."
        )

    def sample(self, count: int, device: torch.device | str = "cpu") -> Tensor:
        return self.decode(self.sample_codes(count, device))[0]

    def spread(self, count: int, device: torch.device | str = "cpu") -> tuple[Tensor, Tensor]:
        """Sobol points, whose means are far less noisy than a sample's, and beside each a number in [0, 1)."""
        sequence = torch.quasirandom.SobolEngine(self.code_size + 1, True, int(torch.randint(2**31, ())))
        kept = torch.empty(0, self.code_size + 1, device=device)
        for _ in range(MOST_REJECTION_ROUNDS):
            codes = sequence.draw(max(2 * count, 4096)).to(device)
            kept = torch.cat([kept, codes[self.decode(codes[:, :-1])[1]]])[:count]
            if len(kept) == count:
                break
        return self.decode(kept[:, :-1])[0], kept[:, -1]


class Region(Supply):
    """Uniform on `box`, optionally mapped to states by `transform`, and kept only `where` the state qualifies."""

    def __init__(
        self,
        box: Box,
        where: Callable[[Tensor], Tensor] | None = None,
        *,
        transform: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.box, self.where, self.transform = box, where, transform
        self.code_size = box.size

    def decode(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        states = self.box.from_unit(2 * codes - 1)
        if self.transform is not None:
            states = self.transform(states).float()
        return states, self._qualifies(states)

    @property
    def has_density(self) -> bool:
        return self.transform is None and bool(self.box.radius.exact.all())

    def density(self, states: Tensor) -> Tensor:
        inside = (self.box.project(states) == states).all(-1) & self._qualifies(states)
        return inside.to(states.dtype) / self._volume

    def _qualifies(self, states: Tensor) -> Tensor:
        if self.where is None:
            return torch.ones(len(states), dtype=torch.bool, device=states.device)
        mask = self.where(states)
        if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape != (len(states),):
            raise InputError("The supply's `where` must return a boolean tensor of shape (batch,), such as `gap > 2`.")
        return mask

    @cached_property
    def _volume(self) -> float:
        with seeded("supply volume"):
            share = self.decode(torch.rand(200_000, self.code_size))[1].double().mean()
        return float(share * (2 * self.box.radius.exact).prod())


class RecordedStates(Supply):
    """Each row of an array, equally likely."""

    code_size = 1

    def __init__(self, states: ArrayLike | Tensor) -> None:
        try:
            self.states = torch.as_tensor(np.ma.filled(np.ma.asarray(np.asanyarray(states), np.float32), np.nan))
        except (TypeError, ValueError) as error:
            raise InputError("`supply` must be a Box, a Ball, a Region or an array of states.") from error
        if self.states.ndim != 2 or not len(self.states):
            raise InputError(
                f"A supply of recorded states needs shape (count, states), not {tuple(self.states.shape)}."
            )

    def decode(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        rows = (codes[:, 0] * len(self.states)).long().clamp(0, len(self.states) - 1)
        return self.states.to(codes)[rows], torch.ones_like(rows, dtype=torch.bool)


def as_supply(given: Region | Box | Ball | ArrayLike | Tensor) -> Supply:
    if isinstance(given, Supply):
        return given
    if isinstance(given, Box):
        return Region(given)
    if isinstance(given, Ball):
        ball, center, radius = given, given.center.exact.numpy(), given.radius.exact.numpy()
        return Region(Box(center - radius, center + radius), lambda states: (ball.project(states) == states).all(-1))
    return RecordedStates(given)
