"""model.update, against refits, exact posteriors and finite differences."""

import copy
import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastgp
from fastgp import GPNOE, GPSSM, GPRegressor
from fastgp import kernels as k
from fastgp._core._basis import Basis
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._update.belief import belief_of
from fastgp.dynamics._update.descent import Function
from fastgp.dynamics._update.evidence import Evidence, Memory
from fastgp.dynamics._update.runs import Segments
from fastgp.kernels._program import flatten
from tests.dynamics.plants import error, held, noisy, pendulum, spring

pytestmark = pytest.mark.filterwarnings("error::fastgp.FastGPWarning")

MODELS = {
    "output error": GPNOE(2, 2),
    "prediction": GPNOE(2, 2, training="prediction"),
    "one-step": GPNOE(2, 2, training="one-step"),
    "hidden states": GPSSM(2),
}


def record(rows, seed, size, noise=0.005):
    u, states = spring(rows, seed, size)
    return u, noisy(states[:, 0], noise, seed)


SMALL, LARGE, TEST = record(200, 1, 0.2), record(400, 2, 1.5), record(300, 3, 1.3, 0)


@functools.cache
def _fitted(name, wide):
    return copy.copy(MODELS[name]).fit(*(LARGE if wide else SMALL))


def fitted(name, wide=False):
    return copy.copy(_fitted(name, wide))


def centers(model):
    return [len(part.centers) for part in model._fitted.posterior.expansions]


@pytest.mark.parametrize("name", MODELS)
def test_large_inputs_are_learned_after_small_ones(name):
    model = fitted(name)
    before, kernels = error(model, *TEST), model.kernel_
    assert model.added_kernel_ is None
    assert model.update(*LARGE) is model
    assert error(model, *TEST) < 0.03 < 0.3 < before
    assert error(model, *record(200, 4, 0.2, 0)) < 0.06
    assert model.kernel_ == kernels
    assert "added_kernel_" in str(model.report_)
    assert model.added_kernel_ is not None

    u, y = record(300, 3, 1.3)
    run = model.simulate(u, y[:20], method="sample", include_noise=True, random_state=0)
    assert np.mean(abs(run.mean - y) < 1.96 * run.std) > 0.85
    assert np.median(run.std) < 0.03


def test_the_error_is_within_twice_that_of_a_refit():
    refit = GPNOE(2, 2).fit(*map(list, zip(SMALL, LARGE, strict=True)))
    assert error(fitted("output error").update(*LARGE), *TEST) < 2 * error(refit, *TEST)


def regression_rows(rows, seed, size):
    u = np.random.default_rng(seed).uniform(-size, size, rows)
    y = np.zeros(rows)
    for t in range(1, rows):
        y[t] = noisy(0.5 * y[t - 1] + np.tanh(u[t - 1]), 0.05, 1000 * seed + t)
    return u, y, np.column_stack([y, u])[:-1], y[1:]


@pytest.mark.parametrize("kernel", [k.SquaredExponential(1.0, [3.0, 1.2]), k.Matern(2.5, 1.0, 4.0)])
def test_a_regression_gets_the_exact_posterior_of_both_records(kernel):
    first, second = regression_rows(60, 1, 0.7), regression_rows(60, 2, 2)
    gp = GPRegressor(kernel, 0.05**2, "zero", None)
    model = GPNOE.from_regressor(gp.fit(*first[2:]), 1, 1).set_params(optimize=None)
    model.update(*second[:2])
    gp.fit(np.vstack([first[2], second[2]]), np.r_[first[3], second[3]])
    points = regression_rows(50, 3, 1.5)[2]
    (mean, variance), (exact, std) = model.predictor().mean_var(points), gp.predict(points, True)
    assert np.sqrt(np.mean(((mean[:, 0] - exact) / std) ** 2)) < 0.3
    np.testing.assert_allclose(np.sqrt(variance[:, 0]), std, rtol=0.25)
    assert model.added_kernel_ is None


def test_more_of_the_same_adds_no_term_and_keeps_the_budget():
    model = fitted("output error", wide=True)
    before, budget = error(model, *TEST), centers(model)[0] + 3
    for seed in range(10, 16):
        model.update(*record(100, seed, 1.5), max_centers=budget)
        assert centers(model)[0] <= budget
    assert error(model, *TEST) < before
    assert model.added_kernel_ is None
    assert str(model.report_).count("last update") == 1


def test_later_records_do_not_erase_earlier_ones():
    model = fitted("hidden states").update(*LARGE)
    before = error(model, *TEST)
    for seed in range(20, 24):
        model.update(*record(150, seed, 0.1))
    assert error(model, *TEST) < 1.3 * before


