"""Problems on which a solver can be silently wrong. Each has the right answer, or a message that names the cause."""

import gc
import math
import pickle
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import nlcl_jax as nl

GODUNOV = nl.Godunov()
ROAD = nl.Problem(
    lambda t, x, rho: rho, lambda r: 1 - r, nl.LookAhead(0.1), nl.Steps((0.1, 0.6, 0.4)), (0.0, 1.0)
)
BELT = ROAD.replace(speed=lambda r: 1.0, initial=0.0)


@pytest.fixture(autouse=True)
def _a_healthy_run_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def short(problem, scheme=GODUNOV, **options):
    return nl.solve(problem, scheme, [0.1], **{"cells": 20, "dt": 0.01, "reach": 0.3} | options)


def energy(problem, **options):
    return jnp.sum(short(problem, **options).rho ** 2)


def datum(initial, **changes):
    return np.asarray(
        nl.stepper(ROAD.replace(initial=initial, **changes), GODUNOV, cells=20, dt=0.01).initial
    )


# Vacuum and jam


def test_weno5_keeps_the_range_of_its_data_and_its_order_at_vacuum():
    steps = ROAD.replace(
        kernel=nl.Dirac(), initial=nl.Steps((-1, 2, 0.2), (0.3, 0.6, 0.7)), boundary=nl.Periodic()
    )
    rho = nl.solve(steps, nl.Weno5(), np.linspace(0, 0.5, 9), cells=40).rho
    assert 0.2 - 1e-14 <= rho.min() <= rho.max() <= 0.9 + 1e-14
    touching = BELT.replace(
        kernel=nl.Dirac(), initial=lambda x: jnp.sin(np.pi * x) ** 2, boundary=nl.Periodic()
    )
    runs = [np.asarray(nl.solve(touching, nl.Weno5(), [0, 1], cells=n, dt=0.05 / n).rho) for n in (20, 40)]
    errors = [np.abs(rho[1] - rho[0]).mean() for rho in runs]
    assert np.log2(errors[0] / errors[1]) > 4.5


def test_a_cell_that_drains_both_ways_stays_positive():
    parting = BELT.replace(flux=lambda t, x, rho: jnp.sign(x - 0.52) * rho, initial=1.0)
    assert nl.solve(parting, GODUNOV, [0.045], cells=20).rho.min() >= 0


def test_a_run_that_rounding_has_frozen_fails_its_mass_balance():
    problem = BELT.replace(
        initial=np.full(3, 1e3, "float32"), source=lambda t, x, rho, r: 1.0, speed=lambda r: 0.0
    )
    with pytest.raises(nl.SolveError, match=r"mass_imbalance.*float64"):
        nl.solve(problem, GODUNOV, [25.0], cells=3, dt=2.5e-5)


# What the grid or the step cannot see


@pytest.mark.parametrize(
    ("rate", "mass"),
    [
        (lambda t: jnp.where(jnp.abs(t - 7.3) < 0.002, 5.0, 0.0), 0.02),
        (lambda t: jnp.exp(-(((t - 7.3) / 0.001) ** 2)), 0.001 * math.sqrt(math.pi)),
    ],
)
def test_a_short_pulse_is_resolved_by_the_default_step_and_named_otherwise(rate, mass):
    problem = BELT.replace(boundary=(nl.Inflow(rate), nl.Outflow()))
    assert float(nl.solve(problem, GODUNOV, [8.0], cells=3).boundary_flux[0, 0]) == pytest.approx(
        mass, rel=0.03
    )
    with pytest.warns(UserWarning, match=r"boundary has a pulse.*t = 7\.[23].*smaller time step"):
        nl.solve(problem, GODUNOV, [8.0], cells=3, dt=0.26)


def light(lo, hi):
    return ROAD.replace(flux=lambda t, x, rho: jnp.where((x > lo) & (x < hi), 0.0, rho))


def test_a_light_stops_the_traffic_or_says_why_not():
    assert not short(light(0.59, 0.67)).rho[0, 12:].any()
    with pytest.warns(UserWarning, match=r"flux has.*narrow.*x = 0\.6.*more cells"):
        short(light(0.61, 0.63))
    with pytest.warns(UserWarning, match="viscosity of LaxFriedrichs leaks"):
        short(light(0.59, 0.67), nl.LaxFriedrichs())


