"""The search for a C compiler, and libraries that are built for this processor and kept."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import torch

from neuraldensity.base.errors import InputError

INSTRUCTION_SETS = {
    "AVX512": ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma", "-mprefer-vector-width=512"],
    "AVX2": ["-mavx2", "-mfma"],
}
CACHE = Path(__file__).parent / "__pycache__"


class NoCompiler(Exception):
    """The message is the last compiler's complaint, and is empty if there is none to ask."""


def named_compiler() -> list[str]:
    """The command in CC, which may be missing or make code for another processor. Empty if CC is not set."""
    try:
        return shlex.split(os.environ.get("CC", ""))
    except ValueError as error:
        raise InputError(f"CC={os.environ['CC']} is no command: {error}. Correct it, or unset CC.") from error


def installed_compilers() -> list[list[str]]:
    return [[found] for name in ("cc", "gcc", "clang") if (found := shutil.which(name))]


def cached_library(name: str, source: str, flags: list[str], widest: str = "AVX512") -> ctypes.CDLL:
    """It is kept beside Python's own bytecode, where that can be written."""
    capability = torch.backends.cpu.get_cpu_capability()
    flags = [*flags, "-shared", "-fPIC", *INSTRUCTION_SETS.get(widest if capability == "AVX512" else capability, [])]
    stem, complaint = f"{name}-{_digest(repr((source, flags, platform.platform())).encode())}", ""
    for kept in CACHE.glob(f"{stem}-*.so"):
        with suppress(OSError):
            if kept.stem == f"{stem}-{_digest(kept.read_bytes())}":  # a file that was cut short would kill the process
                return ctypes.CDLL(str(kept))
    for command in _compilers():
        try:
            return _built(command, source, flags, stem)
        except (OSError, subprocess.CalledProcessError) as error:
            complaint = f"{command[0]}: {(getattr(error, 'stderr', None) or str(error))[:500]}"
    raise NoCompiler(complaint)


def _compilers() -> list[list[str]]:
    try:
        named = named_compiler()
    except InputError as error:
        warnings.warn(f"{error} The usual compilers are tried in its place.", stacklevel=2)
        named = []
    return [command for command in (named, *installed_compilers()) if command]


def _built(command: list[str], source: str, flags: list[str], stem: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "built.so"
        arguments = [*command, *flags, "-x", "c", "-", "-o", str(built), "-lm"]
        subprocess.run(arguments, input=source, text=True, capture_output=True, check=True)
        loaded, kept = ctypes.CDLL(str(built)), CACHE / f"{stem}-{_digest(built.read_bytes())}.so"
        with suppress(OSError):  # under a name of its own first, since other processes may be at the same point
            CACHE.mkdir(exist_ok=True)
            Path(shutil.copy(built, kept.with_suffix(f".{os.getpid()}"))).replace(kept)
        return loaded


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
