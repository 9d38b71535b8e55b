"""A local law on a road that narrows, against the cell transmission model in NumPy."""

import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.calibration.fits.road import RoadPlan
from nlcl_jax.calibration.fits.window import split

X, T = 10.0 * np.arange(32), 2.0 * np.arange(61)
lanes = lambda x: 3 - 0.4 * np.tanh((x - 150) / 60)


def queue():
    """Density and speed for vmax = 20, w = 5 and ρmax = 150 a lane, with stop-and-go waves from downstream."""
    faces, rho, fields = lanes(X[1:] - 5), 80 * lanes(X), []
    for t in T:
        fields.append(rho.copy())
        before, after = (lanes(X[-1]) * (80 + 25 * np.sin(s / 6)) for s in (t, t + 2))
        for step in range(1, 6):
            flux = np.minimum(np.minimum(20 * rho[:-1], 600 * faces), 5 * (150 * faces - rho[1:]))
            rho[1:-1] -= 0.04 * np.diff(flux)
            rho[0], rho[-1] = rho[1], before + step / 5 * (after - before)
    return np.array(fields), 5 * (150 * lanes(X) / fields - 1)


def lane(w, rho_max=150.0):
    return nl.presets.look_ahead().replace(
        speed=nl.presets.diagrams.triangular(20.0, w, rho_max), kernel=nl.Dirac()
    )


def test_speed_alone_gives_the_wave_speed_and_the_density_that_was_never_measured():
    rho, speed = queue()
    choices = {"match": "speed", "boundary": "speed", "lanes": lanes, "starts": 1, "dt": 0.4, "refine": False}
    fit = nl.fit(lane, nl.Measurements(T, X, None, speed), nl.Godunov(), bounds={"w": (2, 12)}, **choices)
    assert (fit.verdict, fit.local, fit.train.values) == ("Converged.", None, 0)
    assert fit.parameters["w"] == pytest.approx(5, rel=1e-3)
    np.testing.assert_allclose(fit.train.modelled, rho[1:, 1:-1], rtol=1e-3)
    again = nl.solve(fit.problem, nl.Godunov(), T[1:], cells=fit.cells, dt=fit.dt)
    np.testing.assert_allclose(again.rho["rho"], fit.train.modelled, rtol=1e-9)


def test_a_law_that_cannot_give_the_speeds_is_refused():
    steady = lambda v: lane(5.0).replace(speed=lambda r: v + 0 * r)
    with pytest.raises(ValueError, match="falls with density"):
        nl.fit(
            steady, nl.Measurements(T, X, *queue()), nl.Godunov(), bounds={"v": (10, 30)}, boundary="speed"
        )


def test_mean_lanes_follow_the_training_window_alone():
    rho = np.where(T[:, None] <= 60, 50 * lanes(X), 400 - X)
    training, _ = split(nl.Measurements(T, X, rho), None, (60, 120), (1, 1), None)
    road = RoadPlan("mean", (), training, None).road({"lanes": 0.5})
    np.testing.assert_allclose(np.interp(X, road.x, road.lanes), (1 + lanes(X) / lanes(X).mean()) / 2)
