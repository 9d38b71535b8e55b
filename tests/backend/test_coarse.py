import jax
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.backend.convolution.coarse import Coarse, coarse_error
from tests.reference import bump_cdf

LF = nl.LaxFriedrichs()


def test_the_error_bound_holds_on_noise_and_is_attained():
    weights = np.diff(bump_cdf(-1, 1)(np.linspace(-1.01, 1.01, 404)))
    coarse = jax.jit(lambda w: Coarse(w, 300, 8))(weights)
    matrix = np.asarray(jax.jit(jax.vmap(coarse))(np.eye(coarse.inputs))).T
    exact = np.array([np.pad(weights, (j, coarse.inputs - 403 - j)) for j in range(300)])
    bound = float(jax.jit(coarse_error, static_argnums=1)(weights, 8))
    assert np.abs(matrix - exact).sum(axis=1).max() == pytest.approx(bound, rel=1e-6)
    assert bound < 16 * (8 / 400) ** 3.5


def test_a_tolerance_changes_the_answer_by_less_than_itself_and_only_when_asked():
    run = lambda **options: nl.solve(nl.presets.local_limit(), LF, [0.02], cells=3000, **options).rho
    assert 1e-12 < np.abs(run(tolerance=1e-4) - run()).max() < 1e-4


def test_a_rough_kernel_fails_instead_of_missing_the_tolerance():
    with pytest.raises(nl.SolveError, match="too rough"):
        nl.stepper(nl.presets.look_ahead(0.5), LF, cells=3000, dt=1e-5, tolerance=1e-4)
    with pytest.raises(ValueError, match="tolerance must be"):
        nl.solve(nl.presets.look_ahead(), LF, [1], cells=30, tolerance=-1)
