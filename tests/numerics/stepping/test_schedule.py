import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nlcl_jax.numerics.stepping.schedule import schedule_steps


@given(
    st.lists(st.integers(0, 4000), min_size=1, max_size=40),
    st.sampled_from([1, 4]),
    st.floats(-5, 5),
    st.sampled_from([None, 16, 10**6]),
)
def test_every_step_is_taken_once_and_every_output_is_met(ticks, per_step, start, eager_cells):
    positions = np.sort(ticks) / per_step
    schedule = schedule_steps(start + 0.1 * positions, start, 0.1, 10**6, eager_cells)
    taken, met = 0, []
    rows = (
        getattr(schedule, name)[: schedule.groups].ravel()
        for name in ("first", "padding", "fraction", "slot")
    )
    for first, padding, fraction, slot in zip(*rows, strict=True):
        real = schedule.length - padding
        assert real == 0 or first == taken
        taken += real - (fraction < 1)
        if slot < schedule.outputs:
            assert slot == len(met)
            met.append(taken + fraction % 1)
    np.testing.assert_allclose(met, positions, rtol=0, atol=1e-9)
    assert schedule.partial == bool(np.any(positions[:-1] % 1))


def test_eager_runs_of_any_modest_length_share_one_program():
    schedules = [
        schedule_steps(np.array([1.0]), 0.0, 1 / steps, 10**6, 400) for steps in (1, 7, 100, 1000, 8000)
    ]
    assert len({(one.length, one.first.shape, one.partial) for one in schedules}) == 1
