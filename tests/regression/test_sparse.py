import pickle
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from fastgp import FastGPWarning, GPRegressor, Predictor, SparseGPRegressor
from fastgp import kernels as k
from fastgp._tuning import inducing, variational
from fastgp._tuning.variational import SparseObjective
from fastgp.kernels._program import flatten
from tests.common import (
    KERNELS,
    assert_close,
    central_differences,
    every_kernel,
    fixed_gp,
    problem,
)

X, y = problem(150)
Z = problem(7, seed=1)[0]


def fixed_sparse(kernel, count, X=X, y=y, noise=0.1, mean="zero"):
    return SparseGPRegressor(count, kernel, noise, mean, optimize=None).fit(X, y)


def textbook(kernel, points, X, y, noise, Z):
    """The bound, the mean and the covariance, from n x n matrices."""

    def nystrom(A, B):
        return kernel(A, points) @ np.linalg.solve(kernel(points), kernel(points, B))

    noisy = nystrom(X, X) + np.eye(len(X)) * noise
    bound = multivariate_normal(cov=noisy).logpdf(y)
    bound -= np.sum(np.diag(kernel(X) - nystrom(X, X)) / noise) / 2
    gain = np.linalg.solve(noisy, nystrom(X, Z)).T
    return bound, gain @ y, kernel(Z) - gain @ nystrom(X, Z)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(variational, "_TILE", 8)
    monkeypatch.setattr(variational, "_TILE_ENTRIES", 0)


@every_kernel
@pytest.mark.parametrize("noise", [0.1, np.linspace(0.05, 0.3, 150)], ids=["one", "per-point"])
def test_the_bound_and_the_posterior_equal_the_dense_formulas(small_tiles, kernel, noise):
    gp = fixed_sparse(kernel, 12, noise=noise)
    bound, mean, cov = textbook(kernel, gp.inducing_points_, X, y, noise, Z)
    assert_close(gp.log_marginal_likelihood(), bound)
    assert_close(gp.predict(Z, return_cov=True)[1], cov)
    assert_close(gp.predictor().mean_var(Z), (mean, cov.diagonal()))
    assert_close(kernel(Z, gp.inducing_points_) @ gp.alpha_, mean)


@every_kernel
def test_with_a_point_for_each_row_it_is_the_exact_gp(kernel):
    sparse, exact = fixed_sparse(kernel, 500, X[:40], y[:40]), fixed_gp(kernel, X[:40], y[:40])
    assert_close(sparse.predict(Z, return_std=True), exact.predict(Z, return_std=True))
    assert_close(sparse.log_marginal_likelihood(), exact.log_marginal_likelihood())
    for found, expected in zip(sparse.leave_one_out(), exact.leave_one_out(), strict=True):
        assert_close(found, expected)
    if "nu=0.5" not in repr(kernel):
        assert_close(*(gp.log_marginal_likelihood(True)[1] for gp in (sparse, exact)), 1e-7)


@given(st.sampled_from(list(KERNELS.values())), st.integers(1, 30))
def test_the_bound_rises_with_the_points_and_stays_below_the_likelihood(kernel, count):
    fewer, more = (fixed_sparse(kernel, m).log_marginal_likelihood() for m in (count, count + 3))
    assert fewer - 1e-8 <= more <= fixed_gp(kernel, X, y).log_marginal_likelihood() + 1e-8


@every_kernel
def test_the_gradients_equal_central_differences(isa, small_tiles, kernel):
    (program, values), points = flatten(kernel, 3), problem(3, seed=2)[0]
    if isinstance(kernel, k.Constant) or kernel == KERNELS["linear-ard"]:
        points = points[:1]  # below the kernel's rank
    objective, noise = SparseObjective(program, points, X[:70], y[:70]), np.linspace(0.1, 0.3, 70)
    _, by_value, by_point = objective.with_slopes(values, noise, points, by_points=True)

    def at_values(x):
        return objective(values * np.exp(x[:-1]), noise * np.exp(x[-1]), False)[0]

    def at_points(x):
        return objective.bound(values, noise, x.reshape(-1, 3)).value

    assert_close(by_value, central_differences(at_values, np.zeros(len(values) + 1)), 1e-6)
    expected = central_differences(at_points, points.ravel())
    np.testing.assert_allclose(by_point.ravel(), expected, rtol=1e-5, atol=1e-5)


