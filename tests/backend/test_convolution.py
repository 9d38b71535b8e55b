import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.backend.convolution.line import METHODS, Fourier, Shifts, choose
from nlcl_jax.backend.convolution.shifts import correlate


@pytest.mark.parametrize(("taps", "outputs"), [(2, 4), (17, 16), (33, 1001), (200, 7), (700, 16_386)])
@pytest.mark.optimised
def test_every_method_equals_numpy_in_a_batch(taps, outputs):
    rng = np.random.default_rng(taps)
    weights, u = rng.normal(size=(2, taps)) / taps, rng.normal(size=(2, outputs + taps - 1))
    methods = [method for method in METHODS.values() if method is not Shifts or taps < 50]

    def apply(convolution, u):
        return convolution(jnp.pad(u, (0, convolution.inputs - u.size), constant_values=1.0))

    results = jax.jit(jax.vmap(lambda w, u: [apply(method(w, outputs), u) for method in methods]))(weights, u)
    expected = [np.correlate(row, w, "valid") for row, w in zip(u, weights, strict=True)]
    for result in results:
        np.testing.assert_allclose(result, expected, rtol=0, atol=1e-13)


def test_whole_runs_agree():
    problem = nl.presets.local_limit(0.1)
    runs = [nl.solve(problem, nl.LaxFriedrichs(), [0.5], cells=100, convolution=name).rho for name in METHODS]
    assert np.ptp(runs, axis=0).max() < 1e-12


def test_auto_chooses_by_size():
    assert [choose("auto", taps) for taps in (4, 30, 1000)] == [Shifts, Shifts, Fourier]


@pytest.mark.parametrize(("taps", "outputs", "spare"), [(3, 50, 0), (5, 1001, 90), (37, 4, 2), (6, 6, 0)])
def test_a_correlation_has_the_first_and_second_derivatives_of_indexing(taps, outputs, spare):
    rng = np.random.default_rng(taps)
    u, w = rng.normal(size=(2, outputs + taps - 1 + spare)), rng.normal(size=taps)
    index = np.arange(outputs)[:, None] + np.arange(taps)

    def derivatives(apply):
        first = jax.grad(lambda u, w: jnp.sin(apply(u, w)).sum(), (0, 1))
        second = jax.grad(lambda u, w: sum(jnp.sum(part**2) for part in first(u, w)), (0, 1))
        return jax.tree.leaves(jax.jit(jax.vmap(lambda u: (first(u, w), second(u, w))))(u))

    found, expected = (
        derivatives(lambda u, w: correlate(u, w, outputs)),
        derivatives(lambda u, w: u[index] @ w),
    )
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-12 * np.abs(b).max())


@pytest.mark.parametrize(
    ("scheme", "speed"),
    [
        (nl.LaxFriedrichs(), lambda r: 1 - r**1.5),
        (nl.LaxFriedrichs(), lambda r: (1 - r) ** 1.5),
        (nl.Godunov(), lambda r: 1 - jnp.sqrt(r)),
        (nl.Weno5(), lambda r: 1 - r**1.5),
    ],
)
def test_fft_rounding_gives_no_nan_in_vacuum_or_in_a_jam(scheme, speed):
    problem = nl.presets.local_limit().replace(speed=speed, kernel=nl.LookAhead(0.2, "linear"))
    runs = [nl.solve(problem, scheme, [0.1], cells=100, convolution=name).rho for name in ("fft", "direct")]
    np.testing.assert_allclose(*runs, rtol=0, atol=1e-7)  # the root of a rounding error


def test_truly_negative_averages_are_not_hidden():
    problem = nl.presets.local_limit().replace(
        speed=lambda r: 1 - r**1.5, initial=nl.Steps((-1.5, -1, -0.01))
    )
    with pytest.raises(nl.SolveError, match="non_finite"):
        nl.solve(problem, nl.LaxFriedrichs(), [0.1], cells=100, dt=1e-3)
