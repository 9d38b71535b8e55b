"""What the paper says about each of its figures, on the runs that the script draws."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import nlcl_jax as nl
from experiments.paper import figures


@pytest.mark.optimised  # its many steps cost more than their compilation
def test_figure_1_traffic_stays_in_range_and_oscillates_only_when_drivers_look_back():
    runs = figures.traffic_runs(True)
    assert -1e-14 <= runs.rho.min() <= runs.rho.max() <= 1 + 1e-14
    back, ahead = runs.rho
    assert (ahead[-1, runs.x[0] > 0.5] > 0.8).all()  # the groups have joined the queue
    assert np.abs(back[0] - ahead[0]).max() > 0.03  # they differ "already on the first column"
    ratio = runs.total_variation[0] / runs.total_variation[1]
    assert (ratio > 1).all()
    assert (ratio[1:3] > 1.5).all()  # later, this coarse grid has smeared the oscillations away
    assert (np.diff(runs.total_variation[1]) < 0).all()


def test_figure_2_the_maximum_principle_fails_although_0_and_1_are_steady():
    rho = figures.variation_runs().rho[0, ::225]
    assert rho[0].max() == pytest.approx(1)
    assert (np.diff(rho.max(axis=1)) > 0.3).all()
    assert rho.min() >= -1e-14
    step = nl.stepper(nl.presets.total_variation(), nl.LaxFriedrichs(), cells=400, dt=0.01 / 18)
    for constant in (0.0, 1.0):
        np.testing.assert_allclose(step(np.full(400, constant)), constant, atol=1e-15)


def test_figure_3_the_variation_soars_for_one_support_and_soon_falls_for_the_others():
    runs = figures.variation_runs()
    variation = runs.total_variation
    np.testing.assert_allclose(variation[:, 0], 4)
    # From a separate NumPy program, on the same grid.
    np.testing.assert_allclose(variation.max(axis=1), [27.773, 4.227, 4.358], atol=1e-3)
    np.testing.assert_allclose(variation[:, -1], [27.773, 1.857, 1.389], atol=1e-3)
    np.testing.assert_allclose(runs.rho.max(axis=(1, 2)), [8.030, 1.152, 1.017], atol=1e-3)
    for curve in variation[1:]:
        assert 0 < runs.t[0, curve.argmax()] < 0.2
        assert (np.diff(curve[225::45]) < 0).all()


def test_figure_4_the_flux_changes_convexity_once_at_one_half():
    datum, flux = figures.datum_and_flux(True)
    np.testing.assert_allclose(
        datum.patches[0].get_data().values, np.repeat([0, 0.75, 1, 0], [2, 5, 5, 8]), atol=1e-12
    )
    rho, g = flux.lines[0].get_data()
    curvature = np.diff(g, 2)
    assert (curvature[rho[1:-1] < 0.499] < 0).all()
    assert (curvature[rho[1:-1] > 0.501] > 0).all()
    plt.close(flux.figure)


def test_figure_5_narrower_kernels_come_closer_to_the_local_solution_at_every_time():
    runs, local = figures.limit_runs(True)
    assert runs.rho.min() >= -1e-14
    distance = np.abs(runs.rho - np.asarray(local.rho)).mean(axis=-1)
    assert (distance[1:] < 0.7 * distance[:-1]).all()
    # The last row is the shock, the fan and the mixed wave of the exact solution, smeared.
    problem = nl.presets.local_limit().replace(domain=(-2.5, 1.5))
    exact = nl.exact.local_solution(problem, 2.0, cells=local.x.size)
    moved = np.abs(exact - nl.exact.local_solution(problem, 0, cells=local.x.size)).sum()
    assert np.abs(local.rho[-1] - exact).sum() < moved


def test_figure_6_the_distance_falls_ever_more_slowly_with_1_over_a():
    distance = figures.distances(True).distance
    assert (np.diff(distance) < 0).all()
    assert (np.diff(distance, 2) > 0).all()


def test_the_script_draws_six_pictures(tmp_path):
    figures.main(["--coarse", "--out", str(tmp_path / "new")])
    pictures = sorted((tmp_path / "new").iterdir())
    assert [path.name[0] for path in pictures] == list("123456")
    for path in pictures:
        red, _, blue = np.moveaxis(plt.imread(path)[..., :3], -1, 0)
        assert (blue > red + 0.3).sum() > 200  # there are curves, not just axes
