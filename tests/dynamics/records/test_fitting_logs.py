"""Fits on spoiled logs, beside those on clean ones. `bench.logs` has the larger cases."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import fastgp
from bench import odd_logs
from bench.logs import free_run_error
from fastgp import GPNOE, GPSSM, DataWarning
from fastgp.dynamics._records.angles import wrap

MODELS = {
    f"{kind.__name__}, {training}": functools.partial(kind, *lags, training=training)
    for kind, lags in [(GPNOE, (1, 1)), (GPSSM, ())]
    for training in ("simulation", "prediction", "one-step")
}


def lag_log(seed, rows=300, noise=0.02, poles=(0.8,)):
    """Lags behind a saturating actuator, an output for each pole, around a level of 5."""
    rng = np.random.default_rng(seed)
    u, y = odd_logs.held(rng, rows, 5), np.zeros((rows, len(poles)))
    for t in range(1, rows):
        y[t] = y[t - 1] * poles + (1 - np.array(poles)) * np.tanh(1.5 * u[t - 1])
    return u, 5 + y + noise * y.std() * rng.normal(size=y.shape)


def error(model, poles=(0.8,)):
    u, y = lag_log(99, noise=0, poles=poles)
    return free_run_error(model, u, y, y.std(axis=0), 20)


def fit(model, u, y):
    """The fitted model, and its data warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = model(u, y) if model is fastgp.identify else model.fit(u, y)
    return fitted, [str(each.message) for each in caught if each.category is DataWarning]


def ruined_log():
    """Gaps, spikes, filler values, a frozen spell and lost rows, across a change of the clocks."""
    u, y = lag_log(0)
    y[[30, 31, 32, 200]], y[[60, 250]], y[120:150], u[77] = np.nan, -999, y[120], 9999
    y[[90, 222]] += 4
    stamps = pd.date_range("2024-10-27", periods=300, freq="min", tz="Europe/Berlin")
    log = pd.DataFrame({"valve": u, "level": y[:, 0]}, stamps)
    return log.drop(stamps[[260, 270, 271]])


@pytest.mark.parametrize("name", [*MODELS, "identify"])
@pytest.mark.usefixtures("one_fold")
def test_every_model_learns_from_a_log_with_all_kinds_of_faults_and_warns_once(name):
    log = ruined_log()
    model = fastgp.identify if name == "identify" else MODELS[name]()
    model, (words,) = fit(model, log[["valve"]], log[["level"]])
    assert error(model) < 0.04
    assert model.dt_ == 60
    assert "Column 'level' of y has spikes at rows 90 and 222." in words
    assert "skip 3 lost rows, in gaps after rows 259 and 268." in words
    ignored = [30, 31, 32, 60, 90, *range(121, 150), 200, 222, 250]
    assert list(np.flatnonzero(model.report_.ignored_y)) == ignored
    assert list(np.flatnonzero(model.report_.ignored_u)) == [77]
    assert model.report_.ignored_y.shape == (297, 1)


@settings(max_examples=6, phases=[Phase.generate])
@given(st.integers(0, 2**32), st.sampled_from(sorted(odd_logs.FAULTS)), st.sampled_from([*MODELS]))
def test_a_spoiled_log_gives_nearly_the_model_of_the_clean_one(seed, fault, name):
    u, y = lag_log(seed)
    clean, silence = fit(MODELS[name](), u, y)
    signal, spoil = odd_logs.FAULTS[fault]
    spoil(np.random.default_rng(seed), u if signal == "u" else y[:, 0])
    model, words = fit(MODELS[name](), u, y)
    assert error(model) < error(clean) + 0.04
    assert (len(silence), len(words)) == (0, 1)


@settings(max_examples=2, phases=[Phase.generate])
@given(st.integers(0, 2**32), st.sampled_from([*MODELS]))
def test_what_is_set_aside_has_no_say_in_the_model(seed, name):
    (u, y), rng = lag_log(seed), np.random.default_rng(seed)
    odd_logs.fill(rng, y[:, 0])
    model, _ = fit(MODELS[name](), u, y)
    blanked, words = fit(MODELS[name](), u, np.where(model.report_.ignored_y, np.nan, y))
    assert error(model) == error(blanked)
    assert words == []


def test_kept_samples_spoil_the_model():
    u, y = lag_log(0)
    y[[60, 150, 250]] = -999
    model, _ = fit(GPNOE(1, 1, bad_data="keep"), u, y)
    assert not model.report_.ignored_y.any()
    assert error(model) > 0.2


@pytest.mark.parametrize("name", ["GPNOE, simulation", "GPNOE, one-step", "GPSSM, prediction"])
def test_outputs_that_are_never_measured_together_are_learned_predicted_and_scored(name):
    poles, rows = (0.8, 0.6), np.arange(300)[:, None]
    unseen = rows % [2, 4] != [0, 1]
    u, y = lag_log(0, poles=poles)
    model, words = fit(MODELS[name](), u, np.where(unseen, np.nan, y))
    assert words == []
    u, y = lag_log(1, poles=poles, noise=0)
    sparse = np.where(unseen, np.nan, y)
    assert model.score(u, sparse) > 0.99
    for found in model.predict(u, sparse, 3), model.simulate(u, sparse[:20]).mean:
        assert np.sqrt(np.mean((found - y)[20:] ** 2)) < 0.06 * y.std()


@pytest.mark.parametrize(
    ("name", "floor"),
    [("GPNOE, one-step", -np.pi), ("GPSSM, prediction", 0.0)],
)
def test_a_pendulum_that_turns_over_is_predicted_in_the_range_of_its_log(name, floor):
    rng = np.random.default_rng(0)
    u = 0.2 + odd_logs.held(rng, 700, 20) / 1.5
    y = odd_logs.pendulum(u) + 0.003 * rng.normal(size=(700, 2))
    assert np.ptp(y[500:, 0]) > 2 * np.pi
    y[:, 0] = wrap(y[:, 0], floor)
    model, _ = fit(MODELS[name](angles=[0]), u[:500], y[:500])
    ahead = model.predict(u[500:], y[500:], 20)[:, 0]
    assert np.sqrt(np.mean(wrap(ahead - y[500:, 0])[20:] ** 2)) < 0.1
    assert np.array_equal(wrap(ahead, floor), ahead)
