"""A tolerance that is spent in time."""

import jax
import jax.numpy as jnp
import numpy as np

import nlcl_jax as nl

LF = nl.LaxFriedrichs()


def test_extrapolated_averages_stay_within_the_tolerance_in_a_run_a_table_and_a_gradient():
    run = lambda a, times, tolerance: (
        nl.solve(
            nl.presets.local_limit(a), LF, times, cells=60, reach=0.3, convolution="fft", tolerance=tolerance
        ).rho
    )
    exact, quick = (run(0.25, [0.5], tolerance)[0] for tolerance in (0.0, 1e-6))
    assert 1e-12 < np.abs(quick - exact).max() < 1e-6
    np.testing.assert_array_equal(run(0.25, [0.0123, 0.2, 0.5], 1e-6)[-1], quick)
    options = {
        "time": 0.5,
        "cells": 60,
        "scheme": LF,
        "reference": exact,
        "convolution": "fft",
        "tolerance": 1e-6,
    }
    table = nl.limit_table(nl.presets.local_limit(), lambda a: nl.Bump(-a, a), [0.25], **options)
    assert 1e-12 < table.distance[0] < 1e-6
    slope = jax.grad(lambda a: jnp.sum(run(a, [0.5], 1e-6) ** 2))(0.25)
    above, below = (np.sum(run(a, [0.5], 0.0) ** 2) for a in (0.250001, 0.249999))
    np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-4)


def test_a_sudden_change_gets_exact_steps_or_a_status():
    problem = nl.presets.look_ahead().replace(
        flux=lambda t, x, rho: rho * (1 + jnp.tanh((t - 0.4) / 1e-4)) / 2
    )
    options = {"cells": 20, "dt": 0.002, "convolution": "fft"}
    run = lambda tolerance: nl.solve(problem, nl.Godunov(), [0.5], tolerance=tolerance, **options)
    np.testing.assert_array_equal(run(1e-6).rho, run(0.0).rho)
    assert jax.jit(lambda: run(1e-6))().status == "tolerance_missed"
