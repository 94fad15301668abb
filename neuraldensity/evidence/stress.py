"""Closed-loop runs from the supply under every kind of stress, shared by the stopping tests and the audit."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.definition.system import System, least
from neuraldensity.models.model import Model
from neuraldensity.simulation import signals
from neuraldensity.simulation.flow import Runs, simulate
from neuraldensity.simulation.scales import measure_scales
from neuraldensity.simulation.signals import Feedback, Scripted

KEPT_STANDOFF = 0.25
MOST_NUMBERS = 40_000
"""States times runs, in one batch that is followed until it settles. Its samples take about 15 kB for each."""
SCREENING_STEPS = 800
"""Runs that only look for suspects take about this many steps, however fast the controller is."""


def run_length(system: System) -> float:
    """Twelve discount times, after which the surviving density is under 1e-5 of the supply. Runs that have not settled
    by then go on."""
    return 12 / system.discount


def screening_period(system: System, steps: int = SCREENING_STEPS) -> float:
    """A whole number of control periods that still resolves the fastest mode."""
    longest = min(run_length(system) / steps, measure_scales(system).stable_step)
    return system.period * max(1, int(longest / system.period))


@dataclass(frozen=True)
class Stress:
    """Starts and their disturbances, which can be run more than once."""

    system: System
    starts: Tensor
    signal: Scripted
    duration: float

    @classmethod
    def draw(cls, model: Model, count: int, duration: float) -> "Stress":
        """About `count` runs, half of them from the tenth of the supply with the least margin."""
        system, device = model.system, model.standoff.device
        each = max(2, count // 3 if system.is_game else count)
        like = torch.empty(each, device=device)
        kinds = list(signals.stress_signals(system, like, model.disturbance, model.adversary, duration).values())
        total = each * len(kinds)
        offered = system.supply.sample(5 * total, device)
        tightest = offered[least(model.spare(offered)).argsort()[: total // 2]]
        starts = torch.cat([tightest, system.supply.sample(total - len(tightest), device)])[torch.randperm(total)]
        return cls(system, starts, signals.side_by_side(system, kinds, each), duration)

    def only(self, rows: Tensor) -> "Stress":
        return Stress(self.system, self.starts[rows], signals.of_runs(self.signal, rows), self.duration)

    def run(self, policy: Feedback, *, period: float | None = None, samples: int = 1, anticipate: bool = False) -> Runs:
        every = max(1, round(self.duration / (period or self.system.period) / samples)) if samples > 1 else None
        options = {"period": period, "record_every": every, "anticipate": anticipate, "until_settled": True}
        return simulate(self.system, policy, self.signal, self.starts, self.duration, **options)  # type: ignore[arg-type]


def stress_runs(
    model: Model, policy: Feedback, count: int, duration: float, *, period: float | None = None, samples: int = 1
) -> Runs:
    return Stress.draw(model, count, duration).run(policy, period=period, samples=samples)


def batches_of(system: System, runs: int) -> list[int]:
    """The sizes of as few batches as fit in memory."""
    count = math.ceil(runs * system.size / MOST_NUMBERS)
    return [(runs + index) // count for index in range(count)]


def ambushed_share(system: System, runs: Runs) -> float:
    """The share of a drawn `Stress` that is unsafe, beyond that of its first block, which faces the worst case."""
    unsafe = runs.unsafe.float()
    return max(0.0, (unsafe.mean() - unsafe.chunk(3)[0].mean()).item()) if system.is_game else 0.0


def room_left(model: Model, runs: Runs) -> Tensor:
    """How far each run stayed from using up most of the stand-off, in stand-offs. It is -inf after a NaN."""
    room = torch.minimum(KEPT_STANDOFF * model.standoff, 0.5 * model.margins(runs.states[0])).clamp(min=0)
    left = least((runs.clearance - room) / model.standoff)
    return left.masked_fill(~runs.finite | left.isnan(), -torch.inf)


def close_calls(model: Model, runs: Runs) -> Tensor:
    """The runs that used up most of the stand-off. If some do, a larger sample would hold unsafe ones."""
    return runs.unsafe | (room_left(model, runs) < 0)
