"""Kernels sorted into bands of similar cost, so that on a CPU narrow ones do not pay for wide ones."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nlcl_jax.backend.convolution.coarse import stride_for
from nlcl_jax.backend.convolution.line import FEWEST_FFT_TAPS
from nlcl_jax.numerics.mesh.grid import Grid


class Band(NamedTuple):
    """Kernels that share a reach, and so a program."""

    members: list[int]  # widest first
    reach: tuple[float, float]
    takes_local: bool  # whether a local run, given this reach, costs no more than a program of its own would


def bands(
    supports: Float[np.ndarray, "kernels 2"], grids: tuple[Grid, ...], tolerance: float, on_cpu: bool
) -> list[Band]:
    """The bands of kernels with `supports[kernel, end]`, widest first.

    They are few, since each costs a compilation. A GPU has one: its time goes into launches, not into sums.
    """
    grid = grids[0]
    before, after = supports[:, 0].clip(max=0), supports[:, 1].clip(min=0)
    taps = (after - before) / grid.h + 2
    narrow = taps ** len(grids) < FEWEST_FFT_TAPS
    left, found = np.argsort(-taps, kind="stable"), []
    while left.size:
        widest, fits = left[0], np.full(left.size, True)
        if on_cpu:
            fits &= narrow[left] == narrow[widest]
            fits &= narrow[left] | (grid.cells + taps[widest] <= 1.3 * (grid.cells + taps[left]))
        # A coarse convolution is sized for a kernel that fills a third of its reach.
        if stride_for(int(taps[widest]) + 8, tolerance) > 1:
            fits &= narrow[widest] | (taps[widest] <= 3 * taps[left])
        members, left = left[fits], left[~fits]
        reach = before[members].min(), after[members].max()
        found.append(Band(members.tolist(), reach, narrow[widest] or not on_cpu))
    return found
