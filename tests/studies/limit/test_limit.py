import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.backend.scheduler import Lanes
from tests import reference

LIMIT = nl.presets.local_limit()
BUMPS = lambda a: nl.Bump(-a, a)


def test_any_family_and_order_of_widths_matches_numpy():
    widths, dt = [0.03, 0.6, 0.2], 0.002
    family = lambda a: nl.Shaped(lambda x: (-x * (x + a)) ** 2.5, -a, 0.0)
    options = {"time": 0.3, "cells": 80, "scheme": nl.LaxFriedrichs(), "dt": dt}
    table = nl.limit_table(LIMIT, family, widths, **options)
    datum = reference.step_averages(LIMIT.initial.pieces, LIMIT.domain, 80)
    laws = lambda t, x, rho: rho, lambda r: np.maximum(1 - r, 0) ** 3
    final = lambda support: reference.lax_friedrichs(*laws, support, datum, LIMIT.domain, dt, 0.3)
    distance = lambda a: reference.l1(final((-a, 0)), final((-1e-9, 1e-9)), 2)
    expected = list(map(distance, widths))
    np.testing.assert_allclose(table.distance, expected, rtol=1e-10)
    assert f"{expected[1]:.8f}" in str(table).splitlines()[2]
    np.testing.assert_array_equal(table.plot().lines[0].get_ydata(), table.distance[[1, 2, 0]])
    assert table.error is None and not table.resolved.any()
    slopes = nl.limit_table(LIMIT, lambda a: nl.Bump(-a, 0), widths, slopes=True, **options).slope
    np.testing.assert_allclose(
        slopes, [(distance(a + 1e-6) - distance(a - 1e-6)) / 2e-6 for a in widths], 1e-5
    )


def test_the_average_of_a_small_wave_has_the_distances_of_the_linearised_law():
    """A kernel multiplies the wave by its Fourier transform. The squared density is sensed, so J′ = 2·mean."""
    mean, size, k, widths = 0.5, 1e-4, 2 * np.pi, np.array([0.2, 0.1])
    wave = lambda x, t=0: mean + size * jnp.sin(k * (x - t * (1 - 3 * mean**2)))
    ring = nl.presets.look_ahead().replace(
        speed=lambda c: 1 - c, sensed=lambda rho: rho**2, initial=wave, domain=(0, 1)
    )
    options = {
        "time": 0.2,
        "cells": 100,
        "scheme": nl.Godunov(),
        "of": "average",
        "reference": lambda x: wave(x, 0.2),
    }
    table = nl.limit_table(ring, nl.LookAhead, widths, refinements=1, **options)
    transform = np.expm1(1j * k * widths) / (1j * k * widths)
    gain = np.exp(-0.2j * k * 2 * mean**2 * (1 - transform))  # over that of the local law
    expected = 2 / np.pi * size * np.abs(transform * gain - 1) * 2 * mean
    np.testing.assert_allclose(table.distance, expected, rtol=0.002)
    assert (np.abs(table.distance - expected) < table.error).all()


def test_numerical_viscosity_is_not_called_resolved():
    """The equation's own distances are 0.106 and 0.071."""
    table = nl.limit_table(
        LIMIT, BUMPS, [1 / 10, 1 / 40], time=0.5, cells=80, scheme=nl.LaxFriedrichs(), refinements=1
    )
    assert (table.distance < 0.02).all() and np.isinf(table.error).all()
    assert not table.resolved.any() and math.isnan(table.rate)
    assert table.rho.shape == (2, 80) and table.dt == pytest.approx(2 / 80 / 18)


