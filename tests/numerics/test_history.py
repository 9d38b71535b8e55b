"""Averages with a delay or a memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import nlcl_jax as nl
from nlcl_jax.io.scenario import example, parse_scenario
from nlcl_jax.workflows.run import ScenarioRun

K, MEAN, LENGTH, SMALL = 2 * np.pi, 0.7, 0.1, 1e-7
CELLS, DT = 20, 0.0125
DATUM = np.random.default_rng(0).uniform(0.3, 0.6, CELLS)
TIMES = [0.0, 0.004, 0.1, 0.1, 0.2177, 0.5]


def ring(initial=DATUM, **past):
    kernel = nl.LookAhead(LENGTH)
    return nl.Problem(lambda t, x, rho: rho, lambda r: 1 - r, kernel, initial, (0, 1), nl.Periodic(), **past)


def exact_amplitude(end, delay=0.0, memory=0.0):
    """Of a small wave: a′ = −ik(1 − m)·a + ikm·η̂·ā, with a delay by the method of steps."""
    own, seen = -1j * K * (1 - MEAN), MEAN * (np.exp(1j * K * LENGTH) - 1) / LENGTH
    options = {"rtol": 1e-10, "atol": 1e-12, "dense_output": True}
    if memory:
        rate = lambda t, y: [own * y[0] + seen * y[1], (y[0] - y[1]) / memory]
        return solve_ivp(rate, (0, end), [1 + 0j, 1], **options).y[0, -1]
    past = lambda t: [1 + 0j]
    for t in np.arange(0, end, delay):
        rate = lambda t, y, past=past: own * y + seen * past(t - delay)[0]
        past = solve_ivp(rate, (t, t + delay), past(t), **options).sol
    return past(end)[0]


def amplitude(cells, **past):
    problem = ring(lambda x: MEAN + SMALL * jnp.sin(K * x), **past)
    solution = nl.solve(problem, nl.Muscl(), [2.0], cells=cells, dt=0.45 / cells)
    return 2j * np.mean((solution.rho[0] - MEAN) * np.exp(-1j * K * np.asarray(solution.x)), dtype=complex)


@pytest.mark.parametrize(("past", "gain"), [({"delay": 0.2}, 2.06237), ({"memory": 0.2}, 1.35451)])
def test_a_small_wave_grows_by_the_exact_gain_at_second_order(past, gain):
    exact = exact_amplitude(2.0, **past)
    assert abs(exact) == pytest.approx(gain, abs=1e-5)
    with jax.numpy_dtype_promotion("standard"):
        coarse, fine = (abs(amplitude(n, **past) / SMALL / np.sinc(1 / n) - exact) for n in (50, 200))
    assert fine < 1e-3 and coarse / fine > 4**1.8


def in_numpy(t, delay, memory):
    """Upwind and Euler, keeping every step. Returns ρ, and the average in the cells."""
    on_faces = lambda u: (u + np.roll(u, -1)) / 2
    in_cells = lambda u: (u + 2 * np.roll(u, -1) + np.roll(u, -2)) / 4
    times, states, remembered, last = [0.0], [DATUM], DATUM, DATUM
    while times[-1] < t - 1e-12:
        dt, rho, v = min(DT, t - times[-1]), states[-1], 1 - on_faces(remembered)
        flux = np.maximum(v, 0) * np.roll(rho, 1) + np.minimum(v, 0) * rho
        times.append(times[-1] + dt)
        states.append(rho + dt * CELLS * (flux - np.roll(flux, -1)))
        delayed = np.array([np.interp(times[-1] - delay, times, cell) for cell in np.transpose(states)])
        lag = memory * (delayed - last) / dt
        remembered = delayed - lag + (remembered - last + lag) * (np.exp(-dt / memory) if memory else 0)
        last = delayed
    return states[-1], in_cells(remembered)


@jax.jit
def traced(delay, memory):
    problem = ring(delay=delay, memory=memory, max_delay=0.15)
    return nl.solve(problem, nl.Godunov(), TIMES, cells=CELLS, dt=DT, averages=True)


@pytest.mark.parametrize("seed", range(12))
def test_random_delays_and_memories_agree_with_numpy_at_any_output_time(seed):
    rng = np.random.default_rng(seed)
    delay = [0.0, rng.uniform(0, DT), rng.uniform(DT, 0.15), 0.15][seed % 4]
    memory = [0.0, rng.uniform(0, DT), rng.uniform(0, 2)][seed % 3]
    solution = traced(delay, memory)
    rho, averages = zip(*(in_numpy(t, delay, memory) for t in TIMES), strict=True)
    np.testing.assert_allclose(solution.rho, rho, atol=1e-12)
    np.testing.assert_allclose(solution.averages, averages, atol=1e-12)


@pytest.mark.parametrize("past", [(0.16, 0.0), (-0.01, 0.0), (0.1, -1.0)])
def test_a_traced_time_out_of_its_range_fails(past):
    assert traced(*past).status == "invalid_parameter"


def test_reverse_mode_gives_numpys_slopes_in_both_times():
    def loss(delay, memory, datum):
        problem = ring(datum, delay=delay, memory=memory, max_delay=0.15)
        return nl.solve(problem, nl.Godunov(), [0.3], cells=CELLS, dt=DT).rho[0] @ DATUM

    slopes = jax.grad(loss, (0, 1, 2))(0.07, 0.05, DATUM)
    for slope, step in zip(slopes, 1e-6 * np.eye(2), strict=False):
        after, before = (in_numpy(0.3, *([0.07, 0.05] + sign * step))[0] @ DATUM for sign in (1, -1))
        assert slope == pytest.approx((after - before) / 2e-6, rel=1e-5)


def test_a_stepper_carries_the_past_and_keeps_no_more_than_it_needs():
    step = nl.stepper(ring(delay=0.03, memory=0.02), nl.Godunov(), cells=CELLS, dt=DT)
    state = step.initial
    for n in range(20):
        state = step(state, n * DT)
    np.testing.assert_allclose(step.density(state), in_numpy(20 * DT, 0.03, 0.02)[0], atol=1e-12)
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 11 * (CELLS + 1)
    with pytest.raises(ValueError, match="densities and their past"):
        step.density(DATUM)


def test_what_cannot_hold_the_past_says_so():
    problem = ring(delay=0.1)
    with pytest.raises(ValueError, match="Give max_delay"):
        jax.grad(lambda tau: nl.solve(ring(delay=tau), nl.Godunov(), [1.0], cells=CELLS, dt=DT).mass[0])(0.1)
    with pytest.raises(ValueError, match="exceeds max_delay"):
        ring(delay=0.2, max_delay=0.1)
    with pytest.raises(ValueError, match="memory must not be negative"):
        nl.Average(nl.Dirac(), memory=-1)
    with pytest.raises(ValueError, match="Characteristics cannot serve a delay"):
        nl.solve(problem, nl.Characteristics(), [1.0], cells=CELLS)
    with pytest.raises(ValueError, match="does not cover a delay"):
        nl.theory.max_dt(problem, cells=CELLS)
    with pytest.warns(UserWarning, match="looks like a restart"):
        jax.eval_shape(lambda: nl.solve(problem, nl.Godunov(), [2.0], cells=CELLS, dt=DT, start=1.0).rho)


def test_a_scenario_with_a_delay_does_not_go_on_from_a_result():
    with pytest.raises(ValueError, match="does not hold the past"):
        ScenarioRun(parse_scenario(example("reaction_time")), {}, xr.Dataset())
