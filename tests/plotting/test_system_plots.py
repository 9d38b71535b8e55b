import dataclasses
import io
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.quiver import Quiver
from PIL import Image

import nlcl_jax as nl
from nlcl_jax.plotting import animate, plot_kernel, plot_sweep
from tests.made_up import made_up

ROAD, CROWD = made_up(("cars", "trucks")), made_up(("a", "b"), plane=True)
VALUES = np.arange(12.0).reshape(3, 2, 2)
SWEEP = xr.Dataset(
    {"mass": (("a", "b", "species"), VALUES)}, {"a": [1, 2, 3], "b": [4, 5], "species": ["u", "v"]}
)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_species_has_its_curves_in_one_colour():
    ax = ROAD.plot(times=[0, 1], units={"t": "s", "x": "m", "mass": "kg"})
    curves = {line.get_label(): line for line in ax.lines}
    np.testing.assert_array_equal(curves["trucks, t = 1 s"].get_ydata(), ROAD.rho["trucks"][2])
    assert [line.get_color() for line in ax.lines] == ["C0", "C0", "C1", "C1"]
    assert legend(ax) == ["cars", "trucks", "t = 0 s", "t = 1 s"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("position x [m]", "density ρ [kg m-1]")
    (obstacle,) = ax.patches
    assert (obstacle.get_x(), obstacle.get_width()) == (2, 0.5)


def named_sweep(names):
    return SWEEP.assign_coords(species=list(names), b=SWEEP["b"].assign_attrs(units="$^$")).rename(mass="$_$")


def texts_in(axes):
    """What Matplotlib draws as plain text. It would split a formula into its letters."""
    with plt.rc_context({"svg.fonttype": "none"}):
        np.ravel(axes)[0].figure.savefig(picture := io.BytesIO(), format="svg")
    return " | ".join(ElementTree.fromstring(picture.getvalue()).itertext())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "draw",
    [
        lambda names, **units: made_up(names).plot(**units),
        lambda names, **units: made_up(names).plot(times=1, **units),
        lambda names, **units: made_up(names).plot("map", **units),
        lambda names, **units: made_up(names).plot("diagnostics", **units),
        lambda names, **units: made_up(names, plane=True).plot("map", **units),
        lambda names, **_: plot_kernel(dict.fromkeys(names, nl.Dirac())),
        lambda names, **_: plot_sweep(named_sweep(names), at={"b": 4}),
        lambda names, **_: plot_sweep(named_sweep(names), kind="curves"),
        lambda names, **_: plot_sweep(named_sweep(names), kind="scatter", at={"b": 4}),
    ],
    ids=["snapshots", "snapshot", "map", "diagnostics", "plane", "kernels", "sweep", "family", "scatter"],
)
def test_names_and_units_stay_text(draw, monkeypatch):
    monkeypatch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda *_: None)  # slow
    shown = texts_in(draw(("_slow\r", r"toll_$5_\$10"), units={"t": "$^$", "x": "$", "density": "$/m"}))
    assert r"_slow\r" in shown and r"toll_$5_\$10" in shown
    assert "$^$" in shown or "offset" in shown


def test_an_argument_that_does_not_fit_the_run_is_named():
    with pytest.warns(UserWarning, match="another domain"):
        ROAD.plot(problem=nl.presets.traffic(), ax=plt.subplots()[1])
    with pytest.warns(UserWarning, match="no key 'rho'"):
        ROAD.plot(units={"rho": "veh/km"}, ax=plt.subplots()[1])


def test_averages_are_dashed_beside_the_densities_or_drawn_alone():
    one, two = made_up(averages=True), made_up(("cars", "trucks"), averages=True)
    ax = one.plot(times=[0, 1])
    np.testing.assert_array_equal(
        [line.get_ydata() for line in ax.lines], [*one.rho[::2], *one.averages[::2]]
    )
    assert legend(ax) == ["t = 0", "t = 1", "average c"] and ax.lines[3].get_linestyle() == "--"
    np.testing.assert_array_equal(ax.lines[3].get_color(), ax.lines[1].get_color())
    assert len(one.plot(of="density").lines) == 3
    ax = two.plot(times=[0, 1])
    assert legend(ax)[:4] == ["cars", "trucks", "average g", "average near"]
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), two.averages["near"][2])
    (mesh,) = two.plot("map", of="average", species="near").collections
    np.testing.assert_array_equal(mesh.get_array().data, two.averages["near"])
    assert mesh.colorbar.ax.get_ylabel() == "average c"


def test_a_gradient_in_the_plane_has_a_panel_for_each_component():
    crowd = made_up(("a",), plane=True, averages=True)
    axes = crowd.plot("map", of="average")
    assert [ax.get_title() for ax in axes] == ["g.x, t = 1", "g.y, t = 1", "near, t = 1"]
    np.testing.assert_array_equal(axes[1].collections[0].get_array().data, crowd.averages["g"][2, ..., 1].T)


