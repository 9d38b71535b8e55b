import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.io.scenario.file import MAX_BYTES, example, examples, parse_scenario, read_scenario
from tests.same_model import assert_same_model

BASE = (Path(__file__).parent / "version_1" / "scenario.toml").read_text()
KERNEL = 'type = "look-ahead"\nlength = 0.125\nshape = "linear"'


def edited(old, new):
    assert old in BASE
    return parse_scenario(BASE.replace(old, new), "road.toml")


def test_each_preset_has_an_example():
    assert list(examples()) == sorted([*nl.presets.__all__, "fit"])


@pytest.mark.parametrize("name", nl.presets.__all__)
def test_an_example_is_its_preset(name):
    scenario, preset = parse_scenario(example(name)), getattr(nl.presets, name)
    defaults = {key: item.default for key, item in inspect.signature(preset).parameters.items()}
    assert scenario.parameters == {key: value for key, value in defaults.items() if key != "shape"}
    # Other values than the defaults, or a parameter in the wrong place could pass.
    values = {key: 0.9 * value + 0.01 for key, value in scenario.parameters.items()}
    assert_same_model(scenario.problem(**values), preset(**values))


@pytest.mark.parametrize("change", [("9 * t", "9.01 * t"), ("linear", "constant"), ("0.8]", "0.81]")])
def test_the_comparison_of_models_sees_a_small_change(change):
    with pytest.raises(AssertionError):
        assert_same_model(edited(*change).problem(), parse_scenario(BASE).problem())


@pytest.mark.parametrize(
    ("table", "kernel"),
    [
        ('type = "Bump"\na = "-vmax"\nb = 0.5', nl.Bump(-1, 0.5)),
        ('type = "box"\na = -1\nb = "vmax / 2"', nl.Box(-1, 0.5)),
        ('type = "gaussian"\nsigma = 0.2\ncenter = "-vmax / 4"', nl.Gaussian(0.2, -0.25)),
        ('type = "LookAhead"\nlength = 0.2\nshape = "exponential"', nl.LookAhead(0.2, "exponential")),
        ('type = "tabulated"\nvalues = [1, "3 * vmax"]\na = -1\nb = 0', nl.Tabulated([1, 3], -1, 0)),
        (
            'type = "tabulated"\nvalues = [1, -3]\na = -1\nb = 0\nnormalize = false',
            nl.Tabulated([1, -3], -1, 0, normalize=False),
        ),
        ('type = "shaped"\nformula = "vmax + x"\na = -1\nb = 0', nl.LookAhead(1, "linear")),
        ('type = "dirac"', nl.Dirac()),
    ],
)
def test_kernels(table, kernel):
    x = np.linspace(-1.2, 0.7, 12)
    cdf = jax.jit(lambda: (edited(KERNEL, table).problem().kernel.cdf(x), kernel.cdf(x)))
    np.testing.assert_allclose(*cdf(), atol=1e-13)


def test_a_parameter_is_traced_through_every_part():
    text = BASE.replace("[[0.25, 0.5, 0.8]]", '[["0.27 * vmax", 0.5, "0.8 / vmax"]]').replace(
        "0.2 +", "0.2 * vmax +"
    )
    text = text.replace(KERNEL, 'type = "tabulated"\nvalues = [1, "3 * vmax"]\na = "-0.15 * vmax"\nb = 0')
    scenario = parse_scenario(text)

    def energy(vmax):
        return (nl.solve(scenario.problem(vmax=vmax), **scenario.numerics()).rho[-1] ** 2).sum()

    value_and_slope = jax.jit(lambda vmax: jax.jvp(energy, (vmax,), (1.0,)))
    difference = (value_and_slope(1 + 1e-6)[0] - value_and_slope(1 - 1e-6)[0]) / 2e-6
    assert float(value_and_slope(1.0)[1]) == pytest.approx(float(difference), rel=1e-7)


def test_a_fit_may_supply_what_the_file_leaves_out():
    text = re.sub(r"(?m)^(domain|initial|cells|times) .*$", "", BASE) + "[fit]\nanything = [1, 2]"
    scenario = parse_scenario(text)
    assert scenario.fit == {"anything": [1, 2]}
    problem = scenario.problem(initial=np.ones(4), domain=(0, 2), boundary=nl.Periodic(), kernel=nl.Dirac())
    assert (problem.domain, problem.periodic, problem.kernel) == ((0, 2), True, nl.Dirac())
    with pytest.raises(ValueError, match=r"problem\.domain is missing"):
        scenario.problem()
    with pytest.raises(ValueError, match=r"numerics\.cells is missing"):
        scenario.numerics()


def test_changed_keeps_the_rest():
    scenario = edited('"godunov"', '"lax-friedrichs"\nblend = 0.5\nreach = [-1, 0]\nstart = "1/4"')
    finer = scenario.changed({"cells": 32, "parameters": {"vmax": 2.0}})
    assert (finer.cells, finer.parameters, finer.scheme.blend, finer.reach) == (
        32,
        {"vmax": 2.0},
        0.5,
        (-1, 0),
    )
    assert finer.times == (0.25, 0.3125, 0.375, 0.4375, 0.5)
    assert scenario.changed({"scheme": "MUSCL"}).scheme == nl.Muscl()


