"""A model's proved safeguard, and how it eases in."""

import math

import numpy as np

from neuraldensity.base.errors import Unprovable
from neuraldensity.base.precision import in_float32
from neuraldensity.models.model import Model
from neuraldensity.plant.layer import memory_of, own_of
from neuraldensity.proof.declared import Declared
from neuraldensity.proof.native import Checker
from neuraldensity.proof.safeguard import PATIENCE, Easing, Safeguard
from neuraldensity.simulation.scales import input_units

FILTER_BUFFER, SHIELD_BUFFER = 0.001, 0.0005
"""The margin that each steers to, in clearance scales. At 0 the next plan would often be refused."""
SCENE_BUFFER = 0.03
"""In berths. A plant that has come too near for its sensors can prove no way out."""
FILTER_AMPLE, SHIELD_AMPLE = 2.0, 0.02
SHIELD_EASING, EASING = 60.0, 30.0
"""The fastest rate at which a margin may decay, in 1 / horizon. A trained policy eases in by itself."""
EARLY_EASING, EARLY_SHARE = 4.0, 0.6
"""As in the sampled filter: of a decay beyond this rate, this share is corrected."""


@in_float32()
def safeguard_of(model: Model) -> Safeguard:
    """The dynamics are traced and the rest sets proved anew. Raises `Unprovable`."""
    if (planner := model.planner) is None:
        raise Unprovable(model.unproved)
    system, scale = model.system, np.array(planner.clearance_scale)
    if len(scale) != system.constraint_count:
        raise Unprovable("its plans were made for other constraints")
    units = input_units(system).tolist()
    brisk, fast, slow = (
        math.exp(-rate * system.period / model.filtering.horizon) for rate in (SHIELD_EASING, EASING, EARLY_EASING)
    )
    shield = Easing(SHIELD_BUFFER * scale, SHIELD_AMPLE * scale, units, brisk, brisk, 0)
    live = Easing(FILTER_BUFFER * scale, FILTER_AMPLE * scale, units, fast, slow, EARLY_SHARE)
    if system.has_choice:  # an override costs the same however little was needed
        shield, live = (easing._replace(ample=easing.buffer, fast=0, slow=0, share=0) for easing in (shield, live))
    for easing in (shield, live) * system.reads_control:  # a limit on the input is met at once, and not approached
        easing.ample[system.limits.felt] = easing.buffer[system.limits.felt]
    if own_of(system).scene:  # its guide eases in
        shield = live = Easing(SCENE_BUFFER * scale, SCENE_BUFFER * scale, units, 0, 0, 0)
    memory = memory_of(system)
    checker = Checker(Declared(memory.hardware, memory.bounds.settled), planner.has_feedback, planner.detail)
    return Safeguard(checker, planner, [shield, live], patience=patience_of(model))


def patience_of(model: Model) -> int:
    """A frozen sensor contradicts the model only now and then, and less often the shorter the period is."""
    return max(PATIENCE, round(model.filtering.horizon / 10 / model.system.period))
