"""What ties a report and an export to the release, the problem's source and the controller that they came from."""

import hashlib
import inspect
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from types import CodeType
from typing import Any

from neuraldensity.definition.problem import Problem
from neuraldensity.plant.fitted import as_written
from neuraldensity.store.report import Report


def provenance(problem: Problem) -> dict[str, str]:
    try:
        version = metadata.version("neuraldensity")
    except metadata.PackageNotFoundError:
        version = "not installed"
    date = datetime.now(UTC).date().isoformat()
    return {"version": version, "date": date, "problem_sha256": hashlib.sha256(_source(problem)).hexdigest()}


def of_controller(file: Path) -> dict[str, str]:
    return {"controller_sha256": hashlib.sha256(file.read_bytes()).hexdigest()}


def mismatch(report: Report, file: Path) -> str | None:
    if report.provenance.get("controller_sha256") in (None, *of_controller(file).values()):
        return None
    return f"{file} is not the file that the report beside it was written about. Do not rely on that report."


def of_export(report: Report, problem: Problem, file: Path) -> dict[str, str]:
    """The report's hashes. A source that has changed since, without changing its behaviour, is named as well."""
    found = provenance(problem) | of_controller(file)
    del found["date"]  # so that the same run always gives the same files
    audited = (report.provenance or found)["problem_sha256"]
    since = {"exported_problem_sha256": found["problem_sha256"]} if audited != found["problem_sha256"] else {}
    return found | {"problem_sha256": audited} | since


def _source(problem: Problem) -> bytes:
    """The files of its class and of that one's bases, each once. A class without a file gives its compiled code."""
    parts: dict[Any, bytes] = {}
    for kind in type(as_written(problem)).__mro__:
        if kind is Problem or not issubclass(kind, Problem):
            continue
        codes = [part.__code__ for part in vars(kind).values() if inspect.isfunction(part)]
        files = [code.co_filename for code in codes]
        with suppress(TypeError, OSError):
            files.insert(0, inspect.getfile(kind))
        if file := next((Path(file).resolve() for file in files if Path(file).is_file()), None):
            parts[file] = file.read_bytes()
        else:
            parts[kind] = repr([_contents(code) for code in codes]).encode()
    return b"".join(parts.values())


def _contents(code: CodeType) -> tuple[Any, ...]:
    constants = [_contents(part) if isinstance(part, CodeType) else part for part in code.co_consts]
    return code.co_code, code.co_names, constants
