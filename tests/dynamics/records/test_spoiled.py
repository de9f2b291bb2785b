"""Spoiled samples are found, and sound ones stay however odd they look."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench import datasets, odd_logs
from bench.logs import set_aside, spoil
from fastgp.dynamics._records.reading import read_records

SEEDS = st.integers(0, 2**32)


def spring_log(seed=0):
    rng = np.random.default_rng(seed)
    u = odd_logs.held(rng, 1200)
    return u, odd_logs.noisy(rng, odd_logs.spring(u), (0.03,))


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("spikes", "y has spikes at rows"),
        ("filler values", "y holds a filler value at rows"),
        ("frozen sensor", "y is frozen at rows 301 to 379 and 801 to 849."),
        ("slow sensor", "y only repeats its last reading at rows 1 to 3, 5 to 7"),
        ("spikes in u", "u has spikes at rows"),
        ("filler values in u", "u holds a filler value at rows"),
        ("frozen sensor in u", "u is frozen at rows 301 to 379 and"),
    ],
)
def test_the_spoiled_rows_are_named_unless_they_are_kept(fault, words):
    u, y = spring_log()
    log = spoil(fault, np.random.default_rng(1), u, y)
    records, column = read_records(*log, bad_data="skip"), int(not fault.endswith("in u"))
    found, changed = set_aside(*log)[:, column], log[column] != (u, y)[column]
    assert records.findings[0].startswith(words)
    assert found[changed].all()
    assert np.count_nonzero(found & ~changed) <= {"spikes in u": 1, "frozen sensor in u": 10}.get(
        fault, 0
    )
    kept = read_records(*log, bad_data="keep")
    assert np.array_equal(np.c_[kept.u, kept.y], np.transpose(log))
    assert kept.findings == ()


@pytest.mark.parametrize("fault", odd_logs.FAULTS)
def test_faults_are_found_on_plants_with_several_signals(fault):
    shares = []
    for seed in range(6):
        u, y, wrong = odd_logs.spoiled(np.random.default_rng([0, seed]), 600, fault)
        found = set_aside(u, y)
        shares.append(found[wrong].mean())
        assert np.count_nonzero(found[~wrong.any(axis=1)].any(axis=1)) <= 6
    assert np.mean(shares) > (0.6 if fault.endswith("u") else 0.95)


def test_spikes_of_a_white_input_are_told_from_its_own_tails():
    rng = np.random.default_rng(0)
    u = rng.normal(size=3000)
    y = odd_logs.noisy(rng, odd_logs.linear(rng, u), (0.01,))
    rows = odd_logs.spike(rng, u)
    found = set_aside(u, y)[:, 0]
    assert found[rows].mean() > 0.8
    assert found.sum() == found[rows].sum()


@pytest.mark.parametrize("kind", odd_logs.SOUND)
def test_sound_logs_stay_whole(kind):
    for seed in range(5):
        u, y = odd_logs.SOUND[kind](np.random.default_rng([1, seed]), 600)
        assert read_records(u, y, bad_data="skip").findings == ()


def test_hundreds_of_peaks_that_follow_steps_are_all_real():
    u = odd_logs.held(np.random.default_rng(0), 3000, 7)
    assert not set_aside(u, np.diff(u[:-1], prepend=u[[0, 0]]) ** 2).any()


@pytest.mark.parametrize(
    ("kind", "seed"),
    [("quantised at rest", [0, 10]), ("spring at rest", [7, 17]), ("sticking", [3, 15])],
    ids=["flickers between two levels", "settles off the linear model", "sticks for 118 rows"],
)
def test_a_plant_that_stands_still_is_not_frozen(kind, seed):
    rng = np.random.default_rng(seed)
    assert not set_aside(*odd_logs.SOUND[kind](rng, int(rng.choice([200, 600, 1200, 3000])))).any()


def test_a_filler_value_inside_the_range_is_told_from_a_signal_that_passes_it():
    y = np.round(1500 * np.sin(np.arange(600) / 20))
    passing = np.argmin(abs(y + 999))
    y[[passing, 90, 220]] = -999
    assert list(np.flatnonzero(set_aside(np.cos(np.arange(600) / 20), y)[:, 1])) == [90, 220]


def test_spikes_of_a_resting_input_do_not_make_a_resting_output_frozen():
    u, _ = spring_log()
    u[:200] = 0
    y = odd_logs.spring(u)
    y[200:] = odd_logs.noisy(np.random.default_rng(0), y[200:], (0.02,))
    u[[30, 90, 150, 500, 700]] = 7, -6, 8, 6, -7
    assert not set_aside(u, y)[:, 1].any()


@pytest.mark.skipif(not datasets.folder().is_dir(), reason="FASTGP_DATA names no folder")
def test_the_overflow_of_the_tanks_is_real():
    plant = datasets.tanks()
    assert np.count_nonzero(plant.y[0] == plant.y[0].max()) > 20
    assert not set_aside(plant.u[0], plant.y[0]).any()


@settings(max_examples=10)
@given(SEEDS, st.sampled_from(["spikes", "frozen sensor", "spikes in u"]), st.floats(-9, 9))
def test_what_is_set_aside_does_not_depend_on_units(seed, fault, exponent):
    u, y = spoil(fault, np.random.default_rng(seed), *spring_log(seed))
    scale = 10**exponent
    assert np.array_equal(set_aside((u + 7) / scale, scale * (40 - y)), set_aside(u, y))


@given(SEEDS, st.integers(1, 60), st.floats(0, 0.9), st.sampled_from([1e-100, 1, 1e100]))
def test_any_short_ragged_log_is_read_or_refused_by_name(seed, rows, share, scale):
    rng = np.random.default_rng(seed)
    log = scale * np.round(rng.standard_cauchy((rows, 3)).clip(-1e6, 1e6))
    log[rng.random(log.shape) < share] = np.nan
    try:
        records = read_records(log[:, 0], log[:, 1:], bad_data="skip")
    except ValueError as error:
        message = str(error)
    else:
        message = "There is no value"
        assert np.isfinite(records.u).all()
        used = records.as_given(records.y)
        assert np.array_equal(used, np.where(records.ignored_y, np.nan, log[:, 1:]), equal_nan=True)
    assert message.startswith("There is no value")
