"""Kernels sorted into bands of similar cost, so that on a CPU narrow ones do not pay for wide ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlcl_jax.backend.convolution.coarse import stride_for
from nlcl_jax.backend.convolution.line import FEWEST_FFT_TAPS
from nlcl_jax.backend.scheduler import Lanes
from nlcl_jax.model.equations import kernels_of
from nlcl_jax.model.plane_kernels import supports
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.mesh.grid import CellCounts, cell_count, grids_for

_SMALL_WORK = (
    5e6  # cell updates that take a tenth of a compilation's time, and so do not pay for a second one
)


class Band(NamedTuple):
    """Kernels that share a reach, and so a program."""

    members: list[int]  # widest first
    reach: tuple[float, float]
    takes_local: bool  # whether a local run, given this reach, costs no more than a program of its own would


def bands_of(
    problems: Sequence[Problem | System], cells: CellCounts, steps: float, tolerance: float
) -> list[Band]:
    """The bands of problems that differ in their kernels, widest first.

    They are few, since each costs a compilation. A GPU has one: its time goes into launches, not into sums.
    """
    grids, on_cpu = grids_for(problems[0].domain, cells), Lanes.local().on_cpu
    grid = grids[0]
    ends = [np.array([supports(k, len(grids)) for k in kernels_of(one).values()], float) for one in problems]
    before, after = np.array([(own.min(initial=0), own.max(initial=0)) for own in ends]).T
    taps = (after - before) / grid.h + 2
    narrow = taps ** len(grids) < FEWEST_FFT_TAPS
    work = len(problems) * cell_count(grids) * steps
    left, found = np.argsort(-taps, kind="stable"), []
    while left.size:
        widest, fits = left[0], np.full(left.size, True)
        if on_cpu and work > _SMALL_WORK:
            fits &= narrow[left] == narrow[widest]
            fits &= narrow[left] | (grid.cells + taps[widest] <= 1.3 * (grid.cells + taps[left]))
        # A coarse convolution is sized for a kernel that fills a third of its reach.
        if stride_for(int(taps[widest]) + 8, tolerance) > 1:
            fits &= narrow[widest] | (taps[widest] <= 3 * taps[left])
        members, left = left[fits], left[~fits]
        reach = before[members].min(), after[members].max()
        found.append(Band(members.tolist(), reach, narrow[widest] or not on_cpu))
    return found
