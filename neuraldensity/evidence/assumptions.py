"""What the evidence takes for granted."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any

import torch

from neuraldensity.base.seeding import seeded
from neuraldensity.definition.imperfections import GAIN
from neuraldensity.definition.sets import Ball, InputSet
from neuraldensity.definition.supply import RecordedStates, Region
from neuraldensity.definition.system import System, input_names
from neuraldensity.plant.fitted import Fitted
from neuraldensity.plant.layer import declared, memory_of, own_of
from neuraldensity.store.report import Assumptions, Constraints, Extent, Span

SAMPLES = 4096


def assumptions(system: System) -> Assumptions:
    own, problem = own_of(system), own_of(system).problem
    given, clearance = declared(problem), _source(problem.clearance) if own.has_constraints else None
    return Assumptions(
        states=[
            Span(name=axis.name, unit=axis.unit, low=float(axis.low), high=float(axis.high), kind=axis.kind)
            for axis in own.states
        ],
        controls=_inputs(own.controls, "control"),
        period=own.period,
        constraints=Constraints(count=own.constraint_count, unit=problem.clearance_unit, source=clearance),
        supply=_supply(own),
        disturbance=_disturbance(own),
        imperfections=given.stated(),
        scene=repr(own.scene) if own.scene else None,
        model=problem.learned.premise if isinstance(problem, Fitted) else None,
        uncertain_parameters=_parameters(system) if given.uncertain.keys() - {GAIN} else None,
    )


def _parameters(system: System) -> str:
    parameters = memory_of(system).hardware.parameters
    spread = "anywhere" if parameters.is_continuous else f"at one of {len(parameters.stand_ins[1])} points"
    return f"constant within a run, {spread} in their ranges"


def _inputs(inputs: InputSet, fallback: str) -> Extent:
    low, high = ((inputs.center.exact + side * inputs.radius.exact).tolist() for side in (-1, 1))
    listed = "; ".join(", ".join(f"{value:g}" for value in axis) or "any" for axis in getattr(inputs, "values", ()))
    return _extent(
        f"choice of {listed}" if listed else type(inputs).__name__.lower(),
        input_names(inputs, fallback),
        inputs.units,
        low,
        high,
    )


def _extent(shape: str, *columns: Any) -> Extent:
    axes = [Span(name=name, unit=unit, low=low, high=high) for name, unit, low, high in zip(*columns, strict=True)]
    return Extent(shape=shape, axes=axes)


def _supply(own: System) -> Extent:
    supply = own.supply
    if isinstance(supply, RecordedStates):
        shape, points = f"{len(supply.states)} recorded states", supply.states
    elif isinstance(supply, Region) and supply.transform is None:
        shape = "ball" if isinstance(own.problem.supply, Ball) else "part of a box" if supply.where else "box"
        points = torch.stack([supply.box.low.exact, supply.box.high.exact])
    else:
        with seeded("assumptions"):
            shape, points = f"a set of the problem's own, of which {SAMPLES} samples lay in", supply.sample(SAMPLES)
    names, units = zip(*((axis.name, axis.unit) for axis in own.states), strict=True)
    return _extent(shape, names, units, points.amin(0).tolist(), points.amax(0).tolist())


def _disturbance(own: System) -> Extent:
    if own.has_fixed_disturbance:
        return Extent(shape="a known function of the state", axes=[], source=_source(own.problem.fixed_disturbance))
    return _inputs(own.disturbances, "disturbance") if own.disturbances.size else _extent("none")


def _source(function: Callable[..., Any]) -> str | None:
    try:
        return textwrap.dedent(inspect.getsource(function))
    except (OSError, TypeError):
        return None
