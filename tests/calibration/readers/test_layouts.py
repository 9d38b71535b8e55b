"""Formats, layouts, times and units of measurements. Every file is made up here."""

import bz2
import datetime
import gzip
import lzma
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import nlcl_jax as nl
from nlcl_jax.calibration.readers.options import ReadOptions
from nlcl_jax.calibration.scenario.data_table import DataTable

T, X = np.array([0.0, 300, 600, 900]), np.array([0.0, 400, 950, 1300, 2000])
RHO = np.array([[31, 44, 38, 52, 47], [35, 61, 42, 58, 40], [48, 39, 73, 45, 56], [41, 55, 36, 64, 33.5]])
KMH = 110 - RHO
CLOCK = ["9:50", "9:55", "10:00", "10:05"]
MATRIX = {"rows": "t", "dt": 300, "dx": 500}


def long(t=T, x=X, names=("time", "position"), **fields):
    axes = {names[0]: np.repeat(t, len(x)), names[1]: np.tile(x, len(t))}
    return pd.DataFrame(
        axes | {name: np.ravel(field) for name, field in (fields or {"density": RHO}).items()}
    )


def wide(t=T, x=X, corner="time", field=RHO):
    return pd.DataFrame(field, pd.Index(t, name=corner), x)


def check(data, t=T, x=X, rho=RHO):
    for found, expected in ((data.t, t), (data.x, x), (data.rho, rho)):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="a.csv"):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=content.index.name is not None)
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return save


DATASET = xr.Dataset({"rho": (("x", "time"), RHO.T)}, {"time": T, "x": X})


def write_zip(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("folder/a.csv", long().to_csv(index=False))


def write_hdf5(file, **options):
    with h5py.File(file, "w", **options) as hdf5:
        hdf5.update({"t": T, "x": X, "rho": RHO.T})


def write_mat_73(file):
    write_hdf5(file, userblock_size=512)
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file")


FORMATS = {
    "gzip": lambda file: file.write(gzip.compress(long().to_csv().encode())),
    "bzip2": lambda file: file.write(bz2.compress(wide().to_csv().encode())),
    "xz": lambda file: file.write(lzma.compress(long().to_csv().encode())),
    "zip": write_zip,
    "xlsx": lambda file: long([datetime.time(10, m) for m in (0, 5, 10, 15)]).to_excel(file, index=False),
    "xlsx, wide": lambda file: wide(pd.to_datetime(T, unit="s")).to_excel(file, startrow=2, startcol=1),
    "Parquet": lambda file: long(pd.to_datetime(T, unit="s")).to_parquet(file),
    "npz": lambda file: np.savez(file, t=T, x=X, rho=RHO.T, lanes=3),
    "npz of columns": lambda file: np.savez(file, **long()),
    "npz of a mesh": lambda file: np.savez(file, t=np.tile(T, (5, 1)), x=np.tile(X, (4, 1)).T, rho=RHO.T),
    "mat": lambda file: scipy.io.savemat(file, {"Time": T, "Position": X, "U": RHO}),
    "mat with a struct": lambda file: scipy.io.savemat(file, {"road": {"t": T, "x": X, "density": RHO}}),
    "mat 7.3": write_mat_73,
    "HDF5": write_hdf5,
    "NetCDF 3": lambda file: file.write(DATASET.to_netcdf(engine="scipy")),
    "NetCDF 4": lambda file: DATASET.to_netcdf(file, engine="h5netcdf"),
}


@pytest.mark.parametrize("form", FORMATS)
def test_a_format_is_known_by_its_contents_and_damage_is_refused(tmp_path, form):
    path = tmp_path / "data"
    with path.open("w+b") as file:
        FORMATS[form](file)
    check(nl.read_measurements(path))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="truncated"):
        nl.read_measurements(path)


@pytest.mark.parametrize(
    "source",
    [
        long().sample(frac=1, random_state=0),
        long().convert_dtypes(),
        long().set_index(["time", "position"])["density"],
        long(pd.to_timedelta(T, "s")),
        long(pd.date_range("2024-03-31 01:50", periods=4, freq="5min", tz="Europe/Rome")),
        long().pivot(index="time", columns="position", values="density"),
        long().pivot(index="position", columns="time", values="density"),
        wide(pd.to_datetime(T, unit="s"), corner=None),
        long().to_numpy(),
        {"t": T, "x": X, "rho": RHO},
        DATASET,
        DATASET["rho"].rename(None),
        xr.Dataset({"density": (("t", "station"), RHO), "position": ("station", X)}, {"t": T}),
    ],
)
def test_objects_in_memory(source):
    check(nl.read_measurements(source))


