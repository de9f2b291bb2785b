"""Starts through the filter, starts with gaps, and draws that go astray."""

import warnings

import numpy as np
import pandas as pd
import pytest

import fastgp
from fastgp import kernels as k
from tests.common import assert_close, fixed_gp
from tests.dynamics.systems import (
    inputs,
    linear_model,
    measured,
    model_of,
    plain_kalman,
    stable_gp,
)

A, B, H = np.array([[0.9, 0.2], [-0.3, 0.7]]), np.array([[1.0], [0.5]]), np.array([[1.0, 0.5]])
Q, PRIOR = (
    np.array([[0.02, 0.01], [0.01, 0.03]]),
    {"state_mean": np.r_[0.5, 0], "state_covariance": np.eye(2)},
)


def disturbed():
    fields = {"observation": H, "n_outputs": 1, "flat": True, **PRIOR}
    return linear_model(np.hstack([A, B]), noise=0.1, process=Q, **fields)


@pytest.mark.parametrize("rows", [1, 2, 12])
@pytest.mark.parametrize("method", ["linear", "moments", "sample"])
def test_a_run_goes_on_from_the_filters_belief(rows, method):
    model, u = disturbed(), inputs(16, 1)
    y = measured(model, u)
    y[rows:], y[3:5] = np.nan, np.nan
    *_, x, P = plain_kalman(A, B, H, Q, np.r_[0.1], *PRIOR.values(), u, y[:, None])
    options = {"method": method, "include_noise": True, "n_samples": 2000, "random_state": 0}
    run, tolerance = model.simulate(u, y[:rows], **options), 0.05 if method == "sample" else 1e-10
    assert_close(run.mean, x @ H[0], tolerance)
    assert_close(run.std, np.sqrt(H[0] @ P @ H[0] + 0.1), tolerance)


def test_each_run_of_a_batch_is_filtered_by_itself():
    model, u, y = disturbed(), inputs(3, 9, 1), inputs(3, 4, 1, seed=2)
    batch = model.simulate(u, y, method="linear")
    assert_close(batch.mean[2], model.simulate(u[2], y[2]).mean)
    assert_close(batch.std[2], model.simulate(u[2], y[2], method="linear").std)


@pytest.mark.parametrize(
    "gapped",
    [
        lambda y: np.ma.masked_invalid(y),
        lambda y: [None if np.isnan(value) else value for value in y],
        lambda y: pd.Series(y, dtype="Float64"),
        lambda y: [pd.NA if np.isnan(value) else value for value in y],
    ],
)
def test_a_gap_in_measured_lags_is_filled_by_the_model(gapped):
    model, u = model_of(stable_gp(4), 2, 2, noise=0.01), inputs(20)
    truth = model.simulate(u, x0=[0.1, 0.2]).mean
    y = np.where(np.arange(8) == 6, np.nan, truth[:8])
    run = model.simulate(u, gapped(y), method="linear")
    assert_close(run.mean, truth)
    assert list(np.flatnonzero(run.std[:8])) == [6]


def test_a_gap_changes_only_the_predictions_that_read_it():
    model, u, y = model_of(stable_gp(4), 2, 2, noise=0.01), inputs(30), inputs(30, seed=2)
    whole = np.array(model.predict(u, y, 2, return_std=True))
    y[10] = np.nan
    found, same = np.array(model.predict(u, y, 2, return_std=True)), np.r_[:12, 14:30]
    assert_close(found[:, same], whole[:, same])
    assert (found[1, 12:14] > whole[1, 12:14]).all()


@pytest.mark.parametrize("rows", [1, 20, 70])
def test_many_lags_without_sensor_noise_start_from_fewer_rows(rows):
    weights, lags = 0.5 ** np.arange(60, 0, -1), np.arange(60)
    prior = {"state_mean": np.zeros(60), "state_covariance": 4 * 0.9 ** abs(lags - lags[:, None])}
    model = linear_model([np.r_[0.9 * weights, weights]], 60, 60, process=1e-4, flat=True, **prior)
    u = inputs(200)
    u, y = u[100:], measured(model, u, x0=np.zeros(60))[100:]
    run = model.simulate(u, y[:rows], method="linear", include_noise=True)
    assert_close(run.mean[:rows], y[:rows])
    assert (abs(run.mean - y)[rows:] < 4 * run.std[rows:]).all()
    assert run.std[-1] < 0.03