def test_a_second_surprise_tunes_the_same_term():
    model = fitted("prediction").update(*record(200, 5, 0.6)).update(*LARGE)
    assert error(model, *TEST) < 0.03
    assert model.kernel_ == fitted("prediction").kernel_


def test_a_budget_below_the_present_centres_thins_them():
    model = fitted("one-step", wide=True).update(*record(100, 6, 1.5), max_centers=11)
    assert centers(model) == [11]
    assert error(model, *TEST) < 0.06


def test_a_noisier_record_widens_the_bands_and_adds_no_term():
    model = fitted("output error", wide=True).update(*record(300, 7, 1.5, 0.03))
    u, y = record(300, 3, 1.3, 0.03)
    run = model.simulate(u, TEST[1][:5], method="linear", include_noise=True)
    assert 0.88 < np.mean(abs(run.mean - y) < 1.96 * run.std) < 0.995
    assert model.added_kernel_ is None


def test_dead_times_feedthrough_gaps_and_several_records_are_followed():
    def plant(rows, seed, size):
        u, y = (held(np.random.default_rng(seed + i), rows, size) for i in (0, 50)), np.zeros(rows)
        u = np.column_stack(list(u))
        for t in range(6, rows):
            y[t] = 0.7 * y[t - 1] + np.tanh(u[t - 1, 0]) + 0.5 * u[t - 6, 1]
        return u, noisy(y + 0.8 * u[:, 0], 0.01, seed)

    model = GPSSM(delay=[1, 6], feedthrough=True).fit(*plant(150, 1, 0.2))
    (u, y), (more_u, more_y) = plant(200, 2, 2), plant(90, 3, 2)
    y[::7] = y[100:120] = np.nan
    model.update([u, more_u], [y, more_y])
    assert error(model, *plant(200, 4, 1.7)) < 0.04
    assert np.array_equal(model.report_.ignored_y[0], np.isnan(y))


@pytest.mark.parametrize("columns", [[0], [0, 1]])
def test_angles_may_start_to_wrap(columns):
    (u, y), (new_u, new_y) = pendulum(900, 1), pendulum(400, 2)
    angle, speed, calm = 0.0, 0.0, np.zeros((200, 2))
    for t in range(200):
        calm[t] = angle, speed
        speed += 0.1 * (2.2 * 0.1 * u[t] - np.sin(angle) - 0.5 * speed)
        angle += 0.1 * speed
    model = GPSSM(2, training="prediction", angles=[0])
    model.fit(0.1 * u[:200], noisy(calm[:, columns], 0.002))
    model.update(u, noisy(y[:, columns], 0.002))
    misses = (model.predict(new_u, new_y[:, columns], 10) - new_y[:, columns])[30:, 0]
    assert np.sqrt(np.mean(np.angle(np.exp(1j * misses)) ** 2)) < 0.05


def test_a_long_record_is_read_in_full(monkeypatch):
    monkeypatch.setattr("fastgp.dynamics._update._SEARCH_ROWS", 300)
    first, second = record(257, 8, 0.7), record(257, 9, 1.5)
    model = fitted("output error").update(*map(list, zip(first, second, strict=True)))
    assert error(model, *TEST) < 0.5 * error(fitted("output error").update(*first), *TEST)


def test_a_compressed_model_becomes_a_plain_one():
    model = fastgp.compress(fitted("output error", wide=True), 0.3)
    assert model.update(*record(200, 6, 1.5)).compression_ is None
    assert error(model, *TEST) < 0.03


def test_an_updated_model_is_saved_and_goes_on_alike(tmp_path):
    model = fitted("hidden states").update(*record(200, 5, 1.0))
    fastgp.save(model, tmp_path / "model.zip")
    loaded = fastgp.load(tmp_path / "model.zip")
    assert str(loaded.report_) == str(model.report_)
    assert loaded.added_kernel_ == model.added_kernel_ is not None
    runs = [each.update(*record(60, 6, 0.8)).simulate(TEST[0]).mean for each in (model, loaded)]
    np.testing.assert_allclose(*runs, atol=1e-6)


@pytest.mark.parametrize("name", ["noe", "ssm", "hidden"])
def test_a_model_of_the_first_file_version_learns(name):
    model = fastgp.load(Path(__file__).parents[1] / "storage/saved/v1" / f"{name}.zip")
    system = model._fitted
    u = np.random.default_rng(0).uniform(-2, 2, (150, system.n_inputs))
    start = {"x0": np.zeros(system.n_out * system.q)}
    y = model.simulate(u, **start, method="sample", include_noise=True, random_state=0).samples[0]
    before = model.simulate(u, **start, method="linear").std.mean()
    assert model.update(u, y).simulate(u, **start, method="linear").std.mean() < 0.8 * before


