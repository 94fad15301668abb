"""`neuraldensity COMMAND [overrides]`, and the one place where errors become messages and exit codes."""

import atexit
import difflib
import functools
import gc
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from neuraldensity.base.errors import InputError
from neuraldensity.cli import config, fit, inspect_run, ros, train

COMMANDS: dict[str, Callable[[DictConfig], float | None]] = {
    "check": train.check,
    "fit": fit.fit,
    "train": train.train,
    "evaluate": inspect_run.evaluate,
    "validate": inspect_run.validate,
    "export": inspect_run.export,
    "ros": ros.serve,
}
USAGE = """\
usage: neuraldensity COMMAND [key=value ...]

  check      look at a problem in seconds, without training
  fit        fit a problem to logs or a simulator, and bound the model's error
  train      train a controller, audit it and write a run folder
  evaluate   audit a run again and try to break it, or replay a recording
  validate   compare a run with the grid solver
  export     write a run's controller as ONNX, C or an FMU
  ros        serve a run as a ROS 2 node

`neuraldensity COMMAND --help` lists a command's settings."""
PATH_KEYS = (
    "run",
    "resume",
    "init_from",
    "model",
    "logs",
    "test",
    "simulator",
    "test_column",
    "trace",
    "replay",
    "output",
    "params",
    "problem.file",
    "hydra.run.dir",
    "trace_column",
    "trace_time",
    "trace_rows",
    "trace_sheet",
)
BAD_INPUT, INTERRUPTED = 2, 130


def main() -> None:
    command = sys.argv[1] if len(sys.argv) > 1 else None
    if command not in COMMANDS:
        asked = command in ("-h", "--help")
        print(USAGE, file=sys.stdout if asked else sys.stderr)
        sys.exit(0 if asked else BAD_INPUT)
    run(command, sys.argv[2:])


def run(command: str, arguments: list[str]) -> None:
    typed_in = list(sys.argv)
    if command == "ros" and "--ros-args" in arguments:
        arguments, ros.ARGUMENTS[:] = arguments[: (at := arguments.index("--ros-args"))], arguments[at:]

    @functools.wraps(COMMANDS[command])
    def task(settings: DictConfig) -> float | None:
        sys.argv = typed_in  # Lightning starts the other ranks by repeating it
        with _errors_as_messages():  # here too, or Hydra would print its own line first
            return COMMANDS[command](settings)

    config.register()
    sys.argv = [sys.argv[0], *_as_overrides(arguments)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, in place of printing them
    warnings.formatwarning = lambda message, *place, **line: f"warning: {message}\n"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    atexit.register(gc.freeze)  # or the last collections would walk through all that the command made
    with _errors_as_messages():
        hydra.main(config_path=str(config.directory()), config_name=command, version_base="1.3")(task)()


@contextmanager
def _errors_as_messages() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as stop:
        _fail("Interrupted.", stop, INTERRUPTED)
    except InputError as error:
        _fail(f"error: {error}", error, BAD_INPUT)
    except (HydraException, OmegaConfBaseException) as error:
        _fail(f"error: {_explained(error)}", error, BAD_INPUT)
    except BrokenPipeError:  # as after `--help | head`
        os._exit(1)
    except OSError as error:
        _fail(
            f"error: cannot use {error.filename or 'a file'}: {error.strerror}. Check the path, "
            "its permissions and the free space.",
            error,
            BAD_INPUT,
        )


def _fail(message: str, error: BaseException, code: int) -> None:
    if not train.is_first_rank():
        sys.exit(0)  # the first rank reports it, and Lightning would kill that one mid-sentence
    print(message, *getattr(error, "__notes__", []), sep="\n", file=sys.stderr)
    sys.exit(code)


def _as_overrides(arguments: list[str]) -> list[str]:
    """Let users write what they mean: their own problem's parameters without `+`, and paths without Hydra's quoting."""
    keys = [argument.partition("=")[0] for argument in arguments]
    is_custom = "problem.file" in keys or "problem=custom" in arguments
    is_sweep = "-m" in keys or "--multirun" in keys
    overrides = []
    for key, argument in zip(keys, arguments, strict=True):
        value = argument.partition("=")[2]
        is_plain = value not in ("", "null") and value[0] not in "'\"[" and "${" not in value
        if key in PATH_KEYS and is_plain and not is_sweep:
            argument = key + '="' + os.path.expanduser(value).replace('"', '\\"') + '"'  # noqa: PTH111
        elif (is_custom and key.startswith("problem.")) or key.startswith("imperfections.uncertain"):
            argument = "++" + argument
        if key == "problem.file" and "problem" not in keys:
            overrides.append("problem=custom")
        if key == "resume" and "hydra.run.dir" not in keys:
            overrides.append("hydra.run.dir=.")  # or Hydra would make an empty folder
        overrides.append(argument)
    return overrides


def _explained(error: Exception) -> str:
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is missing. Add {error.full_key}=DIR, the folder that training printed."
    if isinstance(error, MissingConfigException) and error.options:
        return f"{error.missing_cfg_file} does not exist. Choose from: {', '.join(error.options)}."
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}. Write key=value, and put a value with special characters in quotes."
    cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else error
    first_line = str(cause).splitlines()[0]
    if isinstance(cause, OmegaConfBaseException) and re.match(r"Key .* not in", first_line):
        known = [entry.name for entry in fields(cause.object_type)] if is_dataclass(cause.object_type) else []
        close = difflib.get_close_matches(str(cause.key), known, 1)
        return f"{cause.full_key} is not a setting. " + (f"Did you mean {close[0]}?" if close else "--help lists them.")
    place = f"{cause.full_key}: " if isinstance(cause, OmegaConfBaseException) and cause.full_key else ""
    return f"{place}{first_line.rstrip('.')}. --help lists the settings."
