"""From a jaxpr to a `Program`, with every number lifted out.

Calls and branches are written out in line, and short vectors are taken apart. A formula of the plane then
works on single numbers only, and `vmap` turns it into the plain loops that XLA fuses and vectorises.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, primitives

from nlcl_jax.backend.formulas.operations import ELEMENTWISE, FOLDS, MOVES
from nlcl_jax.backend.formulas.program import PRIMITIVES, Operation, Program
from nlcl_jax.backend.internals import is_interpolation

_SHORT = 4  # the most entries of an array that is taken apart


def _short(atom: Var | Literal) -> bool:
    shape = getattr(atom.aval, "shape", None)
    return shape is not None and all(isinstance(n, int) for n in shape) and 0 < math.prod(shape) <= _SHORT


class _Lifter:
    """A value is the number of its slot, or, if it is short, an array of the slots of its entries."""

    def __init__(self, rules: bool) -> None:
        self.rules = rules  # whether custom derivatives are kept
        self.slots = count()
        self.numbers: dict[int, Any] = {}
        self.literals: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self.wholes: dict[tuple[object, ...], int] = {}
        self.reduces_nothing = False

    def emit(
        self, name: str, params: dict[str, object], inputs: Sequence[Any], outputs: int = 1
    ) -> list[int]:
        slots = [next(self.slots) for _ in range(outputs)]
        self.operations.append(Operation(name, tuple(params.items()), tuple(map(int, inputs)), tuple(slots)))
        return slots

    def number(self, value: Any) -> int:
        self.numbers[slot := next(self.slots)] = value
        return slot

    def apart(self, slot: int, atom: Any) -> Any:
        if not _short(atom):
            return slot
        if not atom.aval.shape:
            return np.array(slot)
        parts = np.reshape(self.emit("unpack", {}, [slot], atom.aval.size), atom.aval.shape)
        self.wholes[parts.shape, *parts.flat] = slot
        return parts

    def whole(self, value: Any) -> int:
        if np.ndim(value) == 0:
            return int(value)
        if (key := (value.shape, *value.flat)) not in self.wholes:
            (self.wholes[key],) = self.emit("pack", {"shape": value.shape}, value.ravel())
        return self.wholes[key]

    def each(self, name: str, params: dict[str, object], *values: Any) -> np.ndarray:
        def one(*slots: int) -> int:
            if name == "pow" and self.literals.get(slots[1]) in (1, 2, 3, 4):
                # A lifted exponent would cost a call to pow in every cell.
                return self.emit("integer_pow", {"y": int(self.literals[slots[1]])}, slots[:1])[0]
            return self.emit(name, params, slots)[0]

        entries = np.broadcast(*values)
        return np.reshape([one(*slots) for slots in entries], entries.shape)

    def fold(self, name: str, value: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        rest = [n for axis, n in enumerate(value.shape) if axis not in axes]
        terms = np.moveaxis(value, axes, range(len(axes))).reshape(-1, *rest)
        params = dict(jax.make_jaxpr(jax.lax.mul)(1.0, 1.0).eqns[0].params) if name == "mul" else {}
        return np.asarray(reduce(lambda a, b: self.each(name, params, a, b), terms))

    def call(self, closed: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        values = {v: self.apart(self.number(c), v) for v, c in zip(jaxpr.constvars, consts, strict=True)}
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Var | Literal) -> Any:
            if not isinstance(atom, Literal):
                return values[atom]
            slot = self.number(literal := np.asarray(atom.val, jnp.result_type(atom.aval)))
            self.literals[slot] = None if literal.ndim else literal.item()
            return self.apart(slot, atom)

        for eqn in jaxpr.eqns:
            values.update(zip(eqn.outvars, self.equation(eqn, list(map(read, eqn.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def equation(self, eqn: JaxprEqn, values: list[Any]) -> list[Any]:
        name, params = eqn.primitive.name, eqn.params
        PRIMITIVES[name] = eqn.primitive
        # A table of jnp.interp stays whole: its comparisons make no jumps.
        if eqn.primitive is primitives.jit_p and not is_interpolation(eqn):
            return self.call(params["jaxpr"], values)
        short = all(map(_short, (*eqn.invars, *eqn.outvars))) and not eqn.effects
        if short and (found := self.short(eqn, values)) is not None:
            return list(map(np.asarray, found))
        slots = self.emit(name, params, list(map(self.whole, values)), len(eqn.outvars))
        return list(map(self.apart, slots, eqn.outvars))

    def short(self, eqn: Any, values: list[Any]) -> Any:
        """The results of an equation on short arrays, or None if it must stay as it is."""
        name, params = eqn.primitive.name, eqn.params
        alike = len({atom.aval.dtype for atom in (*eqn.invars, *eqn.outvars)}) == 1
        if name == "convert_element_type" and alike:
            return values
        if name in MOVES:  # done here, on the numbers of the slots
            return MOVES[name](*values, **params)
        if name in ELEMENTWISE:
            return [self.each(name, params, *values)]
        if name in FOLDS:
            self.reduces_nothing |= not params["axes"]
            return [self.fold(FOLDS[name], values[0], params["axes"])]
        if (
            eqn.primitive is primitives.dot_general_p
            and alike
            and params["dimension_numbers"] == (((values[0].ndim - 1,), (0,)), ((), ()))
        ):
            a, b = values
            pairs = np.broadcast_arrays(a.reshape(a.shape + (1,) * (b.ndim - 1)), b)
            return [self.fold("add", self.fold("mul", np.stack(pairs), [0]), [a.ndim - 1])]
        if eqn.primitive is primitives.cond_p:
            return self.branches(params["branches"], values[0], values[1:])
        if eqn.primitive is primitives.remat_p:
            return self.call(params["jaxpr"], values)
        if eqn.primitive in (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p):
            return self.custom(eqn, values) if self.rules else self.call(params["call_jaxpr"], values)
        return None

    def branches(self, branches: Sequence[ClosedJaxpr], index: np.ndarray, values: list[Any]) -> list[Any]:
        """All branches, and a choice among them. As under `vmap`, no derivative enters one that is not taken."""
        results = []
        for k, branch in enumerate(branches):
            held = lambda v, k=k: [
                v if j == k else self.each("stop_gradient", {}, v) for j in range(len(branches))
            ]
            results.append(self.call(branch, [self.each("select_n", {}, index, *held(v)) for v in values]))
        return [self.each("select_n", {}, index, *cases) for cases in zip(*results, strict=True)]

    def custom(self, eqn: Any, values: list[Any]) -> Any:
        """A custom derivative, traced now, while all that its rule closes over is alive."""
        avals, closed = [atom.aval for atom in (*eqn.invars, *eqn.outvars)], eqn.params["num_consts"]
        if any(a.shape or not jnp.issubdtype(a.dtype, jnp.floating) for a in avals):
            return None
        (whole, numbers, _), results = lift(eqn.params["call_jaxpr"]), []
        for k, result in enumerate(whole.results):
            call = lambda *inputs, k=k: eqn.primitive.bind(
                *inputs, **eqn.primitive.get_bind_params(eqn.params)
            )[k]
            try:
                rule = jax.make_jaxpr(jax.grad(call, tuple(range(closed, len(values)))))(
                    *avals[: len(values)]
                )
            except jax.errors.UnexpectedTracerError:  # it closes over an argument of the function around it
                return None
            value, (slopes, theirs, _) = whole.pruned([result]), lift(rule, rules=False)
            own = [n for slot, n in zip(whole.numbers, numbers, strict=True) if slot in value.numbers]
            inputs = [*map(self.number, (*own, *theirs)), *values]
            results += self.emit("custom", {"value": value, "slopes": slopes}, inputs)
        return results


def lift(closed: ClosedJaxpr, rules: bool = True) -> tuple[Program, tuple[Any, ...], bool]:
    """The program, its numbers, and whether it sums or maximises over a single number, as array code would."""
    lifter, variables = _Lifter(rules), closed.jaxpr.invars
    arguments = tuple(next(lifter.slots) for _ in variables)
    results = tuple(map(lifter.whole, lifter.call(closed, list(map(lifter.apart, arguments, variables)))))
    program = Program(arguments, tuple(lifter.numbers), tuple(lifter.operations), results).pruned(results)
    return program, tuple(lifter.numbers[slot] for slot in program.numbers), lifter.reduces_nothing
