"""The operations that a formula is read in, and what each of them is in NumPy.

Each has the name of its primitive in `jax.extend.core.primitives`. One that is missing here still works: the
formula then counts as an arbitrary function of that operation's inputs, and is sampled by XLA.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

SUMS = {"add", "add_any", "sub", "neg", "copy", "convert_element_type"}
ORDERINGS = {"lt", "le", "gt", "ge"}
COMPARISONS = ORDERINGS | {"eq", "ne"}
ROUNDINGS = {"floor", "ceil", "round", "sign"}  # their results are constant between jumps
JUMPS = COMPARISONS | ROUNDINGS | {"rem"}
SEARCHES = {"argmax", "argmin", "lt_to", "le_to", "scan", "while"}  # they may turn a number into an index
# Defined, with a finite slope, for all arguments.
TAME = SUMS | COMPARISONS | {"mul", "max", "min", "abs", "select_n", "square", "and", "or", "not"}
TAME |= {"exp", "tanh", "logistic", "sin", "cos", "stop_gradient"}
# None of these makes a function turn more than about once.
BENDS = {"mul", "div", "max", "min", "abs", "select_n", "square", "sqrt", "rsqrt", "pow", "integer_pow"}
BENDS |= {"exp", "expm1", "log", "log1p", "tanh", "logistic"}
FOLDS = {f"reduce_{fold}": fold for fold in ("max", "min", "and", "or")}
FOLDS |= {"reduce_sum": "add", "reduce_prod": "mul"}


def _convert(a: np.ndarray, new_dtype: np.dtype, **_: object) -> np.ndarray:
    return np.asarray(a).astype(float if new_dtype.kind == "f" else new_dtype)


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _round(a: np.ndarray, rounding_method: int) -> np.ndarray:
    return np.rint(a) if rounding_method else np.trunc(a + np.copysign(0.5, a))


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return reduce(lambda rest, k: np.where(which == k, cases[k], rest), range(1, len(cases)), cases[0])


def _plain(fn: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """For an operation whose parameters, such as an accuracy, do not change its meaning."""
    return lambda *inputs, **_: fn(*inputs)


_ALIKE = "add abs sign floor ceil square sqrt cbrt exp exp2 expm1 log log1p sin cos tan sinh cosh tanh"
_PLAIN: dict[str, Any] = {name: getattr(np, name) for name in _ALIKE.split()} | {
    "add_any": np.add,
    "sub": np.subtract,
    "neg": np.negative,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "pow": np.power,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "atan": np.arctan,
    "atan2": np.arctan2,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda least, a, top: np.clip(a, least, top),
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "is_finite": np.isfinite,
    "select_n": _select,
    "copy": np.asarray,
    "stop_gradient": np.asarray,
}
ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {name: _plain(fn) for name, fn in _PLAIN.items()} | {
    "convert_element_type": _convert,
    "integer_pow": lambda a, y: a**y,
    "round": _round,
}


def _spread(
    a: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: object
) -> list[np.ndarray]:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return [np.broadcast_to(np.expand_dims(a, tuple(new)), shape)]


# Operations that only move entries.
MOVES: dict[str, Callable[..., list[np.ndarray]]] = {
    "broadcast_in_dim": _spread,
    "concatenate": lambda *a, dimension: [np.concatenate(a, dimension)],
    "reshape": lambda a, new_sizes, dimensions, **_: [
        a.transpose(dimensions or range(a.ndim)).reshape(new_sizes)
    ],
    "rev": lambda a, dimensions: [np.flip(a, dimensions)],
    "slice": lambda a, start_indices, limit_indices, strides: [
        a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]
    ],
    "squeeze": lambda a, dimensions: [a.squeeze(dimensions)],
    "stack": lambda *a, axis: [np.stack(a, axis)],
    "transpose": lambda a, permutation: [a.transpose(permutation)],
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
}
