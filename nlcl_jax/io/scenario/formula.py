"""Formulas such as `vmax * max(1 - r, 0)`: parsed, held to a short list of operations, and interpreted.

Python's parser reads the text and nothing runs it: `Formula` walks the tree itself, in floating point.
"""

import ast
import functools
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from nlcl_jax.io.spelling import suggest

MAX_LENGTH = 2000
MAX_DEPTH = 100

CONSTANTS = {"pi": math.pi}
# name: (its name in NumPy and JAX, number of arguments); None is two or more
FUNCTIONS: dict[str, tuple[str, int | None]] = {
    **{
        name: (name, 1)
        for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "floor", "sign")
    },
    "atan": ("arctan", 1),
    "min": ("minimum", None),
    "max": ("maximum", None),
    "clip": ("clip", 3),
    "where": ("where", 3),
}
_UNARY = {ast.USub: "negative", ast.UAdd: "positive"}
_BINARY = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Mod: "mod",
    ast.Pow: "power",
}
_COMPARISONS = {ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal"}
_JUMPS = {*_COMPARISONS.values(), "floor", "sign", "mod"}
_CHARACTER_HINTS = {
    "^": "write a power with **, as in r**2",
    "²": "write a power with **, as in r**2",
    "³": "write a power with **, as in r**3",
    "−": "use the plain minus sign, -",
    "–": "use the plain minus sign, -",
    "×": "multiply with *",
    "·": "multiply with *",
    "[": "group with round brackets",
    "{": "group with round brackets",
    "|": "write an absolute value as abs(x)",
}
_NODE_HINTS = {
    ast.Tuple: "a comma belongs between the arguments of a function. Write decimals with a point, as in 0.5",
    ast.IfExp: "write a choice as where(condition, a, b)",
    ast.BoolOp: "combine conditions by arithmetic: (x > 0) * (t < 1) for 'and', max(x > 0, t < 1) for 'or'",
    ast.Attribute: "a name has no dot in it: write exp(x), not np.exp(x)",
    ast.Compare: "compare with <, <=, > or >=",
}

# A number, a name, or (operation, operand, ...).
Tree = float | str | tuple[Any, ...]


def _apply(operation: str, operands: list[Any]) -> Any:
    """Plain numbers go through NumPy and come back plain, so they stay concrete under `jax.jit`."""
    plain = all(isinstance(operand, int | float) for operand in operands)
    xp: Any = np if plain else jnp
    if plain:
        operands = [float(operand) for operand in operands]
    elif operation == "power" and isinstance(p := operands[1], float) and abs(p) <= 64 and p.is_integer():
        operands = [operands[0], int(p)]  # a few products instead of exp and log
    with np.errstate(all="ignore"):
        result = getattr(xp, operation)(*operands)
    if operation in _COMPARISONS.values():
        result = xp.where(result, 1.0, 0.0)
    return float(result) if plain else result


def _evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    if isinstance(tree, tuple):
        return _apply(tree[0], [_evaluate(operand, values) for operand in tree[1:]])
    if isinstance(tree, float):
        return tree
    value = values[tree]
    if isinstance(value, jax.Array):
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    return float(value) if np.ndim(value) == 0 else np.asarray(value) * 1.0


def _names(tree: Tree, only_in_jumps: bool = False) -> frozenset[str]:
    if isinstance(tree, tuple):
        return frozenset().union(
            *(_names(part, only_in_jumps and tree[0] not in _JUMPS) for part in tree[1:])
        )
    return frozenset([tree] if isinstance(tree, str) and not only_in_jumps else [])


@dataclass(frozen=True)
class Formula:
    """A checked formula. Call it with a value for each of its names; they may be arrays or traced."""

    tree: Tree
    text: str = field(default="", compare=False)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return _evaluate(self.tree, values)

    @property
    def names(self) -> frozenset[str]:
        """The variables and parameters that it uses."""
        return _names(self.tree)

    @property
    def jump_names(self) -> frozenset[str]:
        """The names that move a jump (in a comparison, `%`, `floor` or `sign`), which derivatives do not see."""
        return _names(self.tree, only_in_jumps=True)


class _Reader:
    """Turns Python's syntax tree into a `Tree`, refusing whatever is not on the lists above."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text, self.names = text, names

    def refuse(self, where: ast.expr | int, cause: str) -> NoReturn:
        # Nodes count bytes; people count characters.
        at = where if isinstance(where, int) else len(self.text.encode()[: where.col_offset].decode())
        first = max(at - 50, 0)
        excerpt = "".join(c if c.isprintable() else "?" for c in self.text[first : at + 40])
        stop = "" if cause.endswith((".", "?")) else "."
        raise ValueError(f"at character {at + 1}: {cause}{stop}\n    {excerpt}\n    {' ' * (at - first)}^")

    def syntax(self) -> ast.expr:
        for at, character in enumerate(self.text):
            if character in _CHARACTER_HINTS or not re.match(r"[\w .,()+\-*/%<>=]", character):
                hint = _CHARACTER_HINTS.get(character, "remove it")
                self.refuse(at, f"{character!r} has no meaning in a formula: {hint}")
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(self.text, mode="eval").body
        except (RecursionError, MemoryError):
            self.refuse(0, f"the formula is nested more than {MAX_DEPTH} deep")
        except SyntaxError as error:
            if "too many nested" in error.msg:
                self.refuse(0, f"the formula is nested more than {MAX_DEPTH} deep")
            for gap in re.finditer(
                r"\b\d+\.?\d*(?![\d.]|[eE][-+]?\d)(?=[^\W\d])|[\w)] +(?=\w)|\)(?=\w)", self.text
            ):
                self.refuse(gap.end(), "an operator is missing. Write every product with *, as in 2 * r")
            at = min(error.offset - 1, len(self.text)) if error.offset else len(self.text)
            cause = error.msg if re.search("never closed|unmatched|leading zeros", error.msg) else ""
            self.refuse(at, cause.split(";")[0] or "a number, a name or a bracket is missing or out of place")

    def read(self, node: ast.expr, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            self.refuse(node, f"the formula is nested more than {MAX_DEPTH} deep")
        read = functools.partial(self.read, depth=depth + 1)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return self.finite(node, float(value) if abs(value) < 2**1023 else math.inf)
            case ast.Name(id=name) if name in self.names:
                return name
            case ast.Name(id=name) if name in CONSTANTS:
                return CONSTANTS[name]
            case ast.Name(id=name) if name in FUNCTIONS:
                self.refuse(node, f"{name} is a function: write {name}(...)")
            case ast.Name(id=name):
                self.refuse(node, f"unknown name {name!r}. {suggest(name, [*self.names, *CONSTANTS])}")
            case ast.UnaryOp(op=op) if type(op) in _UNARY:
                return self.join(node, _UNARY[type(op)], read(node.operand))
            case ast.BinOp(op=op) if type(op) in _BINARY:
                return self.join(node, _BINARY[type(op)], read(node.left), read(node.right))
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                if len(ops) > 2 or any(isinstance(n, ast.Compare) for n in ast.walk(node.comparators[0])):
                    self.refuse(node, "chain at most two comparisons, as in 0 < x < 1, and do not nest them")
                sides = [read(side) for side in (node.left, *node.comparators)]
                tests = [
                    self.join(node, _COMPARISONS[type(op)], *sides[k : k + 2]) for k, op in enumerate(ops)
                ]
                return self.fold(node, "multiply", tests)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in FUNCTIONS:
                operation, count = FUNCTIONS[name]
                if len(args) != (count or max(len(args), 2)):
                    self.refuse(node, f"{name} takes {count or 'two or more'} argument(s), not {len(args)}")
                operands = [read(arg) for arg in args]
                return (
                    self.join(node, operation, *operands) if count else self.fold(node, operation, operands)
                )
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name not in (*self.names, *CONSTANTS):
                self.refuse(node, f"unknown function {name!r}. {suggest(name, FUNCTIONS)}")
            case ast.Call(func=ast.Attribute()):
                self.refuse(node, _NODE_HINTS[ast.Attribute])
            case ast.Call(keywords=[]):
                self.refuse(node, "an operator is missing before the bracket. Write a product as a * (b)")
        self.refuse(
            node, _NODE_HINTS.get(type(node), "this is not among + - * / ** %, comparisons and functions")
        )

    def finite(self, node: ast.expr, value: float) -> float:
        if not math.isfinite(value):
            self.refuse(node, "this part is too large or undefined: its value is not a finite number")
        return value

    def join(self, node: ast.expr, operation: str, *operands: Tree) -> Tree:
        """Parts without names are worked out at once, which is how `9**9**9` and `1/0` are refused."""
        if all(isinstance(operand, float) for operand in operands):
            return self.finite(node, _apply(operation, list(operands)))
        return (operation, *operands)

    def fold(self, node: ast.expr, operation: str, operands: list[Tree]) -> Tree:
        """Join any number of operands by halves, which keeps the tree shallow."""
        if len(operands) == 1:
            return operands[0]
        halves = operands[: len(operands) // 2], operands[len(operands) // 2 :]
        return self.join(node, operation, *(self.fold(node, operation, half) for half in halves))


def parse(text: str, names: Collection[str] = ()) -> Formula:
    """Check `text`, which may use `names`. A `ValueError` gives the position and the cause of a fault."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}.")
    text = re.sub(r"\s", " ", text).strip()
    if not text:
        raise ValueError("the formula is empty.")
    reader = _Reader(text, names)
    return Formula(reader.read(reader.syntax(), 0), text)


def check_name(name: str, taken: Collection[str] = ()) -> None:
    """Raise `ValueError` unless formulas can refer to a parameter by `name`."""
    if not re.fullmatch(r"[^\W\d]\w*", name) or unicodedata.normalize("NFKC", name) != name:
        raise ValueError(
            f"{name!r} cannot name a parameter: use plain letters, digits and _, a letter first."
        )
    if keyword.iskeyword(name) or name in (*taken, *CONSTANTS, *FUNCTIONS):
        raise ValueError(f"{name!r} is reserved and cannot name a parameter. Rename it, say to {name}0.")
