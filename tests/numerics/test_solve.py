import os
import signal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.numerics.status import Interrupted

LF = nl.LaxFriedrichs()
LIMIT = nl.presets.local_limit()


def final(a, **options):
    return nl.solve(nl.presets.local_limit(a), LF, [0.5], cells=60, **options)


def test_eager_jit_and_vmap_agree_and_choose_the_same_step():
    widths = [0.25, 0.1]
    batch = jax.vmap(final)(jnp.array(widths))
    np.testing.assert_allclose(batch.rho, [final(a).rho for a in widths], rtol=0, atol=1e-13)
    np.testing.assert_allclose(jax.jit(lambda: final(0.25))().rho, batch.rho[0], rtol=0, atol=1e-13)
    assert batch.ok.all()
    np.testing.assert_allclose(batch.dt, 2 / 60 / 18, rtol=1e-12)


def test_new_values_and_fresh_lambdas_do_not_recompile(compilations):
    nl.solve(nl.presets.traffic(-0.25, 0.0, 1.0), LF, [1.0], cells=71)
    assert compilations
    compilations.clear()
    runs = [
        nl.solve(nl.presets.traffic(a, 0, vmax), LF, [1], cells=71)
        for a, vmax in ((-0.26, 1.1), (np.float64(-0.24), 1.0))
    ]
    assert not compilations
    assert runs[0].dt == pytest.approx(np.asarray(runs[1].dt) / 1.1)


def test_a_changed_variable_in_a_closure_is_seen():
    vmax = 1.0
    problem = LIMIT.replace(speed=lambda r: vmax + 0 * r, initial=np.ones(60))
    flow = lambda: float(nl.solve(problem, LF, [0.1], cells=60, dt=1e-3).boundary_flux[0, 0])
    first = flow()
    vmax = 2.0
    assert (first, flow()) == pytest.approx((0.1, 0.2))


@pytest.mark.parametrize("scheme", [LF, nl.Muscl()], ids=str)
def test_more_output_times_never_change_the_run(scheme):
    times = np.sort(np.r_[0, 1e-11, 2e-11, 0.2, 0.2, np.random.default_rng(0).uniform(0, 0.4, 30), 0.4321])
    many, one = (nl.solve(LIMIT, scheme, t, cells=60) for t in (times, times[-1:]))
    np.testing.assert_array_equal(many.rho[-1], one.rho[0])
    np.testing.assert_allclose(many.boundary_flux[-1], one.boundary_flux[0], rtol=1e-13)
    np.testing.assert_array_equal(many.t, times)


@pytest.mark.parametrize("scheme", [LF, nl.Weno5()], ids=str)
def test_a_restart_on_a_step_is_exact(scheme):
    run = lambda rho, start: nl.solve(
        LIMIT.replace(initial=rho), scheme, [0.2, 0.4], cells=60, dt=0.002, start=start
    )
    whole = run(np.repeat([0.25, 0.75, 1.0, 0.0], 15), 0.0)
    np.testing.assert_allclose(run(whole.rho[0], 0.2).rho, whole.rho, rtol=0, atol=1e-14)


def test_record_and_diagnostics():
    problem, times = nl.presets.look_ahead(), np.linspace(0, 0.3, 7)
    full = nl.solve(problem, LF, times, cells=60)
    kept = nl.solve(
        problem, LF, times, cells=60, record=lambda t, r: {"sum": t * r.sum(), "dense": r[:2] > 0.45}
    )
    rho = np.asarray(full.rho)
    assert kept.rho is None
    np.testing.assert_allclose(kept.recorded["sum"], times * rho.sum(axis=1), rtol=1e-13)
    np.testing.assert_array_equal(kept.recorded["dense"], rho[:, :2] > 0.45)
    np.testing.assert_allclose(kept.mass, 1.0, rtol=1e-14)
    np.testing.assert_allclose(
        kept.total_variation, np.abs(rho - np.roll(rho, 1, axis=1)).sum(axis=1), rtol=1e-13
    )


def test_forward_memory_does_not_grow_with_the_steps():
    def working_bytes(end):
        run = jax.jit(lambda a: nl.solve(nl.presets.local_limit(a), LF, [end], cells=4000, reach=0.25).rho)
        return run.lower(0.25).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(10.0) < 1.1 * working_bytes(0.01)


@pytest.mark.parametrize("scheme", [LF, nl.Weno5(), nl.Characteristics(100)], ids=str)
def test_a_float32_datum_stays_float32(scheme):
    problem = nl.presets.look_ahead().replace(flux=lambda t, x, rho: np.float64(1) * rho)
    datum = 0.5 + 0.3 * np.sin(np.linspace(0, 6, 50))
    single = nl.solve(problem.replace(initial=datum.astype("float32")), scheme, [0.2], cells=50, dt=0.002)
    double = nl.solve(problem.replace(initial=datum), scheme, [0.2], cells=50, dt=0.002)
    assert (single.rho.dtype, single.mass.dtype, double.rho.dtype) == (np.float32, np.float32, np.float64)
    np.testing.assert_allclose(single.rho, double.rho, rtol=0, atol=3e-5)