def test_a_stored_result(request):
    path = request.path.parents[2] / "io" / "version_1" / "result.nc"
    with xr.open_dataset(path) as stored:
        check(nl.read_measurements(path), stored["t"], stored["x"], stored["rho"])


def test_one_species_of_a_dataset():
    both = xr.concat([DATASET, 2 * DATASET], pd.Index(["cars", "trucks"], name="species"))
    with pytest.raises(ValueError, match=r"where=\{'species': 'cars'\}"):
        nl.read_measurements(both)
    check(nl.read_measurements(both, where={"species": "trucks"}), rho=2 * RHO)


def test_parquet_without_its_library_names_the_command(tmp_path, monkeypatch):
    long().to_parquet(tmp_path / "a.parquet")

    def absent(*_):
        raise ImportError

    monkeypatch.setattr(pd, "read_parquet", absent)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        nl.read_measurements(tmp_path / "a.parquet")


def test_sheets_of_a_workbook(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["made up"]}).to_excel(book, sheet_name="About")
        wide().to_excel(book, sheet_name="Monday")
        wide(field=KMH).to_excel(book, sheet_name="Speed")
    with pytest.raises(ValueError, match="Give sheet=name, one of Monday, Speed"):
        nl.read_measurements(path)
    check(nl.read_measurements(path, sheet=1))
    data = nl.read_measurements(path, speed=path, sheet="Monday")
    check(data)
    np.testing.assert_array_equal(data.speed, KMH)


@pytest.mark.parametrize(
    "times",
    [
        CLOCK,
        ["11:55:00 AM", "12:00:00 PM", "12:05:00 PM", "12:10:00 PM"],
        ["23:50", "23:55", "00:00", "00:05"],
        ["23:55", "24:00", "24:05", "24:10"],
        ["2019-04-02T23:50", "2019-04-02T23:55", "2019-04-03", "2019-04-03T00:05"],
        ["2019-10-27 02:50+02:00", "2019-10-27 02:55+02:00", "2019-10-27 02:00+01:00", "2019-10-27 01:05Z"],
        [f"04/02/2019 {time}" for time in CLOCK],
        ["12/04/2019 23:50", "12/04/2019 23:55", "13/04/2019 00:00", "13/04/2019 00:05"],
        ["01.04.2019 23:50", "01.04.2019 23:55", "02.04.2019 00:00", "02.04.2019 00:05"],
        [f"2 Apr 2019 {time}" for time in CLOCK],
    ],
    ids=lambda times: times[0],
)
def test_times_become_seconds_from_the_first(saved, times):
    for table in (
        long(times),
        long(times)[::-1],
        long(times).sort_values("position", kind="stable"),
        wide(times),
    ):
        check(nl.read_measurements(saved(table)))


def test_a_day_that_lacks_its_first_reading_does_not_pass_midnight():
    table = long([f"{hour}:00" for hour in range(24)], X[:2], density=np.ones((24, 2)))
    data = nl.read_measurements(table.sort_values("position", kind="stable")[1:])
    assert data.start == "00:00:00"
    assert np.isnan(data.rho[0, 0])


def test_a_column_of_dates_and_the_order_of_day_and_month(saved):
    table = long(["23:50", "23:55", "00:00", "00:05"])
    table.insert(0, "Date", ["01/04/2019"] * 10 + ["02/04/2019"] * 10)
    with pytest.raises(ValueError, match="time_format"):
        nl.read_measurements(saved(table))
    data = nl.read_measurements(saved(table), time_format="%d/%m/%Y %H:%M")
    check(data)
    assert data.start == "2019-04-01 23:50:00"


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (wide(), {}),
        (wide(x=[f"x = {x:g} m" for x in X]), {}),
        (wide(CLOCK, corner=""), {}),
        (wide(corner=""), {"rows": "t"}),
        (wide(corner="0"), {"rows": "t"}),
        (wide(corner="t\\x"), {}),
        (wide(X, CLOCK, "", RHO.T), {}),
        (wide(X, T, "Position [m]", RHO.T), {}),
    ],
)
def test_wide_tables(saved, table, options):
    check(nl.read_measurements(saved(table), **options))
    text = "Survey of 2 April\n" + table.to_csv(sep=";").replace(".", ",")
    check(nl.read_measurements(saved(text), **options))


