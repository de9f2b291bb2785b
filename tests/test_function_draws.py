import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kurtosis

import fastgp
from fastgp import kernels as k
from fastgp import reference
from fastgp._core._cholesky import cholesky
from fastgp._core._draws import Draws, Waves
from fastgp._gp.function_draws import draw_functions
from fastgp._gp.posterior import Expansion
from tests.common import KERNELS, assert_close, every_kernel, fixed_gp, problem

QUERIES = problem(5, seed=1)[0]


def assert_moments(values, mean, covariance):
    """Mean and covariance of draws (count, m), within 4.5 of their own standard errors."""
    gaps = values - mean
    products = gaps[:, :, None] * gaps[:, None, :]
    for terms, expected in (gaps, 0), (products, covariance):
        error = terms.std(axis=0) / np.sqrt(len(values))
        assert (abs(terms.mean(axis=0) - expected) <= 4.5 * error + 1e-12).all()
    assert (products.std(axis=0) <= 2.2 * np.diag(covariance).max()).all()  # sqrt(2) if Gaussian


@every_kernel
def test_draws_have_the_posterior_mean_and_covariance(kernel):
    X, y = problem(12)
    exact = reference.GP(kernel, X, y, 0.1, mean=0.4)
    values = fixed_gp(kernel, X, y, mean=0.4).sample_functions(1500, 0)(QUERIES)
    assert_moments(values, exact.mean(QUERIES), exact.covariance(QUERIES))


@every_kernel
def test_prior_draws_have_the_kernel_as_their_covariance(kernel):
    Z = np.vstack([QUERIES[0] + step for step in (0, 0.1, [0.4, 0, 0], [0, -0.5, 0.7], 1.5)])
    values = fixed_gp(kernel, *problem(3)).sample_functions(1500, 0, prior=True)(Z)
    assert_moments(values, 0, reference.gram(kernel, Z))
    increments = values[:, 1:2] - values[:, :1]  # They show the high frequencies.
    assert_moments(increments, 0, [[np.sum(reference.gram(kernel, Z[:2]) * [[1, -1], [-1, 1]])]])


@pytest.mark.parametrize(
    "kernel",
    [
        k.Matern(50.5, 1.0, 0.5),
        k.RationalQuadratic(0.01, 1.0, 0.1),
        k.RationalQuadratic(1e6, 1.0, 0.5),
        k.Periodic(1.0, 1.0, 30.0),
        k.Periodic(1e4, 1.0, 2e-4),
    ],
    ids=repr,
)
def test_extreme_shapes_keep_their_covariance(kernel):
    Z = np.array([[0.0], [0.3], [0.8]])
    values = fixed_gp(kernel, Z, np.zeros(3)).sample_functions(2000, 0, prior=True)(Z)
    assert_moments(values, 0, reference.gram(kernel, Z))


@pytest.mark.parametrize(
    "kernel", [k.SquaredExponential(1.0, 0.1), k.Matern(2.5, 1.0, 0.5), k.Periodic(1.0, 1.0, 0.7)]
)
def test_the_small_variance_between_dense_data_is_gaussian(kernel):
    X = np.linspace(0, 0.95, 16)[:, None]
    gp, middle = fixed_gp(kernel, X, np.sin(X[:, 0]), 1e-12), X[7:9].mean(axis=0, keepdims=True)
    (mean,), (std,) = gp.predict(middle, return_std=True)
    scores = (gp.sample_functions(2000, 0)(middle)[:, 0] - mean) / std
    assert std < 0.02
    assert scores.std() == pytest.approx(1, abs=0.06)
    assert abs(kurtosis(scores)) < 1


def test_draws_honour_noise_for_each_point():
    (X, y), noise = problem(12), np.geomspace(1e-3, 1, 12)
    exact = reference.GP(KERNELS["se"], X, y, noise)
    values = fixed_gp(KERNELS["se"], X, y, noise).sample_functions(2000, 0)(X[::3])
    assert_moments(values, exact.mean(X[::3]), exact.covariance(X[::3]))


