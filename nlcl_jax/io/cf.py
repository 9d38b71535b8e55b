"""The attributes of the CF conventions, by which other programs label what a result holds."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike

from nlcl_jax.numerics.status import Code

CONVENTIONS = "CF-1.11"
# xarray would turn numbers in these units into time spans, rounded to the nanosecond.
_SYMBOLS = {
    "days": "d",
    "hours": "h",
    "minutes": "min",
    "seconds": "s",
    "milliseconds": "ms",
    "microseconds": "us",
    "nanoseconds": "ns",
}
# As in UDUNITS, whose grammar CF prescribes: "per" divides, a dot multiplies, and ^ or ** may come before a power.
_PER = re.compile(r"\bper\b", re.IGNORECASE)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_FACTOR = re.compile(r"\s*([/*.·]?)\s*([^\W\d]+)(?:(?:\^|\*\*)?([-+]?\d{1,2}))?\s*")


def status_attributes(dtype: DTypeLike) -> dict[str, str | np.ndarray]:
    """What each status code means."""
    return {
        "long_name": "status code, 0 for success",
        "flag_values": np.array(list(Code), dtype),
        "flag_meanings": " ".join(code.name.lower() for code in Code),
    }


def unit_symbol(unit: str) -> str:
    """A unit as a result file stores it."""
    unit = unit.strip()
    if not (0 < len(unit) <= 100 and unit.isprintable()) or "since" in unit:
        raise ValueError(f'must be a unit such as "s" or "veh/km", with no date in it, not {unit!r:.40}.')
    return _SYMBOLS.get(unit, unit)


def with_unit(label: str, unit: str | None) -> str:
    """A quantity's name as every axis and every heading has it: "density [veh/km]"."""
    return f"{label} [{unit}]" if unit and unit != "1" else label


def amount(value: float, unit: str | None, digits: int = 4) -> str:
    """A number with its unit: "2.5 km"."""
    return f"{value:.{digits}g} {unit}" if unit and unit != "1" else f"{value:.{digits}g}"


def unit_powers(unit: str) -> Counter[str]:
    """The power of each symbol in a unit such as veh/km or m s-1. Anything else counts as one symbol."""
    factors = _PER.sub("/", unit).translate(_SUPERSCRIPTS).removeprefix("1")
    if _FACTOR.sub("", factors):
        return Counter({f"({unit})": 1})
    powers: Counter[str] = Counter()
    for sign, symbol, power in _FACTOR.findall(factors):
        powers[symbol] += int(power or 1) * (-1 if sign == "/" else 1)
    return powers


def times(unit: str | None, other: str | None, power: int) -> str | None:
    """`unit` times a power of `other`, or None if a unit that it needs is not known."""
    if unit is None or not power:
        return unit
    if other is None:
        return None
    powers = unit_powers(unit)
    powers.update({symbol: n * power for symbol, n in unit_powers(other).items()})
    return " ".join(f"{symbol}{n if n != 1 else ''}" for symbol, n in powers.items() if n) or "1"


def variable_units(given: Mapping[str, str | None], plane: bool) -> dict[str, str]:
    """The units of a result's variables, as far as they follow from those of t, x and the density or the mass."""
    t, x, axes = given.get("t"), given.get("x"), 2 if plane else 1
    density = given.get("density") or times(given.get("mass"), x, -axes)
    mass = given.get("mass") or times(density, x, axes)
    units = {"t": t, "dt": t, "x": x, "y": x, "rho": density, "total_variation": times(density, x, axes - 1)}
    units |= dict.fromkeys(("mass", "boundary_flux", "source"), mass)
    return {name: unit for name, unit in units.items() if unit}
