"""Skipping the tracing of a function that provably is what it was. Tracing is a third of a small run's time.

The proof is narrow on purpose: the function may read only plain numbers, `jax.numpy`, `math`, and other functions
of that kind. One that reads an array, an object or anything else is traced afresh by each run.
"""

import dis
import functools
import math
from collections.abc import Callable, Hashable
from types import CodeType, FunctionType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from nlcl_jax.backend.compiling import remembered
from nlcl_jax.backend.tracing import is_traced

T = TypeVar("T")
_PLAIN = {float, int, bool, str, type(None), np.float32, np.float64}
_BUILT_IN = {"abs", "min", "max", "sum", "range", "len", "zip", "float"}
_EFFECTS = {"IMPORT_NAME", "STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR", "STORE_SUBSCR", "LOAD_NAME"}
_ATTRIBUTES = {name for own in (jnp, math, np.ndarray) for name in dir(own) if not name.startswith("_")}
_ATTRIBUTES -= {"load", "fromfile", "save", "savez"}
_JAX_PARTIALS = {"jax.tree_util", "jax._src.tree_util"}
_DEEPEST = 10  # functions within functions; it also ends a recursion


class _Unproven(Exception):
    pass


@remembered
def _names(code: CodeType) -> tuple[str, ...] | None:
    """The globals that the code reads, or None if it may do more than compute."""
    read: list[str] = []
    for instruction in dis.get_instructions(code):
        action, name = instruction.opname, instruction.argval
        if action in _EFFECTS or (action in ("LOAD_ATTR", "LOAD_METHOD") and name not in _ATTRIBUTES):
            return None
        if action == "LOAD_GLOBAL":
            read.append(name)
        elif isinstance(name, CodeType):
            if (inner := _names(name)) is None:
                return None
            read += inner
    return tuple(dict.fromkeys(read))


def _contents(value: Any, depth: int = 0) -> object:
    """All that a value is made of."""
    kind = type(value)
    each = lambda values: tuple([_contents(one, depth + 1) for one in values])
    if kind in _PLAIN:
        return kind, repr(value)
    if value is jnp or value is math:
        return value
    if depth > _DEEPEST:
        raise _Unproven
    if kind is tuple:
        return each(value)
    # A `Partial` of a `partial` holds it in a box of JAX's with the same attributes.
    if kind is functools.partial or (kind.__module__ in _JAX_PARTIALS and hasattr(value, "func")):
        return kind, each((value.func, *value.args, *value.keywords.values())), tuple(value.keywords)
    if kind is not FunctionType or vars(value) or (names := _names(value.__code__)) is None:
        raise _Unproven
    try:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        read = [
            value.__globals__[name] for name in names if name in value.__globals__ or name not in _BUILT_IN
        ]
    except (KeyError, ValueError):
        raise _Unproven from None
    defaults = value.__defaults__ or (), tuple((value.__kwdefaults__ or {}).items())
    return value.__code__, each(cells), each(read), each(defaults)


@remembered
def _shelf(key: Hashable) -> list[Any]:
    return []


def kept(key: Hashable, make: Callable[[], T]) -> T:
    """`make()`, or what it gave for an equal `key`. Unlike an argument of a cached function, `make` is not held."""
    if shelf := _shelf(key):
        return shelf[0]
    if not is_traced(made := make()):
        shelf.append(made)
    return made


def reused(fn: Callable[..., Any], how: object, trace: Callable[[], T]) -> T:
    """`trace()`, or what it gave before for the same `how` and a function with the same code and numbers."""
    try:
        contents = _contents(fn)
    except _Unproven:
        contents = None
    settings = jax.enable_x64.value, jax.numpy_rank_promotion.value, jax.sharding.get_abstract_mesh()
    return trace() if contents is None else kept((contents, how, settings), trace)