def test_many_widths_in_padded_rows_and_of_mixed_classes_equal_their_own_runs(monkeypatch):
    monkeypatch.setattr("nlcl_jax.studies.limit.bands._SMALL_WORK", 0)
    widths = np.random.default_rng(0).permutation(np.geomspace(0.01, 0.9, 11))
    family = lambda a: nl.Box(-a, a / 2) if 0.1 < a < 0.5 else nl.Bump(-a, a)
    options = {"cells": 90, "dt": 0.002}
    table = nl.limit_table(LIMIT, family, widths, time=0.101, scheme=nl.LaxFriedrichs(), **options)
    alone = [
        nl.solve(LIMIT.replace(kernel=kernel), nl.LaxFriedrichs(), [0.101], reach=0.9, **options).rho[0]
        for kernel in [*map(family, widths), nl.Dirac()]
    ]
    np.testing.assert_allclose([*table.rho, table.reference], alone, rtol=0, atol=1e-13)


def test_a_kernel_that_varies_finds_its_own_reach_and_is_judged_where_it_is_narrowest():
    family = lambda a: lambda t, x: nl.LookAhead(a * (1 + jnp.sin(3 * x + 9 * t) / 2))
    options = {"cells": 20, "dt": 0.002, "scheme": nl.Godunov()}
    table = nl.limit_table(LIMIT, family, [0.5, 0.3], time=0.1, reference=np.zeros(20), **options)
    alone = nl.solve(LIMIT.replace(kernel=family(0.3)), times=[0.1], reach=(-0.75, 0), **options)
    np.testing.assert_allclose(table.rho[1], alone.rho[0], rtol=0, atol=1e-14)
    assert table.resolved.tolist() == [True, False]


def test_two_classes_are_compared_with_their_local_system():
    """The data are one shock of the local system, of speed −0.15."""
    shock = lambda left, right, at: nl.Steps((-1, at, left), (at, 1, right))
    vehicles = lambda top, *states: nl.Species(
        LIMIT.flux, lambda t, x, c: top * (1 - c["all"]), shock(*states, 0)
    )
    species = {"a": vehicles(1.0, 7 / 30, 0.5), "b": vehicles(0.5, 1 / 6, 0.3)}
    classes = nl.System(species, {"all": nl.Average(nl.Dirac())}, (-1, 1))
    table = nl.limit_table(classes, nl.LookAhead, [0.4], time=2, cells=100, scheme=nl.Godunov())
    exact = {"a": np.where(table.x < -0.3, 7 / 30, 0.5), "b": np.where(table.x < -0.3, 1 / 6, 0.3)}
    apart = lambda one, other: sum(2 * np.abs(one[name] - other[name]).mean() for name in "ab")
    assert table.distance == pytest.approx([apart(table.rho, table.reference)])
    assert apart(table.reference, exact) < 0.02 < table.distance[0] / 3


def test_a_formula_may_hold_a_random_key():
    key = jax.random.key(0)
    problem = LIMIT.replace(flux=lambda t, x, rho: rho * jax.random.uniform(key))
    options = {"cells": 20, "dt": 0.002, "scheme": nl.LaxFriedrichs()}
    table = nl.limit_table(problem, BUMPS, [0.25], time=0.1, reference=np.zeros(20), **options)
    np.testing.assert_allclose(table.rho, nl.solve(problem, times=[0.1], **options).rho, rtol=0, atol=1e-14)


def test_a_given_reference_serves_characteristics():
    table = nl.limit_table(
        LIMIT, BUMPS, [0.25], time=0.5, cells=50, scheme=nl.Characteristics(50), reference=np.zeros(50)
    )
    assert table.distance == pytest.approx([0.875])


def test_a_chosen_step_shrinks_and_a_given_one_fails_by_name_and_keeps_the_other_rows():
    problem = nl.presets.total_variation()
    study = lambda dt: nl.limit_table(
        problem, lambda a: nl.Bump(0, a), [0.2, 2.0, 0.03], time=1, cells=200, scheme=nl.Godunov(), dt=dt
    )
    whole = study(None)
    assert whole.dt < 0.0144 / 1.9 and whole.resolved.tolist() == [True, True, False]
    with pytest.raises(nl.SolveError, match=r"width 0\.2(, 0\.03)? failed.*unstable") as failure:
        study(0.008)
    table = failure.value.table
    assert np.isnan([table.distance[0], *table.rho[0]]).all() and "its run failed, unstable" in str(table)
    assert table.resolved[1] and table.distance[1] == pytest.approx(whole.distance[1], rel=0.05)
    with pytest.raises(nl.SolveError, match=r"0 \(the local law\) failed.*unstable"):
        study(0.05)


