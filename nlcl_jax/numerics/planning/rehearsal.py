"""Planning some members of a batch with their own numbers, for the warnings that `jit` hides.

Under `jit` the width of a pulse has no value, so nothing can be said of it. A sweep knows the values, though. It
calls its function again at a few points, as far as the planning of its runs; nothing is compiled or run.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np


@dataclass
class _Plans:
    """Those that one call of a function has made."""

    hidden: list[bool] = field(
        default_factory=list
    )  # for each, whether traced numbers hid a function from it
    wanted: int | None = None  # after so many the call is cut short


class _Planned(BaseException):
    """No `except Exception` in the user's function may catch it."""


_PLANS: ContextVar[_Plans | None] = ContextVar("plans", default=None)


def note_plan(hidden: Callable[[], bool]) -> None:
    """Say that a run has been planned, and whether traced numbers hid anything from its checks."""
    if (plans := _PLANS.get()) is not None:
        plans.hidden.append(hidden())
        if len(plans.hidden) == plans.wanted:
            raise _Planned


@contextmanager
def _noting(plans: _Plans) -> Iterator[_Plans]:
    token = _PLANS.set(plans)
    try:
        yield plans
    finally:
        _PLANS.reset(token)


@contextmanager
def rehearsed(fn: Callable[..., Any], points: Iterable[Mapping[str, Any]]) -> Iterator[None]:
    """A block that traces `fn`. If that hid anything from a plan, `fn` is then planned at each of the `points`."""
    with _noting(_Plans()) as traced:
        yield
    wanted = max((k + 1 for k, hidden in enumerate(traced.hidden) if hidden), default=0)
    for point in points if wanted else ():
        try:
            with _noting(_Plans(wanted=wanted)), np.errstate(all="ignore"):
                jax.eval_shape(lambda point=point: fn(**point))
        except Warning:  # the user has made warnings errors
            raise
        except (_Planned, Exception):  # a bad point shows in its status, once it is run
            continue
