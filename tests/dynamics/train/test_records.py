"""Reading, cutting and splitting records."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastgp.dynamics._records import spans as r
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._train.validation import hold_out

LENGTHS = st.lists(st.integers(3, 300), min_size=1, max_size=6)


def spans_of(lengths):
    return read_records(None, [np.zeros((length, 1)) for length in lengths]).spans(2)


def test_the_regressor_is_oldest_first_with_outputs_before_inputs():
    y, u = np.arange(20.0).reshape(10, 2), 100 + np.arange(10.0)[:, None]
    found = r.regressors(y, u, np.array([5]), r.Lags(n_out=2, n_in=3, delays=(2,)))
    assert found.tolist() == [[8, 9, 10, 11, 102, 103, 104]]  # for y[6]


@pytest.mark.parametrize(
    ("u", "y", "lengths", "columns"),
    [
        ([1, 2, 3], [4, 5, 6], (3,), 1),
        ([[1]] * 30, [[4, 5]] * 30, (30,), 2),
        ([[1, 2]] * 30, [[4, 5]] * 30, (30,), 2),
        (np.ones(30), [np.ones(2)] * 30, (30,), 2),
        (None, [[4, 5]] * 30, (30,), 2),
        ([np.ones(5)] * 2, [np.ones(5)] * 2, (5, 5), 1),
        (None, [np.ones(20)] * 50, (20,) * 50, 1),
        ([np.ones(8)] * 50, [np.ones(8)] * 50, (8,) * 50, 1),
        (None, [np.ones(3), np.ones(2)] * 3, (3, 2) * 3, 1),
        ((np.ones(4),), (np.ones((4, 3)),), (4,), 3),
    ],
)
def test_a_list_of_rows_is_told_from_a_list_of_records(u, y, lengths, columns):
    records = read_records(u, y)
    assert (records.lengths, records.y.shape[1]) == (lengths, columns)


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        (np.ones(5), np.ones(6), "u has 5 rows, but y has 6"),
        (np.ones(3), [np.nan] * 3, "no value at all in y"),
        ([np.ones(9), [np.inf] * 9], [np.ones(9)] * 2, r"u\[1\]\[0\] is infinite"),
        (np.ones(9), [np.ones(9)] * 2, "list of 2 records"),
        (None, [np.ones((9, 1)), np.ones((9, 2))], "same signals"),
        (None, np.ones((2, 9, 1)), "one row for each time step"),
        (None, [], "one row for each time step"),
        (np.ones(5), None, r"fit\(None, y\)"),
    ],
)
def test_bad_records_are_refused_by_name(u, y, message):
    with pytest.raises(ValueError, match=message):
        read_records(u, y)


@given(LENGTHS, st.integers(1, 400))
def test_segments_cover_each_step_once_and_cross_no_record(lengths, horizon):
    spans = spans_of(lengths)
    pieces = r.cut(spans, horizon)
    assert r.rows_of(pieces).tolist() == r.rows_of(spans).tolist()
    assert max(piece.steps for piece in pieces) <= horizon
    assert not set(r.rows_of(pieces)) & set(np.cumsum(lengths) - 1)


@given(LENGTHS, st.floats(0.05, 0.9))
def test_held_out_steps_are_the_share_that_was_asked_for(lengths, share):
    records = read_records(None, [np.zeros((length, 1)) for length in lengths])
    spans = records.spans(1)
    held, wanted = hold_out(records, share), share * r.count_steps(spans)
    assert wanted - 8 < r.count_steps(held) <= wanted
    if held:
        assert len(set(r.rows_of(held)) & set(r.rows_of(spans))) == r.count_steps(held)