def test_a_transformation_is_told_what_to_use():
    def distance(vmax, width):
        problem = LIMIT.replace(speed=lambda r: vmax * (1 - r))
        return nl.limit_table(problem, BUMPS, [width], time=0.1, cells=20, scheme=nl.Godunov()).distance[0]

    for argument in (0, 1):
        with pytest.raises(TypeError, match="slopes=True"):
            jax.grad(distance, argument)(1.0, 0.2)


def test_the_callers_precision_reaches_the_worker_threads():
    with jax.enable_x64(False):
        table = nl.limit_table(LIMIT, BUMPS, [0.25], time=0.1, cells=20, scheme=nl.LaxFriedrichs())
    assert table.rho.dtype == jnp.float32


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"widths": [0.1, -1]}, "positive"),
        ({"widths": []}, "widths"),
        ({"reference": np.ones(3)}, "length 3"),
        ({"reference": np.ones(20), "refinements": 1}, "finest grid, of 40 cells"),
        ({"reference": "exakt"}, '"exact"'),
        ({"reference": "exact", "time": 9}, "too late"),
        ({"refinements": -1}, "refinements"),
        ({"refinements": 1, "problem": LIMIT.replace(initial=np.ones(20))}, "one grid only"),
        ({"of": "average", "reference": np.ones(20), "problem": LIMIT.replace(delay=0.1)}, "reads the past"),
        ({"of": "mean"}, '"average"'),
        ({"kernel_family": nl.Bump(-1, 1)}, "make a kernel"),
        ({"kernel_family": lambda a: nl.Bump(0.2, a)}, "width 0.1"),
        ({"kernel_family": lambda a: nl.Gaussian(math.sqrt(a)), "slopes": True}, "jax.numpy"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    usual = {"problem": LIMIT, "kernel_family": BUMPS, "widths": [0.1], "time": 0.1, "cells": 20}
    with pytest.raises((TypeError, ValueError), match=words):
        nl.limit_table(**usual | options, scheme=nl.Godunov())


def test_on_a_gpu_the_widths_and_the_local_run_are_one_exact_batch(monkeypatch):
    widths, sizes, rule = [0.01, 0.2, 0.9], [], Lanes.batch_size
    monkeypatch.setattr(Lanes, "on_cpu", False)
    monkeypatch.setattr(Lanes, "local", lambda: Lanes(tuple(jax.local_devices()[:1]), 1))
    monkeypatch.setattr(Lanes, "batch_size", lambda *given: sizes.append(rule(*given)) or sizes[-1])
    options = {"cells": 90, "dt": 0.002}
    table = nl.limit_table(
        LIMIT, BUMPS, widths, time=0.101, scheme=nl.LaxFriedrichs(), tolerance=1e-3, **options
    )
    alone = [
        nl.solve(LIMIT.replace(kernel=kernel), nl.LaxFriedrichs(), [0.101], reach=0.9, **options).rho[0]
        for kernel in [*map(BUMPS, widths), nl.Dirac()]
    ]
    np.testing.assert_allclose([*table.rho, table.reference], alone, rtol=0, atol=1e-13)
    assert sizes == [4]


@pytest.mark.filterwarnings("error:the kernel has normalize=False")
def test_a_varying_kernel_of_another_mass_is_not_compared_with_dirac_in_silence():
    family = lambda a: lambda t, x: nl.Tabulated(jnp.array([1.0, 2.0]), -a * (3 + x), 0.0, normalize=False)
    with pytest.raises(UserWarning, match="of mass 1"):
        nl.limit_table(LIMIT, family, [0.1], time=0.1, cells=20, scheme=nl.Godunov())
