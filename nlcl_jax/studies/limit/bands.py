"""Kernels sorted into bands of similar cost, so that narrow ones do not pay for wide ones."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nlcl_jax.backend.convolution.coarse import stride_for
from nlcl_jax.backend.convolution.line import FEWEST_FFT_TAPS
from nlcl_jax.backend.device import default_device
from nlcl_jax.backend.pieces import equal_rows
from nlcl_jax.host.machine import cores
from nlcl_jax.numerics.mesh.grid import Grid


class Band(NamedTuple):
    """Kernels that share a reach, and so a program. Each of the `rows` indexes those of one `vmap`."""

    reach: tuple[float, float]
    rows: Int[np.ndarray, "rows members"]
    narrow: bool  # too narrow for FFTs to pay


def _row_length(members: int, cells: int, seldom: bool) -> int:
    """On a CPU: enough to hide the cost of starting a loop, and few enough to stay in a core's cache.

    `seldom` says that the runs take few FFTs or none.
    """
    transforms = 1 if seldom or cells > 16_384 else 4  # that a core runs at once; a long grid has its own
    return min(transforms * max(4096 // cells, 1), math.ceil(members / cores()))


def bands(supports: Float[np.ndarray, "kernels 2"], grids: tuple[Grid, ...], tolerance: float) -> list[Band]:
    """The bands of kernels with `supports[kernel, end]`, widest first.

    They are few, since each costs a compilation.
    """
    on_cpu = default_device().platform == "cpu"
    grid, cells = grids[0], math.prod(grid.cells for grid in grids)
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
        seldom = narrow[widest] or tolerance > 0
        rows = equal_rows(members, _row_length(members.size, cells, seldom) if on_cpu else members.size)
        found.append(Band((before[members].min(), after[members].max()), rows, narrow[widest]))
    return found
