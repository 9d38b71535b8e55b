import numpy as np
import pytest

from experiments.paper import minimal
from nlcl_jax.cli import main


@pytest.mark.optimised
def test_the_method_on_one_page_gives_the_librarys_table(tmp_path, monkeypatch):
    monkeypatch.setenv("NLCL_CACHE", "off")
    monkeypatch.setattr(minimal, "WIDTHS", minimal.WIDTHS[[0, -1]])
    expected = minimal.distances()
    options = "--cells 200 --inverse-widths 4,40 --convolution direct --tolerance 0"
    assert main(["table", *options.split(), "--csv", str(tmp_path / "table.csv")]) == 0
    found = np.genfromtxt(tmp_path / "table.csv", delimiter=",", names=True)["distance"]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)
