"""The loop as C has it: traced parts, which the template joins as control/loop.py and control/live.py do."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import torch

from neuraldensity.base.seeding import seeded
from neuraldensity.compiled.graph import Untraceable
from neuraldensity.compiled.special import Section
from neuraldensity.control.controller import Controller
from neuraldensity.control.live import LiveLoop
from neuraldensity.control.proved import patience_of
from neuraldensity.control.tracking import Tracker
from neuraldensity.export.traced import Jobs, Period, sections_of
from neuraldensity.proof.safeguard import Safeguard


class Looped:
    """Its memory is the tracker's row; the applied command, whether that is given, and the health; and any guard."""

    def __init__(self, period: Period, filters: bool, safeguard: Safeguard | None = None) -> None:
        self.period, self.filters, self.safeguard = period, filters, safeguard
        self.tracker = Tracker(period.model.system, patience_of(period.model))
        self.kept = self.tracker.size * (safeguard is None or period.memory.is_needed)
        self.notes = period.own.controls.size + 2
        self.memory_size = self.kept + self.notes + (safeguard.memory_size if safeguard else 0)

    @cached_property
    def sections(self) -> dict[str, Section]:
        """A bare policy without memory is exported even where the dynamics cannot be."""
        period = self.period
        is_bare = not (period.shield or period.memory.is_needed or period.searches(self.filters))
        try:
            if not (is_bare and period.own.compile_obstacle):
                return sections_of(self._jobs())
        except Untraceable:
            if not is_bare:
                raise
        self.tracker = Tracker(period.model.system, has_model=False)
        return sections_of(self._jobs())

    def _jobs(self) -> Jobs:
        period, model, tracker, own = self.period, self.period.model, self.tracker, self.period.own
        with seeded("export"):
            state, control = own.supply.sample(1), own.controls.sample(1)
        measured, belief, pair = own.sensors.read(state), period.memory.first_belief(state), torch.zeros(1, 2)
        jobs: Jobs = {"track": (tracker.track, [torch.zeros(1, tracker.size), measured, control, pair])}
        if not self.kept:
            jobs = {"wrap": (lambda state: [own.wrap(state)], [measured])}
        if self.safeguard:
            jobs["bare"] = lambda state: [model.policy(state)], [belief]
            if self.safeguard.wants_rescue:
                jobs["rescue"] = lambda state: [model.backup(state)], [belief]
        for name, desired in {"policy": [], **({"filter": [control]} if self.filters else {})}.items():
            if not (self.safeguard and period.memory.is_needed):
                jobs[name] = period.deciding(bool(desired)), [belief, *desired]
            if not self.safeguard:
                is_guarded = own.has_constraints and (period.shield or period.searches(bool(desired)))
                review = partial(tracker.review, model if is_guarded else None)
                jobs[f"{name}_review"] = review, [belief, pair, *desired]
        return jobs

    @cached_property
    def _controller(self) -> Controller:
        controller = Controller(self.period.model, self.period.shield)
        controller._safeguard, controller._filter_doubt = self.safeguard, None
        return controller

    def in_python(self) -> Callable[..., list[np.ndarray]]:
        """Python's own loop, called as a `Period` is, on NumPy batches."""

        def call(memory: np.ndarray, measured: np.ndarray, *desired: np.ndarray) -> list[np.ndarray]:
            kept, notes, plans = np.split(memory, [self.kept, self.kept + self.notes], -1)
            loop = LiveLoop(self._controller, plans=plans)
            loop._kept = torch.tensor(kept) if self.kept else None
            control = loop(measured, *desired)
            parts = (
                kept if loop._kept is None else loop._kept.numpy(),
                notes,
                loop._guards.memory if loop._guards else plans,
            )
            return [np.concatenate(parts, -1), control, loop.acted[:, None]]

        return call