def test_one_species_is_drawn_like_a_problem():
    ax = ROAD.plot(species="trucks")
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], ROAD.rho["trucks"])
    assert ax.get_title() == "trucks"


def test_maps_and_diagnostics_by_species():
    for ax, name in zip(ROAD.plot("map"), ROAD.rho, strict=True):
        np.testing.assert_array_equal(ax.collections[0].get_array().data, ROAD.rho[name])
    mass, _, peak = CROWD.plot("diagnostics")
    assert legend(mass) == ["a", "b"]
    np.testing.assert_array_equal(peak.lines[1].get_ydata(), CROWD.rho["b"].max(axis=(1, 2)))


def test_the_plane_has_x_across_and_one_scale_for_each_species():
    axes = CROWD.plot(times=[0, 1])
    mesh, first = axes[1, 1].collections[0], axes[1, 0].collections[0]
    np.testing.assert_array_equal(mesh.get_array().data, CROWD.rho["b"][2].T)
    assert np.argwhere(mesh.get_array().mask).tolist() == [[1, 4]]
    assert (axes[1, 1].get_title(), axes[1, 1].get_xlim(), axes[1, 1].get_ylim()) == (
        "b, t = 1",
        (0, 3),
        (-1, 1),
    )
    assert mesh.get_clim() == first.get_clim() != axes[0, 0].collections[0].get_clim()
    ax = plt.subplots()[1]
    assert CROWD.plot(species="a", ax=ax) is ax and ax.get_title() == "a, t = 1"


def test_a_problem_adds_its_walls_and_its_flow():
    solution = dataclasses.replace(made_up(plane=True), rho=np.ones((3, 6, 4)) * [[[0.1]], [[0.2]], [[0.4]]])
    problem = nl.Problem(
        flux=lambda t, x, rho: rho,
        speed=lambda r: np.array([2.0, -1.0]),
        kernel=nl.Dirac(),
        initial=solution.rho[0],
        domain=((0, 3), (-1, 1)),
        boundary=((nl.Outflow(), nl.Outflow()), (nl.Outflow(), nl.Wall())),
    )
    ax = solution.plot("map", problem=problem)
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[0, 1], [3, 1]]]
    (arrows,) = (item for item in ax.collections if isinstance(item, Quiver))
    np.testing.assert_allclose(arrows.U, 0.8)
    np.testing.assert_allclose(arrows.V, np.where(arrows.Y > 0.5, -0.2, -0.4))  # one face there is the wall
    with pytest.raises(ValueError, match="another domain"):
        solution.plot(problem=problem.replace(domain=((0, 4), (-1, 1))))


@pytest.mark.parametrize("solution", [made_up(("a", "b"), averages=True), CROWD], ids=["line", "plane"])
def test_animations_move(solution, tmp_path):
    animate(solution, tmp_path / "run.gif", max_frames=2)
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.n_frames == 2  # Pillow merges frames that are the same


def test_a_kernel_of_the_plane_is_drawn_with_its_mass_and_its_centre():
    kernels = {
        "round": nl.Radial(lambda s: 1 - s * s, 0.5, (-0.2, 0.1)),
        "flat": nl.Product(nl.Dirac(), nl.Box(0, 2)),
    }
    disc, segment = plot_kernel(kernels)
    corners, eta = disc.collections[0].get_coordinates(), disc.collections[0].get_array()
    masses = eta * np.prod(corners[1, 1] - corners[0, 0])
    centre = (masses[..., None] * (corners[1:, 1:] + corners[:-1, :-1]) / 2).sum(axis=(0, 1))
    assert (masses.sum(), *centre) == pytest.approx((1, -0.2, 0.1), rel=1e-3)
    assert "offset y" in segment.get_xlabel() and max(segment.lines[0].get_ydata()) == 0.5


def test_a_sweep_has_a_curve_or_a_panel_for_each_species():
    ax = plot_sweep(SWEEP, at={"b": 5})
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], VALUES[:, 1].T)
    assert (legend(ax), ax.get_title()) == (["u", "v"], "b = 5")
    assert [panel.get_title() for panel in plot_sweep(SWEEP)] == ["u", "v"]
    np.testing.assert_array_equal(
        plot_sweep(SWEEP, at={"species": "v"}).collections[0].get_array(), VALUES[..., 1]
    )


def test_what_cannot_be_drawn_is_explained():
    for draw, message in (
        (lambda: ROAD.plot(species="truck"), "Did you mean 'trucks'"),
        (lambda: ROAD.plot(of="average"), "averages=True"),
        (lambda: ROAD.plot("diagnostics", of="density"), "Leave it out"),
        (lambda: ROAD.plot(times=[]), "empty"),
        (lambda: made_up().plot(species="cars"), "only one"),
        (lambda: ROAD.plot("map", ax=plt.subplots()[1]), "must be 2 Axes"),
        (lambda: CROWD.plot(ax=plt.subplots()[1]), "must be 2 Axes"),
        (lambda: plot_sweep(SWEEP, at={"species": "w"}), "no species 'w'"),
    ):
        with pytest.raises(ValueError, match=message):
            draw()
