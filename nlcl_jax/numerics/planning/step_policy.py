"""The one rule by which runs, tables, convergence studies, sweeps and fits choose a time step and shrink it."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from nlcl_jax.model import checks
from nlcl_jax.model.equations import species_of
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.status import Status

HALVINGS = 6
_SHORT_RUN = 2**15  # steps
T = TypeVar("T")


def halvings_for(problem: Problem | System) -> int:
    """A diffusion that sets in beyond the range of the data turns a step of order h into one of order h²."""
    return HALVINGS * (1 + any(callable(one.diffusion) for one in species_of(problem)))


class StepPolicy:
    """A step that the caller gave is kept. One that the library chose is halved while runs are unstable.

    Args:
        given: the caller's `dt`, or None.
        default: gives the step to start from, if none was given.
        shortest: no step below this is tried.
        span: the time that a run covers. Data at rest say nothing of the step, so with it the step may be halved
            more than `HALVINGS` times, for as long as a run stays short.
        halvings: takes the place of `HALVINGS`.
    """

    def __init__(
        self,
        given: float | None,
        default: Callable[[], float],
        shortest: float = 0.0,
        span: float = math.inf,
        halvings: int = HALVINGS,
    ) -> None:
        self.dt, self._span = checks.time_step(default() if given is None else given), span or math.inf
        least = min(self.dt / 2**halvings, self._span / _SHORT_RUN)
        self._shortest = max(shortest, least) if given is None else math.inf

    def shrink(self, status: Status) -> bool:
        """Halve the step if that is allowed and may cure a run in `status`, and say whether it was halved."""
        half = min(self.dt, self._span) / 2
        if halve := bool(np.any(status == "unstable")) and half >= self._shortest:
            self.dt = half
        return halve

    def run(self, attempt: Callable[[float], T], status: Callable[[T], Status]) -> T:
        """`attempt(dt)`, repeated with shorter steps until its `status` calls for none, or none is left."""
        result = attempt(self.dt)
        while self.shrink(status(result)):
            result = attempt(self.dt)
        return result
