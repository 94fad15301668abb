"""What all stages share: which networks learn, at what rate, and what a NaN does."""

import math
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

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

    def training_step(self, batch: Any, index: int) -> Tensor:
        losses = self.losses()
        self.position.step += 1
        self.monitor.advance()
        if index % LOG_EVERY == 0 or index == self.steps - 1:
            figures = {f"{self.title}/{name}": value.item() for name, value in (losses | self.diagnostics()).items()}
            self.monitor.scalars(figures, self.position.step)
        total = torch.stack(list(losses.values())).sum()
        # A NaN loss must reach the gradients: they are what all ranks share, so all of them stop together.
        return total + 0 * total.detach() * next(self.trained.parameters()).sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for network in self.trained:
            if not nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True).isfinite():
                raise Diverged(self.title)
        rate = self.rates.at(self.global_step / self.steps) * min(1, (self.global_step + 1) / WARM_UP)
        for group in optimizer.param_groups:
            group["lr"] = rate * self.rate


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
