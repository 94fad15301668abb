"""How a stored file says which problem it belongs to: by behaviour, so that it never has to hold or name code."""

import inspect
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.imperfections import Imperfections
from neuraldensity.definition.problem import Problem
from neuraldensity.definition.sets import InputSet
from neuraldensity.definition.system import System
from neuraldensity.plant.design import Design
from neuraldensity.plant.fitted import Fitted, Learned, as_written
from neuraldensity.plant.layer import declared, declaring, designed, own_of
from neuraldensity.plant.memory import Bounds
from neuraldensity.plant.parameters import Outline
from neuraldensity.problems import BUILT_IN

PROBES = 256


def describe_problem(system: System) -> dict[str, Any]:
    """The user's problem behind `system`."""
    imperfect: dict[str, Any] = {"box": asdict(Outline([], []))}
    if isinstance(design := system.problem, Design):
        system, given = design.own, design.hardware.given.stated()
        imperfect = {"imperfections": given, "bounds": asdict(design.memory.bounds), "box": asdict(design.outline)}
    fitted = {"learned": asdict(system.problem.learned)} if isinstance(system.problem, Fitted) else {}
    problem = as_written(system.problem)
    with seeded("identity"):
        probes = {
            "state": torch.cat([system.domain.sample(PROBES), system.supply.sample(PROBES)]),
            "control": system.controls.sample(2 * PROBES),
            "disturbance": system.disturbances.sample(2 * PROBES),
            "code": torch.rand(8 * PROBES, system.supply.code_size),
        }
    return {
        "built_in": next((name for name, kind in BUILT_IN.items() if kind is type(problem)), None),
        "class_name": type(problem).__name__,
        "parameters": plain_parameters(problem),
        "array_parameters": array_parameters(problem),
        "outline": _outline(system),
        "probes": probes,
        "responses": _responses(system, probes),
        **imperfect,
        **fitted,
    }


def open_problem(stored: dict[str, Any], given: Problem | None) -> System:
    """The stored built-in problem, or the caller's own. Either must behave as the trained one did."""
    bounds = Bounds(**stored["bounds"]) if "bounds" in stored else None
    return designed(matching_system(stored, given), bounds, Outline(**stored["box"]))


def matching_system(stored: dict[str, Any], given: Problem | None, parts: Collection[str] | None = None) -> System:
    """For a fit, only some `parts` are compared, and the imperfections are the problem's with the fitted ones."""
    if given is None and stored["built_in"] not in BUILT_IN and parts:
        raise InputError(
            f"Stored files never run code. Pass in your own problem, as problem={stored['class_name']}(...)."
        )
    if given is None:
        if stored["built_in"] not in BUILT_IN:
            raise InputError(
                f"This run was trained on your own problem, {stored['class_name']}, and stored files never run code. "
                f"Pass it in: load_controller(path, problem={stored['class_name']}(...)), or "
                "problem.file=FILE on the command line."
            )
        given = BUILT_IN[stored["built_in"]](**stored["parameters"])
    trained_for = Imperfections(**stored.get("imperfections", {}))
    if "learned" in stored and isinstance(given, Problem):
        given = _fitted(as_written(given), stored)
    if isinstance(given, Problem) and not parts:
        if declared(given) not in (trained_for, Imperfections()) and "learned" not in stored:
            warnings.warn(
                f"The run keeps the imperfections that it was trained for ({trained_for}), "
                f"and the problem declares others ({declared(given)}).",
                stacklevel=2,
            )
        given = declaring(given, trained_for)
    system = System(given)
    outline = _outline(system)

    def differing(kind: str, found: dict[str, Any]) -> list[str]:
        compared = (name for name in stored[kind] if parts is None or name in parts)
        return [name for name in compared if name not in found or not _same(stored[kind][name], found[name])]

    changed = differing("outline", outline) or differing("responses", _responses(system, stored["probes"], parts))
    if changed and parts:
        raise InputError(
            f"This problem differs from the fitted one in its {', '.join(changed)}. Undo that, or fit again."
        )
    if changed:
        raise InputError(
            f"This problem differs from the trained one in its {', '.join(changed)}. Use "
            f"{stored['class_name']} as it was "
            f"trained (parameters {stored['parameters']}), or train the changed one, with init_from= for a warm start."
        )
    return system


