import numpy as np
import pytest
from scipy.stats import multivariate_normal

from fastgp import reference
from fastgp._core._exact import likelihoods_and_gradients
from fastgp._tuning.objectives import ExactObjective
from fastgp.kernels._program import bind, flatten
from tests.common import (
    KERNELS,
    D,
    assert_close,
    central_differences,
    every_kernel,
    fixed_gp,
    problem,
)

X, y = problem(31)
LABELS = np.random.default_rng(0).integers(4, size=31)
FOLDS = [np.flatnonzero(label == LABELS) for label in range(4)]


@pytest.mark.parametrize("labels", [None, LABELS])
def test_cross_validation_equals_refits(labels):
    kernel, noise = KERNELS["sum"], np.linspace(0.05, 0.2, 31)
    gp = fixed_gp(kernel, X, y, noise, mean=0.3)
    held = gp.leave_one_out() if labels is None else gp.k_fold(labels)
    total = 0
    for rows in np.arange(31)[:, None] if labels is None else FOLDS:
        rest = np.delete(np.arange(31), rows)
        refit = reference.GP(kernel, X[rest], y[rest], noise[rest], 0.3)
        mean, covariance = refit.mean(X[rows]), refit.covariance(X[rows]) + np.diag(noise[rows])
        assert_close(held.mean[rows], mean)
        assert_close(held.var[rows], covariance.diagonal())
        total += multivariate_normal(mean, covariance).logpdf(y[rows])
    assert held.log_probability == pytest.approx(total, rel=1e-10)


def test_as_many_folds_as_points_is_leave_one_out_for_each_output():
    gp = fixed_gp(KERNELS["se"], X, np.c_[y, y**2])
    for found, expected in zip(gp.k_fold(31), gp.leave_one_out(), strict=True):
        assert expected.shape[-1] == 2
        assert_close(found, expected)


@every_kernel
@pytest.mark.parametrize(("name", "folds"), [("likelihood", None), ("loo", None), ("kfold", FOLDS)])
@pytest.mark.parametrize("noise", [0.1, np.linspace(0.05, 0.2, 31)], ids=["one", "each"])
def test_gradients_match_finite_differences(kernel, name, folds, noise):
    program, values = flatten(kernel, D)
    objective = ExactObjective(name, program, X, y, folds)

    def value(logs):
        return objective(values * np.exp(logs[:-1]), noise * np.exp(logs[-1]), False)[0]

    expected = central_differences(value, np.zeros(len(values) + 1))
    assert_close(objective(values, noise, True)[1], expected, 1e-6)


@pytest.mark.parametrize("n", [1, 30, 130, 700, 1610])
def test_lapack_and_the_fused_loops_give_the_same_likelihood_and_gradient(set_threads, n):
    set_threads(3)
    points, targets = problem(n)
    basis, residuals = bind(KERNELS["sum"], points), [targets, targets**2][: 1 + (n < 1000)]
    diagonals = np.empty((2, len(residuals), n))
    routes = [
        likelihoods_and_gradients(basis, 0.1, residuals, None, f, diagonals[f]) for f in (0, 1)
    ]
    assert_close(*diagonals, 1e-9)
    for (value, gradient), (fused_value, fused_gradient) in zip(*routes, strict=True):
        assert value == pytest.approx(fused_value, rel=1e-10)
        assert_close(gradient, fused_gradient, 1e-9)


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("n", [4, 700])
def test_a_singular_gram_matrix_has_no_likelihood(set_threads, fused, n):
    set_threads(3)
    points, targets = problem(n)
    points[n // 2], noise = points[0], np.where(np.arange(n) % (n // 2), 0.1, 0)
    basis = bind(KERNELS["se"], points)
    assert likelihoods_and_gradients(basis, noise, [targets], fused=fused) is None


def test_a_grid_holds_the_objective_of_each_pair():
    gp = fixed_gp(KERNELS["sum"], X, y)
    axes = {"k1.lengthscale[2]": [0.3, 0.6, 1.0], "noise_variance": [0.1, 0.4]}
    grid = gp.objective_grid(axes)
    assert grid.shape == (3, 2)
    assert_close(grid[1, 0], gp.log_marginal_likelihood())
    linear, se, constant = KERNELS["sum"].parts
    moved = fixed_gp(linear + se._replace(lengthscale=[0.9, 1.7, 1.0]) + constant, X, y, 0.4)
    assert_close(grid[2, 1], moved.log_marginal_likelihood())
    assert_close(gp.objective_grid(axes, "loo")[2, 1], moved.leave_one_out().log_probability)
    assert_close(gp.objective_grid(axes, "kfold")[2, 1], moved.k_fold().log_probability)
    with pytest.raises(ValueError, match=r"k1\.lengthscale"):
        gp.objective_grid({"lengthscale": [1.0]})
