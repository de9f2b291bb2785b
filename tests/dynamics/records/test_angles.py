"""Unwrapping angles, and noticing those that were not declared."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench import odd_logs
from fastgp.dynamics._records.angles import wrap
from fastgp.dynamics._records.reading import read_records

FLOORS = st.sampled_from([-np.pi, 0.0])


def swing(seed=0, floor=-np.pi):
    """A pendulum's input, its wrapped angle and speed, and the angle itself."""
    rng = np.random.default_rng(seed)
    y = odd_logs.pendulum(u := 0.3 + odd_logs.held(rng, 600, 20) / 1.5)
    y += 0.01 * rng.normal(size=y.shape)
    return u, np.c_[wrap(y[:, 0], floor), y[:, 1]], y[:, 0]


@given(st.integers(0, 2**32), FLOORS)
def test_an_angle_is_unwrapped_across_gaps_and_filler_values(seed, floor):
    u, y, angle = swing(seed, floor)
    lost = np.random.default_rng(seed).random(600) < 0.1
    y[lost, 0], y[[100, 400], 0] = np.nan, -999
    records = read_records(u, y, [0], "skip")
    assert np.array_equal(records.ignored_y[:, 0], ~(abs(y[:, 0]) < 7))
    assert np.ptp((records.y[:, 0] - angle)[records.measured[:, 0]]) < 1e-9
    assert records.angle_floors == (floor,)


def test_spikes_of_an_angle_are_found_and_slip_no_turn():
    u, y, angle = swing()
    rows = [90, 250, 251, 480]
    y[rows, 0] = wrap(y[rows, 0] + [3.0, -2.5, -2.5, 2.0])
    records = read_records(u, y, [0], "skip")
    assert list(np.flatnonzero(records.ignored_y[:, 0])) == rows
    assert np.nanmax(abs(records.y[:, 0] - angle)) < 1e-9


@pytest.mark.parametrize("floor", [-np.pi, 0.0])
@pytest.mark.parametrize(("unit", "cure"), [(1, "pass angles=[0]"), (180 / np.pi, "to radians")])
def test_a_wrap_that_nobody_declared_is_pointed_out_and_not_set_aside(floor, unit, cure):
    u, y, _ = swing(floor=floor)
    records = read_records(u, y * unit, (), "skip")
    assert cure in records.cures[0]
    assert not records.ignored_y.any()


def test_angles_are_listed_by_number_or_by_name():
    u, y, _ = swing()
    log = pd.DataFrame(y[:, ::-1], columns=["speed", "angle"])
    assert read_records(u, log, "angle").angles == read_records(u, log, [1]).angles == (1,)
    for angles, message in ([2], "from 0 to 1"), (["yaw"], "out of"), ([1, "angle"], "twice"):
        with pytest.raises(ValueError, match=message):
            read_records(u, log, angles)
    with pytest.raises(ValueError, match="deg2rad"):
        read_records(u, np.rad2deg(log), [1])
