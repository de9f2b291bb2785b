import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastgp import SparseGPRegressor, rkhs
from fastgp import kernels as k
from tests.common import KERNELS, assert_close, every_kernel, fixed_gp, problem

X, y = problem(30)
Z = problem(9, seed=1)[0]
SQUARE = k.Polynomial(2, 1.0, 0.0)
FINITE = {name: KERNELS[name] for name in ("constant", "linear", "linear-ard", "polynomial")} | {
    "open": k.Polynomial(),
    "combined": 2.0 * (k.Linear(0.3, 0.2, dims=[2]) + k.Constant(0.4)) * KERNELS["polynomial"],
}
every_finite_kernel = pytest.mark.parametrize("kernel", FINITE.values(), ids=FINITE)
functions = st.integers(0, 1000).map(lambda seed: problem(1 + seed % 7, seed=seed))


def test_the_papers_quadratic_has_its_values_and_norm():
    f = rkhs.Function(SQUARE, [[1, 1], [1, 2], [2, 1]], [1, -2, 3])
    z1, z2 = Z[:, :2].T
    assert_close(f(Z[:, :2]), 11 * z1**2 + 6 * z1 * z2 - 4 * z2**2)
    assert f([1, 0]) == pytest.approx(11)
    assert f.norm() ** 2 == pytest.approx(155)
    assert_close(f.weights @ rkhs.features(SQUARE, f.centers), [11, 6 / math.sqrt(2), -4])


def test_the_mean_of_the_papers_example_has_its_norm():
    kernel = k.SquaredExponential(0.3679**2, 2.7183)
    gp = fixed_gp(kernel, [[1], [3], [6], [10]], [0, -0.3, 0.3, -0.2], 0.0498**2)
    f = rkhs.posterior_mean(gp)
    assert f.norm() ** 2 == pytest.approx(6.4703545101, abs=1e-9)
    assert f(5) == pytest.approx(0.07213466, abs=1e-8)


@every_kernel
def test_the_kernel_reproduces_a_function(kernel):
    f = rkhs.Function(kernel, X, y)
    assert_close(f(Z), kernel(Z, X) @ y)
    assert_close([f.inner(rkhs.Function(kernel, [z], [1])) for z in Z], f(Z))


@given(st.sampled_from(list(KERNELS.values())), functions, functions, st.floats(-3, 3))
def test_the_norm_comes_from_the_inner_product(kernel, first, second, scale):
    f, g = rkhs.Function(kernel, *first), rkhs.Function(kernel, *second)
    expected = f.norm() ** 2 - 2 * scale * g.inner(f) + scale**2 * g.norm() ** 2
    assert (f - np.float64(scale) * g).norm() ** 2 == pytest.approx(expected, abs=1e-9)
    assert abs(f.inner(g)) <= f.norm() * g.norm() + 1e-9
    assert (f - f).norm() == 0


@every_kernel
def test_the_difference_bound_holds_and_is_attained(kernel):
    f = rkhs.Function(kernel, X, y)
    assert (abs(f(X)[:, None] - f(Z)) <= f.difference_bound(X, Z) + 1e-6).all()
    steepest = rkhs.Function(kernel, Z[:2], [1, -1])
    assert steepest.difference_bound(Z[:2])[0, 1] == pytest.approx(-np.diff(steepest(Z[:2]))[0])


@every_finite_kernel
def test_features_give_the_kernel_and_its_metric(kernel):
    left, right = rkhs.features(kernel, X), rkhs.features(kernel, Z)
    assert_close(left @ right.T, kernel(X, Z))
    assert_close(rkhs.distance(kernel, X, Z), np.linalg.norm(left[:, None] - right, axis=2))
    assert rkhs.features(kernel, X[:0]).shape == (0, left.shape[1])


def test_features_and_distances_do_not_show_where_they_are_cut(monkeypatch):
    monkeypatch.setattr(rkhs, "_FEATURES_AT_A_TIME", 1000)
    points = np.random.default_rng(0).standard_normal((700, 2))
    gram = (points @ points.T + 1) ** 2
    Phi = rkhs.features(k.Polynomial(2, 1.0, 1.0), points)
    assert_close(Phi @ Phi.T, gram)
    squares = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
    assert_close(rkhs.distance(k.Polynomial(2, 1.0, 1.0), points) ** 2, squares)


@every_finite_kernel
def test_regression_on_features_equals_the_gp(kernel):
    weights = rkhs.linear_regression(rkhs.features(kernel, X), y, 0.1)
    found = weights.predict(rkhs.features(kernel, Z), return_std=True)
    gp = fixed_gp(kernel, X, y) if kernel is not FINITE["open"] else None
    gp = gp or fixed_gp(k.Polynomial(2, 1.0, 1.0), X, y)
    assert_close(found, gp.predict(Z, return_std=True))


