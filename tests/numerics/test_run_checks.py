"""A run meets states that its first data did not show. It is right there too, or it fails with the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize

import nlcl_jax as nl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GODUNOV, MUSCL = nl.Godunov(), nl.Muscl()
ROAD = nl.Problem(lambda t, x, rho: rho, lambda r: 1 - r, nl.Dirac(), 0.0, (0.0, 1.0))
STILL = ROAD.replace(speed=lambda r: 0.0, boundary=nl.Periodic())


def reactor(sources, initial):
    still = {"flux": lambda t, x, rho: rho, "speed": lambda t, x, c: 0.0}
    species = {
        name: nl.Species(**still, initial=initial.get(name, 0.0), source=sources[name]) for name in sources
    }
    return nl.System(species, {}, (0.0, 1.0), nl.Periodic())


# Data that arrive later


@pytest.mark.parametrize("rate", [2e-9, 800.0, 2e6])
def test_burgers_law_fed_from_rest_reaches_the_density_of_its_inflow(rate):
    problem, level = (
        ROAD.replace(speed=lambda r: r / 2, boundary=(nl.Inflow(rate), nl.Outflow())),
        (2 * rate) ** 0.5,
    )
    rho = nl.solve(problem, GODUNOV, [1 / level], cells=20).rho[0] / level
    np.testing.assert_allclose([rho[0], rho[5], rho[15]], [1, 1, 0], atol=1e-3)
    with pytest.raises(nl.SolveError, match="unstable"):
        nl.solve(problem, GODUNOV, [1 / level], cells=20, dt=1 / level)


def test_rain_that_sets_in_gradually_on_a_dry_slope_is_not_stepped_over():
    rain = lambda t, x, rho, r: jnp.tanh(3 * t)
    slope = ROAD.replace(speed=lambda r: jnp.sqrt(r), source=rain, boundary=(nl.Wall(), nl.Outflow()))
    steady = np.linspace(0.1, 1, 10) ** (2 / 3)  # each cell passes on the rain that has fallen up to its end
    np.testing.assert_allclose(nl.solve(slope, GODUNOV, [6.0], cells=10).rho[0], steady, atol=1e-4)


def test_a_queue_that_forms_on_an_empty_road_leaves_at_capacity_in_any_units():
    def passed(jam):
        problem = ROAD.replace(
            speed=lambda r: jnp.maximum(1 - (r / jam) ** 1.5, 0) ** 1.5,
            boundary=(nl.Prescribed(lambda t, x: 0.9 * jam * (t > 0.105)), nl.Outflow()),
        )
        return nl.solve(problem, MUSCL, [0.51], cells=20, dt=0.01, dtype="float32").boundary_flux[0, 0] / jam

    capacity = -scipy.optimize.minimize_scalar(lambda r: -r * (1 - r**1.5) ** 1.5, bounds=(0, 1)).fun
    np.testing.assert_allclose(jax.vmap(passed)(np.float32([1e-9, 1, 1e9])), 0.405 * capacity, rtol=1e-4)


def test_the_fastest_wave_between_two_states_counts_whenever_they_meet():
    flux = lambda t, x, rho: jnp.tanh(
        8 * (rho - 3)
    )  # its slope is 8 at ρ = 3, and next to nothing at 0 and 6
    problem = ROAD.replace(flux=flux, speed=lambda r: 1.0, boundary=nl.Prescribed(lambda t, x: 6.0 * (t > 0)))
    assert float(nl.solve(problem, GODUNOV, [0.01], cells=20, dt=0.005).cfl) == pytest.approx(0.8, rel=0.05)


def test_only_the_extrema_that_a_run_reaches_make_a_flux_too_wavy():
    wavy = lambda t, x, rho: rho - jnp.abs(jnp.abs(jnp.abs(rho - 5) - 2) - 1) * 2
    run = lambda top: nl.solve(
        ROAD.replace(flux=wavy, speed=lambda r: 1.0, initial=nl.Steps((0.3, 0.6, top))),
        GODUNOV,
        [0.01],
        cells=20,
        dt=0.01,
        throw=False,
    )
    assert [run(top).status.name for top in (2.5, 9.0)] == ["ok", "flux_too_wavy"]


def test_a_jam_density_that_varies_along_the_road_is_guarded_everywhere():
    jam = lambda x: 1.5 + jnp.sin(2 * np.pi * x)
    problem = STILL.replace(initial=0.4, source=lambda t, x, rho, r: 3 * jnp.sqrt(jam(x) - rho))
    run = nl.solve(problem, nl.Weno5(), [0.05], cells=12, dt=0.005)
    x = (np.arange(1200) + 0.5) / 1200
    exact = jam(x) - (np.sqrt(jam(x) - 0.4) - 1.5 * 0.05) ** 2
    np.testing.assert_allclose(run.rho[0], exact.reshape(12, -1).mean(axis=1), atol=1e-4)


def test_a_brief_instability_is_caught_between_sparse_checks():
    """Looking back, a platoon heaps up and then dissolves. The stepper checks every step."""
    problem = nl.presets.total_variation(0.0, 0.1).replace(
        initial=nl.Steps((-1.0, -0.5, 0.9)), domain=(-1.2, 0.0)
    )
    for dt in (0.012, 0.016, 0.018, 0.019, 0.02):
        step = nl.stepper(problem, GODUNOV, cells=60, dt=dt)
        state = step.initial
        for _ in range(80):
            state = step(state)
        assert (
            nl.solve(problem, GODUNOV, [80 * dt], cells=60, dt=dt, throw=False).ok == np.isfinite(state).all()
        )


# Sources


def test_what_a_saturating_sink_takes_another_species_gains():
    uptake = lambda rho: rho["food"] / (rho["food"] + 1e-6)
    sources = {"food": lambda t, x, rho, c: -uptake(rho), "fed": lambda t, x, rho, c: uptake(rho) + 0.5}
    run = nl.solve(reactor(sources, {"food": nl.Steps((0.0, 0.5, 0.73))}), MUSCL, [2.0], cells=4, dt=0.1)
    np.testing.assert_allclose(
        [run.rho["food"][0], run.rho["fed"][0]], [[0] * 4, [1.73, 1.73, 1, 1]], atol=1e-5
    )


def test_a_source_that_saturates_at_a_jam_does_not_step_past_its_pole():
    filling = STILL.replace(source=lambda t, x, rho, r: (1 - rho) / (1.01 - rho), initial=0.13)
    np.testing.assert_allclose(nl.solve(filling, GODUNOV, [3.0], cells=3).rho, 1, atol=1e-6)
    with pytest.raises(nl.SolveError, match="source"):
        nl.solve(filling, GODUNOV, [3.0], cells=3, dt=0.25)


def test_a_sink_that_saturates_in_an_average_does_not_step_past_its_pole():
    sink = lambda t, x, rho, r: -r / (r + 0.01)
    draining = STILL.replace(source=sink, kernel=nl.LookAhead(0.4), initial=0.87)
    np.testing.assert_allclose(nl.solve(draining, GODUNOV, [3.0], cells=3).rho, 0, atol=1e-6)
    with pytest.raises(nl.SolveError, match="source"):
        nl.solve(draining, GODUNOV, [3.0], cells=3, dt=0.25)


def test_a_root_sink_on_data_with_tails_has_a_default_step():
    bell = lambda x: jnp.exp(-(((x - 0.5) / 0.06) ** 2))
    run = nl.solve(
        STILL.replace(initial=bell, source=lambda t, x, rho, r: -jnp.sqrt(rho)), MUSCL, [0, 1], cells=20
    )
    np.testing.assert_allclose(run.rho[1], np.maximum(np.sqrt(run.rho[0]) - 0.5, 0) ** 2, atol=2e-3)


def test_an_oscillation_is_not_inflated_whatever_the_units_of_its_species():
    sources = {"x": lambda t, x, rho, c: 1e-4 * rho["v"], "v": lambda t, x, rho, c: -9e4 * rho["x"]}
    spring = reactor(sources, {"x": 1.0})
    run = nl.solve(spring, GODUNOV, [10.0], cells=3)
    assert np.hypot(run.mass["x"], run.mass["v"] / 3e4) == pytest.approx(1, abs=0.11)
    with pytest.raises(nl.SolveError, match="sources make the species oscillate"):
        nl.solve(spring, GODUNOV, [10.0], cells=3, dt=0.05)


def test_an_oscillation_round_a_cycle_of_three_is_not_inflated():
    rates = np.array([[-1.0, 0, -2e-3], [2e3, -1, 0], [0, 2, -1]])  # its eigenvalues are −3 and ±i√3
    source = lambda i: lambda t, x, rho, c: -rho["abc"[i]] + rates[i, i - 1] * rho["abc"[i - 1]]
    cycle = reactor({name: source(i) for i, name in enumerate("abc")}, {"a": 1.0})
    mass = nl.solve(cycle, GODUNOV, [20.0], cells=3).mass["a"]
    assert float(mass[0]) == pytest.approx(scipy.linalg.expm(20 * rates)[0, 0], abs=0.08)
    with pytest.raises(nl.SolveError, match="oscillate"):
        nl.solve(cycle, GODUNOV, [20.0], cells=3, dt=0.1)


def test_a_slow_flow_does_not_let_a_source_take_one_step():
    creeping = STILL.replace(speed=lambda r: 1e-6, source=lambda t, x, rho, r: 1 + rho**2)
    assert float(nl.solve(creeping, MUSCL, [1.0], cells=3).mass[0]) == pytest.approx(np.tan(1), rel=1e-3)


def test_a_cycle_of_four_sources_sets_the_step():
    rates = np.roll(np.diag([30.0, 3e3, 0.3, -30.0]), 1, axis=1)
    source = lambda i: lambda t, x, rho, c: rates[i, (i + 1) % 4] * rho["abcd"[(i + 1) % 4]]
    cycle = reactor({name: source(i) for i, name in enumerate("abcd")}, {"a": 1.0})
    assert 30 * nl.default_dt(cycle, MUSCL, cells=3, end=1e4) == pytest.approx(0.8, rel=1e-3)


def test_a_source_that_sets_the_step_is_followed_closely():
    slow = STILL.replace(speed=lambda r: 1e-3, initial=0.01, source=lambda t, x, rho, r: rho * (1 - rho))
    assert float(nl.solve(slow, GODUNOV, [5.0], cells=3).mass[0]) == pytest.approx(
        1 / (1 + 99 * np.exp(-5)), rel=0.01
    )


def test_a_source_has_its_integral_and_its_derivative_wherever_its_edges_lie():
    def mass(edge):
        ramp = lambda t, x, rho, r: jnp.where(jnp.abs(x - 0.52) < edge, 2.0, 0.0) + (x % 0.3 < 0.11)
        return nl.solve(STILL.replace(source=ramp), GODUNOV, [1.0], cells=20, dt=0.5).mass[0]

    with pytest.warns(UserWarning, match="jump"):
        np.testing.assert_allclose(jax.jvp(mass, (0.2641,), (1.0,)), [4 * 0.2641 + 0.43, 4], rtol=1e-6)


def test_a_table_of_ramps_that_close_has_its_integral():
    places, widths = np.array([0.213, 0.677]), np.array([0.041, 0.033])
    ramps = lambda t, x, rho, r: jnp.sum(jnp.abs(x - places) < widths) * (t < 0.75)
    run = nl.solve(STILL.replace(source=ramps), GODUNOV, [2.0], cells=20, dt=0.5)
    assert float(run.mass[0]) == pytest.approx(2 * widths.sum(), rel=1e-12)


def test_a_smooth_source_narrower_than_a_cell_is_right_or_named():
    spike = STILL.replace(source=lambda t, x, rho, r: jnp.exp(-(((x - 0.525) / 0.005) ** 2)))
    with pytest.warns(UserWarning, match="source.*narrow"):
        nl.solve(spike, GODUNOV, [1.0], cells=20, dt=0.5)


# Bottlenecks and ends


@pytest.mark.parametrize("scheme", [MUSCL, nl.Weno5()], ids=str)
def test_a_change_of_lanes_or_of_speed_passes_the_lesser_capacity(scheme):
    def flow(at, lanes, limits):
        by_side = lambda pair, x: jnp.where(x < at, pair[0], pair[1])
        problem = ROAD.replace(
            flux=lambda t, x, rho: by_side(limits, x) * rho * (1 - rho / by_side(lanes, x)),
            speed=lambda r: 1.0,
            initial=nl.Steps((0.0, at, 0.7 * lanes[0]), (at, 1.0, 0.1)),
        )
        run = nl.solve(problem, scheme, [0.25, 0.5], cells=60, dt=0.0025)
        return jnp.diff(run.rho[:, 31:].sum(axis=1) / 60 + run.boundary_flux[:, 1])[0] / 0.25

    lanes, limits = np.array([[2, 1], [3, 2], [1, 2], [1.2, 1], [1, 1]]), np.array([[1, 1]] * 4 + [[1, 0.5]])
    found = jax.vmap(flow)(np.array([0.5, 0.511, 0.504, 0.5, 0.507]), lanes, limits)
    np.testing.assert_allclose(found, (lanes * limits).min(axis=1) / 4, rtol=0.05)


@pytest.mark.parametrize(
    "law",
    [
        {"speed": lambda r: jnp.maximum(1 - r, 0)},
        {"flux": lambda t, x, rho: jnp.minimum(rho, 0.25), "speed": lambda r: 1.0},
    ],
    ids=["jam", "plateau"],
)
def test_an_inflow_is_refused_only_once_its_cell_can_never_pass_it_on(law):
    def status(rate):
        problem = ROAD.replace(**law, boundary=(nl.Inflow(rate), nl.Outflow()))
        return nl.solve(problem, GODUNOV, [5.0], cells=20, throw=False).status.name

    assert [status(0.249), status(0.27)] == ["ok", "inflow_over_capacity"]


@pytest.mark.parametrize(("scheme", "order"), [(MUSCL, 1.9), (nl.Weno5(), 4.5)], ids=str)
def test_diffusion_keeps_its_order_between_ends_that_vary_in_time(scheme, order):
    exact = lambda t, x: jnp.exp(0.4 * t + 2 * x)
    ends = tuple(nl.Prescribed(lambda t, x, at=at: exact(t, at)) for at in (0.0, 1.0))
    rod = STILL.replace(initial=lambda x: exact(0, x), diffusion=0.1, boundary=ends)
    means = lambda n: np.diff(exact(0.5, np.linspace(0, 1, n + 1))) * n / 2
    errors = [
        np.abs(nl.solve(rod, scheme, [0.5], cells=n, dt=1e-3).rho[0] - means(n)).mean() for n in (12, 24)
    ]
    assert np.log2(errors[0] / errors[1]) > order


def test_a_law_that_is_singular_on_a_wall_has_a_gradient():
    def energy(k):
        cone = ROAD.replace(
            flux=lambda t, x, rho: k[0] * rho / x + k[1] * rho + k[2], initial=0.3, boundary=nl.Wall()
        )
        return (nl.solve(cone, GODUNOV, [0.01], cells=8, dt=0.005).rho ** 2).sum()

    both, k = jax.jit(jax.value_and_grad(energy)), np.array([0.5, 0.2, 0.1])
    differences = [(both(k + d)[0] - both(k - d)[0]) / 2e-6 for d in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(both(k)[1], differences, rtol=1e-5)


def test_a_flux_need_not_be_defined_behind_a_wall():
    problem = ROAD.replace(
        flux=lambda t, x, rho: rho * jnp.sqrt(1 - rho) ** 3,
        speed=lambda r: 1 - r / 3,
        kernel=nl.Box(-0.1, 0),
        initial=0.3,
        boundary=nl.Wall(3.0),
    )
    assert float(nl.solve(problem, GODUNOV, [0.3], cells=20).mass[0]) == pytest.approx(0.3)


def test_float32_transport_adds_up_steps_too_short_to_hold():
    wave = (500 + 0.1 * np.sin(2 * np.pi * np.arange(16) / 16)).astype("float32")
    rho = nl.solve(STILL.replace(speed=lambda r: 1.0, initial=wave), GODUNOV, [0.1], cells=16, dt=1e-5).rho[0]
    upwind = 16 * (np.roll(np.eye(16), 1, axis=0) - np.eye(16))
    np.testing.assert_allclose(rho, scipy.linalg.expm(0.1 * upwind) @ wave, rtol=0, atol=1e-4)


def test_float32_diffusion_adds_up_changes_too_small_to_hold():
    rod = STILL.replace(diffusion=1.0, initial=lambda x: 1000 + 0.2 * jnp.cos(2 * np.pi * x))
    left = np.ptp(nl.solve(rod, GODUNOV, [0.01], cells=100, dt=1e-6, dtype="float32").rho) / 2
    assert left == pytest.approx(0.2 * np.exp(-0.04 * np.pi**2), rel=0.005)


@pytest.mark.parametrize("scheme", [MUSCL, nl.Characteristics(200)], ids=str)
def test_the_averages_of_a_wave_are_those_of_its_transform(scheme):
    wave = STILL.replace(kernel=nl.LookAhead(0.2), initial=lambda x: 1 + jnp.sin(2 * np.pi * x))
    run = nl.solve(wave, scheme, [0.0, 0.1], cells=40, dt=0.05, averages=True)
    exact = 1 + (np.cos(2 * np.pi * run.x) - np.cos(2 * np.pi * (run.x + 0.2))) / (0.4 * np.pi)
    np.testing.assert_allclose(run.averages, [exact, exact], atol=2e-3)
