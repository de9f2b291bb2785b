"""``robust=True`` against fits on the clean data, and the plain fit's warning of outliers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastgp import DataWarning, GPRegressor, SparseGPRegressor
from fastgp import kernels as k
from fastgp.regression._conditioning import ExactMethod
from tests.common import assert_close

pytestmark = pytest.mark.filterwarnings("error::fastgp.FastGPWarning")

Z = np.linspace(-2.9, 2.9, 200)[:, None]
GIVEN = {"kernel": k.Matern(2.5, 1.0, 1.0), "noise_variance": 0.05**2, "optimize": None}


def sparse(**keywords):
    return SparseGPRegressor(25, max_moves=0, **keywords)


both_models = pytest.mark.parametrize("make", [GPRegressor, sparse], ids=["exact", "sparse"])


def wave(x):
    return np.sin(2 * x[:, 0])


def measured(n=150, seed=0, function=wave):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-3, 3, (n, 1))
    return X, function(X) + 0.05 * rng.standard_normal(n)


def error_of(gp, function=wave):
    return np.sqrt(np.mean((gp.predict(Z) - function(Z)) ** 2))


@both_models
def test_nine_outliers_in_300_rows_are_named_and_cost_nothing(make):
    X, y = measured(300)
    y[:9] += 5
    gp = make(robust=True).fit(X, y)
    assert error_of(gp) < 0.02
    assert np.flatnonzero(gp.outliers_).tolist() == [*range(9)]
    assert_close(gp.predict(Z, True), make().fit(X[9:], y[9:]).predict(Z, True), 3e-3)


@both_models
@pytest.mark.parametrize("value", [3.0, -999.0, 1e30])
def test_a_plain_fit_names_gross_outliers(make, value):
    X, y = measured(300)
    y[10:100:10] = value
    with pytest.warns(DataWarning, match="rows 10, 20, 30, 40, 50, 60, 70, 80, 90. Correct") as got:
        make().fit(X, y)
    assert len(got) == 1


@both_models
@pytest.mark.parametrize(
    "function",
    [
        wave,
        lambda x: 1.0 * (x[:, 0] > 0),
        lambda x: np.exp(3 * x[:, 0]),
        lambda x: 20 * np.exp(-((x[:, 0] / 0.15) ** 2)),
    ],
    ids=["wave", "step", "growth", "peak"],
)
def test_a_plain_fit_takes_no_real_feature_for_outliers(make, function):
    make().fit(*measured(function=function))


@both_models
@pytest.mark.parametrize("kind", ["widening", "counts", "lognormal"])
def test_noise_that_grows_with_an_input_or_the_level_is_no_set_of_outliers(make, kind):
    rng = np.random.default_rng(1)
    x, noise = rng.uniform(-3, 3, 120), rng.standard_normal(120)
    y = {
        "widening": np.sin(x) + 0.02 * np.exp(x) * noise,
        "counts": rng.poisson(np.exp(x)),
        "lognormal": np.exp(x + 0.3 * noise),
    }[kind]
    make().fit(x[:, None], y)
    assert make(robust=True).fit(x[:, None], y).outliers_.sum() <= 5


def test_a_filler_value_among_ten_rows_is_named():
    X, y = measured(10)
    y[4] = -999
    with pytest.warns(DataWarning, match="row 4. Correct"):
        GPRegressor().fit(X, y)


def test_the_corners_of_a_steep_function_are_no_outliers():
    X = np.random.default_rng(0).uniform(-3, 3, (60, 2))
    GPRegressor(k.Matern(0.5)).fit(X, X[:, 0] * X[:, 1])


@both_models
def test_a_run_of_filler_values_is_named_although_they_bear_each_other_out(make):
    X, y = measured()
    X, y = np.sort(X, axis=0), y[np.argsort(X[:, 0])]
    y[50:54] = -999
    with pytest.warns(DataWarning, match="rows 50, 51, 52, 53. Correct"):
        make().fit(X, y)
    assert np.flatnonzero(make(robust=True).fit(X, y).outliers_).tolist() == [50, 51, 52, 53]


@both_models
def test_a_fit_for_another_model_returns_its_doubts_and_warns_of_nothing(make):
    X, y = measured()
    y[:3] = -999
    assert make()._fit_quietly(X, y) == []
    gp = make(kernel=k.Matern(limits={"lengthscale": (20, 30), "variance": (0.1, 0.2)}))
    (doubt, *_) = gp._fit_quietly(X, np.c_[X + 0.1 * wave(X)[:, None], X])
    assert doubt.endswith("the data ask for a value beyond it (output 0)")
    assert gp.predict(Z).shape == (200, 2)


@both_models
def test_a_robust_fit_of_clean_data_is_the_plain_one(make):
    X, y = measured(300)
    gp = make(robust=True).fit(X, y)
    assert not gp.outliers_.any()
    assert_close(gp.predict(Z, True), make().fit(X, y).predict(Z, True))


def test_a_robust_fit_of_exact_data_keeps_the_rows_that_are_only_harder():
    X = np.random.default_rng(1).uniform(-3, 3, (120, 1))
    assert not GPRegressor(robust=True).fit(X, abs(X[:, 0])).outliers_.any()


def test_a_peak_that_several_rows_bear_out_stays():
    X, y = measured(300, function=lambda x: np.sin(x[:, 0]) + 2 * np.exp(-((x[:, 0] / 0.08) ** 2)))
    assert GPRegressor(robust=True).fit(X, y).predict([[0.0]]) == pytest.approx(2, abs=0.15)


def test_a_burst_that_the_plain_fit_bends_through_is_set_aside():
    X, y = measured(300, seed=1)
    burst = np.argsort(X[:, 0])[100:105]
    y[burst] += 5
    gp = GPRegressor(robust=True).fit(X, y)
    assert gp.outliers_[burst].all()
    assert error_of(gp) < 0.02


@both_models
@settings(max_examples=5)
@given(seed=st.integers(0, 1000), count=st.integers(1, 25), largest=st.floats(0.5, 12))
def test_spoiling_rows_at_random_leaves_the_fit_of_the_others(make, seed, count, largest):
    X, y = measured(seed=seed)
    rng = np.random.default_rng(seed)
    y[:count] += rng.choice([-1, 1], count) * 10 ** rng.uniform(0, largest, count)
    gp = make(robust=True).fit(X, y)
    assert gp.outliers_[:count].all()
    assert gp.outliers_[count:].sum() <= 3
    assert error_of(gp) < 1.3 * error_of(make().fit(X[count:], y[count:])) + 0.003


@pytest.mark.parametrize(
    "keywords", [{"optimize": "loo"}, {"optimize": "kfold"}, {"mean": "linear"}, GIVEN]
)
def test_every_kind_of_fit_can_be_robust_in_any_units(keywords):
    X, y = measured(100)
    y[:4] = -999
    gp = GPRegressor(robust=True, **keywords).fit(X, y)
    assert np.flatnonzero(gp.outliers_).tolist() == [0, 1, 2, 3]
    assert error_of(gp) < 0.04
    if keywords is not GIVEN:
        moved = GPRegressor(robust=True, **keywords).fit(1e6 * X, 1e-6 * y + 1)
        assert_close(1e6 * (moved.predict(1e6 * Z) - 1), gp.predict(Z), 1e-3)


def test_what_an_untuned_fit_takes_from_the_data_ignores_the_outliers():
    X, y = measured()
    y[:4] = -999
    gp = GPRegressor(optimize=None, robust=True).fit(X, y)
    assert gp.kernel_.variance == pytest.approx(y[4:].var(), rel=0.1)


@both_models
def test_each_output_has_its_own_outliers_and_a_small_weight_excuses_one(make):
    X, y = measured()
    Y, weights = np.c_[y, y], np.ones(len(y))
    Y[3, 0], Y[5, 1], Y[7], weights[7] = 9, 9, 9, 1e-5
    gp = make(robust=True).fit(X, Y, weights)
    assert np.argwhere(gp.outliers_).tolist() == [[3, 0], [5, 1]]


def test_a_robust_fit_searches_twice_and_an_untuned_one_reuses_its_factor(monkeypatch):
    X, y = measured()
    y[:4] += 5
    searches, search = [], ExactMethod.search
    monkeypatch.setattr(ExactMethod, "search", lambda *a: searches.append(a) or search(*a))
    GPRegressor(robust=True).fit(X, y)
    assert len(searches) == 2
    judged, judge = [], ExactMethod.leave_one_out
    monkeypatch.setattr(
        ExactMethod, "leave_one_out", lambda *a: judged.append(judge(*a)) or judged[-1]
    )
    gp = GPRegressor(robust=True, **GIVEN).fit(X, y)
    assert 2 <= len(judged) <= 3
    assert np.isin(judged[-1][2], judged[0][2]).all()  # The variances are not computed again.
    assert gp._fitted.posterior.expansions[0].factor is judged[-1][0].factor


@both_models
def test_added_outliers_are_set_aside_and_a_run_of_them_warns(make):
    gp = make(robust=True, **GIVEN).fit(*measured())
    before = gp.predict(Z)
    gp.add(Z[:4], np.full(4, 7.0))
    assert_close(gp.predict(Z), before)
    with pytest.warns(DataWarning, match="last 5 targets of output 0 were all set aside"):
        gp.add(Z[4], 7.0)
    assert not gp.add(Z[5], wave(Z[5:6])).outliers_[-1]
