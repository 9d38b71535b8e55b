"""What the name of a column says: its role and its unit."""

import re
from collections.abc import Sequence

from nlcl_jax.calibration.readers.cells import Cell, is_number
from nlcl_jax.calibration.units import Unit, parse

# A name that only starts with one of these, such as time_of_reading, will do if there is no better.
_PLAIN = {
    "t": ("t", "time", "times", "timestamp"),
    "x": ("x", "position", "positions", "pos", "distance", "location"),
    "density": ("density", "densities", "rho", "ρ", "k"),
}
# Patterns for a whole name, the better first: speed_limit is no speed.
_OTHER = {
    "t": ("date ?time|seconds|minutes|hours", "frame( ?id)?", "date"),
    "x": (
        "postmile abs|abs (postmile|pm)",
        "(post ?mile|mile ?post|mile ?marker|mile|mp|km|kilomet(er|re)|chainage)s?",
    ),
    "density": ("density",),
    "speed": ("speeds?|velocity|velocities", "v|vel"),
    "flow": ("flows?|flow ?rate|flux", "q|volume|(vehicle )?counts?"),
    "occupancy": ("occupancy|occ",),
    "observed": ("(pct |percent )?observed",),
    "date": ("date", "day"),
    "station": ("(station|detector|sensor|vds|site|loop)s?( ?(id|name|no))?",),
    "vehicle": ("(vehicle|veh|car|track|trajectory) ?(id|no|number)?", "id"),
}
# The units that go without saying, among them those of PeMS and NGSIM.
_IMPLIED = {
    "x": {r".*(post ?mile|mile ?post|mile ?marker).*|abs pm|mp": "mi", "local y": "ft"},
    "speed": {"aggspeed": "mph"},
    "flow": {"aggflow|(vehicle )?counts?": "veh"},
}
_VAGUE = ("distance", "location", "k")  # these may as well be something else
LABELS = {"t": "time", "x": "position"}


def words(name: Cell) -> str:
    """A name in lower case, with single spaces between its words."""
    return " ".join(re.findall(r"[^\W_]+", str(name).lower()))


def _bare(name: Cell) -> str:
    return words(re.sub(r"[(\[].*", "", str(name)))


def _split(name: Cell, role: str) -> tuple[str, Unit | None]:
    """The words of a name, and the unit that follows them, in brackets or not."""
    bare = _bare(name)
    for bracketed in re.findall(r"[(\[]([^()\[\]]*)", str(name)):
        if unit := parse(bracketed, role):
            return bare, unit
    for space in re.finditer(" ", bare):
        if unit := parse(bare[space.end() :].removeprefix("in "), role):
            return bare[: space.start()], unit
    return bare, None


def unit_of(name: Cell, role: str) -> Unit | None:
    """The unit that the name of a column with this role states or implies."""
    bare, unit = _split(name, role)
    implied = (text for pattern, text in _IMPLIED.get(role, {}).items() if re.fullmatch(pattern, bare))
    return unit or parse(next(implied, bare), role)


def called(header: Sequence[Cell], wanted: Sequence[str]) -> list[int]:
    """The columns with one of the wanted names, or failing that those like time_s that start with one."""
    unitless = lambda name: re.sub(r"\s*[(\[].*", "", str(name).lower())
    for form in (lambda name: str(name).lower(), _bare, unitless, lambda name: _bare(name).partition(" ")[0]):
        if found := [index for index, name in enumerate(header) if form(name) in wanted]:
            return found
    return []


def find(header: Sequence[Cell], role: str) -> list[int]:
    """The columns whose names best suit the role."""
    if found := called(header, _PLAIN.get(role, ())):
        return found
    forms = {j: (words(name), _split(name, role)[0]) for j, name in enumerate(header) if not is_number(name)}
    for pattern in _OTHER[role]:
        whole = re.compile(rf"((agg|avg|average|mean|total|traffic) ?)?({pattern})( avg| mean| total)?")
        if found := [j for j in forms if any(map(whole.fullmatch, forms[j]))]:
            return found
    return []


def namesakes(header: Sequence[Cell], role: str) -> dict[str, int]:
    """The first column with each plain name for the role, whatever its unit; the vague names last."""
    found = {_split(name, role)[0]: j for j, name in reversed(list(enumerate(header)))}
    plain = [name for name in _PLAIN.get(role, ()) if name in found]
    return {name: found[name] for name in sorted(plain, key=is_vague)}


def is_vague(name: Cell) -> bool:
    return words(name) in _VAGUE


def across(header: Sequence[Cell], column: int) -> list[int]:
    """The columns that make a point of the plane with this one, as pos_y does with pos_x."""
    name = re.sub(r"\s*[(\[].*", "", str(header[column]))
    other = re.sub(
        r"(?<![A-Za-z])[xyXY](?![a-z])|(?<=[a-z])[XY](?![a-z])", lambda m: "yx"[m[0] in "yY"], name
    )
    turned = (
        words(other) if other != name else {"easting": "northing", "northing": "easting"}.get(words(name))
    )
    return [j for j, one in enumerate(header) if _bare(one) == turned]


def roles_named(header: Sequence[Cell]) -> int:
    """How many of a time, a place and something measured the cells name."""
    groups = (("t",), ("x", "station", "vehicle"), ("density", "speed", "flow", "occupancy", "vehicle"))
    return sum(any(find(header, role) for role in group) for group in groups)


def heads_density(header: Sequence[Cell]) -> bool:
    """Whether the cells name a time, a position and a density."""
    return all(called(header, names) for names in _PLAIN.values())
