"""The exported C as an FMI 2.0 co-simulation FMU, with its sources."""

import importlib.util
import io
import sys
import uuid
import zipfile
from pathlib import Path
from typing import NamedTuple

from neuraldensity.control.export.c_build import shared_library
from neuraldensity.control.export.c_source import rendered
from neuraldensity.control.export.traced import Period
from neuraldensity.errors import missing_extra
from neuraldensity.system import input_names

PLATFORMS = {"linux": "linux64/{}.so", "darwin": "darwin64/{}.dylib", "win32": "win64/{}.dll"}


class Port(NamedTuple):
    name: str
    unit: str
    start: float | None = None
    """None for an output."""


def fmu_bytes(period: Period, sources: dict[str, bytes], name: str, filters: bool) -> bytes:
    """With `filters` it takes commands and gives them filtered. It has a binary if this machine can build one."""
    fmpy = importlib.util.find_spec("fmpy")
    if fmpy is None or fmpy.origin is None:
        raise missing_extra("format=fmu", "fmi")
    own, controls = period.own, period.own.controls
    commands = list(zip(input_names(controls, "control"), controls.units, controls.center.exact.tolist(), strict=True))
    ports = [Port(axis.name, axis.unit, (axis.low + axis.high) / 2) for axis in own.states]
    ports += [Port(f"desired_{label}", unit, middle) for label, unit, middle in commands] * filters
    ports += [Port(label, unit) for label, unit, _ in commands]
    taken = {"acted"}
    for index, port in enumerate(ports):
        while port.name in taken:  # as an input that is named after the state that follows it
            port = port._replace(name=port.name + "_command")
        ports[index] = port
        taken.add(port.name)

    guid = uuid.uuid5(uuid.NAMESPACE_OID, repr((sources, ports)))
    values = {"ports": ports, "guid": guid, "filters": filters, "period": own.period}
    sources = sources | {f"{name}_fmu.c": rendered("fmu.c.jinja", name, **values)}
    files = {"modelDescription.xml": rendered("modelDescription.xml.jinja", name, **values)}
    files |= {f"sources/{file}": content for file, content in sources.items()}
    built = shared_library(sources, [f"-I{Path(fmpy.origin).parent / 'c-code'}"])
    if built and sys.platform in PLATFORMS:
        files["binaries/" + PLATFORMS[sys.platform].format(name)] = built[1]
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        for path, content in files.items():
            packed.writestr(path, content)
    return archive.getvalue()
