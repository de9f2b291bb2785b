"""Inputs on which Gaussian-process libraries are known to go wrong."""

import multiprocessing
import pickle
import subprocess
import sys
import tracemalloc
import warnings

import joblib
import mpmath
import numpy as np
import pandas as pd
import pytest

from fastgp import FastGPWarning, GPRegressor
from fastgp import kernels as k
from tests.common import KERNELS, assert_close, fixed_gp, problem

SE = k.SquaredExponential
ignore_doubts = pytest.mark.filterwarnings("ignore::fastgp.FastGPWarning")


@pytest.fixture(scope="module")
def tiny_variances():
    """Points, their midpoints, and the variances there to sixty digits."""
    x = np.linspace(0, 1, 40)
    middles = (x[1:] + x[:-1]) / 2
    with mpmath.workdps(60):

        def cross(rows):
            return mpmath.matrix(
                [[100 * mpmath.exp(-((mpmath.mpf(a) - b) ** 2) / 50) for b in x] for a in rows]
            )

        inverse, rows = (cross(x) + mpmath.eye(40) * 1e-10) ** -1, cross(middles)
        exact = [float(100 - (rows[i, :] * inverse * rows[i, :].T)[0]) for i in range(39)]
    return x, middles, exact


def test_a_tiny_variance_matches_sixty_digits(isa, tiny_variances):
    x, middles, exact = tiny_variances
    gp = fixed_gp(SE(100.0, 5.0), x[:, None], np.sin(x), 1e-10)
    assert gp.jitter_ == 0
    one_by_one = [gp.predictor().mean_var([z])[1] for z in middles]
    covariance = gp.predict(middles, return_cov=True)[1]
    for found in (gp.predict(middles, True)[1] ** 2, one_by_one, covariance.diagonal()):
        np.testing.assert_allclose(found, exact, rtol=0, atol=1e-12)


def test_repeated_rows_get_a_small_reported_jitter():
    with pytest.warns(FastGPWarning, match="jitter"):
        gp = fixed_gp(SE(1.0, 1.0), np.c_[[0, 1, 1, 1 + 1e-13, 2]], [0, 1, 1.2, 1, 0], noise=0)
    assert 0 < gp.jitter_ < 1e-9
    assert gp.predict([1.0]) == pytest.approx(3.2 / 3, abs=1e-3)


def test_singular_draws_pass_through_the_data_and_agree_at_a_repeated_point():
    gp = fixed_gp(SE(1.0, 1.0), np.c_[[0, 1, 2]], [1, -1, 2], noise=0)
    draws = gp.sample([0, 0.5, 0.5, 1], 50, 0)
    assert_close(draws[:, [0, 3]], np.tile([1, -1], (50, 1)), 1e-12)
    assert_close(draws[:, 1], draws[:, 2], 1e-14)
    assert draws[:, 1].std() > 0.05
    assert_close(gp.sample([0, 1], 3, 0), np.tile([1, -1], (3, 1)), 1e-12)


@pytest.mark.parametrize("mean", ["constant", "linear"])
@pytest.mark.parametrize(
    "kernel", [SE(1.0, 3.0), k.Matern(2.5, 1.0, 0.5), k.Periodic(7.3, 1.0, 1.0)]
)
def test_shifting_inputs_leaves_predictions_unchanged(kernel, mean):
    x, z = np.arange(50.0)[:, None], np.arange(0.5, 50)[:, None]
    near, far = (fixed_gp(kernel, x + c, np.sin(x[:, 0] / 3), 0.01, mean) for c in (0, 1.7e9))
    for found, expected in zip(
        far.predictor().linearize(z + 1.7e9), near.predictor().linearize(z), strict=True
    ):
        assert_close(found, expected, 1e-10)


@ignore_doubts
@pytest.mark.parametrize("n", [1, 7])
@pytest.mark.parametrize("level", [0.0, 0.1, -1e6])
def test_a_constant_is_predicted_with_a_finite_std(n, level):
    mean, std = GPRegressor().fit(np.c_[np.arange(n)], [level] * n).predict([0.5, 30], True)
    assert mean.tolist() == [level] * 2
    assert np.isfinite(std).all()


