"""From the `problem` section of a configuration to a Problem. This is the only place that runs a user's file."""

import importlib.util
import inspect
import sys
import traceback
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from neuraldensity.base.errors import InputError
from neuraldensity.definition.problem import Problem
from neuraldensity.plant.layer import declared, declaring
from neuraldensity.problems import BUILT_IN
from neuraldensity.simulators.simulator import Simulator
from neuraldensity.store import fits
from neuraldensity.store import runs as store
from neuraldensity.store.identity import rebuilt

MODULE = "neuraldensity_user_problem"


def is_custom(section: dict[str, Any]) -> bool:
    return "file" in section and "class_name" in section


def build_problem(section: dict[str, Any], stored_parameters: dict[str, Any] | None = None) -> Problem:
    parameters = dict(section)
    name = parameters.pop("name")
    if is_custom(section):
        file, class_name = parameters.pop("file"), parameters.pop("class_name")
        if file is None:
            raise InputError("problem=custom needs the file that defines it. Add problem.file=my_problem.py.")
        kind = _problem_class(Path(str(file)).expanduser(), class_name)
        if name != "custom":
            parameters["name"] = name
        if isinstance(parameters.get("parameters"), dict):  # for those whose names the section itself uses
            parameters |= parameters.pop("parameters")
    elif name in BUILT_IN:
        kind = BUILT_IN[name]
    else:
        raise InputError(f"problem.name={name} is not known. Use problem= with custom, {', '.join(BUILT_IN)}.")

    accepted = inspect.signature(kind).parameters
    for key, value in parameters.items():
        if key not in accepted:
            raise InputError(f"{kind.__name__} has no parameter {key!r}. It has: {', '.join(accepted) or 'none'}.")
        default = accepted[key].default
        whole = accepted[key].annotation in (int, "int")
        if type(default) in (int, float) and type(value) not in ((int,) if whole else (int, float)):
            raise InputError(f"problem.{key}={value} is impossible. Give a {'whole ' * whole}number.")
    inherited = {key: value for key, value in (stored_parameters or {}).items() if key in accepted}
    try:
        return kind(**inherited | parameters)
    except InputError:
        raise
    except Exception as error:
        raise _failure(f"{kind.__name__} could not be built from {inherited | parameters}", error) from error


def with_imperfections(problem: Problem, changes: dict[str, Any]) -> Problem:
    return declaring(problem, declared(problem).overridden(changes))


def problem_to_train(section: dict[str, Any], model: str | None, changes: dict[str, Any]) -> Problem:
    if model is None:
        return with_imperfections(build_problem(section), changes)
    return with_imperfections(fits.load_problem(model, problem=build_problem(section)), changes)


def build_simulator(given: str) -> Simulator:
    """From a Python file that defines `simulator`, an FMU, or the id of a Gymnasium environment."""
    if not given.endswith(".py"):
        return Simulator(given)
    found = getattr(_module_of(Path(given).expanduser(), "simulator", f"{MODULE}_simulator"), "simulator", None)
    if found is None:
        raise InputError(
            f"{given} defines no `simulator`. Add simulator = Simulator(...); docs/simulators.md shows how."
        )
    return found if isinstance(found, Simulator) else Simulator(found)


def problem_of_run(section: dict[str, Any], run: str) -> Problem | None:
    """The user's problem with the run's own parameters, or None where the run is to supply a built-in one."""
    if is_custom(section) and section["file"] is None:
        if len(section) > 3:
            raise InputError("A run keeps the problem that it was trained on. Leave out the problem's parameters.")
        return None
    stored = store.read(run)["problem"]
    named = {"class_name": section["class_name"] or stored["class_name"]} if is_custom(section) else {}
    return rebuilt(stored, partial(build_problem, section | named))


def _module_of(path: Path, key: str, name: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, path) if path.is_file() else None
    if spec is None or spec.loader is None:
        raise InputError(f"{path} is not a Python file. Check {key}=.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))  # so that it can import its neighbours
    try:
        spec.loader.exec_module(module)
    except InputError:
        raise
    except Exception as error:
        raise _failure(f"{path} could not be imported", error) from error
    return module


def _problem_class(path: Path, class_name: str | None) -> type[Problem]:
    module = _module_of(path, "problem.file", MODULE)
    classes = [kind for kind in vars(module).values() if inspect.isclass(kind) and issubclass(kind, Problem)]
    found = {kind.__name__: kind for kind in classes if kind.__module__ == MODULE}
    if class_name in found:
        return found[class_name]
    if len(found) == 1 and class_name is None:
        return found.popitem()[1]
    if not found:
        raise InputError(
            f"{path} defines no subclass of neuraldensity.Problem. Define one; docs/own-problem.md shows how."
        )
    raise InputError(f"{path} defines {', '.join(found)}. Choose one with problem.class_name=.")


def _failure(what: str, error: Exception) -> InputError:
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)[1:]
        if "site-packages" not in frame.filename and frame.filename[0] != "<"
    ]
    place = f" at {frames[-1].filename}:{frames[-1].lineno}" if frames else ""
    return InputError(f"{what}: {type(error).__name__}{place}: {error}. Correct that and run again.")
