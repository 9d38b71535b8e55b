import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl

LF = nl.LaxFriedrichs()


def central(fn, p, step=1e-6):
    return np.array([(fn(p + d) - fn(p - d)) / (2 * step) for d in step * np.eye(len(p))])


def objective(run):
    return jnp.sum(jnp.sin(3 * run.x) * run.rho.sum(axis=0) ** 2)


def everything(scheme, linear=False):
    """A loss of kernel ends, flux, speed, step position and height, and boundary data."""

    def loss(p):
        a, b, jam, vmax, edge, height, inflow, beyond = p
        problem = nl.Problem(
            flux=lambda t, x, rho: rho * ((1 + jam * jnp.sin(x + t)) / 2 if linear else 1 - rho / jam),
            speed=lambda r: vmax * (1 - r**2 / 2),
            kernel=nl.Bump(a, b),
            initial=nl.Steps((-9, edge, height), (-9, 9, height / 7)),
            domain=(-1, 1),
            boundary=nl.Outflow()
            if linear
            else (nl.Prescribed(lambda t, x: inflow * (1 + t / 4)), nl.Wall(beyond)),
        )
        return objective(nl.solve(problem, scheme, [0.1234, 0.3], cells=30, dt=0.01, reach=0.4))

    return loss


POINT = np.array([-0.31, 0.12, 1.03, 0.9, 0.113, 0.72, 0.41, 0.3])


@pytest.mark.parametrize(
    "scheme", [LF, nl.Godunov(), nl.Muscl(), nl.Weno5(), nl.Characteristics(60)], ids=str
)
def test_reverse_mode_matches_central_differences_and_stays_finite(scheme):
    particles = isinstance(scheme, nl.Characteristics)
    both = jax.jit(jax.value_and_grad(everything(scheme, linear=particles)))
    expected = central(lambda p: both(p)[0], POINT)
    np.testing.assert_allclose(both(POINT)[1], expected, rtol=1e-5)
    assert np.all(np.abs(expected[: 6 if particles else 8]) > 1e-4)
    # The kernel's ends on cell faces: in vacuum, on constant data, and with a step on a face too.
    for data in ([0.2, 0, 0, 0], [5.0, 0.35, 0.4, 0.4], [0.2, 0.7, 0, 0]):
        assert np.isfinite(both(np.array([-0.2, 0.0, 1.0, 0.9, *data]))[1]).all()


def test_forward_mode_and_hessians_compose_with_vmap():
    loss = everything(nl.Godunov())
    forward = jax.jit(jax.jacfwd(lambda p: (loss(p),) * 2, has_aux=True))
    np.testing.assert_allclose(
        forward(POINT)[0], central(lambda p: forward(p)[1], POINT), rtol=1e-5, equal_nan=False
    )
    failing = POINT * np.array([1, 1, 1, 50, 1, 1, 1, 1])
    good, bad = jax.jit(jax.vmap(jax.hessian(loss)))(np.stack([POINT, failing]))
    np.testing.assert_allclose(
        good, central(lambda p: forward(p)[0], POINT), rtol=1e-5, atol=1e-7, equal_nan=False
    )
    assert np.isnan(bad).all()


@pytest.mark.parametrize(
    "kernel",
    [
        lambda p: nl.Gaussian(p[0] / 4, p[1] / 9),
        lambda p: nl.LookAhead(p[0] * p[1], "quadratic"),
        lambda p: nl.Tabulated([p[0], 1.0, 0.3], -p[1], 0.01),
        lambda p: nl.Shaped(lambda x: jnp.exp(p[0] * x), -p[1], 0.0),
    ],
)
def test_every_kernel_is_differentiable(kernel):
    def loss(p):
        step = nl.stepper(nl.presets.look_ahead().replace(kernel=kernel(p)), LF, cells=30, dt=0.01)
        return jnp.sum(jnp.sin(3 * step.x) * step(step.initial) ** 2)

    both, p = jax.jit(jax.value_and_grad(loss)), np.array([0.37, 0.53])
    np.testing.assert_allclose(both(p)[1], central(lambda p: both(p)[0], p), rtol=1e-5, equal_nan=False)


def test_a_box_on_faces_and_a_root_in_vacuum_give_finite_gradients():
    def loss(a, datum):
        problem = nl.presets.local_limit().replace(
            kernel=nl.Box(-a, 0.0), initial=datum, speed=lambda r: 1 - r**1.5
        )
        return objective(nl.solve(problem, LF, [0.1], cells=32, dt=0.01, reach=0.25))

    data = np.stack([np.zeros(32), np.full(32, 0.5), np.repeat([0.0, 1.0, 0.5, 0.0], 8)])
    by_kernel, by_datum = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (None, 0)))(0.25, data)
    assert np.isfinite(by_datum).all()
    np.testing.assert_allclose(by_kernel[:2], 0, atol=1e-11)
    assert abs(by_kernel[2]) > 1e-3


def test_on_constant_data_godunov_is_linearised_upwind():
    def final(datum):
        problem = nl.presets.traffic().replace(kernel=nl.Dirac(), speed=lambda r: 1.0, initial=datum)
        return nl.solve(problem, nl.Godunov(), [0.5], cells=7, dt=0.5).rho[0, 3]

    gradients = jax.jit(jax.vmap(jax.grad(final)))(np.repeat([[0.1], [0.9]], 7, axis=1))
    np.testing.assert_allclose(gradients[:, 2:5], [[0.4, 0.6, 0], [0, 0.6, 0.4]], atol=1e-14)


def test_a_failed_run_has_nan_gradients_never_zeros():
    def loss(p):
        problem = nl.presets.local_limit(p[0]).replace(initial=nl.Steps((p[1], np.inf, 0.5)))
        return nl.solve(problem, LF, [0.0], cells=20, dt=0.01, reach=0.3).rho[0, -1]

    points = np.array([[0.2, -1.0], [-0.2, -1.0], [0.4, -1.0], [np.nan, -1.0]])
    for derivative in (jax.grad, jax.jacfwd):
        gradients = jax.jit(jax.vmap(derivative(loss)))(points)
        assert not gradients[0].any()
        assert np.isnan(gradients[1:]).all()


@pytest.mark.parametrize("outputs", [1, 5000])
def test_reverse_memory_grows_like_the_root_of_the_steps(outputs):
    def working_bytes(end):
        times = np.linspace(0, end, outputs + 1)[1:]
        run = lambda a: nl.solve(
            nl.presets.local_limit(a), LF, times, cells=4400, reach=0.25, record=lambda t, r: r @ r
        )
        gradient = jax.jit(jax.grad(lambda a: run(a).recorded.sum()))
        return gradient.lower(0.25).compile().memory_analysis().temp_size_in_bytes

    table = working_bytes(0.5)  # 19,800 steps
    assert table < 100e6
    assert working_bytes(8.0) < 5 * table
