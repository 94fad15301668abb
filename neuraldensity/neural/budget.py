"""A limit on a run's time. When it is near, the best round so far is taken to the end."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from neuraldensity.models.networks import weights_of
from neuraldensity.neural.workspace import Workspace

ENDING = 5.0
"""What is left after the last round's training, in such rounds: the stopping test, the backup and the evidence."""


class Budget:
    def __init__(self, seconds: float | None, stages: Callable[[], Sequence[Mapping[str, Any]]] = list) -> None:
        """`stages` gives the name and the seconds of each so far."""
        self._seconds, self._stages = seconds, stages

    def is_spent(self) -> bool:
        """Whether one more round would leave too little for the ending."""
        if self._seconds is None:
            return False
        stages = self._stages()
        rounds = [stage["seconds"] for stage in stages if stage["name"].endswith("control")]
        return sum(stage["seconds"] for stage in stages) + (1.5 + ENDING) * min(rounds, default=0) > self._seconds


def keep_if_best(work: Workspace) -> None:
    last, model = work.rounds.history[-1], work.model
    held = not (last["unsafe_runs"] or last["close_calls"] or last.get("falsified"))
    if work.settings.time_budget and held and last["reference_cost"] < work.rounds.best.get("cost", float("inf")):
        work.rounds.best = {
            "cost": last["reference_cost"],
            "weights": weights_of(model.module),
            "standoff": model.standoff.cpu(),
        }


def wind_up(work: Workspace) -> None:
    """Makes this round the last."""
    work.rounds.is_out_of_time = True
    work.rounds.rounds_skipped += max(0, work.rounds_left)


def go_back_to_best(work: Workspace) -> bool:
    """Whether there was such a round."""
    if best := work.rounds.best:
        work.model.module.load_state_dict(best["weights"])
        work.model.standoff = best["standoff"].to(work.device)
    return bool(best)
