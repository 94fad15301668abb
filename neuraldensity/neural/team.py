"""The processes that train together, and the Lightning Trainer that runs each stage on them."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from lightning import Fabric, Trainer
from lightning.fabric.plugins.environments import LightningEnvironment

from neuraldensity.base.errors import InputError
from neuraldensity.base.settings import TrainerSettings
from neuraldensity.neural.stage import Fit

Result = TypeVar("Result")


class Team:
    def __init__(self, settings: TrainerSettings) -> None:
        if settings.accelerator == "gpu" and torch.cuda.device_count() < settings.devices:
            found = torch.cuda.device_count()
            raise InputError(
                f"The trainer asks for {settings.devices} GPU(s) and torch finds {found}. Use trainer=cpu."
            )
        self._placement: dict[str, Any] = {
            "accelerator": settings.accelerator,
            "devices": settings.devices,
            "strategy": "ddp" if settings.devices > 1 else "auto",
        }
        # Lightning would take any job of a scheduler for one that has started its ranks already.
        self._launches = settings.devices == 1 or os.environ.get("SLURM_NTASKS", str(settings.devices)) != str(
            settings.devices
        )
        # The ranks start here, not in the first fit, so that all of them run the loop between the stages.
        with _quiet():
            self._fabric = Fabric(**self._placement, plugins=self._plugins())
            self._fabric.launch()
        self.rank, self.device = self._fabric.global_rank, self._fabric.device

    def _plugins(self) -> list[Any]:
        return [LightningEnvironment()] if self._launches else []

    def decide(self, compute: Callable[[], Result]) -> Result:
        """Run `compute` on the first rank alone. Every rank gets its result, or its exception."""
        if self._fabric.world_size == 1:
            return compute()
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = compute()
            except Exception as error:
                outcome = error
        outcome = self._fabric.broadcast(outcome)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def fit(self, stage: Fit) -> None:
        stage.requires_grad_(True)
        try:
            with _quiet():
                trainer = Trainer(
                    **self._placement,
                    plugins=self._plugins(),
                    max_epochs=1,
                    barebones=True,
                    use_distributed_sampler=False,
                )
                # Its own answer to SIGTERM waits for the other ranks, which may be waiting for this one.
                trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
                trainer.fit(stage, train_dataloaders=range(len(stage.batches)))
        except SystemExit as stop:  # Lightning's answer to Ctrl-C
            raise KeyboardInterrupt from stop
        finally:
            stage.requires_grad_(False).zero_grad()
            stage.settle(self.device)


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
