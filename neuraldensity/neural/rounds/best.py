"""The cheapest round whose stress runs all held. Training can go back to it, since later rounds can do harm."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from neuraldensity.models.networks import NeuralModel, weights_of
from neuraldensity.neural.workspace import Workspace


def keep_if_best(work: Workspace) -> None:
    last = work.rounds.history[-1]
    held = not (last["unsafe_runs"] or last["close_calls"] or last.get("falsified"))
    # The last round needs no copy: training goes on after it only if it fails its audit.
    if held and not work.rounds.finished and last["reference_cost"] < work.rounds.best.get("cost", math.inf):
        work.rounds.best = _snapshot(work.model) | {"cost": last["reference_cost"]}


def go_back_to_best(work: Workspace) -> None:
    _restore(work.model, work.rounds.best)
    work.attacks.is_stale = True  # the margin goes back too


@contextmanager
def as_in_best_round(work: Workspace) -> Iterator[None]:
    latest = _snapshot(work.model)
    _restore(work.model, work.rounds.best)
    try:
        yield
    finally:
        _restore(work.model, latest)


def _snapshot(model: NeuralModel) -> dict[str, Any]:
    return {"weights": weights_of(model.module), "standoff": model.standoff.cpu(), "floor": model.multiplier_floor}


def _restore(model: NeuralModel, kept: dict[str, Any]) -> None:
    model.module.load_state_dict(kept["weights"])
    model.standoff, model.multiplier_floor = kept["standoff"].to(model.standoff.device), kept["floor"]
