"""Scenario files: a problem, its numerics and its named parameters, in TOML."""

import os
import re
import tomllib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any

import nlcl_jax as nl
from nlcl_jax.io.scenario.checks import Table, validated
from nlcl_jax.io.scenario.formula import Formula, check_name
from nlcl_jax.io.scenario.parts import Law
from nlcl_jax.io.scenario.tables import HOMES, SCHEME_KEYS, SCHEMES, File, NumericsTable
from nlcl_jax.io.spelling import choose, suggest
from nlcl_jax.io.text import read_text

VERSION = 1
MAX_BYTES = 256 * 1024
MAX_NESTING = 8
MAX_PARAMETERS = 1000
_RESERVED = ("t", "x", "rho", "r", "inf", "nan", "initial", "boundary", "domain", "kernel")
_TOML_HINTS = {
    r"^\s*```": "Remove the lines of the code fence.",
    r"[“”‘’]": "Use straight quotes.",
    r"[\u00a0\u200b\u202f]": "The line holds an invisible character, such as a no-break space. Type it again.",
    r"=\s*-?\d+,\d": "Write decimals with a point, as in 0.5.",
    r"[=,\[]\s*-?\.\d|\d\.(?!\d)": "A number needs a digit on each side of its point, as in 0.5 or 1.0.",
    r"=\s*(True|False)": "Write true and false in lower case.",
    r"=\s*[^\s\"'\[{][^\"']*$": 'A formula or a name needs quotes, as in speed = "1 - r".',
}


def _formulas_in(item: Any) -> Iterator[Formula]:
    """Every formula in a checked table."""
    if isinstance(item, Formula):
        yield item
    elif isinstance(item, Table | list | tuple):
        for part in item:
            yield from _formulas_in(part)


def names_in(item: Any) -> set[str]:
    """The names that the formulas in a checked table use."""
    return {name for formula in _formulas_in(item) for name in formula.names}


@dataclass(frozen=True)
class Scenario:
    """A checked scenario. What the file leaves out is None: a fit takes it from the measurements."""

    name: str
    text: str
    parameters: dict[str, float]
    domain: tuple[float, float] | None
    scheme: Any
    cells: int | None
    dt: float | None
    start: float
    times: tuple[float, ...] | None
    reach: float | tuple[float, float] | None
    convolution: str
    max_steps: int
    fit: dict[str, Any] | None
    tables: File

    def check_parameters(self, names: Iterable[str]) -> None:
        """Raise `ValueError` unless each name is a parameter on which the problem depends."""
        used = names_in(self.tables)
        for name in names:
            self._check_known(name)
            if name not in used:
                raise ValueError(f"no formula in {self.name} uses {name!r}, so changing it would do nothing.")

    def warn_of_jumps(self, names: Iterable[str]) -> None:
        """Warn if a derivative is about to be taken in a parameter that may move a jump inside a formula."""
        jumps = {name for formula in _formulas_in(self.tables) for name in formula.jump_names}
        if blind := sorted(jumps.intersection(names)):
            warnings.warn(
                f"{blind[0]} stands in a comparison, %, floor or sign. If it moves a jump, its derivatives miss that "
                "and are wrong. Write a jump with tanh, or as a list of steps.",
                stacklevel=2,
            )

    def _check_known(self, name: str) -> None:
        if name not in self.parameters:
            raise ValueError(f"{self.name} has no parameter {name!r}. {suggest(name, self.parameters)}")

    def _values(self, overrides: dict[str, Any]) -> dict[str, Any]:
        for name in overrides:
            self._check_known(name)
        return self.parameters | overrides

    def kernel(self, /, **overrides: Any) -> Any:
        """The kernel alone."""
        return self.tables.kernel.build(self._values(overrides))

    def problem(
        self,
        /,
        *,
        initial: Any = None,
        boundary: Any = None,
        domain: Any = None,
        kernel: Any = None,
        **overrides: Any,
    ) -> "nl.Problem":
        """The problem, with parameters overridden by name; they may be traced.

        `initial`, `boundary`, `domain` and `kernel` take the place of those in the file.
        """
        values, table, sides = self._values(overrides), self.tables.problem, self.tables.boundary
        domain = self.domain if domain is None else domain
        for key, given in (("domain", domain), ("initial", table.initial if initial is None else initial)):
            if given is None:
                raise ValueError(f"{self.name}: problem.{key} is missing. Add it; only a fit can do without.")
        return nl.Problem(
            flux=Law(table.flux, values, "t", "x", "rho"),
            speed=Law(table.speed, values, "r"),
            sensed=table.sensed and Law(table.sensed, values, "rho"),
            kernel=self.tables.kernel.build(values) if kernel is None else kernel,
            initial=table.datum(values) if initial is None else initial,
            domain=domain,
            boundary=(sides.left.build(values), sides.right.build(values)) if boundary is None else boundary,
        )

    def changed(self, overrides: Mapping[str, Any]) -> "Scenario":
        """A copy with other `parameters` (a dictionary), `scheme`, `cells`, `dt` or `times`."""
        values = overrides.get("parameters", {})
        self.check_parameters(values)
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
                raise ValueError(
                    f"{self.name}: numerics.{key} is missing. Add it; only a fit can do without."
                )
        keys = ("scheme", "times", "cells", "dt", "start", "reach", "convolution", "max_steps")
        return {key: getattr(self, key) for key in keys}


def _depth(item: Any) -> int:
    inner = item.values() if isinstance(item, dict) else item if isinstance(item, list) else None
    return 0 if inner is None else 1 + max(map(_depth, inner), default=0)


def _toml(text: str) -> dict[str, Any]:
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
    parameters = data["parameters"] if isinstance(data.get("parameters"), dict) else {}
    if len(parameters) > MAX_PARAMETERS:
        raise ValueError(f"there are {len(parameters)} parameters; the limit is {MAX_PARAMETERS}.")
    for name in parameters:
        check_name(name, _RESERVED)
    tables = validated(File, data, parameters=parameters, homes=HOMES)
    for name in sorted(HOMES.keys() & parameters.keys() - names_in(tables)):
        raise ValueError(f"parameters.{name} is used by no formula. As a setting it belongs {HOMES[name]}.")
    return tables


def _scenario(name: str, text: str, tables: File) -> Scenario:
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
            for key in ("cells", "dt", "start", "reach", "convolution", "max_steps")
        },
    )


def parse_scenario(text: str, name: str = "the scenario") -> Scenario:
    """The scenario in `text`. `name` is for messages."""
    try:
        if len(text) > MAX_BYTES:
            raise ValueError(f"it is larger than the limit of {MAX_BYTES:,} bytes.")
        return _scenario(name, text, _tables(text))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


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
