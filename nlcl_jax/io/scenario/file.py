"""Scenario files: a problem or a system, its numerics and its named parameters, in TOML."""

import os
import re
import tomllib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from importlib import resources
from itertools import islice
from typing import Any

from nlcl_jax.io.scenario.building import Builder, missing
from nlcl_jax.io.scenario.checks import Extents, Toml, TomlTable, is_plane, validated
from nlcl_jax.io.scenario.evaluation import Formula
from nlcl_jax.io.scenario.names import read_scope
from nlcl_jax.io.scenario.numerics import SCHEME_KEYS, SCHEMES, NumericsTable
from nlcl_jax.io.scenario.tables import HOMES, SYSTEM_HOMES, File
from nlcl_jax.io.spelling import choose, suggest
from nlcl_jax.io.text import read_text
from nlcl_jax.model.checks import Domain, Scalar
from nlcl_jax.model.plane_kernels import Kernels
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.mesh.grid import CellCounts
from nlcl_jax.numerics.methods.base import Scheme

VERSION = 1
MAX_BYTES = 256 * 1024
MAX_NESTING = 8
# Settings that came after files could have idle parameters of their names, so such a file is only warned of.
_LATER_SETTINGS = {
    "source",
    "diffusion",
    "delay",
    "memory",
    "max_delay",
    "tolerance",
    "gradient",
    "bottom",
    "top",
    "all",
    "formulas",
    "obstacles",
    "units",
    "averages",
}
_TOML_HINTS = {
    r"^\s*```": "Remove the lines of the code fence.",
    r"[“”‘’]": "Use straight quotes.",
    r"[\u00a0\u200b\u202f]": "The line holds an invisible character, such as a no-break space. Type it again.",
    r"=\s*-?\d+,\d": "Write decimals with a point, as in 0.5.",
    r"[=,\[]\s*-?\.\d|\d\.(?!\d)": "A number needs a digit on each side of its point, as in 0.5 or 1.0.",
    r"=\s*(True|False)": "Write true and false in lower case.",
    r"=\s*[^\s\"'\[{][^\"']*$": 'A formula or a name needs quotes, as in speed = "1 - r".',
}


def _fault_in(name: str, error: ValueError) -> ValueError:
    """The error with the file's name. One that quotes a huge part of the file loses its middle."""
    message = str(error)
    return ValueError(f"{name}: {message if len(message) < 2000 else f'{message[:800]} … {message[-800:]}'}")


def _formulas_in(item: object) -> Iterator[Formula]:
    """Every formula in a checked table."""
    if isinstance(item, Formula):
        yield item
    elif isinstance(item, TomlTable | dict | list | tuple):
        for part in item.values() if isinstance(item, dict) else item:
            yield from _formulas_in(part)


def _places_of(key: str, item: object, table: str = "") -> Iterator[str]:
    """Where a checked file has this key, or could have it, as "shape under [kernel]"."""
    for name, part in dict(item).items() if isinstance(item, TomlTable | dict) else ():
        if name == key and table:
            yield f"{key} under [{table}]"
        yield from _places_of(key, part, f"{table}.{name}".lstrip("."))


def names_in(item: object) -> set[str]:
    """The names that the formulas in a checked table use."""
    return {name for formula in _formulas_in(item) for name in formula.names}


