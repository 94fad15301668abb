"""The search for a C compiler."""

import os
import shlex
import shutil

from neuraldensity.base.errors import InputError


def named_compiler() -> list[str]:
    """The command in CC, which may be missing or make code for another processor. Empty if CC is not set."""
    try:
        return shlex.split(os.environ.get("CC", ""))
    except ValueError as error:
        raise InputError(f"CC={os.environ['CC']} is no command: {error}. Correct it, or unset CC.") from error


def installed_compilers() -> list[list[str]]:
    return [[found] for name in ("cc", "gcc", "clang") if (found := shutil.which(name))]
