"""Systems, sources, diffusion and inflows on the line."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl

SCHEMES = [nl.LaxFriedrichs(), nl.Godunov(), nl.Muscl(), nl.Weno5()]
PI = np.pi


def waves(t, x):
    """The manufactured densities A and B, and the closed forms P and Q of their averages."""
    z = PI * (x - t)
    mean = lambda antiderivative, lo, hi: (
        (antiderivative(z + PI * hi) - antiderivative(z + PI * lo)) / (hi - lo) / PI
    )
    p = mean(lambda z: 0.7 * z - 0.2 * jnp.cos(z) + 0.1 * jnp.sin(z), 0, 0.25)
    q = mean(lambda z: 0.12 * z + 0.04 * jnp.sin(z) - 0.06 * jnp.cos(z) + 0.01 * jnp.sin(z) ** 2, -0.3, 0.1)
    return 0.4 + 0.2 * jnp.sin(z), 0.3 + 0.1 * jnp.cos(z), p, q


def exchange(t, x, rho, c):
    a, b, p, q = waves(t, x)
    return rho["b"] * c["p"] - rho["a"] * c["q"] - (b * p - a * q)


def forcing(flux):
    return lambda t, x: jax.grad(lambda x: flux(*waves(t, x)))(x)


MANUFACTURED = nl.System(
    species={
        "a": nl.Species(
            flux=lambda t, x, rho: rho * (1 - rho),
            speed=lambda t, x, c: 1 - c["p"],
            initial=lambda x: waves(0.0, x)[0],
            source=lambda t, x, *at: (
                forcing(lambda a, b, p, q: a * (1 - a) * (1 - p) - a)(t, x) + exchange(t, x, *at)
            ),
        ),
        "b": nl.Species(
            flux=lambda t, x, rho: rho,
            speed=lambda t, x, c: c["q"] - 0.5,
            initial=lambda x: waves(0.0, x)[1],
            source=lambda t, x, *at: (
                forcing(lambda a, b, p, q: b * (q - 0.5) - b)(t, x) - exchange(t, x, *at)
            ),
        ),
    },
    averages={
        "p": nl.Average(nl.LookAhead(0.25)),
        "q": nl.Average(nl.Box(-0.1, 0.3), sensed=lambda t, x, rho: rho["a"] * rho["b"]),
    },
    domain=(-1.0, 1.0),
    boundary=nl.Periodic(),
)


def shrunk(m):
    """With all lengths and times divided by m. On n cells it is `MANUFACTURED` on n/m, but shares one program."""
    species = {
        name: one.replace(
            initial=lambda x, one=one: one.initial(m * x),
            source=lambda t, x, *at, one=one: m * one.source(m * t, m * x, *at),
        )
        for name, one in MANUFACTURED.species.items()
    }
    averages = {
        name: one.replace(kernel=jax.tree.map(lambda length: length / m, one.kernel))
        for name, one in MANUFACTURED.averages.items()
    }
    return MANUFACTURED.replace(species=species, averages=averages)


@pytest.mark.parametrize(
    ("scheme", "cells", "courant", "order"),
    [
        (SCHEMES[0], 320, 0.25, 0.9),
        (SCHEMES[1], 80, 0.25, 0.9),
        (SCHEMES[2], 80, 0.25, 1.95),
        (SCHEMES[3], 24, 0.05, 4.7),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_scheme_keeps_its_order_on_a_manufactured_solution(scheme, cells, courant, order):
    errors = []
    for m in (2.0, 1.0):
        run = nl.solve(shrunk(m), scheme, [0, 0.5 / m], cells=2 * cells, dt=courant / cells, reach=0.3)
        z = PI * (m * np.linspace(-1, 1, 2 * cells + 1) - 0.5)
        exact = {
            "a": 0.4 - 0.2 * np.diff(np.cos(z)) / np.diff(z),
            "b": 0.3 + 0.1 * np.diff(np.sin(z)) / np.diff(z),
        }
        errors.append([2 * np.abs(run.rho[name][-1] - exact[name]).mean() for name in "ab"])
        for name in "ab":
            assert float(np.diff(run.mass[name])[0]) == pytest.approx(float(run.source[name][-1]), abs=1e-14)
    assert np.log2(np.divide(*errors)).min() > order
    if scheme == nl.Muscl():  # an independent program has 1.15e-4 and 2.87e-5
        assert [errors[0][0], errors[1][0]] == pytest.approx([1.15e-4, 2.87e-5], rel=0.3)


def one_species(problem, **changes):
    species = nl.Species(problem.flux, lambda t, x, c: problem.speed(c["c"]), problem.initial).replace(
        **changes
    )
    return nl.System({"rho": species}, {"c": nl.Average(problem.kernel)}, problem.domain, problem.boundary)


@pytest.mark.parametrize("scheme", [nl.LaxFriedrichs(), nl.Muscl(), nl.Characteristics(50)], ids=str)
def test_a_system_of_one_species_is_its_problem(scheme):
    problem = nl.presets.local_limit()
    alone, system = (nl.solve(each, scheme, [0.5], cells=60) for each in (problem, one_species(problem)))
    assert system.dt == alone.dt
    for field in ("rho", "mass", "total_variation", "boundary_flux"):
        np.testing.assert_allclose(getattr(system, field)["rho"], getattr(alone, field), rtol=0, atol=1e-14)


def two_classes(length=0.2, rate=0.2, decay=0.5, diffusion=0.01):
    """Cars enter on the left and turn into trucks, which diffuse, are pushed down the slope, and meet a wall."""
    return nl.System(
        species={
            "cars": nl.Species(
                flux=lambda t, x, rho: rho,
                speed=lambda t, x, c: 1 - c["ahead"],
                initial=nl.Steps((0.2, 0.6, 0.4)),
                source=lambda t, x, rho, c: -decay * rho["cars"],
                boundary=(nl.Inflow(lambda t: rate * (1 + t), beyond=0.1), nl.Outflow()),
            ),
            "trucks": nl.Species(
                flux=(lambda t, x, rho: rho, lambda t, x, rho: rho),
                speed=(lambda t, x, c: 0.5 * (1 - c["ahead"]), lambda t, x, c: -0.02 * c["slope"]),
                initial=0.1,
                source=lambda t, x, rho, c: decay * rho["cars"],
                diffusion=diffusion,
            ),
        },
        averages={
            "ahead": nl.Average(nl.LookAhead(length)),
            "slope": nl.Average(nl.Bump(-0.2, 0.2), gradient=True),
        },
        domain=(0.0, 1.0),
        boundary=nl.Wall(),
    )


def test_godunov_equals_a_numpy_transcription():
    cells, dt, h = 20, 0.01, 0.05
    edges = np.arange(-4, 5) * h
    slope_weights = -np.diff(np.asarray(nl.Bump(-0.2, 0.2).density(-edges)))
    cars, trucks = np.where((np.arange(cells) >= 4) & (np.arange(cells) < 12), 0.4, 0.0), np.full(cells, 0.1)
    upwind = lambda u, v: np.maximum(v, 0) * np.r_[u[0], u] + np.minimum(v, 0) * np.r_[u, u[-1]]
    for step in range(30):
        total = np.r_[np.full(4, 0.1), cars + trucks, np.full(4, cars[-1])]
        ahead, slope = np.correlate(total[4:], np.full(4, 0.25)), np.correlate(total, slope_weights)
        of_cars, of_trucks = upwind(cars, 1 - ahead), upwind(trucks, 0.5 * (1 - ahead) - 0.02 * slope)
        of_cars[0], of_trucks[[0, -1]] = 0.2 * (1 + step * dt), 0
        of_trucks[1:-1] -= 0.01 * np.diff(trucks) / h
        cars, trucks = (
            cars - dt * (np.diff(of_cars) / h + 0.5 * cars),
            trucks - dt * (np.diff(of_trucks) / h - 0.5 * cars),
        )
    run = nl.solve(two_classes(), nl.Godunov(), [0.3], cells=cells, dt=dt)
    np.testing.assert_allclose([run.rho["cars"][0], run.rho["trucks"][0]], [cars, trucks], rtol=0, atol=1e-14)
    step = nl.stepper(two_classes(), nl.Godunov(), cells=cells, dt=dt)
    state, _ = jax.lax.scan(lambda state, t: (step(state, t), None), step.initial, dt * np.arange(30))
    np.testing.assert_allclose(step.density(state)["trucks"], trucks, rtol=0, atol=1e-14)


@pytest.mark.parametrize("scheme", [nl.LaxFriedrichs(), nl.Weno5()], ids=str)
def test_the_mass_of_each_species_balances_at_the_default_step(scheme):
    run = nl.solve(two_classes(), scheme, [0, 0.123, 1], cells=20)
    for name, mass in run.mass.items():
        left, right = np.asarray(run.boundary_flux[name]).T
        np.testing.assert_allclose(mass - mass[0], left - right + run.source[name], rtol=0, atol=1e-14)
    assert run.boundary_flux["cars"][-1, 0] == pytest.approx(0.3, abs=1e-3)
    assert not run.boundary_flux["trucks"].any()


def test_a_batch_of_gradients_matches_differences_and_flags_a_negative_diffusion():
    def loss(p):
        record = lambda t, rho: rho["cars"] @ rho["trucks"]
        run = nl.solve(
            two_classes(*p), nl.Godunov(), [0.3], cells=20, dt=0.01, reach={"ahead": 0.3}, record=record
        )
        return run.recorded[0], run.status

    point = np.array([0.17, 0.2, 0.5, 0.01])
    points = np.r_[[point], point + 1e-6 * np.eye(4), point - 1e-6 * np.eye(4), [point * [1, 1, 1, -1]]]
    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(points)
    np.testing.assert_allclose(slopes[0], (values[1:5] - values[5:9]) / 2e-6, rtol=1e-6, equal_nan=False)
    assert status.name[-1] == "invalid_parameter"


def still(**changes):
    laws = {
        "flux": lambda t, x, rho: rho,
        "speed": lambda r: 0.0,
        "kernel": nl.Dirac(),
        "boundary": nl.Periodic(),
    }
    return nl.Problem(**laws, initial=lambda x: 1 + jnp.cos(PI * x), domain=(-1, 1)).replace(**changes)


@pytest.mark.parametrize(("scheme", "error"), [(nl.Godunov(), 2e-3), (nl.Weno5(), 2e-6)], ids=str)
def test_heat_spreads_at_its_rate(scheme, error):
    rho = np.asarray(nl.solve(still(diffusion=0.1), scheme, [0, 0.5], cells=40).rho)
    np.testing.assert_allclose(rho[1] - 1, (rho[0] - 1) * np.exp(-0.05 * PI**2), rtol=0, atol=error)


def test_the_step_respects_a_stiff_source_and_a_run_that_cannot_names_it():
    relaxing = still(source=lambda t, x, rho, r: 500 * (0.3 - r), diffusion=0.1)
    np.testing.assert_allclose(nl.solve(relaxing, nl.Godunov(), [0.2], cells=40).rho, 0.3, atol=1e-12)
    with pytest.raises(
        nl.SolveError, match=r"unstable.*source accounts for 5\..*diffusion accounts for 0\.8"
    ):
        nl.solve(relaxing, nl.Godunov(), [0.2], cells=40, dt=0.01)


def test_an_inflow_feeds_either_end_and_must_not_empty_its_cell():
    tank = lambda rate, level: still(initial=level, boundary=(nl.Wall(), nl.Inflow(rate)))
    fed = nl.solve(tank(0.3, 1.0), nl.Godunov(), [1.0], cells=10)
    assert [fed.mass[0], *fed.boundary_flux[0]] == pytest.approx([2.3, 0, -0.3])
    assert nl.solve(tank(-0.1, 1.0), nl.Godunov(), [1.0], cells=10).rho[0, -1] == pytest.approx(0.5)
    with pytest.raises(nl.SolveError, match=r"cell_emptied.*lower rate"):
        nl.solve(tank(-0.3, 1.0), nl.Godunov(), [1.0], cells=10)
    with pytest.raises(ValueError, match="empty at the start"):
        nl.solve(tank(-0.3, 0.0), nl.Godunov(), [1.0], cells=10)


def test_the_studies_take_a_system():
    problem = nl.presets.local_limit()
    options = {"time": 0.1, "cells": 20, "scheme": nl.LaxFriedrichs()}
    alone, system = (
        nl.limit_table(p, lambda a: nl.Bump(-a, a), [0.25], **options)
        for p in (problem, one_species(problem))
    )
    assert system.distance == pytest.approx(alone.distance)
    np.testing.assert_allclose(system.rho["rho"], alone.rho)
    exact = {name: lambda x, k=k: waves(0.5, x)[k] for k, name in enumerate("ab")}
    study = nl.convergence(MANUFACTURED, nl.Godunov(), 0.5, cells=[40, 80, 160], exact=exact, dt=0.0125)
    assert study.order == pytest.approx(1, abs=0.1)
    assert set(study.value) == {"a", "b"}
    with pytest.raises(ValueError, match="viscosity"):
        nl.convergence(two_classes(), nl.LaxFriedrichs(), 0.5, cells=[10, 20, 40])
    with pytest.raises(ValueError, match="does not cover a source"):
        nl.theory.max_dt(still(source=lambda t, x, rho, r: rho), cells=10)


def changed(**changes):
    system = two_classes()
    return system.replace(species=system.species | {"cars": system.species["cars"].replace(**changes)})


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (
            lambda: changed(speed=lambda t, x, c: c["ahed"]),
            ValueError,
            "of 'cars' asks for 'ahed'.*mean 'ahead'",
        ),
        (lambda: changed(source=lambda t, x, rho, c: rho["car"]), ValueError, "source.*'car'.*mean 'cars'"),
        (lambda: changed(speed=lambda r: r), TypeError, r"speed\(t, x, c\) of 'cars'"),
        (lambda: changed(speed=lambda t, x, c: 1 - c), TypeError, "are dicts"),
        (lambda: changed(source=lambda t, x, rho, c: jnp.ones(2)), TypeError, "one real number"),
        (lambda: changed(flux=(abs, abs)), ValueError, "equal length"),
        (lambda: changed(diffusion=-1), ValueError, "must not be negative"),
        (lambda: two_classes().replace(averages={"ahead": nl.Box(0, 1)}), TypeError, r"Average\(...\)"),
        (lambda: two_classes().replace(species={}), ValueError, "at least one"),
        (lambda: nl.Average(nl.Dirac(), gradient=True), ValueError, "some width"),
    ],
)
def test_bad_systems_are_refused(build, error, words):
    with pytest.raises(error, match=words):
        nl.solve(build(), nl.Godunov(), [0.1], cells=20)


def test_what_cannot_be_served_is_refused_before_the_run():
    with pytest.raises(ValueError, match=r"several species.*Muscl"):
        nl.solve(two_classes(), nl.Characteristics(), [0.1], cells=20)
    with pytest.raises(ValueError, match="'head', which is no average"):
        nl.solve(two_classes(), nl.Godunov(), [0.1], cells=20, reach={"head": 1})


def test_weno5_keeps_the_jam_that_sources_keep_and_the_total_that_they_trade():
    def lane(own, other, speed, initial):
        moved = lambda rho, away, to: 5 * rho[away] * (1 - rho[to]) * (1 + rho[away])
        return nl.Species(
            flux=lambda t, x, rho: rho * (1 - rho),
            speed=lambda t, x, c: speed,
            initial=initial,
            source=lambda t, x, rho, c: moved(rho, other, own) - moved(rho, own, other),
        )

    species = {
        "a": lane("a", "b", 1.0, nl.Steps((0.1, 0.52, 1.0), (0.6, 0.9, 1.0))),
        "b": lane("b", "a", -0.5, nl.Steps((0.12, 0.5, 1.0), (0.63, 0.87, 1.0))),
    }
    road = nl.System(species, {}, (0.0, 1.0), nl.Periodic())
    run = nl.solve(road, nl.Weno5(), np.linspace(0, 0.2, 11), cells=48, dt=0.005)
    rho = np.array([run.rho["a"], run.rho["b"]])
    assert rho.min() > -1e-14 and rho.max() < 1 + 1e-14
    np.testing.assert_allclose(run.mass["a"] + run.mass["b"], 1.34, rtol=1e-13)
