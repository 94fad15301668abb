"""The exported C as an FMI 2.0 co-simulation FMU, with its sources."""

import importlib.util
import io
import platform
import re
import sys
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from neuraldensity.base.errors import missing_extra
from neuraldensity.definition.system import input_names
from neuraldensity.export.c_build import shared_library
from neuraldensity.export.rendering import rendered
from neuraldensity.export.si_units import base_units
from neuraldensity.export.traced import Period
from neuraldensity.export.trials import LoopAudit

SYSTEMS = {
    "linux": ("linux", "linux", "so"),
    "darwin": ("darwin", "darwin", "dylib"),
    "win32": ("win", "windows", "dll"),
}
"""As FMI names each on x86 and on other processors, and the ending of its libraries."""
SWITCHES = {
    "overridden": "Whether the applied inputs were sent in place of the last decision",
    "lost": "Whether this sample is lost",
    "starts_moving": "Read at the first decision: nothing is known of actuators and pending commands",
}


class Port(NamedTuple):
    name: str
    unit: str
    start: float | None = None
    """None for an output."""


def lateness_notice(period: Period, tried: LoopAudit | None = None) -> str:
    """FMI 2.0 forbids reading an output between setting an input and the next step, so no FMU can answer at once."""
    step, delay = period.own.period, period.memory.hardware.given.delay
    cause = f"A standard FMI master hands each decision to the plant one step late, here by up to {step:g}."
    if period.allows_a_late_period:
        return (
            f"{cause} That counts toward this run's imperfections.delay={delay:g}, so the rest of the plant must have "
            f"a delay of {max(delay - step, 0):g}. If it has all of {delay:g}, train with "
            f"imperfections.delay={delay + step:g}."
        )
    seen = ""  # so few runs can show that it is unsafe, and not the opposite
    if tried and tried.unsafe_runs:
        seen = f" With it, {tried.unsafe_runs} of {tried.runs} closed-loop runs were unsafe."
    return (
        f"NOT SAFE UNDER A STANDARD MASTER. {cause} This run was not trained for that delay.{seen} Train with "
        f"imperfections.delay={delay + step:g} and export again, or step this FMU before the plant in every period."
    )


def fmu_bytes(
    period: Period,
    sources: dict[str, bytes],
    name: str,
    filters: bool,
    provenance: Mapping[str, str],
    is_proved: bool = False,
    field: bool = False,
) -> bytes:
    """With `filters` it takes commands and gives them filtered. With `field` it is told of overrides, lost samples
    and a moving start, and tells its health. It has a binary if this machine can build one."""
    fmpy = importlib.util.find_spec("fmpy")
    if fmpy is None or fmpy.origin is None:
        raise missing_extra("format=fmu", "fmi")
    own, controls = period.own, period.own.controls
    commands = list(zip(input_names(controls, "control"), controls.units, controls.center.exact.tolist(), strict=True))
    ports = [Port(axis.name, axis.unit, (axis.low + axis.high) / 2) for axis in own.sensors.states]
    ports += [Port(f"desired_{label}", unit, middle) for label, unit, middle in commands] * filters
    ports += [Port(label, unit) for label, unit, _ in commands]
    if field:
        ports += [*(Port(f"applied_{label}", unit, middle) for label, unit, middle in commands), Port("proved_for", "")]
    taken = {"acted", *["proved"] * is_proved, *[*SWITCHES, "health"] * field}
    for index, port in enumerate(ports):
        port = port._replace(name=_printable(port.name) or "unnamed", unit=_printable(port.unit))
        while port.name in taken:  # as an input that is named after the state that follows it
            port = port._replace(name=port.name + "_command")
        ports[index] = port
        taken.add(port.name)

    guid = uuid.uuid5(uuid.NAMESPACE_OID, repr((sources, ports)))
    values = {
        "ports": ports,
        "guid": guid,
        "filters": filters,
        "period": own.period,
        "remembers": bool(period.memory_size),
        "is_proved": is_proved,
        "switches": SWITCHES if field else {},
        "idle": period.memory.hardware.idle.exact.tolist(),
        "inputs": own.sensors.size + controls.size * filters,
        "allows_a_late_period": period.allows_a_late_period,
        "notice": lateness_notice(period),
        "units": {port.unit: base_units(port.unit) for port in ports if port.unit},
        "provenance": provenance,
    }
    sources = sources | {f"{name}_fmu.c": rendered("fmu.c.jinja", name, **values)}
    files = {"modelDescription.xml": rendered("modelDescription.xml.jinja", name, **values)}
    files |= {f"sources/{file}": content for file, content in sources.items()}
    built = shared_library(sources, [f"-I{Path(fmpy.origin).parent / 'c-code'}", "-DFMI2_OVERRIDE_FUNCTION_PREFIX"])
    if built and sys.platform in SYSTEMS:
        files[_place_of_binary(name)] = built[1]
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        for path, content in files.items():
            packed.writestr(path, content)
    return archive.getvalue()


def _place_of_binary(name: str) -> str:
    (on_x86, elsewhere, ending), bits = SYSTEMS[sys.platform], 64 if sys.maxsize > 2**32 else 32
    processor = platform.machine().lower()
    if re.fullmatch(r"x86.*|amd64|i\d86", processor):
        return f"binaries/{on_x86}{bits}/{name}.{ending}"
    processor = f"aarch{bits}" if processor.startswith(("arm", "aarch")) else processor
    return f"binaries/{processor}-{elsewhere}/{name}.{ending}"


def _printable(label: str) -> str:
    """XML has no way to write most control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in label).strip()
