"""Compile exported C for this machine, and call it on batches."""

import ctypes
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from neuraldensity.base.errors import InputError
from neuraldensity.compiled.toolchain import installed_compilers, named_compiler
from neuraldensity.export.rendering import rendered


def _compilers() -> list[list[str]]:
    return [command for command in (named_compiler(), *installed_compilers()[:1]) if command]


def compiler() -> list[str] | None:
    return next(iter(_compilers()), None)


def accepts(source: bytes) -> bool:
    """Whether there is a compiler, and it takes `source` in its own default dialect."""
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        suppress(OSError, subprocess.SubprocessError),
    ):
        (Path(folder) / "probe.c").write_bytes(source)
        if command := compiler():
            _run([*command, "-fsyntax-only", "probe.c"], folder)
            return True
    return False


def shared_library(files: dict[str, bytes], flags: Sequence[str] = ()) -> tuple[ctypes.CDLL, bytes] | None:
    """Loaded, and as a file's content. None where no compiler makes code for this machine. One that makes it for
    another, as CC may, must still accept the sources."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, content in files.items():
            (Path(folder) / name).write_bytes(content)
        built, common = (
            Path(folder) / "built.so",
            ["-std=c99", *flags, *(name for name in files if name.endswith(".c"))],
        )
        for command in _compilers():
            try:
                _run([*command, "-fsyntax-only", *common], folder)
            except (OSError, subprocess.CalledProcessError) as error:
                detail = getattr(error, "stderr", None) or str(error)
                raise InputError(
                    f"{command[0]} could not compile the export: {detail[:500]} Set CC to a working C99 compiler."
                ) from error
            with suppress(OSError, subprocess.CalledProcessError):
                _run([*command, "-O2", "-shared", "-fPIC", *common, "-o", built.name, "-lm"], folder)
                return ctypes.CDLL(str(built)), built.read_bytes()
    return None


def _run(command: list[str], folder: str) -> None:
    subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)


class Compiled:
    """Called as a `Period` is, on NumPy batches. A refused row's control is NaN."""

    def __init__(self, library: ctypes.CDLL, name: str, controls: int, entry: str = "rows") -> None:
        self.library, self._name, self._run, self._controls = library, name, library[f"{name}_{entry}"], controls
        self._run.argtypes, self._run.restype = [ctypes.c_long, *[ctypes.c_void_p] * 5], None

    @classmethod
    def build(cls, files: dict[str, bytes], name: str, controls: int, has_no_memory: bool = False) -> "Compiled | None":
        built = shared_library(files | {"run-rows.c": rendered("rows.c.jinja", name, has_no_memory=has_no_memory)})
        return built and cls(built[0], name, controls)

    def without_loop(self) -> "Compiled":
        return Compiled(self.library, self._name, self._controls, entry="rows_alone")

    def __call__(self, memory: np.ndarray, states: np.ndarray, desired: np.ndarray | None = None) -> list[np.ndarray]:
        count, loops = len(memory), np.array(memory, np.float32, order="C")
        inputs = [part if part is None else np.ascontiguousarray(part, np.float32) for part in (states, desired)]
        controls, acted = np.full((count, self._controls), np.nan, np.float32), np.zeros((count, 1), np.intc)
        self._run(count, *(part if part is None else part.ctypes.data for part in (loops, *inputs, controls, acted)))
        return [loops, controls, acted]
