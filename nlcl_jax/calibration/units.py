"""The units in which traffic is measured, as people spell them."""

import re
from typing import NamedTuple

from nlcl_jax.io.cf import unit_powers

Spellings = dict[str, tuple[float, str]]  # name: size, and a pattern for all spellings
_LENGTHS = {
    "m": (1.0, "m|met(?:er|re)s?"),
    "km": (1000.0, "km|kilomet(?:er|re)s?"),
    "ft": (0.3048, "ft|feet|foot"),
    "mi": (1609.344, "mi|miles?"),
}
_DURATIONS = {
    "ms": (0.001, "ms|milliseconds?"),
    "s": (1.0, "s|secs?|seconds?"),
    "min": (60.0, "mins?|minutes?"),
    "h": (3600.0, "h|hrs?|hours?"),
    "day": (86400.0, "d|days?"),
}
_VEHICLES = {"veh": (1.0, "vehs?|vehicles?|cars?|pcu|pc|#|counts?")}
# kind: the tables of the numerator and the denominator. A flow in "veh" is a count between two times.
_FORMS: dict[str, list[tuple[Spellings, ...]]] = {
    "t": [(_DURATIONS,)],
    "x": [(_LENGTHS,)],
    "density": [(_VEHICLES, _LENGTHS)],
    "speed": [(_LENGTHS, _DURATIONS)],
    "flow": [(_VEHICLES, _DURATIONS), (_VEHICLES,)],
}
_SHORT = {
    "mph": "mi/h",
    "kph": "km/h",
    "kmh": "km/h",
    "kmph": "km/h",
    "mps": "m/s",
    "fps": "ft/s",
    "vph": "veh/h",
    "vpm": "veh/mi",
    "vpk": "veh/km",
    "vpkm": "veh/km",
}
EXAMPLES = {"t": "s", "x": "km", "density": "veh/km", "speed": "km/h", "flow": "veh/h"}


class Unit(NamedTuple):
    """A unit's usual spelling, and its size in vehicles, metres and seconds."""

    name: str
    size: float

    @property
    def per_lane(self) -> bool:
        return self.name.endswith("/lane")


def _part(text: str, table: Spellings) -> Unit | None:
    """One of the table's units, or a multiple such as "5 min"."""
    for name, (size, spellings) in table.items():
        if match := re.fullmatch(rf"(\d*\.?\d*[1-9]\d*|\d+\.0+)?(?:{spellings})", text):
            return Unit(f"{match[1]} {name}", float(match[1]) * size) if match[1] else Unit(name, size)
    return None


def as_ratio(text: str) -> str:
    """A product of powers, as UDUNITS and so NetCDF files write it, with strokes: "km h-1" is "km/h"."""
    text = re.sub(r"\(\s*(\d[^()]*)\)(?:\^|\*\*)?(-1)?", lambda m: "/" * bool(m[2]) + m[1], text)  # (5 min)-1
    text = re.sub(r"[({](-\d)[)}]", r"\1", text)
    text = re.sub(r"^(km|m)(h|s)(?=(\^|\*\*)?(-1|⁻¹)$)", r"\1 \2", text)  # ms-1 is no rate of traffic
    found = unit_powers(text)
    if not re.search(r"-\d|⁻", text) or not set(found.values()) <= {1, -1} or "(" in "".join(found):
        return text.removesuffix("-1")
    above, below = ([symbol for symbol, power in found.items() if power == sign] for sign in (1, -1))
    return "/".join(["*".join(above), *below])


def parse(text: str, kind: str) -> Unit | None:
    """The unit of a "t", "x", "density", "speed" or "flow" that `text` spells, if it spells one."""
    text = as_ratio(text.lower().replace("_", " ").strip())
    text = re.sub(r"(^|\s+)per\s+|\s*/\s*|(?<=[a-z])\s+(?=\w)", "/", text)
    text, per_lane = re.subn(r"/(lane|ln)\b|(?<=vp[hmk])pl$", "", text.replace(" ", ""))
    texts = _SHORT.get(text, re.sub("^1?/", "veh/", text)).split("/")
    for tables in _FORMS.get(kind, ()):
        parts = list(filter(None, map(_part, texts, tables)))
        if len(parts) == len(tables) == len(texts):
            name = "/".join([part.name for part in parts] + ["lane"] * per_lane)
            return Unit(name, parts[0].size / (parts[1].size if parts[1:] else 1))
    return None


def unit(text: str, kind: str) -> Unit:
    """As `parse`, but an unknown unit is an error."""
    if found := isinstance(text, str) and parse(text, kind):
        return found
    raise ValueError(
        f"{text!r} is not a unit of {kind}. Write one like {EXAMPLES[kind]!r}, from veh, "
        f"{', '.join([*_LENGTHS, *_DURATIONS])}."
    )


def size(text: str) -> float:
    """The size of a unit of any kind, in vehicles, metres and seconds."""
    for kind in _FORMS:
        if found := parse(text, kind):
            return found.size
    raise ValueError(f"{text!r} is not a unit of time, length, density, speed or flow.")
