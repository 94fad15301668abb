"""A unit's name as powers of the SI's base units, which lets an FMI master check and convert connections."""

import functools
import re
from typing import Any

BASES = {"kilogram": "kg", "meter": "m", "second": "s", "ampere": "A", "kelvin": "K", "mole": "mol"}
BASES |= {"candela": "cd", "radian": "rad"}
SPELLINGS = {r"\b([km]?)Nm\b": r"\1N*m", r"(?<=[a-zA-Z])(-?\d)\b": r"^\1", r"(?<=[a-zA-Z])\.(?=[a-zA-Z])": "*"}
"""Engineers' and Modelica's, as pint reads them."""
AMBIGUOUS = "g", "G", "C", "F", "pu"
"""Gravity or a gram, degrees or a coulomb. No definition is better than one by which a master converts wrongly."""


def base_units(unit: str) -> dict[str, float] | None:
    """The attributes of FMI's BaseUnit. None for a unit that is not known."""
    for pattern, spelling in SPELLINGS.items():
        unit = re.sub(pattern, spelling, unit)
    if any(word in AMBIGUOUS for word in re.findall(r"[°\w]+", unit)):
        return None
    try:
        zero, one = (_registry().Quantity(size, unit).to_base_units() for size in (0.0, 1.0))
        powers = {BASES[base]: power for base, power in one.unit_items()}
    except Exception:  # pint's parser raises many kinds
        return None
    if any(power != int(power) for power in powers.values()):
        return None
    factor, offset = (float(f"{value:.14g}") for value in (one.magnitude - zero.magnitude, zero.magnitude))
    found: dict[str, float] = {base: int(power) for base, power in powers.items()}
    return found | ({"factor": factor} if factor != 1 else {}) | ({"offset": offset} if offset else {})


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
