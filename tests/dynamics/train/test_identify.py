"""`identify`, from a log to a model that does all that a model can."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import fastgp
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._select.dead_time import dead_times
from tests.common import assert_close
from tests.dynamics.plants import closed_loop, error, held, logged_spring, noisy, step_gain


def lags(T, seed, delays=(1, 9)):
    """Two inputs with their own dead times, into a linear lag."""
    u = np.random.default_rng(seed).normal(size=(T, len(delays)))
    return u, sum(lfilter([0] * d + [1], [1, -0.7], u[:, i]) for i, d in enumerate(delays))


U, Y = lags(150, 0)
Y = noisy(Y, 0.2)


@pytest.fixture(scope="module")
def linear():
    with warnings.catch_warnings(action="error"):
        return fastgp.identify(U, Y)


def test_a_linear_plant_gets_a_linear_model_with_a_dead_time_for_each_input(linear):
    assert linear.get_params()["delay"] == [1, 9]
    assert linear.report_.candidates[0][0].startswith("linear")
    assert any(not name.startswith("linear") for name, _ in linear.report_.candidates)
    assert error(linear, *lags(200, 1)) < 0.04


@pytest.mark.parametrize("method", ["mean", "linear", "moments", "sample"])
def test_the_model_simulates_by_every_method(linear, method):
    u, y = lags(60, 1)
    assert_close(linear.simulate(u, y[:20], method=method).mean[20:], y[20:], 0.3)


def test_the_model_is_saved_and_pickled_with_its_report(linear, tmp_path):
    fastgp.save(linear, tmp_path / "model")
    for copy in fastgp.load(tmp_path / "model"), pickle.loads(pickle.dumps(linear)):
        assert_close(copy.simulate(U, Y[:20]).mean, linear.simulate(U, Y[:20]).mean)
        assert str(copy.report_) == str(linear.report_)


@pytest.mark.usefixtures("one_fold")
def test_an_executor_gives_the_same_model():
    with ThreadPoolExecutor(3) as executor:
        models = [fastgp.identify(U[:60], Y[:60], executor=each) for each in (None, executor)]
    assert models[0].report_.candidates == models[1].report_.candidates


@pytest.mark.usefixtures("one_fold")
def test_a_late_spring_with_a_direct_term_is_found_with_honest_bands():
    def record(T, seed):
        u, y = logged_spring(T, seed, late=23)
        v = held(np.random.default_rng(seed + 9), T)
        return np.c_[u, v], y + 0.4 * v

    (u, y), (new_u, new_y) = record(700, 0), record(400, 1)
    model = fastgp.identify(u, noisy(y, 0.015))
    assert error(model, new_u, new_y, 50) < 0.04
    assert "dead time of 24 rows" in " ".join(model.report_.summary)
    measured = noisy(new_y, 0.015, seed=1)
    run = model.simulate(new_u, measured[:50], method="sample", include_noise=True, random_state=0)
    misses, std = (measured - run.mean)[50:], run.std[50:]
    assert np.mean(abs(misses) < 1.96 * std) > 0.85
    assert np.sqrt(np.mean(std**2) / np.mean(misses**2)) < 2.5
    far = model.simulate(4 * new_u, measured[:50], method="sample", random_state=0)
    assert far.std[100:].mean() > 2 * std.mean()


@pytest.mark.parametrize(("pole", "disturbance"), [(0.9, 0.03), (1.08, 0.01)])
def test_a_closed_loop_gives_the_plants_gain_and_not_the_controllers(pole, disturbance):
    model = fastgp.identify(*closed_loop(pole, disturbance))
    assert 0.8 < step_gain(model, pole) < 1.2
    assert any("closed loop" in doubt for doubt in model.report_.doubts)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 30), min_size=1, max_size=3), st.integers(0, 99))
def test_any_dead_times_are_found(delays, seed):
    """One row too early costs a coefficient, whereas one too late would lose part of the plant."""
    u, y = lags(500, seed, delays)
    found = dead_times(read_records(u, noisy(y, 0.1, seed), (), "keep"))
    assert set(np.subtract(delays, found)) <= {0, 1}


def test_an_input_without_effect_gets_no_dead_time():
    u, y = np.random.default_rng(0).normal(size=(2, 400))
    assert dead_times(read_records(u, y, (), "keep")) == (1,)


@pytest.mark.usefixtures("one_fold")
def test_a_plant_without_an_input_is_identified():
    y = np.sin(0.3 * np.arange(160))
    model = fastgp.identify(None, noisy(y[:80], 0.01))
    assert error(model, None, y[80:]) < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"bad_data": "drop"}, "bad_data"), ({"angles": [3]}, "angles"), ({"random_state": -1}, "")],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message or "random_state"):
        fastgp.identify(U, Y, **arguments)


def test_a_record_without_any_pattern_gives_its_mean_and_a_warning():
    u, y = np.split(np.random.default_rng(0).normal(size=(30, 10)), [8], axis=1)
    with pytest.warns(fastgp.FastGPWarning, match="fit is poor"):
        model = fastgp.identify(u, y, bad_data="keep")
    assert_close(model.simulate(3 * u, y[:5]).mean[-1], y.mean(axis=0), 0.1)