@ignore_doubts
def test_a_constant_output_or_column_does_not_disturb_the_rest():
    X, y = problem(40, d=1)
    gp = GPRegressor().fit(np.c_[X, np.full(40, 0.1)], np.c_[y, np.full(40, 3.3)])
    mean, std = gp.predict(np.c_[X, np.full(40, 0.1)], True)
    assert_close(mean[:, 0], GPRegressor().fit(X, y).predict(X), 1e-3)
    assert (mean[:, 1] == 3.3).all()
    assert np.isfinite(std).all()


@ignore_doubts
@pytest.mark.parametrize("mean", ["constant", "linear"])
def test_a_column_that_varies_by_rounding_counts_as_constant(mean):
    X, y = problem(60)
    gp = GPRegressor(mean=mean).fit(np.c_[X, np.where(y > 0.3, 0.3, 0.1 + 0.2)], y)
    at, beside = (gp.predict(np.c_[X, np.full(60, level)]) for level in (0.3, 0.3 + 1e-8))
    assert_close(beside, at, 1e-6)


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("c", [1e-6, 1e6])
def test_changing_units_gives_the_same_fit_scaled(c, noise):
    t, z = np.linspace(0, 1, 30)[:, None], np.linspace(0.01, 0.99, 9)[:, None]
    y = np.sin(6 * t[:, 0]) + noise * np.random.default_rng(0).standard_normal(30)
    plain = GPRegressor().fit(t, y).predictor().linearize(z)
    scaled = GPRegressor().fit(c * (t + 3), 1000 * (y - 7)).predictor().linearize(c * (z + 3))
    assert_close(scaled[0] / 1000 + 7, plain[0], 1e-6)
    assert_close(scaled[1] / 1e6, plain[1], 1e-6 if noise else 2e-2)  # 1e-12 of the prior's
    assert_close(scaled[2] * c / 1000, plain[2], 1e-5)


@pytest.mark.parametrize("m", [0, 1, 2, 5])
def test_std_has_the_shape_of_the_mean_and_each_output_its_own_scale(m):
    X, y = problem(25, d=1)
    for targets, shape in [(y, (m,)), (y[:, None], (m, 1)), (np.c_[y, 1000 * y], (m, 2))]:
        gp = GPRegressor().fit(X, targets)
        mean, std = gp.predict(X[:m], return_std=True)
        assert mean.shape == std.shape == gp.sample(X[:m], 3).shape[1:] == shape
        assert gp.predict(X[:m], return_cov=True)[1].shape == (m, *shape)
    assert_close(std[:, 1], 1000 * std[:, 0], 1e-6)


@pytest.mark.parametrize("kernel", [None, SE(), k.Linear(), k.Linear() + SE()])
def test_clean_data_give_no_warning_and_the_tuning_names_the_limits(kernel):
    x = np.linspace(0, 1, 200)[:, None]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gp = GPRegressor(kernel).fit(x, 2 * x[:, 0] + 1)
    assert caught == []
    assert "noise_variance" in gp.tuning_.at_limit
    assert gp.predict([0.123]) == pytest.approx(1.246, abs=1e-5)


def test_variance_is_latent_unless_noise_is_asked_for():
    gp = fixed_gp(SE(1.0, 1.0), [[0.0]], [1.0], 0.25)
    assert gp.predict([0.0], True)[1] ** 2 == pytest.approx(0.2)
    assert gp.predict([0.0], True, include_noise=True)[1] ** 2 == pytest.approx(0.45)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        *(lambda a, kind=kind: a.astype(kind) for kind in ("i8", "u1", "f4", "?", ">f8", "O")),
        np.asfortranarray,
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
        lambda a: np.broadcast_to(a, a.shape),
        lambda a: np.ma.masked_array(a, mask=False),
        lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a),
    ],
)
@pytest.mark.filterwarnings("error::fastgp.FastGPWarning")
def test_every_kind_of_array_gives_the_result_of_float64(convert):
    X, y = (np.asarray(a > 0, dtype=float) for a in problem(20))
    expected = fixed_gp(KERNELS["sum"], X, y).predict(X, True)
    gp = fixed_gp(KERNELS["sum"], convert(X), convert(y))
    assert np.array_equal(gp.predict(convert(X), True), expected)
    assert np.array_equal(gp.predictor().mean(convert(X)), expected[0])


