import numpy as np
import pandas as pd
import pytest

import nlcl_jax as nl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(rows):
    return pd.DataFrame(rows, columns=["vehicle", "t", "x"]).sample(frac=1, random_state=0)


PLATOON = table([(n, t, 10 * t + 20 * n) for n in range(-30, 11) for t in range(31) if 0 <= t + 2 * n <= 20])


def test_a_platoon_has_its_density_and_speed_in_every_box():
    data = nl.read_measurements(PLATOON, bins=(7, 60))
    np.testing.assert_allclose(data.t, [3.5, 10.5, 17.5, 24.5])
    np.testing.assert_allclose(data.x, [30, 90, 150])
    np.testing.assert_allclose(data.rho, 1 / 20)
    np.testing.assert_allclose(data.speed, 10)


def test_boxes_agree_with_a_fine_sampling_of_jittering_vehicles():
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(0, 60, (6, 12)))
    x = np.cumsum(random.uniform(-1, 20, t.shape) * (random.random(t.shape) < 0.8), axis=1)
    edges = ([0, 13, 30, 55], [2, 20, 25, 90])
    samples = table(np.column_stack([np.repeat(range(6), 12), t.ravel(), x.ravel()]))
    with pytest.warns(UserWarning, match="begin or end inside the view"):
        data = nl.read_measurements(samples, bins=edges)
    spent = travelled = 0
    for times, places in zip(t, x, strict=True):
        fine = np.linspace(times[0], times[-1], 100_001)
        along = np.interp(fine, times, places)
        spent += np.histogram2d(fine[1:], along[1:], edges, weights=np.diff(fine))[0]
        travelled += np.histogram2d(fine[1:], along[1:], edges, weights=np.diff(along))[0]
    area = np.outer(*map(np.diff, edges))
    np.testing.assert_allclose(data.rho * area, spent, atol=5e-3)
    np.testing.assert_allclose(np.nan_to_num(data.rho * data.speed) * area, travelled, atol=5e-2)


def test_direction_is_seen_and_two_streams_need_a_choice():
    back = PLATOON.assign(x=200 - PLATOON["x"], vehicle=PLATOON["vehicle"] + 100)
    both = pd.concat([PLATOON, back])
    with pytest.raises(ValueError, match="direction="):
        nl.read_measurements(both, bins=(10, 100))
    for source, direction in ((back, None), (both, "decreasing")):
        data = nl.read_measurements(source, bins=(10, 100), direction=direction)
        np.testing.assert_allclose(data.x, [-150, -50])
        np.testing.assert_allclose([data.rho * 200, data.speed], 10)


def test_a_number_used_again_is_another_vehicle():
    twice = pd.concat([PLATOON, PLATOON.assign(t=PLATOON["t"] + 100)])
    data = nl.read_measurements(twice[twice["vehicle"].between(-5, 0)], bins=([0, 40, 100, 140], 200))
    np.testing.assert_allclose(data.rho[:, 0] * 40 * 200, [120, 0, 120])


def test_dates_and_units():
    dated = PLATOON.assign(t=pd.Timestamp("2024-05-01") + pd.to_timedelta(PLATOON["t"], "s"))
    data = nl.read_measurements(dated, units={"x": "m"}, to={"t": "h", "x": "km"}, bins=(10 / 3600, 0.1))
    np.testing.assert_allclose(data.t * 3600, [0, 10, 20], atol=1e-3)
    np.testing.assert_allclose([data.rho / 50, data.speed / 36], 1)


