"""How much worse than declared a plant may be before sampled runs become unsafe."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.control.filter import Filter
from neuraldensity.definition.imperfections import GAIN, Imperfections
from neuraldensity.definition.system import least
from neuraldensity.evidence.cbf import cbf_law
from neuraldensity.evidence.deployed import Deployed
from neuraldensity.evidence.hostile import attack
from neuraldensity.models.model import Model
from neuraldensity.plant.hardware import LONGEST_DELAY, Hardware
from neuraldensity.plant.layer import memory_of
from neuraldensity.simulation import flow, signals
from neuraldensity.simulation.scales import measure_scales
from neuraldensity.simulation.signals import Feedback
from neuraldensity.store.report import Borne, Tolerance

TIMES = 0.5, 1, 2, 4, 8
"""In periods, or for a fast controller in as many as make an eighth of the longest stable step."""
MOST_PERIODS = 4
ERRORS = 1e-4, 3e-4, 1e-3, 3e-3, 1e-2
"""Of each measurement's range."""
LOSSES = 0.01, 0.03, 0.1, 0.2, 0.4


def _levels(model: Model) -> dict[str, list[float]]:
    period = model.system.period
    unit = period * min(max(1, int(measure_scales(model.system).stable_step / 8 / period)), MOST_PERIODS)
    times = [unit * multiple for multiple in TIMES]
    return {"delay": times, "lag": times, "sensor_error": list(ERRORS), "gain_loss": list(LOSSES)}


def _worsened(hardware: Hardware, kind: str, level: float) -> Imperfections:
    given, own = hardware.given, hardware.own
    weakest = hardware.gain.low.exact[:, None].expand(-1, 2) * (1 - level)
    changes: dict[str, dict[str, Any]] = {
        "delay": {"delay": min(given.delay + level, LONGEST_DELAY * own.period)},
        "lag": {"lag": hardware.lag.exact + level},
        "sensor_error": {"sensor_error": hardware.error.exact + level * own.sensors.width.exact},
        "gain_loss": {"uncertain": {**given.uncertain, GAIN: weakest}},
    }
    return replace(given, **changes[kind])


@torch.no_grad()
def measure_tolerance(
    model: Model, policy: Feedback, alpha: float | None, runs: int, lifetimes: float, seed: int, look_ahead: int = 1
) -> Tolerance:
    """One imperfection at a time, on top of the declared ones and unknown to the controller. Every level gets the same
    `runs` starts, from the half of the supply with more margin: the tightest are lost whatever the controller does."""
    memory, levels = memory_of(model.system), _levels(model)
    worse = [_worsened(memory.hardware, kind, level) for kind in levels for level in levels[kind]]
    on_plant = Deployed(model, [memory.hardware.given, *worse])
    plant, duration = on_plant.system, lifetimes / model.system.discount
    with seeded(seed, "tolerance"):
        offered, codes = memory.own.supply.sample(2 * runs), torch.rand(runs, plant.own_codes)
        roomy = offered[least(model.margins(memory.first_belief(offered)) / model.standoff).argsort()[runs:]]
        starts = torch.cat([plant.starts(roomy, codes, case) for case in range(len(plant.cases))])
        signal = signals.every_stress(plant, starts[:runs], on_plant.adversary, duration)
        signal = signals.of_runs(signal, torch.arange(len(starts)) % runs)
        lost = torch.full_like(model.standoff, -1e-30)

        def unsafe(law: Feedback | flow.Tuned) -> Tensor:
            return flow.simulate(plant, law, signal, starts, duration, give_up_below=lost).unsafe

        if plant.is_filter_only:
            outcomes = {"trained": attack(Filter(model), starts, duration, on_plant, give_up_below=lost).unsafe}
        else:
            outcomes = {"trained": unsafe(on_plant.on_beliefs(policy))}
        if alpha is not None:
            outcomes["cbf"] = unsafe(flow.Tuned(cbf_law(on_plant, look_ahead), torch.full_like(starts[:, 0], alpha)))
    found = {name: _entry(flags.view(-1, runs).sum(1).tolist(), levels) for name, flags in outcomes.items()}
    return Tolerance(runs=runs, duration=duration, alpha=alpha, look_ahead=look_ahead, levels=levels, controllers=found)


def _entry(counts: list[int], levels: dict[str, list[float]]) -> dict[str, Borne]:
    declared, remaining, entry = counts[0], iter(counts[1:]), {}
    for kind, ladder in levels.items():
        unsafe = [declared, *(next(remaining) for _ in ladder)]
        first = next((index for index, count in enumerate(unsafe) if count), len(unsafe))
        entry[kind] = Borne(unsafe_runs=unsafe, tolerated=[None, 0.0, *ladder][first])
    return entry