def test_reordered_columns_are_refused_by_name():
    X, y = problem(20)
    table = pd.DataFrame(X, columns=["a", "b", "c"])
    gp, swapped = fixed_gp(KERNELS["se"], table, y), table[["b", "a", "c"]]
    for call in (gp.predict, gp.sample, gp.predictor().mean, lambda X: gp.add(X, y)):
        with pytest.raises(ValueError, match=r"\['b', 'a', 'c'\]"):
            call(swapped)
    with pytest.raises(ValueError, match=r"\['b', 'a', 'c'\]"):
        gp.predictor().mean(swapped.iloc[0])


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (np.empty((0, 2)), [], "0 rows"),
        ([[0, 1], [2, np.nan]], [0, 1], r"X\[1, 1\] is NaN"),
        ([[0], [1]], [0, np.inf], r"y\[1\] is infinite"),
        (np.ma.masked_equal([[0], [1]], 1), [0, 1], r"X\[1, 0\] is masked"),
        ([[0], [1j]], [0, 1], "X is complex"),
        ([["a"], ["b"]], [0, 1], "X holds text"),
        ([[0], [1, 2]], [0, 1], "X is not a rectangular"),
        ([[0], [1e200]], [0, 1], r"X reaches 1.0e\+200"),
        ([[0], [1]], [0, 1, 2], "X has 2 rows"),
        ([[0], [1]], [0, 1e200], "Rescale y"),
    ],
)
def test_bad_data_are_refused_with_the_place(X, y, message):
    with pytest.raises(ValueError, match=message):
        GPRegressor().fit(X, y)


def test_the_model_owns_its_data(tmp_path):
    X, y = problem(30)
    Z, noise = X.copy(), np.full(30, 0.1)
    gp = fixed_gp(KERNELS["sum"], X, y, noise)
    expected = gp.predict(Z, True), gp.log_marginal_likelihood(True)[0]
    X[:], y[:], noise[:], gp.alpha_[:] = 0, 0, 9, 0
    joblib.dump(gp, tmp_path / "gp")
    for model in (gp, joblib.load(tmp_path / "gp", mmap_mode="r")):
        assert np.array_equal(model.predict(Z, True), expected[0])
        assert model.log_marginal_likelihood(True)[0] == expected[1]
        assert len(model.add(Z[0], 1.0, 0.1).remove(0).alpha_) == 30


def test_a_pickled_model_works_in_a_new_process():
    gp = fixed_gp(KERNELS["nested"], *problem(30))
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).predictor().mean([1., 2., 3.]))"
    done = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(gp), capture_output=True)
    assert float(done.stdout) == pytest.approx(gp.predictor().mean([1.0, 2.0, 3.0]), rel=1e-12)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_pool_predicts_after_a_threaded_fit(set_threads):
    set_threads(2)
    gp, Z = fixed_gp(KERNELS["se"], *problem(600)), problem(20_000, seed=1)[0]
    expected = gp.predict(Z)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert np.array_equal(pool.map_async(gp.predict, [Z, Z]).get(60), [expected] * 2)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_gradient_in_thirty_lengthscales_takes_under_two_matrices(set_threads):
    set_threads(2)
    gp = fixed_gp(SE(1.0, np.full(30, 5.0)), *problem(1200, d=30))
    assert 0.5 < peak_bytes(lambda: gp.log_marginal_likelihood(True)) / (8 * 1200**2) < 2


def test_many_queries_take_the_memory_of_their_results(set_threads):
    set_threads(2)
    gp, Z = fixed_gp(KERNELS["se"], *problem(100)), problem(300_000, seed=1)[0]
    assert 1 <= peak_bytes(lambda: gp.predict(Z, return_std=True)) / (2 * 8 * len(Z)) < 1.1
