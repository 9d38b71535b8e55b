import json
from pathlib import Path

import numpy as np
import pytest

import nlcl_jax as nl

RELEASED = Path(__file__).parents[2] / "io" / "version_1" / "fit.json"


def test_a_released_report_opens_whole_and_is_saved_with_all_it_held(tmp_path):
    fit, old = nl.read_fit(RELEASED), json.loads(RELEASED.read_text())
    assert fit.parameters == {"vmax": 0.7899124995471349}
    assert (fit.test.rmse, fit.setup.ends, fit.intervals) == (0.004088499808143563, (1, 4), {})
    assert "140 values, t from 0.35 to 0.5" in str(fit)
    fit.save(tmp_path / "again.json")
    new = json.loads((tmp_path / "again.json").read_text())
    for key in old.keys() - {"library_version"}:
        assert old[key].items() <= new[key].items() if key in ("train", "test") else old[key] == new[key]


def test_a_released_report_predicts_with_its_scenario():
    """Small waves on the density 0.1 travel at vmax·(1 − 2·0.1), whatever the kernel."""
    t, x = np.linspace(0, 1, 11), np.linspace(0, 2, 41)
    rho = 0.1 + 1e-3 * (x - 0.8 * 0.7899125 * t[:, None])
    score = nl.read_fit(RELEASED).predict(nl.Measurements(t, x, rho))
    assert (score.values, score.constant) == (10 * 36, None)
    assert score.rmse < 5e-6


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:200], "is not JSON, or is cut short"),
        (lambda text: "[1]", "not the report of a fit"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "Upgrade"),
        (lambda text: text.replace('"cells"', '"cels"'), "damaged: it has no entry 'cells'"),
        (lambda text: text.replace("0.7899124995471349", "NaN"), "damaged"),
        (lambda text: text.replace("0.7899124995471349", '"fast"'), "damaged"),
    ],
)
def test_a_bad_report_is_refused_with_the_cause(tmp_path, spoil, message):
    (tmp_path / "fit.json").write_text(spoil(RELEASED.read_text()))
    with pytest.raises(ValueError, match=message):
        nl.read_fit(tmp_path / "fit.json")
