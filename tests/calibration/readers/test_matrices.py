import numpy as np
import pytest

from nlcl_jax.calibration.readers.read import read_measurements

T, X = 2.5 * np.arange(7), 400.0 * np.arange(6)
RHO = np.random.default_rng(0).uniform(5, 90, (7, 6)).round(2)
RHO[0, 0] = RHO[2, 3] = np.nan
TABLE = np.array([(t, x, RHO[i, j]) for i, t in enumerate(T) for j, x in enumerate(X)])
MATRIX = {"rows": "t", "dt": 2.5, "dx": 400.0}


def text_of(array, delimiter=","):
    return "".join(delimiter.join(f"{value:g}" for value in row) + "\n" for row in array)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data"
        with path.open("wb") as file:
            if isinstance(content, np.ndarray):
                np.save(file, content)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
        return read_measurements(path, **options)

    return read


def assert_is_the_field(data, rho=RHO):
    for found, expected in ((data.t, T), (data.x, X), (data.rho, rho)):
        np.testing.assert_array_equal(found, expected)


SAVED = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "code page": lambda text: ("Densité\n" + text).encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "semicolons, decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "spaces, decimal commas": lambda text: text.replace(",", "  ").replace(".", ","),
    "quoted decimal commas": lambda text: "".join(
        '"' + line.replace(",", '";"').replace(".", ",").replace(";", ",") + '"\n' for line in text.split()
    ),
    "spaces after commas": lambda text: text.replace(",", ", "),
    "title": lambda text: "Survey of 15 June 2005\n\n" + text,
    "padded title": lambda text: "Survey,2005,\n,,\n" + text,
    "title over spaces": lambda text: "Route 101 southbound, 15 June 2005\n" + text.replace(",", " "),
    "comments": lambda text: "# 1, 2, 3\n" + text + "% end\n",
    "upper case": str.upper,
    "blank rows": lambda text: text.replace("\n", "\n\n") + ",,\n",
    "trailing delimiter": lambda text: text.replace("\n", ",\n"),
    "empty for missing": lambda text: text.replace("nan", ""),
    "spreadsheet's missing": lambda text: text.replace("nan", "#N/A"),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them_equal_clean_ones(read, form):
    assert_is_the_field(read(SAVED[form]("t,x,density\n" + text_of(TABLE))))
    assert_is_the_field(read(SAVED[form](text_of(RHO)), **MATRIX))


def test_orientation_origin_direction_and_scale_of_a_matrix(read):
    assert_is_the_field(read(RHO, **MATRIX))
    assert_is_the_field(read(RHO.T[::-1], rows="x", dt=2.5, dx=-400, x0=2000, scale=2), 2 * RHO)


def test_rows_of_a_table_may_be_shuffled_repeated_or_absent(read):
    rows = np.random.default_rng(1).permutation(np.vstack([TABLE[1:], TABLE[5:9]]))
    assert_is_the_field(read(rows))
    assert_is_the_field(read(text_of(rows)))


@pytest.mark.parametrize(
    "header",
    ["Density (veh/km),X [m],Time", "# rho,x,t", "density_veh_km,position_m,time_s", "k,x,t\nveh/km,m,s"],
)
@pytest.mark.parametrize("delimiter", [",", " "])
def test_columns_are_found_by_name(read, header, delimiter):
    assert_is_the_field(read(header.replace(",", delimiter) + "\n" + text_of(TABLE[:, ::-1], delimiter)))


def test_columns_may_be_given_and_others_are_ignored(read):
    text = "Ort,Zeit,Dichte,Tag\n" + text_of(TABLE[:, [1, 0, 2]]).replace("\n", ",2005-06-15 07:50\n")
    assert_is_the_field(read(text, columns=("ZEIT", "Ort", "dichte")))
    assert_is_the_field(read(text, columns=(1, 0, 2)))
    assert_is_the_field(read(np.asarray(np.rec.fromarrays(TABLE.T[::-1], names="Rho,X,T"))))


def test_coordinates_that_differ_by_rounding_are_one(read):
    assert read(np.array([[0.3, 0, 1], [0.1 + 0.2, 1, 2], [1, 0, 3], [1, 1, 4]])).rho.shape == (2, 2)


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("1,234", ",", 1.234),
        ("1,234", ".", 1234),
        ("1.234", ",", 1234),
        ("1.234,5", None, 1234.5),
        ("1,234.5", None, 1234.5),
        ("1\u00a0234,5", None, 1234.5),
        ("0,234", None, 0.234),
        ("\u22121,5D-01", None, -0.15),
    ],
)
def test_decimal_and_thousands_marks(read, cell, decimal, value):
    assert read(f"t;x;rho\n0;0;{cell}\n", decimal=decimal).rho[0, 0] == value