def test_an_override_that_would_do_nothing_is_refused():
    scenario = edited("vmax = 1.0", "vmax = 1.0\nspare = 2")
    with pytest.raises(ValueError, match="Did you mean 'vmax'"):
        scenario.problem(v_max=2)
    with pytest.raises(ValueError, match="uses 'spare'"):
        scenario.changed({"parameters": {"spare": 3}})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cells", "cels", "numerics: unknown key 'cels'. Did you mean 'cells'?"),
        ("[kernel]", "[kernal]", "Did you mean 'kernel'?"),
        ("length", "lenght", "kernel: unknown key 'lenght'. Did you mean 'length'?"),
        ("value =", "valeu =", "boundary.left: unknown key 'valeu'. Did you mean 'value'?"),
        ("count", "cuont", "numerics.times: unknown key 'cuont'. Did you mean 'count'?"),
        ("flux =", "cells = 3\nflux =", "It belongs under [numerics]"),
        ('"godunov"', '"gudonov"', "Did you mean 'godunov'?"),
        ('"look-ahead"', '"look-ahed"', "Did you mean 'look-ahead'?"),
        ('type = "look-ahead"', "", "kernel: the key 'type' is missing"),
        ('"outflow"', '"prescribed"', "give the density too"),
        ('flux = "rho"', "", "problem.flux is missing"),
        ('scheme = "godunov"', "", "numerics.scheme is missing"),
        (
            "1 - r,",
            "1 - r^2,",
            "problem.speed: at character 17: '^' has no meaning in a formula: write a power with **",
        ),
        ("1 - r,", "1 - rho,", "unknown name 'rho'. The choices are: r, vmax, pi"),
        ("0.8]", '"vmx"]', "problem.initial, entry 1, entry 3: at character 1: unknown name 'vmx'"),
        ("[[0.25, 0.5, 0.8]]", "[0.25, 0.5, 0.8]", "[from, to, height]"),
        ("[0, 1]", "[0,5, 1]", "[left end, right end]"),
        ("[0, 1]", "[0, inf]", "finite"),
        ("vmax = 1.0", "vmax = nan", "parameters.vmax: must be a finite number"),
        ("vmax = 1.0", "vmax = true", "must be a number"),
        ("vmax = 1.0", 'vmax = "9**9**9"', "too large"),
        ("vmax = 1.0", "vmax = 1,5", "decimals with a point"),
        ("vmax = 1.0", "vmax = .5", "a digit on each side"),
        ("vmax = 1.0", "vmax = 1\nvmax = 2", "twice"),
        ("vmax = 1.0", "vmax = 1\nx = 2", "'x' is reserved"),
        ("vmax = 1.0", "vmax = 1\ndt = 0.1", "belongs under [numerics]"),
        ("version = 1\n", "```toml\nversion = 1\n", "code fence"),
        ("version = 1\n", 'version = "1"\n', "no quotes"),
        ('"rho"', "rho", "needs quotes"),
        ('"rho"', "“rho”", "straight quotes"),
        ("cells = 16", "cells = 16.5", "whole number"),
        ("cells = 16", "cells = 1e12", "whole number from 1 to"),
        ("cells = 16", "cells = 16\nblend = 0.5", "belongs to the scheme 'lax-friedrichs'"),
        ("count = 5", "count = 1e9", "whole number from 1 to"),
        ("dt = 0.015625", "dt = 0", "greater than 0"),
        ("{ end = 0.5, count = 5 }", "[1, 0.5]", "times must increase"),
        ("{ end = 0.5, count = 5 }", "0.5", "must be a list such as"),
        ("version = 1\n", "version = 2\nnew_key = 0\n", "newer scenario file"),
        ("version = 1\n", "", "`version = 1`"),
        pytest.param("[0, 1]", "[" * 5000 + "]" * 5000, "nested more than", id="lists"),
        pytest.param("vmax = 1.0", "a." * 50_000 + "a = 1", "nested more than", id="dotted key"),
        pytest.param("[kernel]", "[" + "'a'." * 50_000 + "a]", "nested more than", id="dotted table"),
        pytest.param("vmax = 1.0", "vmax = " + "9" * 5000, "digits", id="digits"),
        pytest.param(BASE, "# nothing", "empty", id="empty"),
    ],
)
def test_faults_are_named(old, new, message):
    with pytest.raises(ValueError, match=rf"(?s)^road\.toml: .*{re.escape(message)}"):
        edited(old, new)


def test_a_large_file_is_refused(tmp_path):
    (tmp_path / "large.toml").write_text(BASE + "#" * MAX_BYTES)
    with pytest.raises(ValueError, match="limit"):
        read_scenario(tmp_path / "large.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_files_saved_on_windows(tmp_path, encoding):
    (tmp_path / "road.toml").write_text(BASE, encoding, newline="\r\n")
    assert read_scenario(tmp_path / "road.toml").tables == parse_scenario(BASE).tables


def test_a_threshold_of_the_diffusion_is_no_blind_jump_unless_another_formula_has_it(recwarn):
    parse_scenario(example("compression")).warn_of_jumps(["gel"])
    assert not recwarn
    with pytest.warns(UserWarning, match="gel stands in a comparison"):
        parse_scenario(example("compression").replace("(1 - r)**4", "r < gel")).warn_of_jumps(["gel"])
