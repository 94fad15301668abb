"""The settings, with everything that was left open measured from the problem."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from neuraldensity.base.settings import NeuralSettings
from neuraldensity.definition.system import System
from neuraldensity.evidence.stress import screening_period
from neuraldensity.models.networks import Shape
from neuraldensity.neural.structure import find_parts
from neuraldensity.simulation.scales import Scales

STANDOFF_SHARE = 0.002
MOST_SUBSTEPS = 8
LAG_STEP = 1.4
"""The longest rollout step without sub-steps, in stable steps."""
SHORTEST_SPAN, MOST_LENGTHENING = 0.3, 4.0
"""In lifetimes. Over a shorter rollout the value rests almost wholly on itself, and its errors feed each other."""
FINEST, MORE_STEPS, MOST_STEPS = 3.0, 2.0, 64
"""The last rounds' steps are so many times shorter, and so many times as many. Long steps find the policy's shape
cheaply, but it learns their errors too. Without an edge to ride, the span that is lost matters more."""
FEWEST_MARGIN_STEPS, MOST_MARGIN_STEPS = 22, 44


class Pace(NamedTuple):
    """Of a rollout."""

    steps: int
    step: float
    substeps: int


@dataclass(frozen=True)
class Plan:
    effort: float
    rollout_step: float
    rollout_substeps: int
    priced_steps: int
    """Of the rollouts that teach the value."""
    finest: float
    """How many times shorter the rollouts' steps become."""
    screening_period: float
    margin_horizon: float
    margin_steps: int
    margin_substeps: int
    escape_step: float
    """Of the rollouts that label the margin."""
    standoff: list[float]
    value_scale: float

    def scaled(self, steps: float) -> int:
        return max(2, round(steps * self.effort))

    def pace(self, steps: int, maturity: float = 0.0) -> Pace:
        """Sub-steps keep their length."""
        fineness, substeps = self.finest**maturity, self.rollout_substeps
        if substeps > 1:
            fineness = substeps / (substeps := math.ceil(substeps / fineness - 1e-6))
        return Pace(round(steps * fineness ** math.log(MORE_STEPS, FINEST)), self.rollout_step / fineness, substeps)

    def screening_halved(self, times: int, period: float) -> float:
        """In whole control periods."""
        return period * max(1, round(self.screening_period / period) >> times)

    def shortened(self, steps: int) -> int:
        """Of a closed-loop run, which low effort shortens and high effort does not lengthen."""
        return round(steps * min(1, max(0.1, 2 * self.effort)))


def make_plan(system: System, scales: Scales, settings: NeuralSettings, horizon_factor: float = 1.0) -> Plan:
    horizon, period = settings.margin_horizon or scales.horizon * horizon_factor, system.period
    # A mode that needs nearly every period is resolved by sub-steps, which cost no networks.
    is_stiff = scales.stable_step < 2 * period
    resolved = MOST_SUBSTEPS * scales.stable_step if is_stiff else scales.stable_step / 2
    if scales.lively_step > 4 * scales.stable_step:  # the fast modes are lags
        resolved = max(resolved, LAG_STEP * scales.stable_step)
    natural_step = min(resolved, 0.0625 / system.discount)
    if system.has_constraints:
        natural_step = min(natural_step, max(scales.horizon, scales.horizon * horizon_factor) / 32)
    # Sampled at another rate, a stiff loop is another loop. So its sub-steps are periods, as nearly as they can be.
    if is_stiff and natural_step < 2 * period:
        natural_step = period
    rollout_step = settings.rollout_step or max(period, natural_step)
    span = NeuralSettings().rollout_steps * rollout_step * system.discount
    lengthening = 1 if settings.rollout_step else min(max(1, SHORTEST_SPAN / span), MOST_LENGTHENING)
    priced_steps = round(lengthening * settings.rollout_steps)
    affordable = (MOST_STEPS / priced_steps) ** math.log(FINEST, MORE_STEPS)
    is_refined = system.has_constraints and not settings.rollout_step
    # Neither player may act more often than the controller will.
    wanted = max(FEWEST_MARGIN_STEPS, math.ceil(2 * horizon / scales.stable_step))
    margin_steps = min(wanted, MOST_MARGIN_STEPS, max(4, int(horizon / period)))
    margin_step = horizon / margin_steps
    return Plan(
        effort=settings.effort or min(2.0, max(1.0, system.size / 4)),
        rollout_step=rollout_step,
        rollout_substeps=max(1, round(rollout_step / (period if is_stiff else scales.stable_step))),
        priced_steps=priced_steps,
        finest=max(1.0, min(FINEST, rollout_step / period, affordable)) if is_refined else 1.0,
        screening_period=screening_period(system),
        margin_horizon=horizon,
        margin_steps=margin_steps,
        margin_substeps=max(1, round(margin_step / (2 * scales.stable_step))),
        escape_step=period * max(1, int(min(margin_step / 3, 2 * scales.stable_step) / period + 0.2)),
        standoff=[settings.standoff or STANDOFF_SHARE * scale for scale in scales.clearance],
        value_scale=settings.value_scale or 0.1 * scales.cost / system.discount,
    )


def shape_for(system: System, scales: Scales, settings: NeuralSettings) -> Shape:
    units = scales.clearance, scales.cost, make_plan(system, scales, settings).value_scale
    return Shape(settings.width, settings.depth, *units, parts=find_parts(system))
