"""Kernels that depend on t and x."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl

K = 2 * np.pi


def ring(kernel):
    wave = lambda x: 0.4 + 0.2 * jnp.sin(K * x)
    return nl.Problem(lambda t, x, rho: rho, lambda r: 1 - r, kernel, wave, (0.0, 1.0), nl.Periodic())


def traffic(swing=0.1, growth=0.0):
    return ring(lambda t, x: nl.LookAhead(0.2 + growth * t + swing * jnp.cos(K * (x - t)), "linear"))


def run(problem, **options):
    return nl.solve(problem, nl.Muscl(), [0.5], cells=200, reach=(-0.3, 0), **options)


def test_traffic_matches_an_independent_solver():
    quarters = run(traffic()).rho[0].reshape(4, -1).mean(axis=1)
    np.testing.assert_allclose(quarters, [0.40329, 0.49859, 0.41361, 0.28451], rtol=0, atol=5e-5)


def test_random_variations_keep_the_mass_and_the_sign():
    for swing, growth in np.random.default_rng(0).uniform((-0.1, -0.15), (0.1, 0.0), (8, 2)).tolist():
        solution = run(traffic(swing, growth))
        assert float(solution.mass[0]) == pytest.approx(0.4, abs=1e-14) and solution.rho.min() > 0


@pytest.mark.parametrize(
    ("swing", "growth", "status"),
    [(0.15, 0.0, "kernel_past_reach"), (0.05, 0.3, "kernel_past_reach"), (0.05, -0.5, "invalid_parameter")],
)
def test_a_kernel_that_leaves_its_reach_or_vanishes_fails_when_it_does(swing, growth, status):
    assert run(traffic(swing, growth), throw=False).status == status


@pytest.mark.parametrize(("scheme", "error"), [(nl.LaxFriedrichs(), 3e-2), (nl.Weno5(), 1e-7)], ids=repr)
def test_an_average_and_its_whole_gradient_are_the_exact_integrals(scheme, error):
    kernel = lambda t, x: nl.LookAhead(0.1 + 0.05 * x)
    wave = lambda x: jnp.sin(K * x)
    exact = lambda x: (jnp.cos(K * x) - jnp.cos(K * (1.05 * x + 0.1))) / (K * (0.1 + 0.05 * x))
    probe = lambda name: nl.Species(lambda t, x, rho: rho, lambda t, x, c: c[name], wave)
    sensed = lambda t, x, rho: rho["c"]
    averages = {"c": nl.Average(kernel, sensed), "g": nl.Average(kernel, sensed, gradient=True)}
    system = nl.System(
        {"c": probe("c"), "g": probe("g")}, averages, (0, 1), nl.Prescribed(lambda t, x: wave(x))
    )
    step = nl.stepper(system, scheme, cells=130, dt=1e-4, reach=(-0.15, 0))
    found, x = step.speed(step.initial, 0.0), jnp.linspace(0, 1, 131)
    for name, expected in zip("cg", jax.jvp(exact, (x,), (jnp.ones_like(x),)), strict=True):
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=error)


def test_a_batch_of_derivatives_in_the_variation_matches_differences():
    def spread(swing):
        shape = lambda t, x: nl.Shaped(lambda s: 1 + swing * t * s, -0.2 - swing * jnp.sin(K * x), 0.0)
        return nl.solve(ring(shape), nl.Godunov(), [0.2], cells=16, dt=0.02, reach=0.3).rho.std()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(spread)))(0.07 + np.array([-1e-6, 0, 1e-6]))
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: nl.solve(traffic(), nl.Godunov(), [1], cells=9), ValueError, "needs a reach"),
        (lambda: run(traffic(), convolution="fft"), ValueError, 'Use "auto"'),
        (lambda: nl.solve(traffic(), nl.Characteristics(), [1], cells=9, reach=1), ValueError, "t and x"),
        (lambda: traffic().replace(domain=((0, 1), (0, 1)), initial=0.0), TypeError, "line only"),
        (lambda: traffic().kernel.support(), TypeError, r"kernel\(0.0, 0.0\)"),
        (lambda: ring(lambda t, x: 0.1 + x), TypeError, "returned a number"),
        (lambda: ring(lambda t, x: nl.Dirac()), TypeError, "some width"),
        (lambda: ring(nl.Bump), TypeError, "such as Bump"),
    ],
)
def test_what_cannot_serve_such_a_kernel_says_so(call, error, words):
    with pytest.raises(error, match=words):
        call()