def test_leave_one_out_equals_a_refit_on_the_same_points():
    gp, kernel = fixed_sparse(KERNELS["sum"], 10), KERNELS["sum"]
    _, mean, cov = textbook(kernel, gp.inducing_points_, X[1:], y[1:], 0.1, X[:1])
    held = gp.leave_one_out()
    assert_close([held.mean[0], held.var[0]], [mean[0], cov[0, 0] + 0.1])


@every_kernel
def test_adding_and_removing_equal_a_refit_on_the_same_points(kernel):
    gp = fixed_sparse(kernel, 10, X[:50], np.c_[y, -y][:50])
    gp.add(X[50], [y[50], -y[50]]).add(X[51:], np.c_[y, -y][51:], noise_variance=0.3)
    noise, rows = np.where(np.arange(150) > 50, 0.3, 0.1), np.arange(150)
    for removed in ([], [0, 77, -1]):
        gp.remove(removed)
        rows = np.delete(rows, removed)
        points = gp.inducing_points_[1]
        bound, mean, cov = textbook(kernel, points, X[rows], -y[rows], noise[rows], Z)
        assert_close(np.array(gp.predictor().mean_var(Z))[..., 1], [mean, cov.diagonal()])
        assert_close(gp.log_marginal_likelihood(), 2 * bound)
        assert np.array_equal(gp.X_train_, X[rows])


def test_a_noise_free_row_is_added_with_a_reported_jitter():
    gp = fixed_sparse(KERNELS["se"], 10)
    point = gp.inducing_points_[3]
    with pytest.warns(FastGPWarning, match="jitter"):
        gp.add(point, 7.0, noise_variance=0)
    assert gp.predictor().mean(point) == pytest.approx(7)


def test_tuning_ends_where_the_bound_is_flat():
    gp = SparseGPRegressor(25, k.SquaredExponential(), max_moves=0).fit(X, y)
    value, gradient = gp.log_marginal_likelihood(eval_gradient=True)
    assert abs(gradient).max() < 1e-2
    assert gp.tuning_.converged
    assert gp.tuning_.optima[0].value == pytest.approx(value, abs=1e-3)
    assert all((point == X).all(axis=1).any() for point in gp.inducing_points_)


@pytest.mark.parametrize("kernel", [k.Matern(0.5), k.Matern(), k.SquaredExponential()], ids=repr)
def test_moving_the_points_raises_the_bound(kernel):
    still, moved = (SparseGPRegressor(12, kernel, max_moves=m).fit(X, y) for m in (0, 50))
    assert moved.log_marginal_likelihood() > still.log_marginal_likelihood() + 5


def test_the_defaults_learn_the_function_and_its_noise(monkeypatch):
    monkeypatch.setattr(inducing, "_SEARCH_ROWS", (10, 2000))
    (X, y), Z = problem(5000), problem(500, seed=1)[0]
    gp = SparseGPRegressor(40).fit(X, y)
    mean, std = gp.predict(Z, return_std=True)
    errors = mean - np.sin(2 * Z[:, 0]) - 0.5 * Z[:, 2] ** 2
    assert rms(errors) < 0.015
    assert np.mean(abs(errors) < 2 * std) > 0.85
    assert gp.noise_variance_ == pytest.approx(0.01, rel=0.1)
    assert isinstance(gp.predictor(), Predictor)


