"""A look at a problem before training, to name the usual mistakes while they are cheap."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.problem import defines
from neuraldensity.definition.supply import RecordedStates
from neuraldensity.definition.system import System, columns, least

PROBES = 251
"""A prime, so that a transposed result cannot have the right shape by chance."""
COARSEST = 1e-3
"""The widest spacing of float32 numbers that training can work with, as a share of an axis."""
CURES = {
    "boolean value of tensor": "A Python `if`, `min` or `max` cannot choose for a batch. Use torch.where or clamp.",
    "converted to python scalars": "Use torch's functions in place of math's, and torch.stack to build a result.",
    "converted to scalar": "Use torch's functions in place of math's, and torch.stack to build a result.",
    "out of bounds": "Clamp the index, or make the table cover the domain.",
    "numpy": "Use torch operations in place of NumPy.",
}
"""By what torch's error says."""


def check_problem(system: System) -> None:
    with seeded("checks"), torch.enable_grad():
        _check_resolution(system)
        _check_functions(system)
        _check_supply(system)
        _check_period(system)
        _check_options(system)
        _check_scene(system)
        _guarded("One of the problem's methods", lambda: system.compile_obstacle)  # it tries far more states


def check_functions(system: System) -> None:
    """Enough for a fit, whose first guesses need be no use for anything else."""
    with seeded("checks"), torch.enable_grad():
        _check_functions(system)


def _check_resolution(system: System) -> None:
    for axis in system.states:
        spacing = float(np.spacing(np.float32(max(abs(axis.low), abs(axis.high)))))
        if spacing > COARSEST * (axis.high - axis.low):
            raise InputError(
                f"{axis.name} lies so far from 0 that float32 holds it only to {spacing:.2g}, in a range of "
                f"{axis.high - axis.low:.3g}. Measure it from a nearer origin, such as {axis.low:.10g}."
            )