def test_draws_pass_through_noise_free_data():
    gp = fixed_gp(k.SquaredExponential(1.0, 1.0), [[0.0], [1.0], [2.0]], [1.0, -1.0, 0.5], 0.0)
    values = gp.sample_functions(20, 0)([0, 0.5, 0.5, 1])
    np.testing.assert_allclose(values[:, [0, 3]], np.tile([1.0, -1.0], (20, 1)), atol=1e-12)
    assert np.array_equal(values[:, 1], values[:, 2])
    assert values[:, 1].std() > 0.05


@pytest.mark.parametrize("coupled", [False, True])
def test_draws_follow_the_correction_or_the_coupling(coupled):
    kernel, (C, y) = KERNELS["sum"], problem(6)
    posterior = fixed_gp(kernel, C, np.column_stack([y, -y]))._fitted.posterior
    root = np.random.default_rng(0).standard_normal((12, 4))
    precision = np.eye(12) + root @ root.T
    if not coupled:
        precision = np.kron(np.eye(2), precision[:6, :6])
    factor = cholesky(kernel(C) + 1e-8 * np.eye(6))
    weights = np.array([posterior.weights_of(0), posterior.weights_of(1)])
    expansion = Expansion(kernel, C, weights, (0, 1), factor, cholesky(precision[:6, :6].copy()))
    coupling = cholesky(precision) if coupled else None
    posterior = dataclasses.replace(posterior, expansions=(expansion,), coupling=coupling)

    Z = C[:3] + 0.1
    a = np.kron(np.eye(2), np.linalg.solve(factor.dense(), kernel(C, Z)))
    covariance = np.kron(np.eye(2), kernel(Z)) - a.T @ (np.eye(12) - np.linalg.inv(precision)) @ a
    values = draw_functions(posterior, 3000, np.random.default_rng(1)).at(Z, range(3000))
    mean = posterior.predictor.mean(Z).T.ravel()
    assert_moments(values.swapaxes(1, 2).reshape(3000, 6), mean, covariance)


def test_draws_of_the_sparse_regressor_have_its_mean_and_covariance():
    gp = fastgp.SparseGPRegressor(8, KERNELS["sum"], 0.1, optimize=None).fit(*problem(60))
    assert_moments(gp.sample_functions(1500, 0)(QUERIES), *gp.predict(QUERIES, return_cov=True))


@pytest.mark.parametrize("forms", [1, 3])
def test_the_vector_loop_sums_its_waves(forms, isa):
    rng = np.random.default_rng(0)
    rows, origin = rng.standard_normal((2, 1 + 3 * forms, 64)), rng.standard_normal(3)
    design = np.column_stack([np.ones(5), (QUERIES - origin)[:, [2, 0]]])
    *factors, phase = np.einsum("mi,sfij->fsmj", design, rows[:, 1:].reshape(2, forms, 3, 64))
    expected = (rows[:, :1] * np.prod(factors, axis=0) * np.sin(np.pi * phase)).sum(axis=-1)
    assert_close(Waves([2, 0], origin, rows).at(QUERIES), expected, 1e-13)


@pytest.mark.parametrize("kernel", [k.Matern(2.5, 1.0, 3.0), k.Periodic(7.0, 1.0, 1.0)])
def test_a_large_offset_changes_no_draw(kernel):
    X, Z = np.arange(50.0)[:, None], np.arange(0.5, 60)
    near, far = (
        fixed_gp(kernel, X + offset, np.sin(X[:, 0] / 4)).sample_functions(3, 0)(Z + offset)
        for offset in (0, 1.7e9)
    )
    assert_close(far, near, 1e-10)