@pytest.mark.filterwarnings("ignore::fastgp.FastGPWarning")
def test_with_few_points_for_clean_data_the_noise_takes_up_what_they_miss():
    X = np.random.default_rng(0).uniform(-1, 1, (1500, 3))
    y = np.sin(3 * X[:, 0]) * np.cos(3 * X[:, 1]) + np.sin(4 * X[:, 2])
    gp = SparseGPRegressor(20).fit(X, y)
    error = rms(gp.predict(X) - y)
    assert error < y.std() / 2
    assert error**2 < gp.noise_variance_ < 2 * error**2


def test_restarts_on_an_executor_equal_local_ones():
    gp = SparseGPRegressor(10, k.SquaredExponential(), restarts=3)
    local = gp.fit(X, y).tuning_
    with ThreadPoolExecutor(2) as executor:
        assert gp.fit(X, y, executor=executor).tuning_ == local
    assert sum(optimum.count for optimum in local.optima) == 4


def test_fixed_hyperparameters_and_limits_are_honoured():
    kernel = k.Matern(variance=2.0, fixed="variance", limits={"lengthscale": (0.1, 0.5)})
    gp = SparseGPRegressor(20, kernel, noise_variance=1.0).fit(X, y)
    assert (gp.kernel_.variance, gp.noise_variance_) == (2.0, 1.0)
    assert gp.kernel_.lengthscale == pytest.approx(0.5)
    assert gp.tuning_.at_limit == ("lengthscale",)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_fixed_noise_that_the_points_cannot_reach_is_a_doubt(noise):
    with pytest.warns(FastGPWarning, match="raise n_inducing"):
        SparseGPRegressor(8, noise_variance=noise).fit(X, y)


def test_memory_beside_the_data_does_not_grow_with_rows_times_points():
    X, y = problem(100_000)
    tracemalloc.start()
    fixed_sparse(KERNELS["matern-3/2"], 128, X, y).log_marginal_likelihood(eval_gradient=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000 * 128 * 8 / 3


def test_draws_have_the_posterior_covariance():
    gp = fixed_sparse(KERNELS["se"], 15)
    draws = gp.sample(Z, 20_000, random_state=0)
    assert_close(np.cov(draws.T), gp.predict(Z, return_cov=True)[1], 0.05)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0.0), (1e6, 0.0), (1.0, 1e4)])
@pytest.mark.parametrize("count", [6, 20, 500])
def test_units_change_no_result(scale, shift, count):
    t, z = np.linspace(0, 1, 30)[:, None], np.linspace(0, 1, 11)[:, None]
    values = np.sin(6 * t[:, 0]) + 0.05 * np.random.default_rng(0).standard_normal(30)
    plain = SparseGPRegressor(count).fit(t, values).predict(z, return_std=True)
    scaled = SparseGPRegressor(count).fit(scale * t + shift, 1000 * values)
    assert_close(np.divide(scaled.predict(scale * z + shift, return_std=True), 1000), plain, 1e-4)


def test_a_large_offset_changes_nothing():
    t, kernel = np.arange(50.0)[:, None], k.SquaredExponential(1, 3)
    near, far = (
        fixed_sparse(kernel, 20, t + offset, np.sin(t[:, 0] / 4)).predict(t + offset + 0.5, True)
        for offset in (0, 1.7e9)
    )
    assert_close(far, near, 1e-10)


def test_the_variance_stays_accurate_when_the_problem_is_ill_conditioned():
    t = np.linspace(0, 1, 40)[:, None]
    arguments = k.SquaredExponential(100, 5), t, np.sin(t[:, 0]), 1e-10
    sparse, exact = fixed_sparse(arguments[0], 40, *arguments[1:]), fixed_gp(*arguments)
    found, expected = (gp.predictor().mean_var((t[1:] + t[:-1]) / 2)[1] for gp in (sparse, exact))
    assert abs(found - expected).max() < 1e-12


