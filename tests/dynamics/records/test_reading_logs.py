"""Missing samples, frames and their time stamps, as they are read."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench import odd_logs
from fastgp import DataWarning
from fastgp.dynamics._records.reading import read_records, warn_of_codes

RNG = np.random.default_rng(0)
U, Y = RNG.normal(size=60), RNG.normal(size=60)
GAPS = np.isin(np.arange(60), [0, 7, 8, 59])
WITH_NAN = np.where(GAPS, np.nan, Y)


def frame(index):
    return pd.DataFrame({"valve": U[: len(index)], "level": Y[: len(index)]}, index)


def read(log, **arguments):
    return read_records(log[["valve"]], log[["level"]], **arguments)


def seconds(times):
    return pd.to_timedelta(np.asarray(times, float), "s")


@pytest.mark.parametrize(
    "y",
    [
        WITH_NAN,
        np.ma.array(np.where(GAPS, np.inf, Y), mask=GAPS),
        [None if gap else value for gap, value in zip(GAPS, Y, strict=True)],
        [pd.NA if gap else value for gap, value in zip(GAPS, Y, strict=True)],
        pd.Series(WITH_NAN).astype("Float64"),
        pd.DataFrame({"level": WITH_NAN}).convert_dtypes(),
        list(np.ma.array(Y, mask=GAPS)[:, None]),
    ],
)
def test_every_spelling_of_a_missing_output_is_a_gap_and_no_reason_for_doubt(y):
    records = read_records(U, y)
    assert np.array_equal(records.y[:, 0], WITH_NAN, equal_nan=True)
    assert np.array_equal(records.ignored_y, GAPS.reshape(np.shape(y)))
    assert records.findings[0].endswith("is missing at rows 0, 7 to 8 and 59.")
    assert (records.lengths, records.cures) == ((60,), ())


def test_a_column_without_any_value_is_named():
    y = pd.DataFrame({"level": Y, "flow": np.nan})
    with pytest.raises(ValueError, match="no value at all in column 'flow' of y"):
        read_records(U, y)
    with pytest.raises(ValueError, match="no value at all in column 1 of u"):
        read_records(np.c_[U, y["flow"]], Y)


def test_a_short_gap_of_an_input_is_bridged_and_a_long_one_splits_the_record():
    u = U.copy()
    u[10:12] = u[30:45] = np.nan
    records = read_records(u, Y)
    assert records.lengths == (30, 15)
    assert records.u[9:13, 0] == pytest.approx(np.linspace(U[9], U[12], 4))
    assert np.array_equal(records.ignored_u, np.isnan(u))
    assert list(np.flatnonzero(records.ignored_y)) == list(range(30, 45))
    assert np.array_equal(np.isnan(records.as_given(records.y)), records.ignored_y)


def test_a_slow_input_is_bridged_further_than_a_fast_one():
    u = np.sin(np.arange(600) / 80)
    u[300:315] = np.nan
    records = read_records(u, np.cos(np.arange(600)))
    assert records.u[:, 0] == pytest.approx(np.sin(np.arange(600) / 80), abs=0.01)


def test_an_input_that_steps_on_a_beat_is_restored_exactly():
    u = odd_logs.held(np.random.default_rng(0), 300)
    gaps = np.isin(np.arange(300), [5, 6, 41, 42, 43, 120])
    assert np.array_equal(read_records(np.where(gaps, np.nan, u), u).u[:, 0], u)


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (pd.date_range("2024-03-31", periods=60, freq="10min", tz="Europe/Berlin"), 600),
        (pd.date_range("2024-11-03", periods=60, freq="10min", tz="America/New_York"), 600),
        (pd.date_range("2024-01-01", periods=60, freq="20us"), 2e-5),
        (pd.date_range("2024-01-01", periods=60, freq="D", unit="s"), 86400),
        (pd.period_range("2024-01-01", periods=60, freq="h"), 3600),
        (pd.Index(pd.date_range("2024-01-01", periods=60).date), 86400),
        (seconds(0.25 * np.arange(60)), 0.25),
        (pd.RangeIndex(60), None),
        (pd.Index([f"sample {row}" for row in range(60)]), None),
    ],
)
def test_a_time_index_or_column_sets_the_sample_time(index, dt):
    records = read(log := frame(index))
    assert (records.dt, records.findings) == (pytest.approx(dt), ())
    assert (records.input_names, records.output_names) == (("valve",), ("level",))
    if index.dtype.kind in "mM":
        log = log.rename_axis("at").reset_index()
        assert read_records(log[["at", "valve"]], log["level"]).dt == pytest.approx(dt)


def test_stamps_whose_offset_changes_are_read_as_read_csv_leaves_them():
    log = frame(pd.date_range("2024-10-27", periods=60, freq="10min", tz="Europe/Berlin"))
    text = log.drop(log.index[20]).to_csv()
    records = read(pd.read_csv(io.StringIO(text), index_col=0))
    assert (records.dt, records.lengths) == (600, (60,))


def test_polars_frames_read_as_those_of_pandas():
    pl = pytest.importorskip("polars")
    stamps = pd.date_range("2024-03-31", periods=60, freq="10min", tz="Europe/Berlin")
    log = frame(stamps).assign(level=WITH_NAN).drop(stamps[[20, 21]])
    table = pl.DataFrame({"at": list(log.index), **log.to_dict("list")}).fill_nan(None)
    found, expected = read_records(table["at", "valve"], table["at", "level"]), read(log)
    assert np.array_equal(found.y, expected.y, equal_nan=True)
    assert (found.dt, found.findings, found.output_names) == (600, expected.findings, ("level",))


@given(st.integers(0, 2**32), st.floats(0, 0.3), st.floats(0, 0.1), st.floats(-4, 4))
def test_lost_rows_become_gaps_despite_jitter(seed, lost, jitter, exponent):
    rng, dt = np.random.default_rng(seed), 10**exponent
    rows = np.flatnonzero(rng.random(300) >= lost)
    stamps = seconds(dt * (rows + jitter * rng.uniform(-1, 1, len(rows))))
    records = read_records(None, pd.Series(rows * 1.0, stamps))
    assert records.dt == pytest.approx(dt, rel=1e-3)
    assert np.array_equal(np.flatnonzero(records.measured), rows - rows[0])
    assert bool(records.cures) == (np.ptp(rows) >= len(rows))


def test_a_pause_of_years_splits_a_record_without_filling_the_memory():
    records = read(frame(seconds(np.r_[0:30, 1e8 + np.arange(30) + 0.4])))
    assert (records.dt, records.lengths) == (1, (30, 30))
    assert "split the record at row 30" in records.findings[-1]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.r_[0:20, 21, 20, 22:60], "not sorted: row 21 is earlier.*sort_index"),
        (np.r_[0:20, 19:59], "Row 20 of y repeats.*duplicated"),
        (np.r_[0:20, 19.5, 20:59], "irregular: row 20 comes 0.5 s.*resample"),
        (np.r_[0:35, 34 + 1.25 * np.arange(1, 26)], "irregular: row 35 .*resample"),
        (np.cumsum(RNG.exponential(size=60)), "irregular.*resample"),
        (np.r_[0:20, np.nan, 21:60], "Row 20 of y has no time stamp"),
    ],
)
def test_bad_stamps_are_refused_with_their_row_and_the_cure(times, message):
    with pytest.raises(ValueError, match=message):
        read(frame(seconds(times)))


def test_signals_and_records_must_share_their_clock():
    log, slow = frame(seconds(np.arange(60))), frame(seconds(2 * np.arange(30)))
    with pytest.raises(ValueError, match="different time stamps at row 0"):
        read_records(log["valve"], log["level"].shift(1, "s"))
    with pytest.raises(ValueError, match="Record 1 has a sample time of 2 s, but record 0"):
        read_records([log["valve"], slow["valve"]], [log["level"], slow["level"]])
    with pytest.raises(ValueError, match=r"u\.align"):
        read_records(log["valve"], slow["level"])
    assert read_records(*log["valve"].align(slow["level"], axis=0)).measured.sum() == 30


@pytest.mark.parametrize("index", [pd.RangeIndex(60), pd.Index(0.1 * np.arange(60))])
def test_rows_that_are_dropped_from_an_index_of_numbers_are_pointed_out(index):
    log = frame(index)
    assert not read(log).findings + read(log.iloc[::3]).findings
    records = read(log.drop(index[[7, 30, 31]]))
    assert "skips after rows 6 and 28" in records.findings[0]
    assert "to_timedelta" in records.cures[0]


@pytest.mark.parametrize("shape", [(40, 5), (400, 7), (400, 20)])
def test_a_list_of_wide_rows_is_never_taken_for_short_records(shape):
    signals = np.cumsum(np.random.default_rng(0).normal(size=shape), axis=0)
    with pytest.raises(ValueError, match=f"{shape[0]} rows of {shape[1]} outputs, or"):
        read_records(list(signals), list(signals))
    assert read_records(list(signals[:, :2]), list(signals)).y.shape == shape


@pytest.mark.filterwarnings("error")
def test_filler_values_in_a_record_that_is_not_searched_are_pointed_out():
    y = np.where(np.arange(60) == 9, -999, Y)
    warn_of_codes(read_records(U, 1000 * WITH_NAN), "score")
    with pytest.warns(DataWarning, match=r"in y\[1\] at row 9, which score takes"):
        warn_of_codes(read_records([U, U], [Y, y]), "score")
