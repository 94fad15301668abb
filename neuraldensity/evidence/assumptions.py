"""What the evidence takes for granted, as plain values for the report."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any

from neuraldensity.definition.imperfections import GAIN
from neuraldensity.definition.sets import InputSet
from neuraldensity.definition.supply import RecordedStates
from neuraldensity.definition.system import System, input_names
from neuraldensity.plant.layer import declared, memory_of, own_of


def assumptions(system: System) -> dict[str, Any]:
    own, problem = own_of(system), own_of(system).problem
    given = declared(problem)
    found = {
        "states": [
            {"name": axis.name, "unit": axis.unit, "low": float(axis.low), "high": float(axis.high), "kind": axis.kind}
            for axis in own.states
        ],
        "controls": _inputs(own.controls, "control"),
        "period": own.period,
        "constraints": {
            "count": own.constraint_count,
            "unit": problem.clearance_unit,
            "source": _source(problem.clearance) if own.has_constraints else None,
        },
        "supply": _supply(own),
        "disturbance": _disturbance(own),
        "imperfections": given.stated(),
    }
    if given.uncertain.keys() - {GAIN}:
        parameters = memory_of(system).hardware.parameters
        spread = "anywhere" if parameters.is_continuous else f"at one of {len(parameters.stand_ins[1])} points"
        found["uncertain_parameters"] = f"constant within a run, {spread} in their ranges"
    return found


def _inputs(inputs: InputSet, fallback: str) -> dict[str, Any]:
    low, high = ((inputs.center.exact + side * inputs.radius.exact).tolist() for side in (-1, 1))
    return {
        "shape": type(inputs).__name__.lower(),
        "axes": _axes(input_names(inputs, fallback), inputs.units, low, high),
    }


def _axes(*columns: Any) -> list[dict[str, Any]]:
    return [dict(zip(("name", "unit", "low", "high"), axis, strict=True)) for axis in zip(*columns, strict=True)]


def _supply(own: System) -> dict[str, Any]:
    supply: Any = own.supply
    if isinstance(supply, RecordedStates):
        shape, ends = f"{len(supply.states)} recorded states", (supply.states.amin(0), supply.states.amax(0))
    else:
        kind, ends = type(own.problem.supply).__name__.lower(), (supply.box.low.exact, supply.box.high.exact)
        shape = "part of a box" if kind == "region" else kind
    names, units = zip(*((axis.name, axis.unit) for axis in own.states), strict=True)
    return {"shape": shape, "axes": _axes(names, units, *(end.tolist() for end in ends))}


def _disturbance(own: System) -> dict[str, Any]:
    if own.has_fixed_disturbance:
        return {"shape": "a known function of the state", "axes": [], "source": _source(own.problem.fixed_disturbance)}
    return _inputs(own.disturbances, "disturbance") if own.disturbances.size else {"shape": "none", "axes": []}


def _source(function: Callable[..., Any]) -> str | None:
    try:
        return textwrap.dedent(inspect.getsource(function))
    except (OSError, TypeError):
        return None