@pytest.mark.parametrize(
    "names", [["Nord", "Süd 2", "C", "D", "E"], [1209204, 1201430, 1214212, 1201453, 1221434]]
)
def test_stations_get_their_positions(saved, names):
    stations = dict(zip(names, X, strict=True))
    for table in (
        long(CLOCK, names, ("time", "station")),
        wide(CLOCK, names),
        wide(names, CLOCK, "VDS", RHO.T),
    ):
        path = saved(table.to_csv(sep="\t", index=table.index.name is not None))
        with pytest.raises(ValueError, match="stations="):
            nl.read_measurements(path)
        check(nl.read_measurements(path, stations=stations))
        check(nl.read_measurements(path, stations=stations | {names[0]: np.nan}), x=X[1:], rho=RHO[:, 1:])
        with pytest.raises(ValueError, match="no position for"):
            nl.read_measurements(path, stations={names[0]: 0})


def test_rows_are_chosen_by_a_column():
    table = pd.concat([long().assign(lane=1), long(density=RHO + 1).assign(lane=2)])
    with pytest.raises(ValueError, match=r"where=\{'lane': '1'\}"):
        nl.read_measurements(table)
    check(nl.read_measurements(table, where={"Lane": 2.0}), rho=RHO + 1)


def test_traffic_toward_lower_positions():
    check(nl.read_measurements(long(), direction="decreasing"), x=-X[::-1], rho=RHO[:, ::-1])
    data = nl.read_measurements(long(), speed=long(speed=-KMH))
    np.testing.assert_array_equal(data.x, -X[::-1])
    np.testing.assert_array_equal(data.speed, KMH[:, ::-1])


COLUMNS = {"Density (veh/km)": RHO, "speed_kmh": KMH, "Flow [veh/h]": RHO * KMH}


@pytest.mark.parametrize("lacking", COLUMNS)
def test_any_two_quantities_give_density_and_speed(saved, lacking):
    table = long(names=("t (s)", "x (m)"), **COLUMNS).drop(columns=lacking)
    data = nl.read_measurements(saved(table))
    check(data)
    np.testing.assert_allclose(data.speed, KMH / 3.6)
    assert data.units == {"t": "s", "x": "m", "density": "veh/km", "speed": "m/s"}
    data = nl.read_measurements(table, to={"t": "h", "x": "km", "density": "veh/mile"})
    check(data, T / 3600, X / 1000, RHO * 1.609344)
    np.testing.assert_allclose(data.speed, KMH)


def test_counts_and_speeds_in_the_layout_of_pems(saved):
    def export(name, values):
        table = long(CLOCK, 8 + X / 1000, ("Time", "Postmile (Abs)"), **{name: values})
        return saved(table.assign(**{"Postmile (CA)": 1.0, "VDS": 1201735})[::-1], f"{name}.csv")

    flow, speed = export("AggFlow", 10 * RHO), export("AggSpeed", KMH)
    for data in (nl.read_measurements(flow, speed=speed), nl.read_measurements(speed, flow=flow)):
        check(data, x=8 + X / 1000, rho=12 * 10 * RHO / KMH)
        np.testing.assert_allclose(data.speed, KMH / 3600)
        assert (data.units["density"], data.start) == ("veh/mi", "09:50:00")
    assert np.isnan(nl.read_measurements(speed, quantity="speed").rho).all()


def test_two_matrices_by_factors_or_by_units():
    units = {"t": "s", "x": "m", "density": "veh/ft", "speed": "ft/s"}
    for options in (
        {"scale": 1000 / 0.3048, "speed_scale": 0.3048},
        {"units": units, "to": {"density": "veh/km"}},
    ):
        data = nl.read_measurements(RHO, speed=KMH, **MATRIX, **options)
        np.testing.assert_allclose([data.rho, data.speed], [RHO / 0.0003048, KMH * 0.3048])


def test_files_are_matched_by_the_clock_and_a_standstill_gives_no_density():
    speed = long(CLOCK, speed=np.where(RHO == 73, 0, KMH))[5:]
    units = {"x": "m", "speed": "km/h", "flow": "veh/h"}
    data = nl.read_measurements(long(CLOCK, flow=RHO * KMH), speed=speed, units=units)
    check(data, rho=np.where((RHO == 73) | (T == 0)[:, None], np.nan, RHO))


@pytest.mark.parametrize(
    "speed", [{"speed": np.full(20, "fast")}, {"speed (km/h)": KMH}, {"speed_limit": KMH}]
)
def test_a_speed_that_cannot_be_used_does_not_cost_the_density(saved, speed):
    data = nl.read_measurements(saved(long(density=RHO, **speed)))
    check(data)
    assert data.speed is None


