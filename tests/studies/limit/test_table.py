from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

from nlcl_jax.studies.limit.table import TOO_NARROW, LimitTable
from nlcl_jax.studies.typesetting import with_error

WIDTHS = np.array([0.4, 0.1, 0.01, 0.2])
TABLE = LimitTable(
    widths=WIDTHS,
    distance=np.array([0.2987654321, 0.0746913580, 0.0543210987, np.nan]),
    x=np.arange(3.0),
    rho={"a": np.zeros((4, 3)), "b": np.ones((4, 3))},
    reference={"a": np.zeros(3), "b": np.ones(3)},
    dt=0.1,
    error=np.array([1.2e-4, 2.3e-3, np.inf, np.inf]),
    doubts=("", "", TOO_NARROW, "its run failed"),
    width_name=r"$\a_1%$",
)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.048791, 0.00021, "0.0488 +- 0.0003"),
        (3.2049e-9, 1.7e-11, "(3.20 +- 0.02)e-09"),
        (12345.6, 230, "(1.23 +- 0.03)e+04"),
        (0.0, 0.0, "0 +- 0"),
    ],
)
def test_only_known_digits_are_written(value, error, text):
    assert with_error(value, error) == text


def test_the_text_marks_rows_and_fits_the_resolved_ones():
    _, first, _, narrow, failed, rate = str(TABLE).splitlines()
    assert first.endswith("0.2988 +- 0.0002")
    assert narrow.endswith(f"~0.05  unresolved: {TOO_NARROW}")
    assert failed.endswith("-  unresolved: its run failed")
    assert rate == "The rate is 1.00 +- 0.03, from 2 resolved rows."
    one_grid = str(replace(TABLE, error=None))
    assert "0.29876543" in one_grid and "0.054" not in one_grid and "+-" not in one_grid


def test_latex_keeps_a_name_as_text():
    lines = TABLE.to_latex().splitlines()
    assert lines[:3] == [
        r"\begin{tabular}{rr}",
        r"\toprule",
        r"\$\textbackslash{}a\_1\%\$ & $L^1$ distance \\",
    ]
    assert lines[4] == r"$0.4$ & $0.2988 \pm 0.0002$ \\"
    assert [r"\dagger" in line for line in lines[4:8]] == [False, False, True, True]


def test_the_dataset_is_over_the_widths_and_can_be_saved(tmp_path):
    dataset = TABLE.to_xarray()
    assert dataset.sel(width=0.1).error == 2.3e-3 and dataset.attrs["rate"] == pytest.approx(1)
    assert dataset.rho.sel(species="b").values.tolist() == np.ones((4, 3)).tolist()
    assert dataset.resolved.values.tolist() == [True, True, False, False]
    dataset.to_netcdf(tmp_path / "table.nc")


def test_the_plot_has_bars_and_the_fitted_line():
    ax = TABLE.plot(log=True, label="$\\x$")
    ax.figure.canvas.draw()  # neither name is valid mathematics
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), TABLE.distance[:2])
    assert np.ptp(ax.collections[0].get_segments()[2][:, 1]) == pytest.approx(4.6e-3)
    assert ax.get_legend().get_texts()[0].get_text() == "$\\x$: rate 1.00 ± 0.03"
    plt.close("all")
