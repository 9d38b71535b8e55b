"""Ordinary exports give what a clean file gives, labels and masks are kept, and no option is ignored in silence."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import nlcl_jax as nl
from nlcl_jax.calibration import units
from nlcl_jax.calibration.surveys.checks import wave_directions
from tests.calibration.readers.test_layouts import CLOCK, DATASET, KMH, MATRIX, RHO, T, X, check, long, wide

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
read = nl.read_measurements
GAP = np.where(RHO == 73, np.nan, RHO)
MASKED = np.ma.masked_equal(RHO, 73)


def workbook(path, rows, time_format="General"):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    for cell in book.active["A"][1:]:
        cell.number_format = time_format
    book.save(path)
    return path


def with_attrs(values=RHO, **attrs):
    return xr.Dataset({"rho": (("t", "x"), values, attrs)}, {"t": T, "x": X})


PACKED = np.int16(2 * (RHO - 30))
TABLE = np.ma.array(long().to_records(index=False))
TABLE["density"][RHO.ravel() == 73] = np.ma.masked


@pytest.mark.parametrize(
    "source",
    [
        {"t": T, "x": X, "rho": MASKED},
        {"t": T, "x": X, "rho": list(MASKED.T)},
        {"t": np.repeat(T, 5), "x": np.tile(X, 4), "rho": MASKED.ravel()},
        TABLE,
        {"t": T, "x": X, "rho": xr.DataArray(GAP.T, dims=("x", "t"))},
        {"t": T, "rho": xr.DataArray(GAP[:, ::-1], {"x": X[::-1]}, ("t", "x"))},
        dict(long()) | {"density": long(density=GAP)["density"][::-1]},
        with_attrs(valid_max=70),
        with_attrs(np.where(RHO == 73, 3, RHO), valid_min=31),
        with_attrs(np.where(RHO == 73, 9.969209968386869e36, RHO)),
        with_attrs(_FillValue=73.0),
        with_attrs(PACKED, scale_factor=0.5, add_offset=30.0, valid_range=np.int16([2, 68])),
        with_attrs(PACKED, scale_factor=0.5, add_offset=30.0, valid_range=[31.0, 64.0]),
    ],
)
def test_masks_and_valid_ranges_mean_missing_and_labels_place_a_field(source, tmp_path):
    check(read(source), rho=GAP)
    if isinstance(source, xr.Dataset):
        source.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
        check(read(tmp_path / "a.nc"), rho=GAP)


def test_measurements_place_a_labelled_field_and_refuse_a_masked_axis():
    square = xr.DataArray(RHO[:, :4], {"t": T, "x": X[:4]}, ("t", "x"))
    for field in (square.T, square[::-1, ::-1], square.T.rename(t="a", x="b"), square.to_pandas().T[::-1]):
        check(nl.Measurements(T, X[:4], field), x=X[:4], rho=RHO[:, :4])
    check(nl.Measurements(np.arange(4)[::-1], X, pd.DataFrame(RHO[::-1])), t=np.arange(4))
    with pytest.raises(ValueError, match="no mask"):
        nl.Measurements(np.ma.masked_equal(T, 300), X, RHO)


@pytest.mark.parametrize(
    "times",
    [
        ["Tue 02/04/2019 23:50", "Tue 02/04/2019 23:55", "Wed 03/04/2019 00:00", "Wed 03/04/2019 00:05"],
        ["23:50 12/04/2019", "23:55 12/04/2019", "00:00 13/04/2019", "00:05 13/04/2019"],
        ["4/13/19 11:50 PM", "4/13/19 11:55 PM", "4/13/19 24:00", "4/14/19 12:05 AM"],
        [f"2019-10-27 {time}" for time in ("02:50 GMT+2", "02:55 GMT+2", "02:00 GMT+1", "00:05 UTC-01:00")],
        [f"27.10.2019 {time}" for time in ("02:50 CEST", "02:55 CEST", "02:00 CET", "02:05 CET")],
        [
            f"Sun Nov 3 {time} 2019"
            for time in ("01:50:00 PDT", "01:55:00 PDT", "01:00:00 PST", "01:05:00 PST")
        ],
        [f"Tue Apr 02 2019 {time}:00 GMT+0200 (Central European Summer Time)" for time in CLOCK],
        ["23:50:00", "23:55:00", "1900-01-01 00:00:00", "1900-01-01 00:05:00"],
    ],
    ids=lambda times: times[0],
)
def test_weekdays_zones_and_midnight_leave_the_intervals_true(times):
    check(read(long(times)))


@pytest.mark.parametrize(
    ("written", "given"),
    [("%Y-%m-%dT%H:%M", "ISO8601"), ("%m/%d/%y %H:%M:%S", "%x %X"), ("%d/%m/%Y %H:%M", "mixed")],
)
def test_a_format_keeps_the_date_however_it_names_it(written, given):
    check(
        read(long(pd.date_range("2021-05-11", periods=4, freq="30h").strftime(written)), time_format=given),
        360 * T,
    )


DAYS = np.repeat(["2021-05-11", "2021-05-12"], 10)
OF_THE_DAY = (T - 600) % 86400


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (long(OF_THE_DAY).assign(date=DAYS), {"units": {"t": "s"}}),
        (long(OF_THE_DAY / 60, names=("minutes", "x")).assign(date=pd.to_datetime(DAYS)), {}),
        (long(OF_THE_DAY).assign(n=np.repeat([7, 8], 10)), {"units": {"t": "s"}, "columns": {"date": "n"}}),
        (long([2350, 2355, 0, 5]).assign(date=np.repeat([20210511, 20210512], 10)), {"time_format": "%H%M"}),
        (long(pd.to_timedelta(OF_THE_DAY, "s")).assign(date=DAYS), {}),
        (long(pd.to_timedelta(T, "s")).assign(date=DAYS), {}),
        (long().assign(date=DAYS, day="Monday"), {}),
    ],
)
def test_days_are_joined_to_times_that_start_afresh_and_not_to_those_that_run_on(table, options):
    check(read(table, **options))


def test_times_of_a_workbook_run_past_midnight(tmp_path):
    rows = [("time", *X), *np.column_stack([(T + 85800) / 86400, RHO])]
    check(read(workbook(tmp_path / "a.xlsx", rows, "h:mm")))


def test_a_formula_that_was_never_calculated_is_named_where_it_is_needed(tmp_path):
    rows = [("t", "x", "density"), *long().to_numpy()]
    beside = lambda name: [(*rows[0], name), *((*row, "=110-C2") for row in rows[1:])]
    check(read(workbook(tmp_path / "a.xlsx", beside("remark"))))
    with pytest.warns(UserWarning, match="speed is left out.*formula"):
        read(workbook(tmp_path / "a.xlsx", beside("speed")))
    for spoiled in ("=A2+300", 0, 31), (0, 0, "=SUM(1,2)"):
        with pytest.raises(ValueError, match="on line 3 is a formula with no stored value"):
            read(workbook(tmp_path / "a.xlsx", [*rows[:2], spoiled, *rows[2:]]))

    def storing(value):
        workbook(tmp_path / "a.xlsx", [rows[0], (0, 0, "=30+1"), *rows[2:]])
        with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, re.sub(rb"</f><v ?/?>(</v>)?", b"</f><v>%d</v>" % value, old.read(name)))
        return tmp_path / "b.xlsx"

    check(read(storing(31)))
    with pytest.raises(ValueError, match="formula"):
        read(storing(0))


@pytest.mark.parametrize(
    ("kind", "name", "spellings"),
    [
        (
            "speed",
            "km/h",
            ["km h-1", "km.h-1", "km h^-1", "km*hr**-1", "km·h⁻¹", "h-1 km", "kmh-1", "km h^{-1}"],
        ),
        ("speed", "m/s", ["m s-1", "ms-1", "meters second-1", "m s^(-1)"]),
        ("density", "veh/km", ["km-1", "1/km", "/km", "per km", "count km-1", "vehicles.km^-1"]),
        ("density", "veh/mi/lane", ["veh mi-1 lane-1", "lane-1 mile-1", "veh/lane/mi"]),
        ("flow", "veh/5 min", ["veh (5 min)-1", "veh/(5 min)"]),
    ],
)
def test_units_as_udunits_spells_them(kind, name, spellings):
    assert {units.unit(text, kind).name for text in spellings} == {name}
    assert not any(units.parse(text, kind) for text in ("km h-2", "km-2", "m2 s-1"))


def test_the_units_of_a_dataset_are_applied():
    dataset = with_attrs(units="km^(-1)").assign(speed=(("t", "x"), KMH, {"units": "km.h-1"}))
    data = read(dataset, units={"t": "s", "x": "m"}, to={"density": "m-1"})
    np.testing.assert_allclose([data.rho, data.speed], [RHO / 1000, KMH / 3.6])


def test_skip_may_count_a_header_of_words(tmp_path):
    path = tmp_path / "a.csv"
    wide(CLOCK, list("abcde")).to_csv(path)
    for skip in (0, 1), (1, 1):
        np.testing.assert_array_equal(read(path, skip=skip, **MATRIX).rho, RHO)
    path.write_text("Monday\n" + wide().to_csv())
    np.testing.assert_array_equal(read(path, skip=(1, 1), **MATRIX).rho, RHO)
    np.savetxt(path, RHO, header="a b c d e")
    with pytest.warns(UserWarning, match=r"leaves out line 2.*skip=\(0, 0\)"):
        read(path, skip=(1, 0), **MATRIX)


def test_another_sheet_may_say_what_a_wide_table_holds(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        wide(field=RHO * KMH).to_excel(book)
        pd.DataFrame([["Quantity", "Flow"]]).to_excel(book, sheet_name="About", index=False)
    check(read(tmp_path / "a.xlsx", speed=long(speed=KMH)))


def test_a_vague_name_yields_to_a_better_one_with_a_unit():
    with pytest.warns(UserWarning, match=r"from 'x_m', but may be 'distance'"):
        check(read(long(names=("t", "x_m")).assign(distance=1.0)))
    check(read(long(names=("t", "position (m)")).assign(location="I-5")))


def test_the_cure_for_two_stations_at_one_place_keeps_the_rest_of_the_road():
    table = long(x=[0, 400, 400, 1300, 2000]).assign(loop=list("abcde") * 4)
    with pytest.raises(ValueError, match="where=") as error:
        read(table)
    assert read(table, where=eval(re.search(r"where=(\{.*?\})", str(error.value))[1])).x.size == 4
    with pytest.raises(ValueError, match="stations puts b, c there"):
        read(table, stations={"a": 0, "b": 1, "c": 1, "d": 2, "e": 3})


def test_a_column_without_a_header_is_chosen_by_its_number_as_text():
    rows = np.vstack([long().assign(lane=1), long(density=RHO + 1).assign(lane=2)])
    with pytest.raises(ValueError, match=r"where=\{3: '1'\}"):
        read(rows, columns=(0, 1, 2))
    check(read(rows, columns=(0, 1, 2), where={"3": 1}))


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (wide(), {"units": {"flow": "veh/h"}}, 'in spite of the unit of flow. Give quantity="flow"'),
        (RHO, {"units": {"speed": "mph"}, **MATRIX}, 'quantity="speed"'),
        (long(45000 + T / 86400), {}, "may be a spreadsheet's dates"),
        (long(), {"rows": "x"}, "rows had no effect"),
        (long(CLOCK), {"units": {"t": "min"}}, r"units\['t'\] had no effect"),
        (long(), {"speed_scale": 2, "units": {"flow": "vph"}}, r"speed_scale and units\['flow'\] had no"),
        (long(speed=KMH), {"quantity": "speed", "scale": 2}, "scale had no effect"),
        (long().assign(loop=1), {"columns": {"station": "loop"}}, r"columns\['station'\] had no"),
        (wide(), {"columns": {"t": "time", "x": 1}}, r"columns\['x'\] had no effect, .* a wide table"),
        (RHO, {"blank": "skip", **MATRIX}, "blank had no effect"),
        (long(pd.to_datetime(T, unit="s")), {"time_format": "%H"}, "time_format had no effect"),
    ],
)
def test_a_guess_and_an_option_without_effect_are_named(source, options, words):
    with pytest.warns(UserWarning, match=words):
        read(source, **options)


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (b"<?xml version='1.0'?>\n<loops><at t='0' x='1' density='2'/></loops>\n", {}, "XML.*read_xml"),
        ('[{"t": 0, "x": 1, "density": 2}]'.encode("utf-16"), {}, "JSON.*read_json"),
        (b"CDF\x05" + bytes(40), {}, "CDF-5.*nccopy"),
        (
            pd.DataFrame(RHO, columns=list("abcde")),
            {"stations": dict(zip("abcde", X, strict=True))},
            "no column holds the times",
        ),
        (wide(CLOCK, list("abcde"), "Hour"), {}, "stations="),
        (long(OF_THE_DAY).assign(date=DAYS), {}, r"units=\{'t': 's'\}.*where="),
        (long(["01/04 23:50", "01/04 23:55", "02/04 00:00", "02/04 00:05"]), {}, "time_format="),
        (
            long([f"2021-05-11 {t} {z}" for t, z in zip(CLOCK, ["ACT", "ACT", "ACT", "ART"], strict=True)]),
            {},
            "zone",
        ),
        (DATASET, MATRIX, r"dimensions are \(x, time\), but rows='t'"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause_and_the_cure(source, options, words, tmp_path):
    if isinstance(source, bytes):
        (tmp_path / "a").write_bytes(source)
        source = tmp_path / "a"
    with pytest.raises(ValueError, match=words):
        read(source, **options)


def test_ripples_do_not_outvote_the_waves_of_a_jam():
    t, x = np.arange(200.0)[:, None], np.arange(40.0)
    jam = 40 * np.sin((x + 0.4 * t) / 7)
    ripples = np.interp(x - t, np.arange(-200, 40), np.random.default_rng(1).normal(0, 12, 240))
    assert [wave_directions(field) for field in (jam, ripples, jam + ripples)] == [
        {False},
        {True},
        {False, True},
    ]