def _fitted(given: Problem, stored: dict[str, Any]) -> Problem:
    learned = Learned(**stored["learned"])
    has_parts = all(hasattr(given, name) for name in (*learned.parameters, "states", "controls"))
    if not has_parts or [len(given.states), given.controls.size] != [
        stored["probes"][name].shape[1] for name in ("state", "control")
    ]:
        raise InputError(
            f"This model was fitted for {stored['class_name']}, with other parameters, states or controls. Give that "
            "problem."
        )
    return Fitted(given, learned)


def plain_parameters(problem: Problem) -> dict[str, Any]:
    found = {name: _unwrapped(value) for name, value in _parameters(problem).items() if not getattr(value, "shape", ())}
    return {name: value for name, value in found.items() if _is_plain(value)}


def array_parameters(problem: Problem) -> dict[str, Any]:
    """As lists. They stand apart, since the constructor may have made something else of what it was given."""
    found = {name: _unwrapped(value) for name, value in _parameters(problem).items() if getattr(value, "shape", ())}
    return {name: value for name, value in found.items() if _is_plain(value)}


def _parameters(problem: Problem) -> dict[str, Any]:
    return {
        name: getattr(problem, name) for name in inspect.signature(type(problem)).parameters if hasattr(problem, name)
    }


def _unwrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_unwrapped, value))
    return value.tolist() if isinstance(value, Tensor | np.ndarray | np.generic) else value


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return type(value) in (bool, int, float, str, type(None))


def rebuilt(stored: dict[str, Any], build: Callable[[dict[str, Any]], Problem]) -> Problem:
    """The trained problem, from a function of its parameters: with those that it holds as arrays, if that gives it."""
    if arrays := stored.get("array_parameters"):
        with suppress(Exception):
            return own_of(open_problem(stored, build(stored["parameters"] | arrays))).problem
    return build(stored["parameters"])


def _outline(system: System) -> dict[str, Any]:
    def geometry(region: InputSet) -> list[Any]:
        return [type(region).__name__, region.center.exact, region.radius.exact, *getattr(region, "values", ())]

    return {
        "states": [[axis.kind for axis in system.states], *geometry(system.domain)],
        "controls": geometry(system.controls),
        "disturbances": geometry(system.disturbances),
        "ordinary disturbance": system.ordinary.outline() if system.ordinary else [],
        "scene": repr(system.scene),
        "discount": system.discount,
        "period": system.period,
        "supply": [system.supply.code_size, float(system.problem.supply_rate)],
    }


@torch.no_grad()
def _responses(system: System, probes: dict[str, Tensor], parts: Collection[str] | None = None) -> dict[str, Tensor]:
    state, control = probes["state"], probes["control"]
    model = {"dynamics": system.dynamics(state, control, probes["disturbance"])}
    model |= {"measurement": system.sensors.read(state).clone()} if system.sensors.is_partial else {}
    if parts:
        return model
    starts, valid = system.supply.decode(probes["code"])
    if system.scene:
        sights = torch.tensor(system.scene.sights)
        among = torch.cat(
            [state, sights * (probes["code"][: len(state), :1] * (1 + 7 * torch.arange(len(sights))) % 1)], -1
        )
    return model | {
        "clearance": system.clearance(among if system.scene else state, control).clone(),
        "legacy controller": system.legacy(state).clone(),
        "cost": system.cost(state, control),
        "supply": torch.where(valid[:, None], starts, 0),
    }


def _same(stored: Any, found: Any) -> bool:
    if isinstance(stored, list):
        return len(stored) == len(found) and all(map(_same, stored, found))
    if isinstance(stored, Tensor):
        if stored.shape != found.shape or not stored.numel():
            return stored.shape == found.shape
        stored, found = stored.nan_to_num(0), found.nan_to_num(0)  # a supply's rejected draws were once stored as NaN
        return bool(((stored - found).abs() <= 1e-5 * stored.abs().amax(0)).all())
    return stored == found