def _probes(system: System) -> tuple[Tensor, Tensor, Tensor]:
    """Random arguments, a third of them with entries at 0 or at their centre, where norms lose their gradient."""
    made = []
    for region in (system.domain, system.controls, system.problem.disturbances or system.disturbances):
        points = region.sample(PROBES)
        special = torch.rand_like(points) < 0.7
        special[:2], special[PROBES // 3 :] = True, False
        center = region.center.like(points)
        landmarks = torch.stack([center, region.project(0 * center)])[torch.arange(PROBES) % 2]
        made.append(torch.where(special, landmarks, points))
    return made[0], made[1], made[2]


def _check_functions(system: System) -> None:
    problem = system.problem
    state, control, disturbance = _probes(system)
    signatures: dict[str, tuple[dict[str, Tensor], int | None]] = {
        "dynamics": ({"state": state, "control": control, "disturbance": disturbance}, system.size),
        "clearance": ({"state": state, **({"control": control} if system.reads_control else {})}, None),
        "legacy": ({"state": state}, system.controls.size),
        "cost": ({"state": state, "control": control}, 0),
        "barrier": ({"state": state}, None),
        "fixed_disturbance": ({"state": state}, disturbance.shape[1] if problem.disturbances else None),
    }
    if "measurement" in system.functions:
        signatures["measurement"] = {"state": state}, len(getattr(problem.imperfections, "measured", ()))
    for name, (arguments, width) in signatures.items():
        if defines(problem, name):
            _check_signature(system, name, arguments)
            _check_values(system, name, arguments, width)
            _check_gradients(system, name, arguments)


def _check_signature(system: System, name: str, arguments: dict[str, Tensor]) -> None:
    function = getattr(system.problem, name)
    if not callable(function):
        raise InputError(f"`{name}` is {function!r}, and must be a method. Give the value another name.")
    distances = system.scene.names if system.scene and name == "clearance" else []
    arguments = arguments | dict.fromkeys(distances, arguments["state"])
    try:
        inspect.signature(function).bind(
            *list(arguments)[: len(arguments) - len(distances)], **dict.fromkeys(distances)
        )
    except TypeError as error:
        raise InputError(
            f"{name}{inspect.signature(function)} cannot be called with ({', '.join(arguments)}). Define it as "
            f"{name}(self, {', '.join(arguments)}). What depends on time needs a state that counts it."
        ) from error
    except ValueError:  # a built-in function, whose signature is not known
        pass


def _guarded(name: str, function: Callable[..., Any], *arguments: object) -> Any:
    try:
        return function(*arguments)
    except InputError:
        raise
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        cure = next(
            (cure for sign, cure in CURES.items() if sign in str(error).lower()), "It gets one row for each state."
        )
        raise InputError(
            f"{name} raised {type(error).__name__} at {place.filename}:{place.lineno}: {error} {cure}"
        ) from error


def _check_values(system: System, name: str, arguments: dict[str, Tensor], width: int | None) -> None:
    function, copies = system.functions[name], [values.clone() for values in arguments.values()]
    result = _guarded(name, function, *copies)
    if not isinstance(result, Tensor):
        raise InputError(
            f"{name} returned {type(result).__name__}. Return a torch tensor, computed with torch, not NumPy."
        )
    if result.dtype != torch.float32:
        raise InputError(f"{name} returned {result.dtype} for float32 input. Return a floating-point tensor.")
    if width is None:
        wanted, fits = (
            "(batch,) or (batch, count)",
            result.ndim in (1, 2) and len(result) == PROBES and result.numel() > 0,
        )
    else:
        wanted = f"(batch, {width})" if width else "(batch,)"
        flat = width == 0 or (width == 1 and name != "dynamics")
        fits = result.shape == (PROBES, width) or (flat and result.shape == (PROBES,))
    if not fits:
        raise InputError(
            f"{name} returned shape {tuple(result.shape)} for a batch of {PROBES}. It must return {wanted}."
        )
    if not all(map(torch.equal, copies, arguments.values())):
        raise InputError(f"{name} changes its arguments in place. Compute a new tensor.")
    _require_finite(
        system, columns(result), arguments, f"{name} is NaN or infinite", "Keep it finite on the whole domain."
    )
    if not torch.equal(_guarded(name, function, *copies), result):
        raise InputError(
            f"{name} is random, or remembers earlier calls. Make it a function of its arguments: noise belongs in "
            "`disturbances`, and memory in a state."
        )
    alone = _guarded(name, function, *(values[-2:] for values in arguments.values()))
    if alone.shape != result[-2:].shape or not torch.allclose(
        alone, result[-2:], rtol=1e-3, atol=1e-4 * float(result.detach().abs().max())
    ):
        raise InputError(f"{name} mixes the rows of a batch. Reduce along the last axis only, as in sum(-1).")


def _require_finite(system: System, values: Tensor, arguments: dict[str, Tensor], cause: str, cure: str) -> None:
    broken = ~values.isfinite().all(-1)
    if broken.any():
        raise InputError(f"{cause} at {system.describe(arguments['state'][broken][0])}. {cure}")


def _check_gradients(system: System, name: str, arguments: dict[str, Tensor]) -> None:
    """Compare autograd with finite differences: a detached term shows in one and not the other."""
    function = system.functions[name]
    for argument, values in arguments.items():
        if not values.numel():
            continue

        def at(point: Tensor, argument: str = argument) -> Tensor:
            return columns(_guarded(name, function, *(arguments | {argument: point}).values()))

        point = values.clone().requires_grad_()
        result = at(point) + 0 * point.sum(-1, keepdim=True)
        nudge = 2e-3 * (values.amax(0) - values.amin(0)) * torch.randn_like(values)
        ahead, behind = values + nudge, values - nudge
        differences, nudge = ((at(ahead) - at(behind)) / 2).detach(), (ahead - behind) / 2  # as it was rounded
        for column, difference in enumerate(differences.T):
            slope = torch.autograd.grad(result[:, column].sum(), point, retain_graph=True)[0]
            cause, cure = (
                f"The gradient of {name} is NaN or infinite",
                "For a norm at zero, write (x**2 + y**2 + 1e-12).sqrt().",
            )
            _require_finite(system, slope, arguments, cause, cure)
            rounding = 1e-5 * result[:, column].detach().abs().max()
            wrong = ((slope * nudge).sum(-1) - difference).abs() > 0.2 * difference.abs() + rounding
            if wrong[PROBES // 3 :].float().mean() > 0.3:
                raise InputError(
                    f"Gradients do not flow from column {column} of {name} to `{argument}`. "
                    "Remove .detach(), .item(), NumPy and torch.tensor(...) copies; build results with torch.stack."
                )


def _check_supply(system: System) -> None:
    supply = system.supply
    starts = supply.states if isinstance(supply, RecordedStates) else _guarded("supply", supply.sample, 20_000)
    if starts.shape[1:] != (system.size,):
        raise InputError(
            f"The supply has {starts.shape[-1]} columns and the problem {system.size} states. Make them match."
        )
    slack = 1e-5 * system.width.like(starts)
    wrapped = torch.zeros(system.size, dtype=torch.bool)
    wrapped[system.periodic] = True
    stray = ~(((system.domain.project(starts) - starts).abs() <= slack) | (wrapped & starts.isfinite())).all(-1)
    if stray.any():
        raise InputError(
            f"The supply lies outside the domain at {system.describe(starts[stray][0])}. Widen the states' limits."
        )
    require_clear(system, starts, system.clearance)


@torch.no_grad()
def require_clear(system: System, starts: Tensor, function: Callable[[Tensor], Tensor]) -> None:
    clearance = torch.cat([least(_guarded("clearance", function, part)) for part in starts.split(20_000)])
    if not (clearance >= 0).all():
        raise InputError(
            f"The supply starts in danger at {system.describe(starts[clearance.argmin()])}. "
            "Shrink it, or leave such states out with Region(box, where=...). Clearance is negative in danger."
        )


def _check_period(system: System) -> None:
    if not system.is_followed_by(system.substeps):
        raise InputError(
            f"period={system.period:g} is too long for these dynamics: {system.substeps} integration steps cannot "
            "follow them through it. Shorten it, or replace the fastest mode by its steady state."
        )


def _check_options(system: System) -> None:
    problem, names = system.problem, [axis.name for axis in system.states]
    if problem.example_start is not None and len(problem.example_start) != system.size:
        raise InputError(f"example_start has {len(problem.example_start)} entries. Give one for each of {names}.")
    if problem.traced_state is not None and (problem.traced_state not in names or system.disturbances.size != 1):
        raise InputError(f"traced_state must be one of {names}, and the problem must have exactly one disturbance.")
    if problem.ordinary is not None and problem.ordinary.size != system.disturbances.size:
        raise InputError("`ordinary` must have as many axes as `disturbances`, and cannot go with a fixed disturbance.")


def _check_scene(system: System) -> None:
    if (scene := system.scene) is None:
        return
    if not system.has_constraints or not system.is_filter_only:
        raise InputError(
            "A problem with a scene is a filter for live commands. Define clearance, and neither legacy nor cost; "
            "driver(self, state, target) can stand in for the commands."
        )
    if system.sensors.is_partial or system.has_choice:
        raise InputError("A problem with a scene needs every state measured, and controls that are a Box or a Ball.")
    *position, heading = scene.pose(system.names)
    if any(system.states[axis].kind == "periodic" for axis in position):
        raise InputError("A scene's position cannot be periodic. Make those states open.")
    if heading >= 0 and system.states[heading].kind != "periodic":
        raise InputError(f"The scene's heading {scene.heading!r} is not periodic. Make it so, in radians.")
    state = system.domain.sample(PROBES)
    far = torch.tensor(scene.sights).expand(PROBES, -1)
    for name, near in zip(scene.names, 1 - torch.eye(len(scene.names)), strict=True):
        if (least(_guarded("clearance", system.clearance, torch.cat([state, far * near], -1))) >= 0).all():
            raise InputError(f"The clearance is never negative when {name} is 0, which is a distance. Use it there.")
    if defines(system.problem, "driver"):
        target = system.domain.sample(PROBES)[:, position]
        asked = _guarded("driver", system.problem.driver, state, target)
        if not isinstance(asked, Tensor) or columns(asked).shape != (PROBES, system.controls.size):
            raise InputError(f"driver must return a tensor of shape (batch, {system.controls.size}).")
        _require_finite(system, columns(asked), {"state": state}, "driver is NaN or infinite", "Keep it finite.")
