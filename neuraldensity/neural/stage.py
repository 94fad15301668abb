"""What all stages share: which networks learn, at what rate, and what a NaN does."""

import math
from collections.abc import Iterable
from functools import reduce
from typing import ClassVar, NamedTuple, cast

import torch
from lightning import LightningModule
from torch import Tensor, nn

from neuraldensity.base.errors import Diverged
from neuraldensity.base.monitor import Monitor
from neuraldensity.neural.records import Position
from neuraldensity.neural.workspace import Workspace

LOG_EVERY = 50
WARM_UP = 10


class Rates(NamedTuple):
    """Shares of the learning rate at a stage's first and last step, joined by half a cosine."""

    first: float
    last: float

    def at(self, share: float) -> float:
        return self.last + (self.first - self.last) * (1 + math.cos(math.pi * share)) / 2

    def toward(self, other: "Rates", share: float) -> "Rates":
        """The geometric blend."""
        return Rates(*(ours * (theirs / ours) ** share for ours, theirs in zip(self, other, strict=True)))


class Fit(LightningModule):
    """One Lightning fit."""

    title: ClassVar[str]

    def __init__(
        self, networks: Iterable[nn.Module], position: Position, steps: int, rates: Rates, rate: float
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.position, self.steps, self.rates, self.rate, self.monitor = position, steps, rates, rate, Monitor()
        # Only these are registered, so DDP expects gradients for nothing else.
        self.trained = nn.ModuleList(networks)

    def losses(self) -> dict[str, Tensor]:
        """The terms to minimise on a fresh batch."""
        raise NotImplementedError

    def diagnostics(self) -> dict[str, Tensor]:
        """Figures that are logged and never trained on."""
        return {}

    def settle(self, device: torch.device) -> None:
        """Lightning ends a fit by moving its module to the CPU."""

    @property
    def batches(self) -> list[range]:
        """The steps of each of Lightning's batches. Its loop takes as long as a small step, so they are many."""
        return [range(first, min(first + LOG_EVERY, self.steps)) for first in range(0, self.steps, LOG_EVERY)]

    def training_step(self, batch: int, index: int) -> None:
        optimizer = cast(torch.optim.Optimizer, self.optimizers(use_pl_optimizer=False))
        weights = [list(network.parameters()) for network in self.trained]
        for step in self.batches[batch]:
            total = self._loss(is_logged=step % LOG_EVERY == 0 or step == self.steps - 1)
            if not math.isfinite(total.item()):  # the ranks share only gradients, and must all stop together
                total = total + math.nan * weights[0][0].sum()
            optimizer.zero_grad()
            self.manual_backward(total)
            if not all(math.isfinite(_clipped(own)) for own in weights):
                raise Diverged(self.title)
            for group in optimizer.param_groups:
                group["lr"] = self.rate * self.rates.at(step / self.steps) * min(1, (step + 1) / WARM_UP)
            optimizer.step()

    def _loss(self, is_logged: bool) -> Tensor:
        losses = self.losses()
        self.position.step += 1
        self.monitor.advance()
        if is_logged:
            figures = {f"{self.title}/{name}": value.item() for name, value in (losses | self.diagnostics()).items()}
            self.monitor.scalars(figures, self.position.step)
        return reduce(torch.add, losses.values())


def _clipped(weights: list[nn.Parameter]) -> float:
    """Shortens their gradient to a length of 1, and gives the length that it had. Torch's own takes thrice the time."""
    gradients = [weight.grad for weight in weights if weight.grad is not None]
    length = torch.linalg.vector_norm(torch.cat([part.ravel() for part in gradients])).item() if gradients else 0
    for part in gradients * (length > 1):
        part.div_(length)
    return length


class Stage(Fit):
    """Of the primal-dual solver. The constructor draws the collocation pool, and each step draws a batch from it."""

    trains: ClassVar[tuple[str, ...]]

    def __init__(self, work: Workspace, steps: int, rates: Rates) -> None:
        networks = [work.model.networks[name] for name in self.trains]
        super().__init__(networks, work.position, steps, rates, work.settings.learning_rate)
        self.work, self.model, self.system = work, work.model, work.system

    def draw(self, pool: Tensor, batches: float = 1) -> Tensor:
        """Random row numbers of `pool`."""
        return torch.randint(len(pool), (round(batches * self.work.settings.batch_size),), device=pool.device)

    def settle(self, device: torch.device) -> None:
        self.model.to(device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.work.optimizer(self.trains)