def test_the_layout_of_ngsim_with_two_recordings(tmp_path):
    one = pd.DataFrame(
        {"Vehicle_ID": PLATOON["vehicle"], "Frame_ID": 10 * PLATOON["t"], "Local_Y": PLATOON["x"]}
    )
    runs = [one.assign(Global_Time=start + 100 * one["Frame_ID"], Location="road") for start in (7000, 9000)]
    pd.concat(runs).to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match=r"where=\{'recording': '7000'\}"):
        nl.read_measurements(path, bins=(10, 20))
    data = nl.read_measurements(path, where={"recording": 7000}, bins=(10, 6.096), to={"x": "m"})
    assert data.rho.shape == (3, 10)
    np.testing.assert_allclose([data.rho * 6.096, data.speed / 3.048], 1)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (PLATOON, {}, "trajectories of 26 vehicles.*bins="),
        (PLATOON, {"bins": (100, 10)}, "span 30 in t"),
        (PLATOON, {"bins": ([50, 60], 10)}, "no trajectory enters"),
        (PLATOON, {"bins": (10, 10), "direction": "decreasing"}, "no vehicle runs"),
        (PLATOON.assign(vehicle=1), {"bins": (10, 10)}, "is at both"),
        (PLATOON.to_numpy(), {"bins": (10, 10)}, "'vehicle'"),
    ],
)
def test_bad_trajectories_are_refused(source, options, message):
    with pytest.raises(ValueError, match=message):
        nl.read_measurements(source, **options)


def turned(degrees):
    angle = np.radians(degrees)
    return PLATOON.assign(x=PLATOON["x"] * np.cos(angle), y=500 + PLATOON["x"] * np.sin(angle))


@pytest.mark.parametrize("degrees", [20, 90, 125])
def test_a_road_at_an_angle_is_measured_along_it(degrees):
    with pytest.warns(UserWarning, match="measured along them from 'x' and 'y'"):
        guessed = nl.read_measurements(turned(degrees), bins=(10, 50))
    told = nl.read_measurements(turned(degrees), bins=(10, 50), columns={"x": "x", "y": "y"})
    np.testing.assert_allclose([guessed.rho * 200, guessed.speed, told.rho * 200, told.speed], 10)


def test_a_bend_is_named_and_a_change_of_lane_is_none():
    x = PLATOON["x"]
    with pytest.warns(UserWarning, match="do not follow one straight road"):
        nl.read_measurements(
            PLATOON.assign(x=99 * np.sin(x / 99 - 1), y=99 * np.cos(x / 99 - 1)), bins=(10, 50)
        )
    lanes = PLATOON.assign(y=3.5 * ((x > 70) & (PLATOON["vehicle"] % 2 == 0)))
    np.testing.assert_allclose(nl.read_measurements(lanes, bins=(10, 50)).speed, 10)


def test_a_vehicle_counts_in_a_lane_only_while_it_is_there():
    away = PLATOON["x"].between(70, 130) & (PLATOON["vehicle"] % 2 == 0)
    data = nl.read_measurements(
        PLATOON.assign(lane=1 + away), where={"lane": 1}, bins=(20, [0, 60, 140, 200])
    )
    np.testing.assert_allclose(data.rho, [[1 / 20, 1 / 40, 1 / 20]])


def test_a_number_that_another_site_uses_meanwhile_does_not_break_a_track():
    other = PLATOON.assign(t=PLATOON["t"] + 0.5, x=PLATOON["x"] + 90, site="b")
    data = nl.read_measurements(
        pd.concat([PLATOON.assign(site="a"), other]), where={"site": "a"}, bins=(10, 50)
    )
    np.testing.assert_allclose(data.rho, 1 / 20)


@pytest.mark.parametrize("sign", [1, -1])
def test_boxes_that_the_view_does_not_cover_are_named_with_edges_that_it_does(sign):
    seen = PLATOON[PLATOON["x"] >= 10 * (PLATOON["vehicle"] % 4)]
    seen = seen.assign(x=sign * seen["x"])
    edges = (30, 200) if sign > 0 else (-200, -30)
    with pytest.warns(UserWarning, match="undercounted.*edges of x from {} to {}".format(*edges)):
        nl.read_measurements(seen, bins=(10, 50))
    np.testing.assert_allclose(nl.read_measurements(seen, bins=(10, edges)).rho, 1 / 20)
    with pytest.warns(UserWarning, match="covers only t from 0 to 30"):
        nl.read_measurements(seen, bins=([0, 20, 40], edges))
