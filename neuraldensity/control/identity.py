"""How a stored file says which problem it belongs to: by behaviour, so that it never has to hold or name code."""

import inspect
from typing import Any

import torch
from torch import Tensor

from neuraldensity.errors import InputError
from neuraldensity.problem import Problem
from neuraldensity.problems import BUILT_IN
from neuraldensity.seeding import seeded
from neuraldensity.sets import InputSet
from neuraldensity.system import System

PROBES = 256


def describe_problem(system: System) -> dict[str, Any]:
    problem = system.problem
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
        "parameters": _plain_parameters(problem),
        "outline": _outline(system),
        "probes": probes,
        "responses": _responses(system, probes),
    }


def open_problem(stored: dict[str, Any], given: Problem | None) -> System:
    """The stored built-in problem, or the caller's own. Either must behave as the trained one did."""
    if given is None:
        if stored["built_in"] not in BUILT_IN:
            raise InputError(
                f"This run was trained on your own problem, {stored['class_name']}, and stored files never run code. "
                f"Pass it in: load_controller(path, problem={stored['class_name']}(...)), or "
                "problem.file=FILE on the command line."
            )
        given = BUILT_IN[stored["built_in"]](**stored["parameters"])
    system = System(given)
    outline = _outline(system)
    changed = [name for name, value in stored["outline"].items() if not _same(value, outline[name])]
    if not changed:
        responses = _responses(system, stored["probes"])
        changed = [name for name, value in stored["responses"].items() if not _same(value, responses[name])]
    if changed:
        raise InputError(
            f"This problem differs from the trained one in its {', '.join(changed)}. Use "
            f"{stored['class_name']} as it was "
            f"trained (parameters {stored['parameters']}), or train the changed one, with init_from= for a warm start."
        )
    return system


def _plain_parameters(problem: Problem) -> dict[str, Any]:
    names = inspect.signature(type(problem)).parameters
    found = {name: getattr(problem, name) for name in names if hasattr(problem, name)}
    found = {name: value.item() if getattr(value, "shape", None) == () else value for name, value in found.items()}
    return {name: value for name, value in found.items() if _is_plain(value)}


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return type(value) in (bool, int, float, str, type(None))


def _outline(system: System) -> dict[str, Any]:
    def geometry(region: InputSet) -> list[Any]:
        return [type(region).__name__, region.center.exact, region.radius.exact]

    return {
        "states": [[axis.kind for axis in system.states], *geometry(system.domain)],
        "controls": geometry(system.controls),
        "disturbances": geometry(system.disturbances),
        "ordinary disturbance": system.ordinary.outline() if system.ordinary else [],
        "discount": system.discount,
        "period": system.period,
        "supply": [system.supply.code_size, float(system.problem.supply_rate)],
    }


@torch.no_grad()
def _responses(system: System, probes: dict[str, Tensor]) -> dict[str, Tensor]:
    state, control = probes["state"], probes["control"]
    starts, valid = system.supply.decode(probes["code"])
    return {
        "dynamics": system.dynamics(state, control, probes["disturbance"]),
        "clearance": system.clearance(state).clone(),
        "legacy controller": system.legacy(state).clone(),
        "cost": system.cost(state, control),
        "supply": starts * valid[:, None],
    }


def _same(stored: Any, found: Any) -> bool:
    if isinstance(stored, list):
        return len(stored) == len(found) and all(map(_same, stored, found))
    if isinstance(stored, Tensor):
        if stored.shape != found.shape or not stored.numel():
            return stored.shape == found.shape
        return bool(((stored - found).abs() <= 1e-5 * stored.abs().amax(0)).all())
    return stored == found