@pytest.mark.parametrize("prior", [2.0, [1.0, 2.0, 3.0], np.eye(3) + 0.5], ids=np.ndim)
def test_the_weights_have_the_textbook_posterior(prior):
    matrix = prior if np.ndim(prior) == 2 else np.eye(3) * prior
    covariance = np.linalg.inv(X.T @ X / 0.1 + np.linalg.inv(matrix))
    weights = rkhs.linear_regression(X, y, 0.1, prior)
    assert_close(weights.covariance, covariance)
    assert_close(weights.mean, covariance @ X.T @ y / 0.1)


def test_the_posterior_mean_leaves_out_the_prior_mean():
    Y = np.c_[y, 5 - y]
    sparse = SparseGPRegressor(10, KERNELS["se"], 0.1, optimize=None).fit(X, Y)
    for gp in (sparse, fixed_gp(KERNELS["se"], X, Y, mean="constant")):
        parts = np.transpose([f(Z) for f in rkhs.posterior_mean(gp)])
        assert_close(parts + Y.mean(axis=0), gp.predict(Z))


def test_many_points_and_none_are_evaluated(set_threads):
    set_threads(2)
    kernel, many = KERNELS["sum"], problem(20_000)[0]
    assert_close(rkhs.Function(kernel, X, y)(many), kernel(many, X) @ y)
    assert rkhs.Function(kernel, X, y)(many[:0]).shape == (0,)
    assert rkhs.Function(kernel, X[:0], []).norm() == 0


def test_a_large_offset_leaves_values_and_norm_unchanged():
    t, kernel = np.arange(50.0), k.SquaredExponential(1, 3)
    near, far = (rkhs.Function(kernel, t + offset, np.sin(t)) for offset in (0, 1.7e9))
    assert_close([far.norm(), *far(t + 1.7e9)], [near.norm(), *near(t)], 1e-10)


def test_a_function_owns_its_data_and_pickles():
    centers = X.copy()
    f = rkhs.Function(KERNELS["se"], centers, y)
    before, centers[:] = f(Z), 0
    assert np.array_equal(pickle.loads(pickle.dumps(f))(Z), before)
    assert repr(f) == "Function(SquaredExponential(variance=1.3, lengthscale=0.9), 30 centers)"


def test_only_functions_of_one_space_combine():
    f = rkhs.Function(k.Matern(1.5, 1.0, 1.0), X, y)
    assert f.inner(rkhs.Function(k.Matern(1.5, fixed="variance"), X, y)) == f.inner(f)
    for other in (k.Matern(2.5, 1.0, 1.0), k.Matern(1.5, 2.0, 1.0)):
        with pytest.raises(ValueError, match="different spaces"):
            f.inner(rkhs.Function(other, X, y))
    with pytest.raises(TypeError):
        f + 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rkhs.Function(SQUARE, X, y[:5]), "one weight for each"),
        (lambda: rkhs.Function(KERNELS["se-ard"], X[:, :2], y), "reads 2 columns"),
        (lambda: rkhs.Function(SQUARE, X, y)(Z[:, :2]), "expecting 3"),
        (lambda: rkhs.features(KERNELS["sum"], X), "no finite feature map"),
        (lambda: rkhs.features(k.Polynomial(50), np.ones((2, 20))), "Lower the degree"),
        (lambda: rkhs.linear_regression(X, y[:5], 0.1), "y has shape"),
        (lambda: rkhs.linear_regression(X, y, 0), "noise_variance is 0"),
        (lambda: rkhs.linear_regression(X, y, 0.1, -np.eye(3)), "positive definite"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_reordered_columns_are_refused_by_name():
    frame, kernel = pd.DataFrame(X, columns=["a", "b", "c"]), KERNELS["se"]
    swapped = frame[["b", "a", "c"]]
    mean, built = rkhs.posterior_mean(fixed_gp(kernel, frame, y)), rkhs.Function(kernel, frame, y)
    for f in mean, built, 2 * mean - built, pickle.loads(pickle.dumps(mean)):
        assert np.array_equal(f(frame), f(X))
        for call in f, f.difference_bound, lambda Z, f=f: f.inner(rkhs.Function(kernel, Z, y)):
            with pytest.raises(ValueError, match=r"\['b', 'a', 'c'\]"):
                call(swapped)
    with pytest.raises(ValueError, match=r"Z has the columns \['b', 'a', 'c'\]"):
        rkhs.distance(kernel, frame, swapped)
