"""Export, compare with the Python controller, and only then write."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from neuraldensity.control.controller import Controller
from neuraldensity.control.export.c_source import c_files, run_c
from neuraldensity.control.model import Model
from neuraldensity.control.networks import NeuralModel, Shape
from neuraldensity.control.shield import shielded
from neuraldensity.errors import InputError
from neuraldensity.files import write_atomically
from neuraldensity.seeding import seeded
from neuraldensity.system import System

STATES = 10_000
TOLERANCE = 1e-4
"""Of the control set's half-width, so that the check does not depend on units."""


@dataclass(frozen=True)
class Export:
    paths: list[Path]
    difference: float | None
    """The largest difference from Python on `STATES` states; None if there was no C compiler to check with."""


def _whole(model: Model, shield: bool, state: Tensor) -> Tensor:
    control = model.policy(state := model.system.wrap(state))
    return shielded(model, state, control, skip_passed=False) if shield else control


def obstacle_to_export(system: System, shield: bool) -> str | None:
    """Why no controller of this problem could be written as C. A tiny untrained model stands in for it."""
    with seeded("export"):
        model = NeuralModel(system, Shape(2, 1, [1.0] * system.constraint_count, 1.0, 1.0))
        model.standoff, states = torch.ones_like(model.standoff), system.supply.sample(2)
    try:
        _whole(model, shield, states)
        c_files(system, partial(_whole, model, shield), states, shield)
    except InputError as obstacle:
        return str(obstacle)
    return None


def export(model: Model, folder: Path, kind: str, shield: bool) -> Export:
    if not isinstance(model, NeuralModel):
        raise InputError("A grid run's table lookup (aten.searchsorted) cannot be exported. Train with solver=neural.")
    if model.filters_legacy:
        raise InputError(
            "This run's controller is the live filter, which cannot be exported. Call it through load_controller."
        )
    system = model.system
    shield = shield and system.has_constraints

    whole = partial(_whole, model, shield)
    with seeded("export"):
        states = torch.cat([system.supply.sample(STATES // 2), system.domain.sample(STATES // 2)])
        states[::3, system.periodic] += system.width.like(states)[system.periodic]
    expected = Controller(model, shield)(states.numpy())
    whole(states[:2])  # fills the caches of constants, which must not be filled while tracing
    if kind == "c":
        files = c_files(system, whole, states, shield)
        answers = run_c(files, states.numpy(), system.controls.size)
    else:
        from neuraldensity.control.export.onnx_model import onnx_files, run_onnx

        files = onnx_files(whole, model.module, states)
        answers = run_onnx(files, states.numpy())

    difference = None
    if answers is not None:
        errors = np.abs(answers - expected).max(1)
        difference = float(errors.max())
        if not difference <= TOLERANCE * float(system.controls.radius.exact.max()):
            place = system.describe(states[int(errors.argmax())])
            cure = "Look for a jump or a badly scaled term in the problem there."
            if shield:
                cure += " The shield magnifies rounding, so the other format may pass."
            raise InputError(
                f"The export differs from Python by {difference:.2g} at {place}, so nothing was written. {cure}"
            )
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        write_atomically(folder / name, content)
    return Export([folder / name for name in files], difference)
