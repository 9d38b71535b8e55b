"""Species that read each other through `Dirac()`, against exact solutions and a solver in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import nlcl_jax as nl
from nlcl_jax.numerics.operators import eigenvalues

CELLS = 400
X = (np.arange(CELLS) + 0.5) * 2 / CELLS - 1


def own(t, x, rho):
    return rho


def jump(left, right, at=0.0):
    return np.where(at > X, float(left), right)


def water(h, q=0 * X, gravity=1.0):
    """All that have as many cells share a program."""
    tank = nl.presets.dam_break(gravity=gravity)
    return tank.replace(species={k: tank.species[k].replace(initial=u) for k, u in (("h", h), ("q", q))})


def last(system, scheme, end, **options):
    rho = nl.solve(system, scheme, [end], **{"cells": CELLS} | options).rho
    return np.array([rho[name][-1] for name in sorted(rho)])


def l1(found, wanted):
    return 2 * np.abs(found - wanted).mean(axis=1).sum()


def exact_dam_break(left, right, t):
    """Stoker's solution, and on a dry bed Ritter's, as cell averages."""
    s, c = ((np.arange(20 * CELLS) + 0.5) / (10 * CELLS) - 1) / t, np.sqrt(left)
    h, u, shock = 0.0, 2 * c, 2 * c
    if right:
        gap = lambda h: 2 * (c - np.sqrt(h)) - (h - right) * np.sqrt((h + right) / (2 * h * right))
        u = 2 * (c - np.sqrt(h := brentq(gap, right, left)))
        shock = h * u / (h - right)
    zones = [s < -c, s < u - np.sqrt(h), s < shock]
    h, u = np.select(zones, [left, (2 * c - s) ** 2 / 9, h], right), np.select(zones, [0, 2 * (c + s) / 3, u])
    return np.reshape([h, h * u], (2, CELLS, 20)).mean(axis=-1)


def on_the_line(v, c):
    return [v - c, v + c]


def in_the_plane(v, c):
    """The bounds on the three wave speeds v − c, v and v + c."""
    radius = ((v - c) ** 16 + v**16 + (v + c) ** 16) ** (1 / 16)
    return np.clip(on_the_line(v, c * np.sqrt(4 / 3)), -radius, radius)


def plain_water(u, gravity, dt, steps, speeds=on_the_line):
    """The HLL scheme between two mirrors."""
    flux = lambda h, q: np.array([q, q**2 / h + gravity * h**2 / 2])
    for _ in range(steps):
        padded = np.hstack([u[:, :1] * [[1], [-1]], u, u[:, -1:] * [[1], [-1]]])
        a, b = padded[:, :-1], padded[:, 1:]
        waves = np.vstack([speeds(q / h, np.sqrt(gravity * h)) for h, q in (a, b, (a + b) / 2)])
        least = np.abs(waves).max(axis=0) / 4
        lo, hi = np.minimum(np.min(waves, axis=0), -least), np.maximum(np.max(waves, axis=0), least)
        u = u - dt * u.shape[1] / 2 * np.diff((hi * flux(*a) - lo * flux(*b) + lo * hi * (b - a)) / (hi - lo))
    return u


@pytest.mark.parametrize(
    ("scheme", "wet", "dry"), [(nl.Godunov(), 2.2e-2, 1.7e-2), (nl.Muscl(), 5.4e-3, 6.2e-3)]
)
def test_a_dam_breaks_on_a_wet_and_on_a_dry_bed_in_any_units(scheme, wet, dry):
    assert l1(last(water(jump(2, 1)), scheme, 0.5), exact_dam_break(2, 1, 0.5)) < wet
    found = last(water(jump(1, 0)), scheme, 0.4)
    assert l1(found, exact_dam_break(1, 0, 0.4)) < dry
    assert found[0].min() >= 0
    slopes = np.diff(found[0, 190:210])  # the fan is transonic at x = 0
    assert np.abs(np.diff(slopes)).max() < 0.03 * np.abs(slopes).min()
    np.testing.assert_allclose(last(water(jump(1e-9, 0), gravity=1e9), scheme, 0.4) * 1e9, found, atol=1e-7)


def test_walls_reflect_as_in_plain_numpy_and_the_cfl_number_is_that_of_the_waves():
    u = np.array([jump(1, 0.2, 0.5), jump(-1.5, 0.3, -0.4)])
    found = last(water(*u, 2.0), nl.Godunov(), 0.5, dt=0.001)
    np.testing.assert_allclose(found, plain_water(u, 2.0, 0.001, 500), atol=1e-11)
    rest = nl.solve(water(4 + 0 * X), nl.Godunov(), [0.5], cells=CELLS, dt=0.001)
    np.testing.assert_allclose(rest.rho["q"], 0, atol=1e-13)
    np.testing.assert_allclose(rest.boundary_flux["q"], [[4, 4]])  # the pressure, times the time
    assert rest.cfl == pytest.approx(0.4)
    assert (
        nl.solve(water(4 + 0 * X), nl.Godunov(), [1.5], cells=CELLS, dt=0.003, throw=False).status
        == "unstable"
    )


def test_complex_wave_speeds_fail_the_run():
    with pytest.raises(nl.SolveError, match=r"not_hyperbolic.*sign of any pressure"):
        last(water(jump(2, 1), gravity=-1.0), nl.Godunov(), 0.5)


def test_a_batch_of_derivatives_with_a_dry_bed_among_them():
    weights = np.linspace(0, 1, 16)

    def depth(left, right):
        run = nl.solve(nl.presets.dam_break(left, right), nl.Godunov(), [1.0], cells=16, dt=0.025)
        return run.rho["h"][-1] @ weights

    def plain(left, right):
        u = np.repeat([[left, right], [0, 0]], 8, axis=1)
        return plain_water(u, 1.0, 0.025, 40)[0] @ weights

    found = jax.jit(jax.vmap(jax.jacfwd(depth), (None, 0)))(1.5, np.array([0.5, 0.0]))
    wanted = [(plain(1.5 + 1e-6, right) - plain(1.5 - 1e-6, right)) / 2e-6 for right in (0.5, 1e-30)]
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


def classes(fast, slow):
    moving = lambda top, initial: nl.Species(own, lambda t, x, c: top * (1 - c["all"]), initial)
    species = {"fast": moving(1.0, fast), "slow": moving(0.5, slow)}
    return nl.System(species, {"all": nl.Average(nl.Dirac())}, (-1.0, 1.0))


def test_two_classes_make_one_shock_and_stay_between_vacuum_and_jam():
    states = lambda at: np.array([jump(7 / 30, 0.5, at), jump(1 / 6, 0.3, at)])
    assert l1(last(classes(*states(0.0)), nl.Godunov(), 2.0), states(-0.3)) < 1.6e-3
    found = last(classes(jump(0.3, 0, -0.5), jump(0, 1) * jump(1, 0, 0.7)), nl.Godunov(), 1.0)
    assert found.min() >= 0
    assert found.sum(axis=0).max() <= 1 + 1e-14
    # Behind a jam of slow cars, the room among fast ones moves back faster than any wave.
    assert last(classes(jump(0.8, 0), jump(0, 1)), nl.Godunov(), 0.004).sum(axis=0).max() <= 1 + 1e-14


def test_a_queue_of_two_classes_at_a_wall_does_not_pass_the_jam():
    run = nl.solve(classes(0.2, 0.3).replace(boundary=nl.Wall()), nl.Muscl(), [1.0, 3.0, 9.0], cells=80)
    assert min(run.rho["fast"].min(), run.rho["slow"].min()) >= 0
    assert (run.rho["fast"] + run.rho["slow"]).max() == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose([run.mass["fast"], run.mass["slow"]], [[0.4] * 3, [0.6] * 3])


def test_a_channel_at_rest_takes_what_is_fed_to_it():
    tank = water(1 + 0 * X)
    ends = {"h": (nl.Inflow(0.2), nl.Outflow()), "q": (nl.Prescribed(0.2), nl.Outflow())}
    channel = tank.replace(species={k: one.replace(boundary=ends[k]) for k, one in tank.species.items()})
    assert 0.5 < nl.default_dt(channel, nl.Godunov(), cells=CELLS, end=1.0) * 1.2 * CELLS / 2 < 0.9
    np.testing.assert_allclose(last(channel, nl.Godunov(), 1.0)[1, :100], 0.2, atol=1e-3)


def test_drivers_keep_their_free_speeds_beside_a_vacuum_in_float32():
    rho, w = np.repeat([[0.8, 0.01, 0.0, 0.4], [1.0, 0.3, 0.0, 0.7]], 10, axis=1)
    moving = lambda initial: nl.Species(own, lambda t, x, c: c["v"], initial)
    speed = nl.Average(nl.Dirac(), lambda t, x, u: u["q"] / u["rho"] - u["rho"])
    road = nl.System({"rho": moving(rho), "q": moving(rho * w)}, {"v": speed}, (0.0, 1.0), nl.Periodic())
    run = nl.solve(road, nl.Muscl(), [0.2], cells=40, dt=0.008, dtype="float32", averages=True)
    rho, q = (np.asarray(run.rho[name][-1]) for name in ("rho", "q"))
    assert rho.min() > 0
    assert 0.3 - 1e-5 < (q / rho).min() < (q / rho).max() < 1 + 1e-5
    np.testing.assert_allclose(run.averages["v"][-1], q / rho - rho, atol=1e-6)


def test_a_species_that_reads_only_itself_keeps_its_exact_flux():
    lane = lambda name, initial: nl.Species(own, lambda t, x, c: 1 - c[name], initial)
    averages = {name: nl.Average(nl.Dirac(), lambda t, x, rho, name=name: rho[name]) for name in "ab"}
    lanes = nl.System({"a": lane("a", jump(0.2, 0.8)), "b": lane("b", jump(0.4, 0.6))}, averages, (-1.0, 1.0))
    np.testing.assert_allclose(last(lanes, nl.Godunov(), 0.5), [jump(0.2, 0.8), jump(0.4, 0.6)], atol=1e-14)


def test_in_the_plane_an_obstacle_reflects_as_a_wall_does():
    u, basin = np.repeat([[2.0, 1.0], [0.5, 0.0]], 4, axis=1), nl.presets.basin()
    wanted = plain_water(u, 1.0, 0.002, 500, in_the_plane)
    basin = basin.replace(domain=((-1.0, 1.5), (-1.0, 1.5)))
    across = lambda row: np.tile(np.pad(row, (0, 2))[:, None], (1, 10))
    for axis, along in enumerate(["qx", "qy"]):
        data = {"h": across(u[0]), "qx": across(0 * u[0]), "qy": across(0 * u[0])} | {along: across(u[1])}
        species = {k: one.replace(initial=data[k].swapaxes(0, axis)) for k, one in basin.species.items()}
        tank = basin.replace(species=species, obstacles=nl.Obstacles(lambda x: jnp.maximum(x[0], x[1]) - 1))
        run = nl.solve(tank, nl.Godunov(), [1.0], cells=(10, 10), dt=0.002)
        found = {name: np.asarray(rho[-1]).swapaxes(0, axis) for name, rho in run.rho.items()}
        assert not any(rho[run.solid].any() for rho in found.values())
        np.testing.assert_allclose([found[k][:8, 3] for k in ("h", along)], wanted, atol=1e-11)
        np.testing.assert_allclose(found["qy" if along == "qx" else "qx"], 0, atol=1e-13)
        assert run.source[along][-1] < -2  # the obstacle has pushed back


def test_what_cannot_be_solved_is_named():
    for scheme in nl.LaxFriedrichs(), nl.Weno5():
        with pytest.raises(ValueError, match=r"local system.*\['h', 'q'\].*Godunov\(\) or Muscl\(\)"):
            nl.solve(nl.presets.dam_break(), scheme, [0.1], cells=8)
    with pytest.raises(nl.SolveError, match="wall_not_a_mirror"):
        nl.stepper(nl.presets.dam_break().replace(boundary=nl.Inflow(0.1)), nl.Godunov(), cells=8, dt=0.01)


@pytest.mark.parametrize("n", [2, 3, 6])
def test_the_bounds_on_eigenvalues_are_tight_in_any_units_and_complex_ones_are_seen(n):
    rng = np.random.default_rng(n)
    values = rng.normal(size=(50, n)) + rng.normal(size=(50, 1))
    values[:10, 1] = values[:10, 0]
    basis = (np.eye(n) + 0.2 * rng.normal(size=(50, n, n))) * 10.0 ** rng.integers(-6, 6, (50, n, 1))
    diagonal = values[:, None] * np.eye(n)
    judged = jax.jit(lambda a: (eigenvalues.bounds(a), eigenvalues.any_complex(a)))
    similar = lambda: np.moveaxis(basis @ diagonal @ np.linalg.inv(basis), 0, -1)
    (least, greatest), seen = judged(similar())
    assert not seen
    assert np.all((least < values.min(axis=1) + 1e-7) & (greatest > values.max(axis=1) - 1e-7))
    assert np.all(
        np.maximum(-least, greatest) < (n ** (1 / 16) if n > 2 else 1 + 1e-6) * np.abs(values).max(axis=1)
    )
    diagonal[3, 0, 1], diagonal[3, 1, 0] = 0.5, -0.5
    assert judged(similar())[1]
