"""The settings, with everything that was left open measured from the problem."""

import math
from dataclasses import dataclass

from neuraldensity.control.stress import screening_period
from neuraldensity.scales import Scales
from neuraldensity.settings import NeuralSettings
from neuraldensity.system import System

STANDOFF_SHARE = 0.002


@dataclass(frozen=True)
class Plan:
    effort: float
    rollout_step: float
    screening_period: float
    margin_horizon: float
    margin_steps: int
    standoff: list[float]
    value_scale: float

    def scaled(self, steps: float) -> int:
        return max(2, round(steps * self.effort))


def make_plan(system: System, scales: Scales, settings: NeuralSettings) -> Plan:
    horizon = settings.margin_horizon or scales.horizon
    natural_step = min(scales.stable_step / 2, 0.0625 / system.discount)
    if system.has_constraints:
        natural_step = min(natural_step, scales.horizon / 32)
    return Plan(
        effort=settings.effort or min(2.0, max(1.0, system.size / 4)),
        rollout_step=settings.rollout_step or max(system.period, natural_step),
        screening_period=screening_period(system),
        margin_horizon=horizon,
        margin_steps=min(60, max(22, math.ceil(2 * horizon / scales.stable_step))),
        standoff=[settings.standoff or STANDOFF_SHARE * scale for scale in scales.clearance],
        value_scale=settings.value_scale or 0.1 * scales.cost / system.discount,
    )