@pytest.mark.parametrize("marker", [-1, -999.9, 9999])
def test_a_marker_for_missing_values_is_never_taken_as_density(read, marker):
    marked = np.nan_to_num(RHO, nan=marker)
    with pytest.raises(ValueError, match=f"missing={marker}"):
        read(marked, **MATRIX)
    assert_is_the_field(read(marked, missing=marker, **MATRIX))
    assert_is_the_field(read(marked, missing=[], **MATRIX), marked)


def test_coordinates_round_a_matrix_are_never_taken_as_density(read):
    framed = text_of(np.block([[np.zeros((1, 1)), X[None]], [T[:, None], RHO]]))
    with pytest.raises(ValueError, match=r"skip=\(1, 1\)"):
        read(framed, **MATRIX)
    assert_is_the_field(read(framed, skip=(1, 1), **MATRIX))
    with pytest.raises(ValueError, match=r"skip=\(0, 1\)"):
        read("time,a,b,c,d,e,f\n" + text_of(np.column_stack([T, RHO])), **MATRIX)


def test_a_row_of_empty_cells_in_a_matrix_needs_a_decision(read):
    text = "1,2\n,\n4,3\n"
    with pytest.raises(ValueError, match="line 2 has only empty cells"):
        read(text, **MATRIX)
    np.testing.assert_array_equal(read(text, blank="skip", **MATRIX).rho, [[1, 2], [4, 3]])
    np.testing.assert_array_equal(read(text, blank="missing", **MATRIX).rho[:, 0], [1, np.nan, 4])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "holds no data"),
        ("t,x,rho\n", {}, "no line is a row of numbers"),
        ("t;x;rho\n0;0;1,234\n", {}, "'1,234' on line 2 is ambiguous"),
        ("t;x;rho\n0;1.000;12\n", {}, "'1.000' on line 2 is ambiguous"),
        ("t;x;rho\n0;0;1,5\n0;1;2.5\n", {}, "decimal point, but '1,5' on line 2"),
        ("t;x;rho\n0;0;0,5\n0;1;0,7\n0;2;1.500\n1;0;1234\n", {}, "differ in their decimal mark"),
        ("t,x,rho\n0,0,1,5\n", {}, "line 2 has 4 cells.*semicolons"),
        ("t,x,rho\n0,0,1\n0,1", {}, "line 3 has 2 cells"),
        ("t,x,rho\n0,0,1\n0,0,2\n", {}, "line 2 and line 3 give different densities"),
        ("t,x,rho\n0,,1\n", {}, "line 2 lacks its time or position"),
        ("t,x,rho\n#DIV/0!,0,1\n1,0,1\n", {}, "'#div/0!' on line 2 is not a number"),
        ("t,x,rho\n0,07:50:00,1\n", {}, "clock time"),
        ("t,x,density 1,density 2\n0,0,1,2\n", {}, "may be column 'density 1' or 'density 2'"),
        ("ort,zeit,dichte\n0,0,1\n", {}, "no column is named t"),
        ("t,x,speed\n0,0,1\n", {}, "no column is named density"),
        (text_of(RHO), {}, "If the file is a matrix"),
        (np.random.default_rng(2).random((50, 3)), {}, "do not lie on a grid"),
        ("1,2,3\n4,5\n6,7,8\n", MATRIX, "line 2 has 2 cells"),
        ("1,2x,3\n4,5,6\n", MATRIX, "'2x' on line 1 is not a number"),
        ("####,2,3\n4,5,6\n", MATRIX, "'####' on line 1 is not a number"),
        ("a,1,2\nb,4,3\n", MATRIX, "labels"),
        ("t,x,density\n" + text_of(TABLE), MATRIX, "heads a long table"),
        (np.array([[1, np.inf]]), MATRIX, "infinite"),
        (np.zeros((2, 2, 2)), MATRIX, "2-D array"),
        (np.array([[{}]]), MATRIX, "not numeric"),
        (b"\x93NUMPY\x01\x00v\x00{'descr'", MATRIX, "truncated"),
        (b"PK\x03\x04", {}, "workbook"),
        ("1", {"dt": 1.0}, "give rows and dx"),
        ("1", MATRIX | {"rows": "time"}, "rows must be 't' or 'x'"),
        ("1", MATRIX | {"dx": 0}, "dx must not be zero"),
        ("1", {"x0": 3.0}, "for a matrix"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_the_message_names_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_damaged_files_are_read_or_refused_but_never_crash(read):
    random = np.random.default_rng(3)
    outcomes = set()
    for _ in range(400):
        table = random.random() < 0.5
        content = bytearray(("t,x,rho\n" + text_of(TABLE[:8]) if table else text_of(RHO[:3])).encode())
        for place in random.integers(len(content), size=random.integers(1, 6)):
            content[place] = random.choice(list(b',;.\t\n "#e-0\xff'))
        try:
            read(bytes(content[: random.integers(1, 2 * len(content))]), **({} if table else MATRIX))
            outcomes.add("read")
        except ValueError as error:
            assert "data" in str(error).split(":")[0]
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