def test_a_draw_is_one_function_however_it_is_called(set_threads):
    X, y = problem(40)
    gp = fixed_gp(KERNELS["nested"], X, np.column_stack([y, -y]), mean=lambda Z: Z[:, :2])
    Z = problem(700, seed=2)[0]
    values = (draws := gp.sample_functions(4, 0))(Z)
    assert values.shape == (4, 700, 2)
    assert_close(draws(Z[3]), values[:, 3], 1e-13)
    assert_close(draws[-1](Z[5:9]), values[3, 5:9], 1e-13)
    assert_close(draws[1:3](Z[:0]), values[1:3, :0])
    assert_close(np.array([f(Z[0]) for f in draws]), values[:, 0], 1e-13)
    assert abs(values.mean(axis=(0, 1)) - gp.predict(Z).mean(axis=0)).max() < 0.3
    set_threads(3)
    assert np.array_equal(gp.sample_functions(4, 0)(Z), values)
    assert not np.array_equal(gp.sample_functions(4, 1)(Z), values)


def test_one_draw_at_one_point_is_a_float():
    draws = fixed_gp(k.Matern(), *problem(9, d=1)).sample_functions(2, 0)
    assert isinstance(draws[0](0.3), float)
    assert draws([0.3, 0.4, 0.5]).shape == (2, 3)


def test_draws_outlive_their_model_and_survive_copying():
    gp = fixed_gp(KERNELS["product"], *problem(20))
    values = (draws := gp.sample_functions(3, 0))(QUERIES)
    gp.fit(*problem(5, seed=3))
    for again in draws, copy.deepcopy(draws), pickle.loads(pickle.dumps(draws)):
        assert np.array_equal(again(QUERIES), values)


def test_draws_load_from_a_memory_map(tmp_path):
    joblib = pytest.importorskip("joblib")
    draws = fixed_gp(KERNELS["sum"], *problem(20)).sample_functions(3, 0)
    joblib.dump(draws, tmp_path / "draws")
    assert np.array_equal(joblib.load(tmp_path / "draws", mmap_mode="r")(QUERIES), draws(QUERIES))


def test_bad_calls_name_their_cause():
    X, y = problem(9)
    gp = fixed_gp(k.Matern(), pd.DataFrame(X, columns=list("abc")), y)
    draws = gp.sample_functions(2)
    for error, words, call in [
        (fastgp.NotFittedError, "not fitted", fastgp.GPRegressor().sample_functions),
        (ValueError, "n is 0", lambda: gp.sample_functions(0)),
        (ValueError, "2 features", lambda: draws(X[:, :2])),
        (ValueError, r"Z\[1\] is NaN", lambda: draws([0, np.nan, 0])),
        (ValueError, "same order", lambda: draws(pd.DataFrame(X, columns=list("cba")))),
        (IndexError, "no draw 2", lambda: draws[2]),
        (TypeError, "single function", lambda: draws[0][0]),
    ]:
        with pytest.raises(error, match=words):
            call()


def test_the_compiled_classes_refuse_arrays_that_do_not_fit():
    predictor = fixed_gp(k.Matern(), *problem(9)).predictor()
    waves = Waves([0], np.zeros(3), np.zeros((2, 3, 32)))
    weights, affine = [np.zeros((2, 1, 9))], np.zeros((2, 1, 4))
    for call in [
        lambda: Waves([3], np.zeros(3), np.zeros((2, 3, 32))),
        lambda: Waves([0], np.zeros(3), np.zeros((2, 4, 32))),
        lambda: Waves([0], np.zeros(3), np.zeros((2, 3, 31))),
        lambda: waves.at(np.zeros((4, 2))),
        lambda: Draws(predictor, [np.zeros((2, 1, 8))], affine, []),
        lambda: Draws(predictor, weights, affine, [(1, waves)]),
        lambda: Draws(predictor, weights, affine, [(0, None)]),
        lambda: Draws(predictor, weights, affine[:1], [(0, waves)]),
        lambda: Draws(predictor, weights, affine, []).at(QUERIES, [2]),
    ]:
        with pytest.raises((ValueError, TypeError)):
            call()
