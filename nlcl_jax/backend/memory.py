"""The one estimate of a program's working memory, made from its trace, and the refusal of what cannot fit."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from jax.extend.core import ClosedJaxpr, Jaxpr

from nlcl_jax.backend.device import memory_bytes
from nlcl_jax.backend.inspection import contains, inner_jaxprs, is_stored, unclosed


class Footprint(NamedTuple):
    """What one member of a batch asks of a device."""

    nbytes: int  # about the most that it holds at once, with its results but not its arguments
    ffts: bool = False


_known: WeakKeyDictionary[Jaxpr, Footprint] = WeakKeyDictionary()  # a walk takes as long as a small run


def _nbytes(variable: Any) -> int:
    aval = variable.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _peak(jaxpr: Jaxpr | ClosedJaxpr) -> tuple[int, list[int]]:
    """The most bytes in memory at once, arguments apart, and the bytes that each result takes there."""
    jaxpr = unclosed(jaxpr)
    uses = [equation.invars for equation in jaxpr.eqns] + [jaxpr.outvars]
    last_use = {id(variable): k for k, variables in enumerate(uses) for variable in variables}
    stored: dict[int, int] = {}
    freed = [0] * len(uses)
    alive = peak = 0
    for k, equation in enumerate(jaxpr.eqns):
        inner = list(map(_peak, inner_jaxprs(equation)))
        within = max((most for most, _ in inner), default=0)
        sizes = [0] * len(equation.outvars)
        if is_stored(equation):
            sizes = list(map(_nbytes, equation.outvars))
            within += sum(sizes)
        elif inner and len(inner[0][1]) == len(sizes):  # a call, which the compiler inlines
            sizes = inner[0][1]
        peak = max(peak, alive + within)
        for variable, size in zip(equation.outvars, sizes, strict=True):
            stored[id(variable)] = size
            freed[last_use.get(id(variable), k)] += size
        alive += sum(sizes) - freed[k]
    return peak, [stored.get(id(variable), 0) for variable in jaxpr.outvars]


def footprint(traced: Jaxpr | ClosedJaxpr) -> Footprint:
    """The footprint of a traced program. Nothing is compiled or allocated."""
    if (jaxpr := unclosed(traced)) not in _known:
        peak, results = _peak(jaxpr)
        nbytes = peak + sum(map(_nbytes, jaxpr.outvars)) - sum(results)
        _known[jaxpr] = Footprint(max(nbytes, 1), contains(jaxpr, "fft"))
    return _known[jaxpr]


def require_memory(needed: int, what: str, cure: str, available: int | None = None) -> None:
    """Refuse work of `needed` bytes unless they are `available`, by default on the device."""
    owner, available = ("device", memory_bytes()) if available is None else ("machine", available)
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, and the {owner} has "
            f"{available / 1e9:.3g} GB. {cure}"
        )
