import csv

import numpy as np
import pytest

from nlcl_jax.io import csv_files
from nlcl_jax.io.csv_files import unescaped, write_csv

FORMULAS = ["=1+1", "+a", "-2 lanes", "@SUM(A1)", "\t=1", "\r=1", "  =1", "'=1", "''-1"]
PLAIN = ["cars", "'quoted'", "a=b", "cars\r", "a\nb", 'say "x"', "a,b", "a;=1+1", "Lkw über 7,5 t", ""]


def rows(path, **dialect):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file, **dialect))


def test_no_name_starts_a_formula_or_breaks_a_row_and_each_is_read_back(tmp_path):
    names = FORMULAS + PLAIN
    write_csv({"name": names, "=head": -np.arange(1.0, len(names) + 1)}, tmp_path / "a.csv")
    head, *body = rows(tmp_path / "a.csv")
    assert head == ["name", "'=head"]
    assert [name for name, _ in body] == [f"'{name}" for name in FORMULAS] + PLAIN
    assert [unescaped(name) for name, _ in body] == names
    assert [number for _, number in body[:2]] == ["-1.0", "-2.0"]
    assert not [cell for row in rows(tmp_path / "a.csv", delimiter=";") for cell in row if cell[:1] == "="]


def test_numbers_keep_their_digits_across_blocks_of_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_files, "_CELLS_AT_ONCE", 4)
    values = np.array([0.1 + 0.2, 4.0, np.nan, 1e-300, -np.inf])
    write_csv({"a": values, "n": range(5)}, tmp_path / "a.csv")
    np.testing.assert_array_equal(np.array(rows(tmp_path / "a.csv")[1:], float).T, [values, range(5)])
    write_csv({"a": values[1:3], "n": [10, 20]}, tmp_path / "a.csv", missing="", bare_integers=True)
    assert (tmp_path / "a.csv").read_bytes() == b"a,n\n4,10\n,20\n"
    with pytest.raises(ValueError):
        write_csv({"a": values, "n": range(6)}, tmp_path / "a.csv")
