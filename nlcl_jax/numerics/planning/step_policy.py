"""The one rule by which runs, tables, convergence studies, sweeps and fits choose a time step and shrink it."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from nlcl_jax.model import checks
from nlcl_jax.numerics.status import Status

HALVINGS = 6
T = TypeVar("T")


class StepPolicy:
    """A step that the caller gave is kept. One that the library chose is halved while runs are unstable.

    Args:
        given: the caller's `dt`, or None.
        default: gives the step to start from, if none was given.
        shortest: no step below this is tried.
    """

    def __init__(self, given: float | None, default: Callable[[], float], shortest: float = 0.0) -> None:
        self.dt = checks.time_step(default() if given is None else given)
        self._shortest = max(shortest, self.dt / 2**HALVINGS) if given is None else self.dt

    def shrink(self, status: Status) -> bool:
        """Halve the step if that is allowed and may cure a run in `status`, and say whether it was halved."""
        halve = bool(np.any(status == "unstable")) and self.dt / 2 >= self._shortest
        self.dt /= 2 if halve else 1
        return halve

    def run(self, attempt: Callable[[float], T], status: Callable[[T], Status]) -> T:
        """`attempt(dt)`, repeated with shorter steps until its `status` calls for none, or none is left."""
        result = attempt(self.dt)
        while self.shrink(status(result)):
            result = attempt(self.dt)
        return result
