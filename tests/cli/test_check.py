import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nlcl_jax.workflows import check

EXACT = np.array([1.0, 2.0])


def case(name, in_float32):
    return check.Case(
        name, lambda: EXACT if jnp.result_type(float) == "float64" else in_float32(), EXACT, 0.1, 9
    )


@pytest.mark.parametrize("name", ["solve", "plane"])  # .ci/run has the whole command
def test_a_case_is_near_its_exact_solution_and_its_bound_is_tight(name):
    (real,) = (real for real in check.cases() if real.name == name)
    assert real.allowed / 10 < check.distance(np.asarray(real.compute()), real.exact) < real.allowed


def test_a_sound_machine_passes_and_is_described(nlcl, monkeypatch):
    monkeypatch.setattr(check, "cases", lambda: [case("fine", lambda: EXACT * (1 + 1e-6))])
    said = nlcl("check").out
    assert f"jax {jax.__version__}" in said and said.endswith("All checks passed.\n")
    assert ("only a CPU" in said) == (jax.default_backend() == "cpu")
    assert "fine cpu float32 1.0e-06 1.0e-06 " in " ".join(said.split())
    assert jax.enable_x64.value and jax.default_device.value is None


def test_each_kind_of_mismatch_is_named_and_stops_no_other_case(nlcl, monkeypatch):
    faults = {
        "far": lambda: 2 * EXACT,
        "off": lambda: 1.01 * EXACT,
        "nan": lambda: np.nan,
        "dead": lambda: 1 / 0,
    }
    monkeypatch.setattr(check, "cases", lambda: [case(*item) for item in faults.items()])
    said = nlcl("check", 1)
    assert "passed" not in said.out and "FAILED" in said.out and "float64" not in said.err
    for line in (
        "far on the cpu in float32: 1.0e+00 from the exact",
        "off on the cpu in float32: 1.0e-02 from the reference",
        "nan on the cpu in float32: nan from the exact",
        "dead on the cpu in float32: ZeroDivisionError",
    ):
        assert line in said.err
