import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import nlcl_jax as nl
from nlcl_jax.numerics.mesh.grid import Grid, resolve_reach
from nlcl_jax.numerics.mesh.kernel_weights import cell_moments
from tests.reference import bump_cdf

L = 0.23
KERNELS = {
    "bump": (nl.Bump(-0.13, 0.31), lambda x: ((x + 0.13) * (0.31 - x)) ** 2.5 / (5 * np.pi / 16 * 0.22**6)),
    "box in one cell": (nl.Box(0.01, 0.03), lambda x: 50.0),
    "gaussian": (
        nl.Gaussian(0.07, 0.1),
        lambda x: np.exp(-(((x - 0.1) / 0.07) ** 2) / 2) / (0.07 * np.sqrt(2 * np.pi)),
    ),
    "constant": (nl.LookAhead(L, "constant"), lambda x: 1 / L),
    "linear": (nl.LookAhead(L, "linear"), lambda x: 2 * (L + x) / L**2),
    "quadratic": (nl.LookAhead(L, "quadratic"), lambda x: 3 * (L**2 - x**2) / (2 * L**3)),
    "exponential": (nl.LookAhead(0.04, "exponential"), lambda x: np.exp(x / 0.04) / 0.04),
    "tabulated": (nl.Tabulated([1, 3], -0.07, 0.33), lambda x: 1.25 if x < 0.13 else 3.75),
    "signed table": (nl.Tabulated([2, -1], -0.07, 0.33, normalize=False), lambda x: 2 if x < 0.13 else -1),
    "shaped": (
        nl.Shaped(lambda x: jnp.exp(x), -0.2, 0.15),
        lambda x: np.exp(x) / (np.exp(0.15) - np.exp(-0.2)),
    ),
    "signed shape": (
        nl.Shaped(lambda x: jnp.sin(9 * x), -0.2, 0.15, normalize=False),
        lambda x: np.sin(9 * x),
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_weights_and_moments_are_integrals_of_the_stated_density(name):
    kernel, density = KERNELS[name]
    h, (a, b) = 0.1, kernel.support()
    _, (window,) = resolve_reach(kernel, (Grid(0.0, 1.0, 10),), None)
    moments = jax.jit(lambda kernel: cell_moments(kernel, h, window, 2))(kernel)
    for p, computed in enumerate(moments):
        expected = []
        for k in range(-window.left, window.right):  # the cell [k·h, (k + 1)·h], seen from a face at zero
            lo, hi = max(k * h, -b), min((k + 1) * h, -a)
            integrand = lambda xi, k=k, p=p: density(-xi) * (xi / h - k - 0.5) ** p
            kink = [-0.13] if lo < -0.13 < hi else None
            expected.append(quad(integrand, lo, hi, points=kink, epsabs=1e-13)[0] if lo < hi else 0.0)
        np.testing.assert_allclose(computed, expected, rtol=0, atol=2e-12 if p == 0 else 1e-9)
    if "signed" not in name:
        assert np.sum(moments[0]) == pytest.approx(1, abs=1e-15)


def test_the_bump_matches_its_closed_form_and_has_finite_derivatives_at_its_ends():
    x = np.linspace(-1.1, 1.1, 2201)
    kernel = nl.Bump(-1, 1)
    np.testing.assert_allclose(jax.jit(kernel.cdf)(x), bump_cdf(-1, 1)(x), rtol=0, atol=2e-15)
    np.testing.assert_allclose(
        jax.jit(kernel.density)(x), 16 / (5 * np.pi) * np.maximum(1 - x**2, 0) ** 2.5, atol=1e-14
    )
    assert np.array_equal(jax.jit(jax.vmap(jax.hessian(kernel.cdf)))(jnp.array([-1.0, 0.0, 1.0])), [0, 0, 0])


def test_a_shape_is_never_called_at_its_ends():
    kernel = nl.Shaped(lambda x: ((x - 0.1) * (0.3 - x)) ** 2.5, 0.1, 0.3)
    x = np.linspace(0, 0.4, 41)
    np.testing.assert_allclose(jax.jit(kernel.cdf)(x), bump_cdf(0.1, 0.3)(x), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: nl.Bump(0.2, 0.2), ValueError, "a < b"),
        (lambda: nl.Box(0.3, -0.3), ValueError, "a < b"),
        (lambda: nl.Bump(0, np.inf), ValueError, "finite"),
        (lambda: nl.Bump(np.nan, 1), ValueError, "finite"),
        (lambda: nl.Bump(-np.ones(2), 1), TypeError, "vmap"),
        (lambda: nl.Bump("0", 1), TypeError, "real number"),
        (lambda: nl.Gaussian(0), ValueError, "sigma must be positive"),
        (lambda: nl.LookAhead(-1, "linear"), ValueError, "length must be positive"),
        (lambda: nl.LookAhead(1, "cubic"), ValueError, "constant, linear"),
        (lambda: nl.Tabulated([], 0, 1), ValueError, "one row"),
        (lambda: nl.Tabulated([0, 0], 0, 1), ValueError, "not all zero"),
        (lambda: nl.Tabulated([2, -1], 0, 1), ValueError, "normalize=False"),
        (lambda: nl.Shaped(1.0, 0, 1), TypeError, "function"),
        (lambda: nl.Dirac().density(0.0), ValueError, "no density"),
    ],
)
def test_bad_kernels_are_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()