def test_the_precision_follows_steps_and_functions_too():
    dtype = lambda initial: (
        jax.eval_shape(lambda: nl.solve(LIMIT.replace(initial=initial), LF, 1, cells=9, dt=0.01)).rho.dtype
    )
    assert dtype(nl.Steps((0, 1, np.float32(1)))) == dtype(lambda x: x.astype("float32")) == np.float32
    assert dtype(nl.Steps((0, 1, 1))) == dtype(lambda x: 1) == dtype(np.ones(9, int)) == np.float64


def test_a_chosen_step_is_halved_when_the_solution_leaves_the_datums_range():
    problem = nl.presets.total_variation()
    run = nl.solve(problem, nl.Godunov(), [1.0], cells=200)
    first = 0.9 * 0.02 / 1.25
    assert run.dt <= first / 2 * (1 + 1e-12)
    assert run.cfl <= 1
    with pytest.raises(nl.SolveError, match=r"unstable.*smaller dt.*limit is 1"):
        nl.solve(problem, nl.Godunov(), [1.0], cells=200, dt=first)


@pytest.mark.optimised
def test_a_single_unstable_step_in_one_cell_is_not_missed():
    flux = lambda t, x, rho: rho * jnp.where((jnp.abs(t - 37e-5) < 5e-6) & (jnp.abs(x + 1) < 1e-4), 12.0, 1.0)
    problem = LIMIT.replace(flux=flux, speed=lambda r: 1.0)
    with pytest.raises(nl.SolveError, match="unstable"):
        nl.solve(problem, LF, [1e-3], cells=8192, dt=1e-5)


def test_failed_members_are_named_and_spoil_no_other():
    def run(a, vmax, power):
        problem = LIMIT.replace(
            kernel=nl.Bump(-a, a), speed=lambda r: vmax * jnp.abs(0.9 - r) ** 3 + 0 * (0.5 - r) ** power
        )
        return nl.solve(problem, LF, [0, 0.5], cells=60, dt=0.002, reach=0.3)

    batch = jax.vmap(run)(
        *np.array([[0.25, 1, 1], [-0.1, 1, 1], [0.31, 1, 1], [0.25, 10, 1], [0.25, 1, 0.5]]).T
    )
    assert list(batch.status.name) == [
        "ok",
        "invalid_parameter",
        "kernel_past_reach",
        "unstable",
        "non_finite",
    ]
    assert list(batch.ok) == list(batch.status == "ok") == [True, False, False, False, False]
    assert np.isnan(batch.rho[1:]).all()
    assert np.isnan(batch.mass[1:]).all()
    np.testing.assert_allclose(batch.rho[0], run(0.25, 1.0, 1.0).rho, rtol=0, atol=1e-13)
    assert "larger reach" in str(batch.status[2])
    assert "1 of 5 unstable" in str(batch.status)


@pytest.mark.optimised
def test_a_traced_datum_with_one_nan_fails():
    datum = np.ones((2, 8192))
    datum[1, 5000] = np.nan
    run = jax.vmap(lambda rho: nl.solve(LIMIT.replace(initial=rho), LF, [1e-5], cells=8192, dt=1e-5))(datum)
    assert list(run.status.name) == ["ok", "non_finite"]


def test_a_traced_kernel_wider_than_the_domain_needs_a_reach():
    assert jax.jit(final)(2.5).status.name == "kernel_past_reach"


def test_a_module_with_parameters_is_a_speed_law_and_a_problem_is_an_argument():
    class Greenshields(eqx.Module):
        vmax: float

        def __call__(self, r):
            return self.vmax * (1 - r)

    problem = nl.presets.speed_limit(drop=0.0).replace(speed=Greenshields(2.0))
    outflow = lambda problem: nl.solve(problem, LF, [0.5], cells=20, dt=0.01).boundary_flux[0, 1]
    assert jax.grad(outflow)(problem).speed.vmax == pytest.approx(0.5 * 0.3 * 0.7)


@pytest.mark.optimised
def test_a_long_grid_in_float32_compiles_without_a_word(capfd):
    decaying = nl.presets.look_ahead(1e-4).replace(source=lambda t, x, rho, r: -rho)
    run = nl.solve(decaying, nl.Godunov(), [1e-3], cells=40_000, dt=4e-5, dtype="float32")
    assert float(run.mass[0]) == pytest.approx(np.exp(-1e-3), rel=1e-5)
    assert not capfd.readouterr().err


@pytest.mark.optimised
def test_a_grid_beyond_the_cache_takes_the_upwind_step():
    rho, h = np.random.default_rng(0).uniform(size=140_000), 2 / 140_000
    problem = nl.presets.look_ahead(2 * h).replace(initial=rho)
    run = nl.solve(problem, nl.Godunov(), [0.4 * h], cells=rho.size, dt=0.4 * h)
    flux = np.roll(rho, 1) * (1 - (rho + np.roll(rho, -1)) / 2)
    np.testing.assert_allclose(run.rho[0], rho + 0.4 * (flux - np.roll(flux, -1)), rtol=0, atol=1e-12)
    assert 0.39 < run.cfl < 0.6