@dataclass(frozen=True)
class Scenario:
    """A checked scenario. What the file leaves out is None: a fit takes it from the measurements."""

    name: str
    text: str
    parameters: dict[str, float]
    domain: Domain | None
    scheme: Scheme
    cells: CellCounts | None
    dt: float | None
    start: float
    times: tuple[float, ...] | None
    reach: Extents | None
    convolution: str
    max_steps: int
    fit: Toml | None
    tables: File
    tolerance: float = 0.0
    averages: bool = False

    def check_parameters(self, names: Iterable[str]) -> None:
        """Raise `ValueError` unless each name is a parameter on which the problem depends."""
        used = names_in(self.tables)
        for name in names:
            self._check_known(name)
            if name not in used:
                raise ValueError(f"no formula in {self.name} uses {name!r}, so changing it would do nothing.")

    def warn_of_jumps(self, names: Iterable[str]) -> None:
        """Warn if a derivative is about to be taken in a parameter that may move a jump inside a formula.

        A diffusion is left to the solver, which follows a threshold of the density and warns of any other jump.
        """
        diffusions = {
            id(self.tables.problem.diffusion),
            *(id(s.diffusion) for s in self.tables.species.values()),
        }
        formulas = (formula for formula in _formulas_in(self.tables) if id(formula) not in diffusions)
        jumps = {name for formula in formulas for name in formula.jump_names}
        jumps |= names_in(self.tables.obstacles and self.tables.obstacles.inside)
        if blind := sorted(jumps.intersection(names)):
            warnings.warn(
                f"{blind[0]} stands in a comparison, %, floor, sign or obstacle. If it moves a jump, its derivatives "
                "miss that and are wrong. Write a jump with tanh, or as a list of steps.",
                stacklevel=2,
            )

    def _check_known(self, name: str) -> None:
        if name in self.parameters:
            return
        advice = suggest(name, self.parameters)
        for place in islice(_places_of(name.rpartition(".")[2], self.tables), 1):
            advice += f" Only the numbers under [parameters] are changed by name: edit {place} in the file"
            advice += (
                f", or give --{name}." if name in ("scheme", "cells", "dt", "times", "averages") else "."
            )
        raise ValueError(f"{self.name} has no parameter {name!r}. {advice}")

    def _values(self, overrides: dict[str, Scalar]) -> dict[str, Scalar]:
        for name in overrides:
            self._check_known(name)
        return self.parameters | overrides

    def kernel(self, /, **overrides: Scalar) -> Kernels:
        """The kernel alone; for a system, a dict of them by average."""
        return Builder(self.tables, self._values(overrides)).kernel()

    def problem(
        self,
        /,
        *,
        initial: Any = None,
        boundary: Any = None,
        domain: Domain | None = None,
        kernel: Kernels | None = None,
        **overrides: Scalar,
    ) -> Problem | System:
        """The `Problem` or the `System`, with parameters overridden by name; they may be traced.

        `initial`, `boundary`, `domain` and `kernel` take the place of those in the file. For a system,
        `initial` and `boundary` may be dicts by species, and `kernel` a dict by average.
        """
        builder = Builder(self.tables, self._values(overrides))
        build = builder.system if self.tables.species else builder.problem
        try:
            if (domain := self.domain if domain is None else domain) is None:
                raise ValueError(missing("problem.domain"))
            return build(initial, boundary, domain, kernel)
        except ValueError as error:
            raise _fault_in(self.name, error) from None

    def changed(self, overrides: Mapping[str, Any]) -> "Scenario":
        """A copy with other `parameters` (a dictionary), `scheme`, `cells`, `dt`, `times` or `averages`."""
        values = overrides.get("parameters", {})
        self.check_parameters(values)
        for name, value in values.items():
            if isinstance(value, str):
                raise ValueError(
                    f"the parameter {name} must be a number, such as 0.5 or 1/3, not {value!r:.40}."
                )
        given = {key: item for key, item in overrides.items() if key != "parameters"}
        kept = self.tables.numerics.model_dump(exclude_unset=True, warnings=False)
        if "scheme" in given and choose(given["scheme"], SCHEMES, "scheme") != kept["scheme"]:
            kept = {key: item for key, item in kept.items() if key not in SCHEME_KEYS}
        numerics = validated(NumericsTable, kept | given)
        update = {"parameters": self.parameters | values, "numerics": numerics}
        return _scenario(self.name, self.text, self.tables.model_copy(update=update))

    def numerics(self) -> dict[str, Any]:
        """The arguments of `solve` after the problem: `nl.solve(s.problem(), **s.numerics())`."""
        for key in ("cells", "times"):
            if getattr(self, key) is None:
                raise ValueError(f"{self.name}: {missing(f'numerics.{key}')}")
        keys = ["scheme", "times", "cells", "dt", "start", "reach", "convolution", "max_steps"]
        # Where the file does not ask for these two, the caller may pass them beside the others.
        keys += [key for key in ("tolerance", "averages") if getattr(self, key)]
        return {key: getattr(self, key) for key in keys}


def _depth(item: object) -> int:
    inner = item.values() if isinstance(item, dict) else item if isinstance(item, list) else None
    return 0 if inner is None else 1 + max(map(_depth, inner), default=0)


