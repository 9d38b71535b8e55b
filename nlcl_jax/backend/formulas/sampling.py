"""A formula with known numbers, evaluated on the host. Compiling it would take a hundred times as long."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from nlcl_jax.backend.compiling import once
from nlcl_jax.backend.formulas.functions import TracedFunction, repeated_knots
from nlcl_jax.backend.formulas.operations import ELEMENTWISE, MOVES, ORDERINGS, ROUNDINGS
from nlcl_jax.backend.formulas.program import Operation, Program
from nlcl_jax.backend.tracing import eagerly

Path = tuple[int, ...]  # of one argument of a function, as `TracedFunction` names them
Points = Mapping[Path, np.ndarray | float]  # they broadcast together
Slots = dict[int, np.ndarray]
_BATCH = 4096  # points in one call of XLA, so that each formula compiles once


def _in_numpy(
    program: Program, numbers: Sequence[np.ndarray], arguments: Sequence[np.ndarray]
) -> Slots | None:
    """The value of every slot, or None if an operation has no equal in NumPy."""
    values = dict(zip(program.numbers + program.arguments, (*numbers, *arguments), strict=True))
    varying = set(program.arguments)
    tables = {slot for slot, number in zip(program.numbers, numbers, strict=True) if number.ndim}
    for name, params, inputs, outputs in program.operations:
        given, options, varies = [values[i] for i in inputs], dict(params), not varying.isdisjoint(inputs)
        results: Any
        if varies and not tables.isdisjoint(inputs):
            return None
        if name in ELEMENTWISE:
            results = [ELEMENTWISE[name](*given, **options)]
        elif name == "custom":
            value, slopes = options["value"], options["slopes"]
            own = len(value.numbers)
            if (inner := _in_numpy(value, given[:own], given[own + len(slopes.numbers) :])) is None:
                return None
            results = [inner[value.results[0]]]
        elif not varies and (name in MOVES or name == "unpack"):
            results = given[0].ravel() if name == "unpack" else MOVES[name](*given, **options)
        else:
            return None
        values.update(zip(outputs, results, strict=True))
        varying.update(outputs if varies else ())
        tables.update(i for i in outputs if not varies and values[i].ndim)
    return {slot: value for slot, value in values.items() if slot not in tables}


@once(0)
def _batch(
    program: Program, numbers: Sequence[jax.Array], columns: Sequence[jax.Array]
) -> dict[int, jax.Array]:
    def scalars(*point: jax.Array) -> dict[int, jax.Array]:
        values = {i: v for i, v in program.values(numbers, point).items() if eqx.is_array(v)}
        counts = {
            i: v.sum() for i, v in values.items() if v.dtype == bool and v.ndim
        }  # of a table's comparisons
        return counts | {
            i: v for i, v in values.items() if not v.ndim and getattr(v.dtype, "kind", "") in [*"fiub"]
        }

    return jax.vmap(scalars)(*columns)


def _in_xla(
    program: Program, numbers: Sequence[Any], arguments: Sequence[np.ndarray], dtype: np.dtype
) -> Slots:
    columns = np.broadcast_arrays(*arguments)
    shape, size = columns[0].shape, columns[0].size
    rows = [np.resize(c, (max(-(-size // _BATCH), 1), _BATCH)).astype(dtype) for c in columns]
    with eagerly(), jax.debug_nans(False), jax.debug_infs(False):
        found = [_batch(program, numbers, batch) for batch in zip(*rows, strict=True)]
    return {
        slot: _widened(np.concatenate([part[slot] for part in found])[:size].reshape(shape))
        for slot in found[0]
    }


def _widened(values: Any) -> np.ndarray:
    return values.astype(float) if values.dtype.kind == "f" else values


def _is_key(number: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(number, "dtype", float), jax.dtypes.prng_key)


class Formula:
    """A `TracedFunction` whose numbers are known. Two are equal if their formulas and their numbers are."""

    def __init__(self, fn: TracedFunction, numbers: Sequence[Any] | None = None) -> None:
        self.program, self.paths, self.dtype = fn.program, fn.paths, fn.results[0].dtype
        self.numbers = [
            n if _is_key(n) else np.asarray(n) for n in (fn.numbers if numbers is None else numbers)
        ]
        self.arguments = dict(zip(self.paths, self.program.arguments, strict=True))
        self.read = [path for path in self.paths if fn.degree(path)]
        self._wide = None if any(map(_is_key, self.numbers)) else list(map(_widened, self.numbers))
        self._key = (
            self.program,
            self.paths,
            self.dtype,
            *(id(n) if _is_key(n) else n.tobytes() for n in self.numbers),
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._key == other._key

    def slots(self, at: Points) -> Slots:
        """Each single number inside the formula, at the points. An argument that is left out is zero."""
        arguments = [np.asarray(at.get(path, 0.0), float) for path in self.paths]
        with np.errstate(all="ignore"):
            found = None if self._wide is None else _in_numpy(self.program, self._wide, arguments)
            return _in_xla(self.program, self.numbers, arguments, self.dtype) if found is None else found

    def result(self, slots: Slots, at: Points) -> np.ndarray:
        """The function's own value among the `slots`, with an entry for each point."""
        shape = np.broadcast_shapes(*map(np.shape, at.values()))
        return np.broadcast_to(slots[self.program.results[0]], shape)

    def __call__(self, at: Points) -> np.ndarray:
        return self.result(self.slots(at), at)

    def _acting_on(self, paths: Sequence[Path]) -> Iterator[Operation]:
        varying = self.program.reached(self.arguments[path] for path in paths)
        return (op for op in self.program.operations if not varying.isdisjoint(op.inputs))

    def switches(self, slots: Slots, paths: Sequence[Path], scales: bool = False) -> Iterator[np.ndarray]:
        """Values whose zeros, as `paths` vary, are where the jumps and the peaks can be.

        With `scales`, also those whose zeros are where an exponential begins to tell.
        """
        yield from (slots[self.arguments[path]] for path in paths)
        for name, _, inputs, _ in self._acting_on(paths):
            if not all(i in slots and slots[i].dtype.kind == "f" for i in inputs):
                continue
            if name in ORDERINGS or name in ("max", "min", "sub", "eq", "ne"):
                yield slots[inputs[0]] - slots[inputs[1]]
            elif name == "add":
                yield slots[inputs[0]] + slots[inputs[1]]
            elif scales and name in ("exp", "tanh", "logistic"):
                yield np.abs(slots[inputs[0]]) - 1

    def may_jump(self, path: Path) -> bool:
        own = frozenset([self.arguments[path]])
        return path in self.read and bool(
            self.program.jumps(own) or repeated_knots(self.program, self.numbers, own)
        )

    def decisions(self, slots: Slots, path: Path) -> Iterator[tuple[Operation, np.ndarray]]:
        """Each operation that can jump as an argument varies, and a value that changes where it does."""
        own = frozenset([self.arguments[path]])
        for op, knots in repeated_knots(self.program, self.numbers, own):
            if op.inputs[0] in slots:
                yield op, np.searchsorted(knots, slots[op.inputs[0]], side="right")
        for op in self.program.jumps(own):
            if op.name == "rem" and all(i in slots for i in op.inputs):
                yield op, np.trunc(slots[op.inputs[0]] / slots[op.inputs[1]])
            for value in (slots[i] for i in op.outputs if i in slots):
                if op.name in ROUNDINGS or value.dtype.kind != "f":
                    yield op, value