def test_ctrl_c_keeps_the_times_reached(default_signals):
    times = np.linspace(0, 0.5, 51)
    fractions = []
    whole = nl.solve(LIMIT, LF, times, cells=60, progress=fractions.append)
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    with pytest.raises(Interrupted) as stop:
        nl.solve(LIMIT, LF, times, cells=60, progress=lambda done: os.kill(os.getpid(), signal.SIGINT))
    part = stop.value.solution
    assert 0 < len(part.t) < 51
    np.testing.assert_array_equal(part.rho, whole.rho[: len(part.t)])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"cells": 2}, ValueError, "cells must be at least 3"),
        ({"cells": 60.5}, TypeError, "whole number"),
        ({"cells": 10**12}, ValueError, "GB of memory.*fewer cells"),
        ({"cells": 10**7, "times": np.linspace(0, 1e-9, 10**6)}, ValueError, "GB of memory.*record="),
        ({"reach": 1e12}, ValueError, "GB of memory.*reach"),
        ({"times": [0.2, 0.1]}, ValueError, "sorted.*0.1 follows 0.2"),
        ({"times": [-0.1]}, ValueError, "negative"),
        ({"times": []}, ValueError, "times"),
        ({"times": [np.nan]}, ValueError, "times must be finite"),
        ({"times": [1e9]}, ValueError, "max_steps = 10,000,000"),
        ({"max_steps": 10}, ValueError, "270 steps.*max_steps = 10"),
        ({"dt": 0}, ValueError, "dt must be positive"),
        ({"dt": 1e-320}, ValueError, "max_steps"),
        ({"dt": 0.02}, nl.SolveError, "unstable"),
        ({"reach": 0.2}, nl.SolveError, "past its reach"),
        ({"reach": -1}, ValueError, "reach must not be negative"),
        ({"convolution": "fast"}, ValueError, "auto, direct"),
        ({"convolution": "shifts", "reach": 100}, ValueError, "serves up to"),
        ({"dtype": "float16"}, ValueError, "float32 or float64"),
        ({"scheme": nl.Muscl}, TypeError, "such as LaxFriedrichs()"),
        ({"record": lambda t, rho: np.cos(rho)}, TypeError, "record.*jax.numpy"),
    ],
)
def test_bad_arguments_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        nl.solve(**{"problem": LIMIT, "scheme": LF, "times": [0.5], "cells": 60, **options})


def test_jax_scalars_from_outside_stay_concrete_under_jit():
    a, b, dt = jnp.array([-0.2, 0.3, 0.01])
    run = lambda: nl.solve(LIMIT.replace(kernel=nl.Bump(a, b)), LF, [1], cells=20, dt=dt)
    assert jax.eval_shape(run).rho.shape == (1, 20)


def test_what_cannot_be_traced_says_so():
    with pytest.raises(ValueError, match=r"depends on speed.*Pass dt="):
        jax.jit(lambda vmax: nl.solve(nl.presets.traffic(vmax=vmax), LF, [1], cells=20))(1.0)
    with pytest.raises(TypeError, match="times fixes the size"):
        jax.jit(lambda t: nl.solve(LIMIT, LF, [t], cells=20))(1.0)
    with pytest.raises(TypeError, match="dt fixes the size"):
        jax.jit(lambda dt: nl.solve(LIMIT, LF, [1], cells=20, dt=dt))(1.0)


def test_the_default_step_is_not_fooled_by_standing_waves():
    problem = nl.presets.speed_limit(inflow=0.495).replace(kernel=nl.Dirac())
    rho = np.asarray(nl.solve(problem, nl.Godunov(), [0.8], cells=200).rho)
    assert [rho.min(), rho.max()] == pytest.approx([0.315, 0.677], abs=0.005)  # as with a far smaller step


def test_float32_rounding_is_no_fault():
    with jax.enable_x64(False):
        for length in (0.1, 0.101, 0.103, 0.107):
            step = nl.stepper(nl.presets.look_ahead(length, "exponential"), LF, cells=2000, dt=1e-5)
            assert step.initial.dtype == np.float32
    assert nl.solve(LIMIT, LF, np.float32([0.7]), cells=60, start=0.7).t[0] == 0.7


def test_a_long_grid_watches_every_face():
    cells = 20_001
    faces = np.r_[0, cells, np.random.default_rng(0).integers(cells, size=30), 2519, 2520, 17_640]

    def cfl(face):
        problem = nl.Problem(
            flux=lambda t, x, rho: jnp.where(jnp.abs(x - face) < 0.5, 0.9, 0.1) * rho,
            speed=lambda r: 1 + 0 * r,
            kernel=nl.Box(-1, 1),
            initial=nl.Steps((0, cells, 1.0)),
            domain=(0, cells),
        )
        return nl.solve(problem, nl.Godunov(), [1.0], cells=cells, dt=1.0).cfl

    np.testing.assert_allclose([cfl(float(face)) for face in faces], 0.9)
