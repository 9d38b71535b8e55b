"""Made-up traffic, from NumPy programs that share nothing with the library."""

import numpy as np

import nlcl_jax as nl

H, DT = 0.025, 0.0125
T, X = DT * np.arange(241), H * (np.arange(40) + 0.5)
ENDS = (1, 8)
WEIGHTS = np.array([1, 1, 1, 1, 1, 0.4]) / 5.4  # a constant kernel, 5.4 cells long


def look_ahead(vmax=0.8, weights=WEIGHTS, stirred=False):
    """Part of a ring road by an upwind scheme. `weights` are those of the cells ahead.

    The waves of the datum soon fade, unless new ones are `stirred` up just behind that part.
    """
    x = H * (np.arange(160) + 0.5)
    rho = 0.3 + 0.1 * np.sin(9 * x) if stirred else 0.4 + 0.3 * np.sign(np.sin(9 * x**1.3)) * np.cos(2 * x)
    field = []
    for t in T:
        field.append(rho[100 : 100 + X.size].copy())
        if stirred:
            rho[96] = 0.3 + 0.2 * np.sin(9 * t) + 0.08 * np.sin(23 * t)
        flux = rho * vmax * (1 - sum(w * np.roll(rho, -1 - k) for k, w in enumerate(weights)))
        rho = rho - DT / H * (flux - np.roll(flux, 1))
    return np.array(field)


def road(vmax=0.8, length=0.1):
    kernel = nl.LookAhead(length, "constant")
    return nl.Problem(lambda t, x, rho: rho, lambda r: vmax * (1 - r), kernel, nl.Steps((0, 1, 0)), (0, 1))