def _toml(text: str) -> Toml:
    too_deep = ValueError(f"tables and lists are nested more than {MAX_NESTING} deep, which is the limit.")
    # tomllib takes time and memory as the square of the length of a dotted key.
    if re.search(
        r"""(?m)(?:^|[{,])[ \t\[]*+(?:(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){50}""",
        text,
    ):
        raise too_deep
    try:
        data = tomllib.loads(text)
        if _depth(data) > MAX_NESTING:
            raise too_deep
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1])[:200]
        hints = [hint for sign, hint in _TOML_HINTS.items() if re.search(sign, line.split("#")[0])]
        if "overwrite" in str(error) or "twice" in str(error):
            hints = ["This is given twice. Remove one."]
        raise ValueError(
            f"not valid TOML: {error}. {' '.join(hints[:1])}".strip() + f"\n    {line}"
        ) from None
    return data


def _tables(text: str) -> File:
    data = _toml(text)
    version = data.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"this is a newer scenario file, of version {version}; this release reads up to version {VERSION}. "
            "Upgrade nlcl-jax."
        )
    if not data:
        raise ValueError("the file is empty. `nlcl example traffic` prints a scenario to start from.")
    if type(version) is not int or version < 1:
        raise ValueError(
            f"the file must begin with the line `version = {VERSION}`, with no quotes, above its tables."
        )
    homes = SYSTEM_HOMES if "species" in data else HOMES
    tables = validated(File, data, scope=read_scope(data), homes=homes)
    used = names_in(tables)
    for name in sorted(homes.keys() & tables.parameters.keys() - used):
        idle = f"parameters.{name} is used by no formula. As a setting it belongs {homes[name]}."
        if name not in _LATER_SETTINGS:
            raise ValueError(idle)
        warnings.warn(idle, stacklevel=2)
    return tables


def _check_grid(tables: File) -> None:
    """Whether the numerics, which options can change, suit the domain and the averages."""
    plane, cells, reach = is_plane(tables.problem.domain), tables.numerics.cells, tables.numerics.reach
    if cells is not None and isinstance(cells, tuple) != plane:
        raise ValueError(
            f"cells must be two numbers in the plane, as in cells = [{cells}, {cells}] or --cells {cells},{cells}."
            if plane
            else "cells must be one number on a line."
        )
    if isinstance(reach, dict):
        if not tables.species:
            raise ValueError("numerics.reach: a table by average is for a system. Give one bound.")
        for name in sorted(reach.keys() - tables.averages.keys()):
            raise ValueError(
                f"numerics.reach: there is no average {name!r}. {suggest(name, tables.averages)}"
            )
    bounds = reach.values() if isinstance(reach, dict) else [reach]
    if not plane and any(map(is_plane, bounds)):
        raise ValueError("numerics.reach: on a line it is a number or one pair, not a pair for each axis.")


def _scenario(name: str, text: str, tables: File) -> Scenario:
    _check_grid(tables)
    numerics = tables.numerics
    return Scenario(
        name=name,
        text=text,
        parameters=dict(tables.parameters),
        domain=tables.problem.domain,
        scheme=numerics.build(),
        times=numerics.output_times(),
        fit=tables.fit,
        tables=tables,
        **{
            key: getattr(numerics, key)
            for key in ("cells", "dt", "start", "reach", "convolution", "max_steps", "tolerance", "averages")
        },
    )


def parse_scenario(text: str, name: str = "the scenario") -> Scenario:
    """The scenario in `text`. `name` is for messages."""
    try:
        if len(text) > MAX_BYTES:
            raise ValueError(f"it is larger than the limit of {MAX_BYTES:,} bytes.")
        return _scenario(name, text, _tables(text))
    except ValueError as error:
        raise _fault_in(name, error) from None


def read_scenario(path: str | os.PathLike[str]) -> Scenario:
    """The scenario in a file. A `ValueError` names the key at fault and the cure."""
    return parse_scenario(read_text(path, MAX_BYTES), os.fspath(path))


def examples() -> dict[str, str]:
    """The text of a commented scenario for each preset, by the preset's name."""
    files = sorted(
        (resources.files("nlcl_jax.io.scenario") / "examples").iterdir(), key=lambda file: file.name
    )
    return {
        file.name.removesuffix(".toml"): file.read_text("utf-8")
        for file in files
        if file.name.endswith(".toml")
    }


def example(name: str) -> str:
    """The text of the example of that name."""
    texts = examples()
    return texts[choose(name, texts, "example")]
