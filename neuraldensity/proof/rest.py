"""The proof that a cycle of steps holds the plant for ever, and the conditions for joining it.

Each phase has a box of states and commands. Within it the checker makes the step linear, but for a bounded input. So as
long as a run has kept to the boxes, its next place is a known linear function of its first, plus a known sum of inputs,
and a condition on the first place keeps it in the next box too. After a while every place in the first box meets those
conditions. From then on each visit to that box vouches for a later cycle, and no more conditions are needed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from neuraldensity.proof.native import Checker, floats
from neuraldensity.proof.program import rounded_outward

MOST_CONDITIONS, MOST_STEPS, PIECES = 600, 400, 16
ROUNDING = 1e-13
"""Of a sum in float64, relative to its terms."""


class Phase(NamedTuple):
    """From `centre` + e to `image` + `matrix` e + `inputs` w, for some w in [-1, 1]^k."""

    centre: np.ndarray
    image: np.ndarray
    matrix: np.ndarray
    inputs: np.ndarray
    swept: np.ndarray


class Certificate(NamedTuple):
    conditions: np.ndarray
    """Rows as in `Rests` of checker.c."""
    swept: np.ndarray


def phases_of(checker: Checker, steps: np.ndarray, boxes: np.ndarray) -> list[Phase] | None:
    """`steps` are rows as in `Step` of checker.c. `boxes` is (phases, axes, 2), for when each step takes effect."""
    phases, axes = [], checker.axes
    for step, box, following in zip(steps, boxes, np.roll(steps, -1, 0), strict=True):
        if (mapped := checker.map_step(PIECES, box, step[0], following)) is None:
            return None
        (centre, radius, image), arms = mapped[0].T[:3], mapped[0][:, 3:]
        inputs = arms[:, axes:]
        phases.append(Phase(centre, image, arms[:, :axes] / radius, inputs[:, inputs.any(0)], mapped[1]))
    return phases


def certified(checker: Checker, steps: Any, boxes: Any) -> Certificate | None:
    """None unless the cycle is proved."""
    declared, steps, boxes = checker.declared, floats(steps), floats(boxes)
    periods, size = steps[:, 0], declared.size
    if not ((periods >= max(1, declared.delay)) & (periods <= 1e6) & (periods % 1 == 0)).all():
        return None
    if not (boxes[..., 0] < boxes[..., 1]).all() or not all(checker.allows(box[size:]) for box in boxes):
        return None
    if (phases := phases_of(checker, steps, boxes)) is None:
        return None
    swept = np.array([[phase.swept[:, 0] for phase in phases], [phase.swept[:, 1] for phase in phases]])
    swept = np.c_[swept[0].min(0), swept[1].max(0)]
    plant = checker.plant.values
    # A rest may be moved along a free axis, so no stop may have helped it.
    if not ((swept[:, 0] > plant["floor"]) & (swept[:, 1] < plant["ceiling"])).all():
        return None
    reference = steps[0, 1 + checker.axes - size :][: checker.axes].astype(float)
    conditions = _conditions(phases, boxes.astype(float), reference)
    return None if conditions is None else Certificate(conditions, swept)


def _conditions(phases: Sequence[Phase], boxes: np.ndarray, reference: np.ndarray) -> np.ndarray | None:
    first = phases[0].centre
    reach = abs(boxes[0] - first[:, None]).max(-1)
    matrix, middle, inputs = np.eye(len(first)), first, np.zeros((len(first), 0))
    conditions, idle = [np.c_[matrix, boxes[0] - reference[:, None]]], 0
    for time in range(MOST_STEPS):
        phase, box = phases[time % len(phases)], boxes[(time + 1) % len(phases)]
        terms = abs(matrix) @ reach + abs(inputs).sum(-1) + abs(middle) + abs(phase.centre)
        rounding = ROUNDING * (abs(phase.matrix) @ terms + abs(phase.image))
        matrix, middle = phase.matrix @ matrix, phase.image + phase.matrix @ (middle - phase.centre)
        inputs = np.hstack([phase.matrix @ inputs, phase.inputs, np.diag(rounding)])
        # The last term is for the rounding of the weights to float32.
        slack = (1 + 1e-9) * abs(inputs).sum(-1) + 1e-7 * abs(matrix) @ (reach + abs(first - reference)) + rounding
        room = box - middle[:, None] + slack[:, None] * [1, -1]
        if not (room[:, 0] < room[:, 1]).all():
            return None
        binds = np.minimum(-room[:, 0], room[:, 1]) < abs(matrix) @ reach
        conditions.append(np.hstack([matrix, room + (matrix @ (first - reference))[:, None]])[binds])
        idle = 0 if binds.any() else idle + 1
        if sum(map(len, conditions)) > MOST_CONDITIONS:
            return None
        if idle == len(phases):
            rows = np.concatenate(conditions)
            high, low = rounded_outward(rows[:, -1], rows[:, -2])  # crossed, and so inward
            return floats(np.c_[rows[:, :-2], low, high])
    return None