# Precision


def test_float32_loses_nothing_far_from_zero_or_says_so():
    far = 3e7
    moved = ROAD.replace(initial=nl.Steps((far + 0.1, far + 0.6, 0.4)), domain=(far, far + 1))
    with jax.enable_x64(False):
        run = nl.solve(moved, GODUNOV, [1e9 + 0.125], start=1e9, cells=20, dt=2**-7)
        near = nl.solve(ROAD, GODUNOV, [0.125], cells=20, dt=2**-7)
        with pytest.raises(ValueError, match=r"flux depends on x.*float32"):
            short(moved.replace(flux=lambda t, x, rho: rho * (x - far)))
        with pytest.raises(ValueError, match=r"record depends on t.*float32"):
            nl.solve(ROAD, GODUNOV, [1e9 + 1], start=1e9, cells=20, dt=0.01, record=lambda t, rho: t)
    np.testing.assert_allclose(run.rho, near.rho, rtol=0, atol=1e-6)
    np.testing.assert_allclose([run.t[0] - 1e9, run.x[0] - far], [0.125, 0.025], rtol=1e-6)


# Derivatives


def test_masking_a_failure_out_keeps_a_shared_gradient_and_not_masking_it_gives_nan():
    def loss(weights, mask):
        def member(vmax):
            run = short(ROAD.replace(speed=lambda r: vmax * (1 - r), kernel=nl.Tabulated(weights, -0.2, 0.0)))
            return jnp.sum(jnp.where(run.ok | ~mask, run.rho, 0.0) ** 2)

        return jax.vmap(member)(jnp.array([1.0, 1e9])).sum()

    both, weights = jax.jit(jax.value_and_grad(loss)), np.array([1.0, 2.0, 3.0])
    differences = [(both(weights + d, True)[0] - both(weights - d, True)[0]) / 2e-6 for d in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(both(weights, True)[1], differences, rtol=1e-6, equal_nan=False)
    assert np.isnan(both(weights, False)[1]).all()


def test_an_eager_gradient_chooses_its_step_and_an_array_stays_a_leaf():
    problem = lambda kernel, vmax: ROAD.replace(kernel=kernel, speed=lambda r: vmax * (1 - r))
    found = eqx.filter_grad(lambda p: energy(problem(*p), dt=None))(
        (nl.LookAhead(jnp.array(0.17)), jnp.array(0.9))
    )
    dt = nl.default_dt(problem(nl.LookAhead(0.17), 0.9), GODUNOV, cells=20, end=0.1)
    at = lambda length, vmax: energy(problem(nl.LookAhead(length), vmax), dt=dt)
    differences = [at(0.17 + a, 0.9 + b) - at(0.17 - a, 0.9 - b) for a, b in 1e-6 * np.eye(2)]
    np.testing.assert_allclose([found[0].length, found[1]], np.divide(differences, 2e-6), rtol=1e-6)


def test_a_derivative_through_a_switch_warns_and_a_batch_does_not():
    loss = lambda p: energy(ROAD.replace(source=lambda t, x, rho, r: p * (r < 0.3)))
    jax.eval_shape(jax.vmap(loss), np.array([0.3, 0.5]))
    with pytest.warns(UserWarning, match="source jumps at the density 0.3.*moves a jump") as caught:
        jax.eval_shape(jax.grad(loss), 0.5)
    assert caught[0].filename == __file__


def test_a_flux_through_its_capacity_has_the_right_second_derivative():
    def outflow(w):
        jam = ROAD.replace(
            flux=lambda t, x, rho: jnp.minimum(rho, w * (1 - rho)), speed=lambda r: 1.0, initial=1.0
        )
        return short(jam.replace(boundary=(nl.Outflow(), nl.Prescribed(0.0)))).boundary_flux[0, 1] / 0.1

    slopes = jax.jit(lambda w: jax.jvp(lambda w: jax.jvp(outflow, (w,), (1.0,)), (w,), (1.0,)))(0.3)
    np.testing.assert_allclose([*slopes[0], slopes[1][1]], [0.3 / 1.3, 1.3**-2, -2 * 1.3**-3], rtol=1e-8)


# Functions as people write them


def test_initial_data_as_people_write_them():
    edges = np.linspace(0, 1, 21)
    x, exact = edges[1:] - 0.025, np.diff(scipy.special.erf(edges)) * 10 * math.sqrt(math.pi)
    for bell in (lambda x: np.exp(-(x**2)), lambda x: math.exp(-x * x) if x > 0 else 1.0):
        np.testing.assert_allclose(datum(bell), exact, rtol=1e-13)
    for xp in (np, jnp):
        np.testing.assert_allclose(
            datum(lambda x, xp=xp: xp.exp(x) / xp.exp(x).sum()), np.exp(x) / np.exp(x).sum()
        )
    assert np.ptp(datum(lambda x: np.random.default_rng(0).uniform(size=x.shape))) > 0.5
    np.testing.assert_allclose(datum(0.3), 0.3)
    with pytest.raises(TypeError, match="one point at a time"):
        short(ROAD.replace(speed=lambda r: 1 - r / r.max()))


def test_custom_derivatives_are_used_and_a_changed_value_is_seen_in_a_branch(compilations):
    law = jax.custom_vjp(lambda r: 1 - jax.lax.stop_gradient(r))
    law.defvjp(lambda r: (1 - r, None), lambda _, cotangent: (-cotangent,))

    def one_step(length, speed):
        step = nl.stepper(ROAD.replace(speed=speed, kernel=nl.LookAhead(length)), GODUNOV, cells=20, dt=0.01)
        return jnp.sum(step(step.initial) ** 2)

    found, wanted = jax.jit(lambda a: [jax.grad(one_step)(a, speed) for speed in (law, ROAD.speed)])(0.17)
    assert float(found) == pytest.approx(float(wanted), rel=1e-12)
    assert abs(found) > 1e-3

    level, early = 0.2, lambda t: level + 0 * t
    problem = BELT.replace(boundary=nl.Prescribed(lambda t, x: jax.lax.cond(t < 1, early, jnp.sin, t)))
    first, level = float(short(problem).mass[0]), 0.4
    compilations.clear()
    second = short(problem)
    assert not compilations
    assert [first, float(second.mass[0])] == pytest.approx([0.02, 0.04])


# JAX's conventions


def test_a_failure_can_be_returned():
    run = short(ROAD, dt=0.1, throw=False)
    assert run.status == "unstable"
    assert np.isnan(run.rho).all()


def test_a_run_leaks_no_tracer_and_shows_no_nan(request):
    gc.freeze()  # each check for leaks would search all that earlier tests left in memory
    request.addfinalizer(gc.unfreeze)
    with jax.checking_leaks(), jax.debug_nans(True):
        run = short(ROAD.replace(speed=lambda r: jnp.minimum(1, 1 / r - 1)), dt=None)
    assert float(run.mass[0]) == pytest.approx(0.2)


def test_a_run_is_sharded_explicitly_and_exported():
    batch, lengths = (
        jax.jit(jax.vmap(lambda a: short(ROAD.replace(kernel=nl.LookAhead(a))))),
        np.array([0.12, 0.17]),
    )
    stored = jax.export.export(batch)(lengths).serialize()
    with jax.set_mesh(jax.make_mesh((1,), ("batch",), devices=jax.devices()[:1])):
        sharded = batch(jax.device_put(lengths, jax.P("batch")))
    np.testing.assert_allclose(
        sharded.rho, jax.export.deserialize(stored).call(lengths).rho, rtol=0, atol=1e-15, equal_nan=False
    )


def test_a_stepper_of_lambdas_pickles_and_a_problem_shows_its_numbers():
    step = nl.stepper(ROAD, GODUNOV, cells=20, dt=0.01)
    assert np.array_equal(pickle.loads(pickle.dumps(step))(step.initial), step(step.initial))
    assert "0.25" in repr(ROAD.replace(initial=np.array([0.25, 0.5, 0.5])))
