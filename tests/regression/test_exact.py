import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from fastgp import GPRegressor, NotFittedError, reference
from fastgp import kernels as k
from fastgp.kernels._program import flatten, free_values, with_values
from tests.common import (
    KERNELS,
    D,
    assert_close,
    central_differences,
    every_kernel,
    fixed_gp,
    problem,
)

X, y = problem(60)
Z = problem(11, seed=1)[0]
L = [0.9, 1.7, 0.6]
SHARED_WITH_SKLEARN = {
    "constant": (k.Constant(0.7), sk.ConstantKernel(0.7)),
    "linear": (k.Linear(1.0, 0.25), sk.DotProduct(0.5)),
    "polynomial": (k.Polynomial(2, 1.0, 0.25), sk.DotProduct(0.5) ** 2),
    "se": (k.SquaredExponential(1.3, L), 1.3 * sk.RBF(L)),
    **{
        f"matern-{nu}": (k.Matern(nu, 1.3, L), 1.3 * sk.Matern(L, nu=nu))
        for nu in (0.5, 1.5, 2.5, 3.5)
    },
    "rq": (k.RationalQuadratic(1.6, 1.0, 0.9), sk.RationalQuadratic(0.9, 1.6)),
    "periodic": (k.Periodic(1.3, 1.0, 0.8), sk.ExpSineSquared(0.8, 1.3)),
    "combined": (
        k.Linear(1.0, 1.0) + 2 * k.Matern(1.5, 1.0, L) * k.SquaredExponential(1.0, 2.0),
        sk.DotProduct() + 2 * sk.Matern(L) * sk.RBF(2.0),
    ),
}


def test_the_worked_example_has_its_corrected_values():
    kernel = k.SquaredExponential(0.3679**2, 2.7183)
    gp = fixed_gp(kernel, [[1], [3], [6], [10]], [0, -0.3, 0.3, -0.2], 0.0498**2)
    assert gp.predictor().mean_var([5.0]) == pytest.approx((0.07213466, 0.00394873), abs=5e-9)
    assert gp.log_marginal_likelihood() == pytest.approx(-2.5959972191, abs=1e-10)
    assert gp.leave_one_out().log_probability == pytest.approx(-6.3157246865, abs=1e-10)


@pytest.mark.parametrize("name", SHARED_WITH_SKLEARN)
def test_results_agree_with_scikit_learn(name):
    ours, theirs = SHARED_WITH_SKLEARN[name]
    d = 1 if name == "periodic" else D  # Theirs is no kernel in more dimensions.
    gp = fixed_gp(ours, X[:, :d], y)
    peer = GaussianProcessRegressor(theirs, alpha=0.1, optimizer=None).fit(X[:, :d], y)
    for option in ({"return_std": True}, {"return_cov": True}):
        found, expected = gp.predict(Z[:, :d], **option), peer.predict(Z[:, :d], **option)
        assert_close(found[0], expected[0])
        assert_close(found[1], expected[1])
    assert_close(gp.alpha_, peer.alpha_)
    assert_close(gp.log_marginal_likelihood(), peer.log_marginal_likelihood())
    assert gp.score(X[:, :d], y) == pytest.approx(peer.score(X[:, :d], y))


@every_kernel
def test_covariance_and_likelihood_match_the_reference_with_noise_per_point(kernel):
    noise = np.linspace(0.05, 0.3, len(y))
    gp, oracle = fixed_gp(kernel, X, y, noise, 0.3), reference.GP(kernel, X, y, noise, 0.3)
    mean, covariance = gp.predict(Z, return_cov=True)
    assert_close(mean, oracle.mean(Z))
    assert_close(covariance, oracle.covariance(Z))
    assert_close(gp.log_marginal_likelihood(), oracle.log_marginal_likelihood())


@every_kernel
def test_the_likelihood_gradient_matches_finite_differences(isa, kernel):
    gp = fixed_gp(kernel, X, y, noise=None)
    (program, values), free = flatten(kernel, D), free_values(kernel, D)

    def likelihood(logs):
        moved = values.copy()
        moved[free] *= np.exp(logs[:-1])
        noise = gp.noise_variance_ * np.exp(logs[-1])
        return reference.GP(
            with_values(kernel, program, moved), X, y, noise
        ).log_marginal_likelihood()

    origin = np.zeros(len(free) + 1)
    value, gradient = gp.log_marginal_likelihood(eval_gradient=True)
    assert_close(value, likelihood(origin))
    assert_close(gradient, central_differences(likelihood, origin), 1e-6)


def test_a_large_gradient_matches_scikit_learn_and_ignores_the_number_of_threads(set_threads):
    X, y = problem(1001)
    ours, theirs = SHARED_WITH_SKLEARN["se"]
    peer = GaussianProcessRegressor(theirs, alpha=0.1, optimizer=None).fit(X, y)
    results = []
    for threads in (1, 3):
        set_threads(threads)
        gp = fixed_gp(ours, X, y)
        results.append(np.hstack([*gp.log_marginal_likelihood(True), *gp.predict(X, True)]))
    assert np.array_equal(*results)
    assert_close(results[0][:5], np.hstack(peer.log_marginal_likelihood(theirs.theta, True)))


