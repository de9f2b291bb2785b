"""Runs on data frames, and the score."""

import numpy as np
import pandas as pd
import pytest

import fastgp
from tests.common import assert_close
from tests.dynamics.systems import hidden_model, inputs, linear_model, model_of, rotor, stable_gp

NAMES = {"input_names": ("valve",), "output_names": ("level", "flow"), "dt": 0.5}


def logged(rows=40):
    """A model, and a frame of its own run. The input is a ramp, which a bridge restores."""
    model, u = model_of(stable_gp(5, 2), 2, process=0.01, **NAMES), np.linspace(-1, 1, rows)
    index = pd.date_range("2024-03-31 01:59:55", periods=rows, freq="500ms", tz="Europe/Oslo")
    values = np.column_stack([u, model.simulate(u, x0=inputs(4)).mean])
    return model, pd.DataFrame(values, index.rename("time"), ["valve", "level", "flow"])


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_lost_rows_and_gaps_leave_the_other_rows_as_they_are(library):
    model, log = logged()
    log = log.drop(log.index[[2, 7, 20, 21]])
    log.loc[log.index[12], "valve"] = np.nan
    truth = log[["level", "flow"]]
    u, y = log[["valve"]], truth
    if library == "polars":
        pl = pytest.importorskip("polars")
        table = pl.DataFrame({name: list(column) for name, column in log.reset_index().items()})
        u, y = table["time", "valve"], table["time", "level", "flow"]
    frame = model.simulate(u, y[:4], method="linear").to_pandas()
    assert list(frame) == ["level", "flow", "level_std", "flow_std"]
    assert list(frame.index) == list(log.index)
    assert_close(frame.to_numpy()[:, :2], truth.to_numpy())
    assert_close(model.predict(u, y, 3)[5:], truth.to_numpy()[5:])
    assert model.score(u, y) == pytest.approx(1)
    plant, f = model.stepper(y[:9], u[:9]), model.filter(y[:9], u[:9])
    assert_close(plant.step(u[9:10]), truth.to_numpy()[9])
    assert_close(f.simulate(u[9:]).mean, truth.to_numpy()[9:])
    assert_close(f.step(u[9:10], y[9:10]), truth.to_numpy()[9])


def test_rows_of_a_frame_serve_one_tick_in_their_order():
    model, log = logged()
    f, y = model.filter(), log[["level", "flow"]]
    assert_close(f.step(log[["valve"]].iloc[0], y.iloc[0]), y.to_numpy()[0])
    with pytest.raises(ValueError, match="same order"):
        f.step(0.0, y.iloc[1, ::-1])


def test_another_sample_time_is_refused_by_every_verb():
    model, log = logged()
    u, y = log["valve"][::2], log[["level", "flow"]][::2]
    assert model.dt_ == 0.5
    for call in (
        lambda: model.simulate(u, y[:2]),
        lambda: model.simulate([u, u], y[:2]),
        lambda: model.predict(u, y),
        lambda: model.score(u, y),
        lambda: model.stepper(y, u),
        lambda: model.filter(y, u),
        lambda: model.filter().simulate(u),
    ):
        with pytest.raises(ValueError, match="sample time of 1 s, but this model has one of 0"):
            call()


def test_a_long_gap_stops_a_run_and_splits_a_record():
    model, u = model_of(stable_gp(2)), inputs(120)
    y = model.simulate(u, x0=0.0).mean
    u[50:70] = np.nan
    with pytest.raises(ValueError, match="gap of 20 or more rows at row 50"):
        model.simulate(u, x0=0.0)
    assert list(np.flatnonzero(np.isnan(model.predict(u, y, 5)))) == list(range(50, 70))
    assert model.score(u, y) == pytest.approx(1)


@pytest.mark.parametrize("method", ["mean", "sample"])
@pytest.mark.parametrize("q", [1, 2])
def test_a_batch_without_names_gets_a_level_and_numbers(q, method):
    model = model_of(stable_gp(q + 1, q))
    run = model.simulate(inputs(3, 5, 1), x0=np.zeros(q), method=method, n_samples=4)
    frame, names = run.to_pandas(), ["y"] if q == 1 else ["y0", "y1"]
    assert np.array_equal(frame.loc[2, names], run.mean[2].reshape(5, q))
    assert frame.shape == (15, q * (1 + (method == "sample")))


def r_squared(y, run):
    return np.mean(1 - np.nanmean((y - run) ** 2, axis=0) / np.nanvar(y, axis=0))


@pytest.mark.parametrize(("rows", "k"), [(400, 50), (60, 12), (9, 3)])
def test_the_score_is_that_of_a_run_after_the_first_rows(rows, k):
    model, u = hidden_model(np.eye(2), 2, noise=0.01), inputs(rows)
    y = model.simulate(u).mean + 0.1 * inputs(rows, 2, seed=2)
    y[1, 0] = y[-2, 1] = np.nan
    run = model.simulate(u, y[:k]).mean
    assert model.score(u, y) == pytest.approx(r_squared(y[k:], run[k:]))


def test_several_records_are_scored_together():
    model, u = linear_model([[0.5, 1.0]], flat=True), [inputs(20), inputs(40, seed=2)]
    y = [model.simulate(part, x0=0.0).mean + 0.3 * part**2 for part in u]
    y[1][:5] = np.nan  # The start counts from the first measured row.
    runs = model.simulate(u[0], y[0][:4]).mean[4:], model.simulate(u[1], y[1][:12]).mean[12:]
    expected = r_squared(np.r_[y[0][4:], y[1][12:]], np.concatenate(runs))
    assert model.score(u, y) == pytest.approx(expected)


def test_the_score_of_an_angle_does_not_depend_on_where_it_wraps():
    model, u = rotor(noise=0.01), 0.2 * inputs(200)
    y = model.simulate(u, x0=[0.0, 0.0]).mean + 0.1 * inputs(200, seed=2)
    turned = (y + 2 * np.pi) % (2 * np.pi) - np.pi
    assert np.ptp(turned) > 6
    assert model.score(u, turned) == pytest.approx(model.score(u, y), abs=1e-6)


def test_a_result_beyond_the_memory_is_refused_before_any_work():
    model = model_of(stable_gp(1))
    for sizes in {"steps": 2**36}, {"steps": 10**6, "method": "sample", "n_samples": 10**7}:
        with pytest.raises(MemoryError, match="Lower steps or n_samples"):
            model.simulate(x0=np.zeros((50, 1)), **sizes)


def test_a_start_from_other_rows_than_the_inputs_gives_a_warning():
    model, stamps = model_of(stable_gp(2)), pd.date_range("2024-05-01", periods=30, freq="s")
    u, y = pd.Series(inputs(30), stamps), pd.Series(inputs(30, seed=2), stamps)
    with pytest.warns(fastgp.DataWarning, match="but u at 2024-05-01 00:00:10"):
        model.simulate(u[10:], y[:10])
    with pytest.warns(fastgp.DataWarning, match="but u_init at"):
        model.filter(y[:10], u[10:20])