def test_a_record_that_stays_unexplained_warns_and_then_changes_nothing():
    model = fitted("output error").set_params(optimize=None)
    system, stepper = model._fitted, model.stepper(x0=[0, 0])
    with pytest.raises(fastgp.FastGPWarning, match="does not explain this record"):
        model.update(LARGE[0][::-1], LARGE[1])
    assert model._fitted is system
    with warnings.catch_warnings(action="ignore"):
        assert model.update(*LARGE).added_kernel_ is None
    run = fitted("output error").simulate(TEST[0][:9], x0=[0, 0]).mean
    np.testing.assert_allclose([stepper.step(each) for each in TEST[0][:9]], run, atol=1e-9)


def test_spikes_are_set_aside():
    y = LARGE[1].copy()
    y[[50, 200]] = -999
    with pytest.warns(fastgp.DataWarning, match="50"):
        assert error(fitted("output error").update(LARGE[0], y), *TEST) < 0.03


def test_bad_calls_are_refused():
    model, (u, y) = fitted("one-step"), LARGE
    for arguments, words in ((u, np.c_[y, y]), "2 column"), ((u[:2], y[:2]), "2 rows"):
        with pytest.raises(ValueError, match=words):
            model.update(*arguments)
    with pytest.raises(ValueError, match="max_centers"):
        model.update(u, y, max_centers=0)
    with pytest.raises(fastgp.NotFittedError):
        GPNOE().update(u, y)
    log = pd.DataFrame({"u": u, "y": y}, pd.to_timedelta(np.arange(len(u)), "s"))
    model.fit(log[["u"]][:60], log[["y"]][:60])
    with pytest.raises(ValueError, match="2 s"):
        model.update(log[["u"]][::2], log[["y"]][::2])


def test_the_gradient_of_the_evidence_equals_central_differences():
    system = fitted("hidden states")._fitted
    segments, run = Segments.along(system, read_records(*record(40, 2, 1)))
    prior = belief_of(system.posterior)
    iterate = Function(segments.guided(), prior, prior.weights, segments.no_change).along(run)
    evidence, kernel = Evidence(iterate, Memory.of(prior)), k.SquaredExponential(0.1, [0.5, 0.7, 1])
    (program, values), parts = flatten(kernel, 3), evidence.features([kernel] * 2, 10)

    def bound(x):
        pairs = zip(np.split(x[:-1], 2), parts, strict=True)
        return evidence([Basis(program, values * np.exp(v), p.centers) for v, p in pairs], x[-1])

    x = np.r_[np.zeros(8), 0.4]
    differences = [(bound(x + h)[0] - bound(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(9)]
    np.testing.assert_allclose(np.hstack([*bound(x)[1], bound(x)[2]]), differences, rtol=1e-4)


@settings(max_examples=3)
@given(st.integers(-6, 6), st.integers(-6, 6))
def test_units_change_no_update(input_power, output_power):
    def run(by_u, by_y):
        model = GPNOE(2, 1).fit(by_u * SMALL[0][:80], by_y * SMALL[1][:80])
        model.update(by_u * LARGE[0][:150], by_y * LARGE[1][:150])
        return model.simulate(by_u * LARGE[0][:150], by_y * LARGE[1][:2]).mean / by_y

    np.testing.assert_allclose(run(10.0**input_power, 10.0**output_power), run(1, 1), atol=2e-3)


@pytest.mark.usefixtures("one_fold")
def test_what_identify_returns_for_a_linear_plant_stays_linear_and_gets_surer():
    def plant(rows, seed):
        u = np.random.default_rng(seed).uniform(-1, 1, rows)
        return u, noisy(np.convolve(u, [0, 0, 0, *0.6 ** np.arange(30)])[:rows], 0.05, seed)

    model, (u, y) = fastgp.identify(*plant(80, 1)), plant(60, 3)

    def doubt():
        methods = "linear", "moments", "sample"
        runs = [model.simulate(u, y[:30], method=method, random_state=0) for method in methods]
        return np.array([run.std[45:].mean() for run in runs])

    before = doubt()
    assert model.update(*plant(700, 2)).added_kernel_ is None
    assert (doubt() < 0.6 * before).all()
    assert model.score(u, y) > 0.98