@pytest.mark.parametrize(
    ("mean", "function"),
    [
        ("zero", 0.0),
        ("constant", y.mean()),
        (1.5, 1.5),
        (lambda X: X[:, 0] ** 2, lambda X: X[:, 0] ** 2),
        (
            "linear",
            lambda Z: np.c_[Z, Z[:, 0] ** 0] @ np.linalg.lstsq(np.c_[X, y**0], y, rcond=None)[0],
        ),
    ],
)
def test_mean_functions_match_the_reference(mean, function):
    expected = reference.GP(KERNELS["se"], X, y, 0.1, function).mean(3 * Z)
    assert_close(fixed_gp(KERNELS["se"], X, y, mean=mean).predict(3 * Z), expected)


def test_outputs_share_a_factor_only_if_kernel_and_noise_are_equal():
    Y, noise = np.c_[y, -y, y**2], [0.1, 0.2, 0.1]
    gp = fixed_gp(KERNELS["se"], X, Y, noise, "constant")
    assert [e.outputs for e in gp._fit.posterior.expansions] == [(0, 2), (1,)]
    mean, covariance = gp.predict(Z, return_cov=True, include_noise=True)
    for output, column in enumerate(Y.T):
        oracle = reference.GP(KERNELS["se"], X, column, noise[output], column.mean())
        assert_close(mean[:, output], oracle.mean(Z))
        assert_close(covariance[..., output], oracle.covariance(Z) + noise[output] * np.eye(len(Z)))
        assert_close(gp.alpha_[:, output], oracle.alpha)
    assert gp.noise_variance_.tolist() == noise
    assert gp.kernel_ == [KERNELS["se"]] * 3


@given(st.permutations(range(20)))
def test_the_order_of_the_rows_does_not_matter(order):
    expected = fixed_gp(KERNELS["nested"], X[:20], y[:20]).predict(Z, return_std=True)
    assert_close(fixed_gp(KERNELS["nested"], X[order], y[order]).predict(Z, True), expected)


def test_joint_draws_have_the_posterior_and_the_prior_moments():
    gp = fixed_gp(KERNELS["sum"], X[:8], y[:8], mean=0.5)
    prior = np.full(len(Z), 0.5), KERNELS["sum"](Z)
    for draws, (mean, covariance) in [
        (gp.sample(Z, 40_000, 0), gp.predict(Z, return_cov=True)),
        (gp.sample(Z, 40_000, 0, prior=True), prior),
        (GPRegressor(KERNELS["sum"], mean=0.5).sample(Z, 40_000, 0), prior),
    ]:
        assert abs(draws.mean(axis=0) - mean).max() < 0.04
        assert_close(np.cov(draws.T), covariance, 0.03)
    assert np.array_equal(gp.sample(Z, 2, 5), gp.sample(Z, 2, 5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise_variance": -1}, "negative"),
        ({"noise_variance": [0.1, 0.2]}, r"shape \(2,\)"),
        ({"mean": "median"}, "mean is 'median'"),
        ({"mean": lambda X: X}, "mean function returned"),
        ({"mean": lambda X: np.full(len(X), np.nan)}, "NaN"),
        ({"optimize": "mle"}, "optimize is 'mle'"),
        ({"restarts": -1}, "restarts is -1"),
        ({"kernel": [k.Matern()] * 2}, "2 kernels"),
        ({"kernel": sk.RBF()}, "fastgp.kernels"),
        ({"optimize": "kfold", "folds": 61}, "only 60 points"),
    ],
)
def test_a_failed_fit_names_the_cause_and_leaves_the_model_as_it_was(arguments, message):
    gp = fixed_gp(KERNELS["se"], X, y)
    before = gp.predict(Z)
    with pytest.raises((ValueError, TypeError), match=message):
        gp.set_params(**arguments).fit(X, -y)
    assert np.array_equal(gp.predict(Z), before)


def test_an_unfitted_model_says_so():
    with pytest.raises(NotFittedError, match="Call fit first"):
        GPRegressor().predict(Z)


def test_a_fit_too_large_for_memory_points_to_the_sparse_regressor():
    with pytest.raises(MemoryError, match="SparseGPRegressor"):
        GPRegressor().fit(*problem(2_000_000, d=1))


def test_noise_per_point_has_no_noise_for_a_new_point():
    with pytest.raises(ValueError, match="include_noise"):
        fixed_gp(KERNELS["se"], X, y, np.full(60, 0.1)).predict(Z, True, include_noise=True)


def test_a_large_covariance_is_symmetric_and_agrees_with_its_parts():
    gp, points = fixed_gp(KERNELS["sum"], *problem(40)), problem(600, seed=2)[0]
    covariance = gp.predict(points, return_cov=True)[1]
    assert np.array_equal(covariance, covariance.T)
    assert_close(covariance[::7, ::7], gp.predict(points[::7], return_cov=True)[1])


def test_samples_do_not_show_where_they_are_cut(monkeypatch):
    gp = fixed_gp(KERNELS["sum"], *problem(40))
    whole = gp.sample(Z, 10, 0)
    monkeypatch.setattr("fastgp.regression._sampling._DOUBLES_AT_A_TIME", 3 * len(Z))
    assert_close(gp.sample(Z, 10, 0), whole)
