import math

import numpy as np
import pytest

from nlcl_jax.studies.limit.estimate import estimate
from nlcl_jax.studies.limit.rate import power_law


def estimated(field, order=2, grids=(40, 80, 160), noise=0.0):
    """`field(x, h)` stands for ρ − ρ_local on the cells of (0, 1)."""
    fields = [field((np.arange(n) + 0.5) / n, 1 / n)[None] for n in grids]
    return estimate(fields, lambda own: np.abs(own).mean(), order, noise)


@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_a_steady_order_is_extrapolated_and_covered(power):
    found = estimated(lambda x, h: 2 * x - x * h**power)
    finest = 160**-power / 2
    assert abs(found.distance - 1) < finest / 100
    assert finest < found.error < 4 * finest


def test_two_grids_give_a_wider_error_than_three():
    field = lambda x, h: 2 * x - x * h
    assert estimated(field, 1).error < estimated(field, 1, (80, 160)).error < math.inf


def test_a_distance_that_stands_still_while_the_field_moves_has_not_settled():
    assert estimated(lambda x, h: 1 + np.sin(2 * np.pi * x + np.log(h))) == (pytest.approx(1), math.inf)


@pytest.mark.parametrize("grids", [(40,), (40, 80), (40, 80, 160)])
def test_a_distance_that_grows_as_the_viscosity_falls_has_not_settled(grids):
    assert estimated(lambda x, h: x * 1e-4 / h, 1, grids).error == math.inf


def test_two_grids_that_agree_by_luck_do_not_make_the_error_small():
    assert estimated(lambda x, h: 0 * x + (1.04 if h > 0.02 else 1.01)).error > 0.009


def test_rounding_is_an_error_of_its_own():
    assert estimated(lambda x, h: 0 * x + 1e-17 / h, noise=1e-13).error == 2e-13


def test_the_rate_and_its_error_from_scatter_and_from_the_rows():
    widths, distances = np.array([0.4, 0.2, 0.1, 0.03]), np.array([0.5, 0.33, 0.17, 0.08])
    (rate, intercept), covariance = np.polyfit(np.log(widths), np.log(distances), 1, cov=True)
    assert power_law(widths, distances, None) == pytest.approx(
        (np.exp(intercept), rate, covariance[0, 0] ** 0.5)
    )
    two = power_law(widths[:2], widths[:2], 0.05 * widths[:2])
    assert two.rate_error == pytest.approx(np.log2(1.05 / 0.95), rel=0.03)
    assert math.isnan(power_law(widths[[1, 1]], distances[:2], None).rate)
