import math
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl
from tests.reference import step_averages

BASE = nl.presets.local_limit()


def datum(initial, cells=40):
    return nl.stepper(BASE.replace(initial=initial), nl.LaxFriedrichs(), cells=cells, dt=1e-3).initial


def test_steps_are_summed_and_averaged_exactly():
    pieces = (-math.inf, -1.234, 0.5), (-1.5, -1.499, -2.0), (-1.3, math.inf, 1.0)
    np.testing.assert_allclose(datum(nl.Steps(*pieces)), step_averages(pieces, (-2, 0), 40), atol=1e-14)


def test_many_blocks_are_averaged_exactly_and_differentiated():
    rng, edges = np.random.default_rng(0), np.linspace(-2, 0, 41)
    lo = np.r_[rng.uniform(-2.2, -0.5, 300), -math.inf, -0.213]
    table = np.c_[
        lo, np.r_[lo[:-2] + rng.uniform(0, 0.3, 300) ** 2, -1.913, math.inf], rng.uniform(0, 1, 302)
    ]
    steps = nl.Steps(*table.tolist()).as_table(0.0)
    first_moment = lambda steps: (steps.on_cells(edges) @ edges[1:], steps.on_cells(edges))
    slopes, found = jax.jit(jax.grad(first_moment, has_aux=True))(steps)
    np.testing.assert_allclose(found, step_averages(table, (-2, 0), 40), rtol=1e-12)
    assert not found[32:35].any()
    change = rng.normal(size=table.shape)
    up, down = (step_averages(table + sign * 1e-9 * change, (-2, 0), 40) @ edges[1:] for sign in (1, -1))
    assert np.sum(slopes.pieces * change) == pytest.approx((up - down) / 2e-9, rel=1e-5)


def test_a_function_is_averaged_not_sampled():
    edges = np.linspace(-2, 0, 41)
    np.testing.assert_allclose(
        datum(lambda x: jnp.cos(9 * x)), np.diff(np.sin(9 * edges)) / (9 * 0.05), atol=1e-13
    )


def test_a_problem_is_an_immutable_pytree_of_numbers():
    values = np.ones(5)
    problem = BASE.replace(initial=values, boundary=(nl.Wall(0.5), nl.Prescribed(lambda t, x: t)))
    values[0] = 7
    assert [np.sum(leaf) for leaf in jax.tree.leaves(problem)] == [-0.25, 0.25, 5.0, 0.5]
    with pytest.raises(AttributeError):
        problem.kernel = nl.Dirac()


def test_import_changes_no_setting_and_loads_no_heavy_library():
    code = (
        "import sys, jax; before = dict(jax.config.values); import nlcl_jax\n"
        "assert all(jax.config.values[key] == value for key, value in before.items())\n"
        "heavy = {'matplotlib', 'xarray', 'h5netcdf', 'pydantic', 'typer', 'rich', 'scipy.optimize'}\n"
        "assert not heavy & set(sys.modules), heavy & set(sys.modules)\n"
        "jax.config.update('jax_num_cpu_devices', 2)\n"  # raises if the import has started a backend
        "s = nlcl_jax.solve(nlcl_jax.presets.local_limit(), nlcl_jax.LaxFriedrichs(), [0.5], cells=50)\n"
        "print(s.rho.dtype, round(float(s.total_variation[0]) > 0))"
    )
    env = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    result = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], env=env, capture_output=True, text=True
    )
    assert result.stdout.split() == ["float32", "1"], result.stderr


def one_nan():
    values = np.ones(8192)
    values[5000] = np.nan
    return values


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (lambda: {"domain": (1, -1)}, ValueError, "reversed"),
        (lambda: {"domain": (0, math.inf)}, ValueError, "domain must be a finite"),
        (lambda: {"domain": 2.0}, TypeError, "pair"),
        (lambda: {"initial": one_nan()}, ValueError, "entry 5000 is NaN"),
        (lambda: {"initial": np.ma.masked_invalid(one_nan())}, ValueError, "masked"),
        (lambda: {"initial": np.ones((2, 20))}, ValueError, "one row"),
        (lambda: {"initial": np.ones(19)}, ValueError, "length 19, but cells = 20"),
        (lambda: {"initial": np.ones(20) * 1j}, TypeError, "real numbers"),
        (lambda: {"initial": lambda x: jnp.log(x)}, ValueError, "initial or boundary gives NaN"),
        (lambda: {"initial": lambda x: None}, TypeError, "one real number"),
        (lambda: {"initial": nl.Steps((1, 0, 1))}, ValueError, "block 1"),
        (lambda: {"initial": nl.Steps(0, 1, 1)}, TypeError, "each block"),
        (lambda: {"boundary": (nl.Periodic(), nl.Outflow())}, ValueError, "both sides"),
        (lambda: {"boundary": nl.Periodic}, TypeError, "boundary must be"),
        (lambda: {"kernel": lambda x: x}, TypeError, "Shaped"),
        (lambda: {"flux": lambda t, x, rho: np.sin(rho)}, TypeError, "flux.*NumPy.*jax.numpy"),
        (lambda: {"flux": lambda t, x, rho: math.sin(rho)}, TypeError, "flux.*math"),
        (lambda: {"flux": lambda t, x, rho: rho if rho > 0 else 0}, TypeError, "flux.*`if`.*jnp.where"),
        (lambda: {"flux": lambda rho: rho}, TypeError, r"flux\(t, x, rho\)"),
        (lambda: {"speed": lambda r: max(1 - r, 0)}, TypeError, "speed.*jnp.maximum"),
        (lambda: {"speed": lambda r: r * jnp.ones(3)}, TypeError, "one real number"),
        (lambda: {"speed": lambda r: jnp.ones((4, 1)) @ r}, ValueError, r"calling speed\(r\) failed"),
        (lambda: {"sensed": lambda rho: rho.speed}, AttributeError, r"while calling sensed\(rho\)"),
        (lambda: {"obstacles": lambda x: x > 0}, TypeError, "Obstacles"),
        (lambda: {"speed": lambda r: 1 / r}, ValueError, "speed is NaN or infinite"),
    ],
)
def test_bad_problems_are_refused(change, error, words):
    with pytest.raises(error, match=words):
        nl.solve(BASE.replace(**change()), nl.LaxFriedrichs(), [0.1], cells=20)