def uncertain_pole(mean, std):
    """x[t + 1] = a x[t] + 1, for a Gaussian a."""
    gp = fixed_gp(k.Linear(std**2, 0.0), [[0.0]], [1.0], mean=lambda Z: mean * Z[:, 0] + 1)
    return model_of(gp)


SAMPLED = {"x0": 0.0, "method": "sample", "n_samples": 200, "random_state": 0}


@pytest.mark.parametrize("steps", [100, 2500])
def test_a_few_unstable_draws_neither_raise_nor_spoil_the_bands(steps):
    run = uncertain_pole(0.0, 0.5).simulate(steps=steps, **SAMPLED)
    assert abs(run.samples).max() > (1e149 if steps > 100 else 1e9)
    assert np.isfinite(run.samples).all()
    assert 1 < run.mean[-1] < 1.5
    assert 0.3 < run.std[-1] < 1.5


def test_ordinary_samples_keep_their_plain_mean_and_std():
    """A tenth of them settle in another well, far off by the spread within either."""
    X = np.linspace(-1.5, 1.5, 30)[:, None]
    model = model_of(fixed_gp(k.SquaredExponential(1.0, 0.4), X, np.tanh(3 * X[:, 0]), 1e-6))
    run = model.simulate(steps=30, **SAMPLED | {"x0": 0.13, "x0_cov": 0.01})
    assert 0.03 < np.mean(run.samples[:, -1] < 0) < 0.2
    assert_close(run.mean, run.samples.mean(axis=0))
    assert_close(run.std, run.samples.std(axis=0))


@pytest.mark.parametrize("undefined", ["mean", "observation"])
@pytest.mark.parametrize(("limit", "outcome"), [(2.0, "fine"), (0.7, "warns"), (-0.5, "raises")])
def test_draws_are_lost_where_a_callable_is_undefined(undefined, limit, outcome):
    def function(Z):
        return np.where(Z[:, 0] < limit, Z[:, 0], np.nan)

    if undefined == "mean":
        model = model_of(fixed_gp(k.Constant(1e-20), [[-9.0]], [-9.0], mean=function))
    else:
        model = linear_model([[1.0]], observation=function, flat=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            run = model.simulate(steps=3, x0_cov=1.0, **SAMPLED)
        except FloatingPointError:
            run = None
    assert [w.category for w in caught] == [fastgp.FastGPWarning] * (outcome == "warns")
    assert (run is None) == (outcome == "raises")
    if run is not None:
        sound = run.states[:, 0, 0] < limit
        assert not sound.all()
        assert_close(run.mean, run.samples[sound].mean(axis=0))


@pytest.mark.parametrize("hidden", [False, True])
def test_bands_allow_for_inputs_before_the_record(hidden):
    fields = {"state_mean": np.zeros(1), "state_covariance": np.eye(1) / 2, "noise": 1e-4}
    fields |= {"observation": np.eye(1)} if hidden else {"process": 1e-4}
    model, u = linear_model([[0.5, 1.0]], 1, 1, 9, flat=True, **fields), inputs(90)
    u, y = u[30:], model.simulate(u, x0=[0.0]).mean[30:]
    bands = [model.predict(u, y, horizon, True, True) for horizon in (1, 5)]
    for method in "linear", "sample":
        run = model.simulate(u, y[:3], method=method, include_noise=True, random_state=0)
        bands.append((run.mean, run.std))
    for mean, std in bands:
        assert abs(mean - y).max() > 0.5
        assert (abs(mean - y) < 4 * std).all()
        assert std[30:].max() < 0.02