def test_repeated_rows_without_noise_get_a_small_reported_jitter():
    t, values = np.array([[0, 1, 1, 1 + 1e-13, 2]]).T, [0, 1, 1.2, 1, 0]
    with pytest.warns(FastGPWarning, match="jitter"):
        gp = fixed_sparse(k.SquaredExponential(1, 1), 5, t, values, noise=0)
    assert 0 < gp.jitter_ < 1e-8
    assert gp.predict([[1]]) == pytest.approx(3.2 / 3)


@pytest.mark.filterwarnings("ignore::fastgp.FastGPWarning")
@pytest.mark.parametrize("n", [1, 7, 40])
@pytest.mark.parametrize("column", [np.zeros, np.arange], ids=["constant", "varying"])
def test_constant_data_give_the_constant_and_a_finite_std(n, column):
    gp = SparseGPRegressor(5).fit(np.c_[column(n), np.ones(n)], [0.1] * n)
    mean, std = gp.predict([[0.5, 1.0]], return_std=True)
    assert mean == pytest.approx(0.1)
    assert np.isfinite(std).all()


@pytest.mark.parametrize("count", [20, 500])
def test_clean_data_give_a_close_fit_and_at_most_one_warning(count):
    t = np.linspace(0, 1, 200)[:, None]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gp = SparseGPRegressor(count).fit(t, 2 * t[:, 0] + 1)
    assert len(caught) <= 1
    assert_close(gp.predict(t[1:] - 0.002), 2 * t[1:, 0] + 0.996, 1e-4)


def test_each_output_has_its_own_scale_and_std_has_the_shape_of_the_mean():
    gp = SparseGPRegressor(15, max_moves=0).fit(X, np.c_[y, 1000 * y])
    for m in (0, 1, 2, 5):
        mean, std = gp.predict(Z[:m], return_std=True)
        assert mean.shape == std.shape == (m, 2)
        assert_close(std[:, 1], 1000 * std[:, 0], 1e-3)
    assert len(gp.alpha_) == len(gp.inducing_points_) == len(gp.tuning_) == 2
    assert fixed_sparse(KERNELS["se"], 5, y=y[:, None]).predict(Z).shape == (7, 1)


def test_the_noise_is_included_only_on_request():
    gp = fixed_sparse(k.SquaredExponential(1, 1), 5, [[0.0]], [1.0], 0.25)
    variances = [gp.predict([[0]], True, include_noise=noisy)[1][0] ** 2 for noisy in (False, True)]
    assert_close(variances, [0.2, 0.45])


def test_the_model_owns_its_data_and_survives_pickling():
    frame, values = pd.DataFrame(X.copy(), columns=list("abc")), y.copy()
    gp = fixed_sparse(KERNELS["sum"], 10, frame, values)
    before = gp.predict(Z), gp.log_marginal_likelihood()
    frame.iloc[:], values[:] = 0, 0
    gp = pickle.loads(pickle.dumps(gp))
    assert np.array_equal(gp.predict(Z), before[0])
    assert gp.log_marginal_likelihood() == before[1]
    with pytest.raises(ValueError, match="same order"):
        gp.predict(frame[list("cba")])


@pytest.mark.parametrize(
    "bad", [{"n_inducing": 0}, {"n_inducing": 2.5}, {"optimize": "loo"}, {"max_moves": -1}], ids=str
)
def test_a_bad_argument_is_named_and_leaves_the_fit(bad):
    gp = fixed_sparse(KERNELS["se"], 5)
    before = gp.predict(Z)
    with pytest.raises(ValueError, match=next(iter(bad))):
        gp.set_params(**bad).fit(X, -y)
    assert np.array_equal(gp.predict(Z), before)


def test_a_fit_that_cannot_be_held_is_refused_with_the_cure():
    rows = np.zeros((3_000_000, 1))
    with pytest.raises(MemoryError, match="SparseGPRegressor"):
        GPRegressor().fit(rows, rows)
    with pytest.raises(MemoryError, match="Lower n_inducing"):
        SparseGPRegressor(10**6).fit(rows, rows)