def test_doubts_about_a_unit_or_a_quantity_are_warned_of(saved):
    with pytest.warns(UserWarning, match="speed has no unit"):
        nl.read_measurements(long(CLOCK), speed=long(CLOCK, speed=KMH))
    with pytest.warns(UserWarning, match="quantity="):
        nl.read_measurements(saved(wide(), "flow.csv"))
    titled = saved("Speed in km/h\n" + wide(CLOCK, field=KMH).to_csv())
    data = nl.read_measurements(titled, flow=long(CLOCK, vph=RHO * KMH), units={"x": "m", "flow": "vph"})
    check(data)


@pytest.mark.parametrize("codes", [(-1, -2), (-1, 9999), (9998, 9999), (-999, -9999), (-9.9, 1e20)])
def test_every_code_for_a_missing_value_must_be_named(codes):
    coded, expected = RHO.copy(), RHO.copy()
    coded[[1, 2], [3, 1]], expected[[1, 2], [3, 1]] = codes, np.nan
    for named in (None, codes[0], codes[1]):
        with pytest.raises(ValueError, match=r"missing=\[.*, .*\] if"):
            nl.read_measurements(coded, missing=named, **MATRIX)
    np.testing.assert_array_equal(nl.read_measurements(coded, missing=codes, **MATRIX).rho, expected)


def test_words_may_mark_missing_values(saved):
    data = nl.read_measurements(saved("ERR,err,3\n4,-1,6\n"), missing=["ERR", -1], **MATRIX)
    np.testing.assert_array_equal(data.rho, [[np.nan, np.nan, 3], [4, np.nan, 6]])


@pytest.mark.parametrize(
    "labels", [[8.03, 8.47, 9.23, 9.42, 10.67], [1209204, 1201430, 1214212, 1201453, 1221434]]
)
def test_uneven_labels_of_a_matrix_are_not_density(labels):
    for matrix, skip in ((np.vstack([labels, RHO]), "1, 0"), (np.vstack([labels, RHO]).T, "0, 1")):
        with pytest.raises(ValueError, match=rf"skip=\({skip}\)"):
            nl.read_measurements(matrix, **MATRIX)


def test_a_header_may_break_its_lines(saved):
    text = long(**{"Density\n(veh/km)": RHO}).to_csv(index=False)
    assert nl.read_measurements(saved(text)).units == {"density": "veh/km"}
    with pytest.raises(ValueError, match="'oops' on line 3"):
        nl.read_measurements(saved(text.replace("31.0", "oops")))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ({"t": T, "x": T, "rho": RHO[:, :4]}, {}, 'rows="t" or rows="x"'),
        ({"t": T, "x": X, "a": RHO, "b": RHO}, {}, "columns="),
        (xr.DataArray(RHO, dims=("t", "x")), {}, "no column is named t"),
        (wide(corner=None), {}, 'rows="t" or rows="x"'),
        (RHO, {"rows": "t"}, "not in order.*dt and dx"),
        (long(["23:50", "00:00", "23:55", "00:05"]), {}, "midnight"),
        (long([*CLOCK[:3], "10:65"]), {}, "'10:65' on row 15"),
        (long(flow=RHO), {}, "speed="),
        (long(density=pd.to_datetime(RHO.ravel())), {}, "where a number belongs"),
        ({"speed": KMH}, MATRIX, "no single array is named density"),
        (long(flow=RHO, **{"speed (mph)": KMH}), {}, r"units=\{'flow'"),
        (long(), {"speed": long(**{"speed (mph)": KMH})}, r"units=\{'t': 's', 'x'"),
        (long(), {"speed": long()}, "no column is named speed"),
        (long(), {"speed": long(T + 1, speed=KMH)}, "share few of their times"),
        (long(), {"speed": long(CLOCK, speed=KMH)}, "one form"),
        (RHO, {"speed": KMH[1:], **MATRIX}, "differ in shape"),
        (long(), {"to": {"x": "km"}}, "own unit is not known"),
        (long(), {"units": {"x": "km/h"}}, "not a unit of x"),
        (long(), {"units": {"sped": "km/h"}}, "Did you mean 'speed'"),
        (long(), {"where": {"time": 7}}, "no row has time = 7"),
        (long(), {"bins": (1, 0)}, "bins must be"),
    ],
)
def test_what_is_ambiguous_or_wrong_names_its_cure(source, options, message):
    with pytest.raises(ValueError, match=message):
        nl.read_measurements(source, **options)


def test_a_scenario_takes_every_option():
    keywords = nl.read_measurements.__kwdefaults__.keys() - {"speed", "flow"}
    assert keywords == DataTable.model_fields.keys() == ReadOptions.__annotations__.keys()
    defaults = {key: nl.read_measurements.__kwdefaults__[key] for key in keywords}
    assert defaults == dict(DataTable()) == vars(ReadOptions())
