"""The oracle of the other tests, checked against scikit-learn, mpmath and worked values."""

import mpmath
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from fastgp import kernels as k
from fastgp import reference
from tests.common import assert_close, every_kernel, problem

SCALES = [0.9, 1.7, 0.6]
TWINS = {
    "constant": (k.Constant(0.7), sk.ConstantKernel(0.7)),
    "linear": (k.Linear(0.5, 2.0), 0.5 * sk.DotProduct(2.0)),
    "polynomial": (k.Polynomial(3, 1.0, 0.25), sk.DotProduct(0.5) ** 3),
    "se": (k.SquaredExponential(1.3, SCALES), 1.3 * sk.RBF(SCALES)),
    "rational-quadratic": (
        k.RationalQuadratic(1.6, 0.9, 1.2),
        0.9 * sk.RationalQuadratic(1.2, 1.6),
    ),
    **{
        f"matern-{nu}": (k.Matern(nu, 1.1, SCALES), 1.1 * sk.Matern(SCALES, nu=nu))
        for nu in (0.5, 1.5, 2.5, np.inf)
    },
    "combination": (
        2.0 * k.Matern(1.5, 1.0, 0.8) * k.Linear(1.0, 1.0) + k.Constant(0.3),
        2.0 * sk.Matern(0.8, nu=1.5) * sk.DotProduct(1.0) + 0.3,
    ),
}


@pytest.mark.parametrize(("ours", "theirs"), TWINS.values(), ids=TWINS)
def test_posterior_equals_scikit_learns(ours, theirs):
    (X, y), (Z, _) = problem(30), problem(7, seed=1)
    noise = np.linspace(0.05, 0.2, len(X))
    gp = reference.GP(ours, X, y, noise)
    peer = GaussianProcessRegressor(theirs, alpha=noise, optimizer=None).fit(X, y)
    mean, covariance = peer.predict(Z, return_cov=True)
    assert_close(reference.gram(ours, X, Z), theirs(X, Z))
    assert_close(gp.mean(Z), mean)
    assert_close(gp.mean_var(Z), (mean, np.diag(covariance)))
    assert_close(gp.covariance(Z), covariance)
    assert_close(gp.log_marginal_likelihood(), peer.log_marginal_likelihood_value_)


def test_periodic_kernel_is_the_product_of_scikit_learns_over_the_columns():
    X, periods = problem(12)[0], [1.3, 2.1, 2.9]
    columns = [sk.ExpSineSquared(SCALES[i], periods[i])(X[:, [i]]) for i in range(3)]
    assert_close(reference.gram(k.Periodic(periods, 1.1, SCALES), X), 1.1 * np.prod(columns, 0))


@pytest.mark.parametrize("nu", [0.5, 3.5, 7.5, 50.5])
def test_matern_sum_equals_the_bessel_form(nu):
    distances = [1e-3, 0.3, 1.0, 4.0, 20.0]
    with mpmath.workdps(40):
        scaled = [mpmath.sqrt(2 * nu) * r for r in distances]
        norm = mpmath.gamma(nu) * mpmath.mpf(2) ** (nu - 1)
        expected = [float(s**nu * mpmath.besselk(nu, s) / norm) for s in scaled]
    found = reference.gram(k.Matern(nu, 1.0, 1.0), [0.0], distances)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-13)


@every_kernel
def test_diag_is_the_diagonal_of_the_gram_matrix(kernel):
    X, _ = problem(9)
    assert_close(reference.diag(kernel, X), np.diag(reference.gram(kernel, X)), 1e-14)


def test_dims_picks_columns_in_their_order():
    X, _ = problem(9)
    found = reference.gram(k.SquaredExponential(1.0, [0.7, 1.2], dims=[2, 0]), X)
    assert_close(found, sk.RBF([0.7, 1.2])(X[:, [2, 0]]))


def test_worked_example_of_the_paper():
    kernel = k.SquaredExponential(0.3679**2, 2.7183)
    gp = reference.GP(kernel, [1, 3, 6, 10], [0, -0.3, 0.3, -0.2], 0.0498**2)
    assert np.ravel(gp.mean_var([5])) == pytest.approx([0.07213466, 0.00394873], abs=1e-8)
    assert gp.log_marginal_likelihood() == pytest.approx(-2.5959972191, abs=1e-9)
    norm = gp.alpha @ reference.gram(kernel, [1, 3, 6, 10]) @ gp.alpha
    assert norm == pytest.approx(6.4703545101, abs=1e-9)


def test_variance_keeps_its_digits_on_an_ill_conditioned_problem():
    X = np.linspace(0, 1, 40)
    Z = ((X[1:] + X[:-1]) / 2)[::13]
    with mpmath.workdps(60):

        def exact(A, B):
            rows = [[100 * mpmath.exp(-((mpmath.mpf(a) - b) ** 2) / 50) for b in B] for a in A]
            return mpmath.matrix(rows)

        cross = exact(X, Z)
        explained = cross.T * (exact(X, X) + 1e-10 * mpmath.eye(40)) ** -1 * cross
        expected = [float(100 - explained[i, i]) for i in range(len(Z))]
    gp = reference.GP(k.SquaredExponential(100.0, 5.0), X, np.zeros(40), 1e-10)
    np.testing.assert_allclose(gp.mean_var(Z)[1], expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("mean", "far"), [(2.5, 2.5), (lambda Z: 3 * Z[:, 0], 300.0)])
def test_prediction_interpolates_and_returns_to_the_prior_mean(mean, far):
    gp = reference.GP(k.SquaredExponential(1.0, 1.0), [0.0, 1.0], [4.0, -1.0], 0.0, mean)
    assert_close(gp.mean([0.0, 1.0, 100.0]), [4.0, -1.0, far])


def test_rollout_of_a_learned_linear_plant_follows_the_plant():
    A, B = np.array([[0.8, 0.1], [-0.2, 0.7]]), np.array([0.5, 1.0])
    X, u = problem(20)[0], np.sin(np.arange(15.0))
    gps = [reference.GP(k.Linear(1.0, 0.0), X, X @ [*A[i], B[i]], 1e-9) for i in range(2)]
    expected = [np.array([1.0, -1.0])]
    for u_t in u[:-1]:
        expected.append(A @ expected[-1] + B * u_t)
    assert_close(reference.rollout(gps, [1.0, -1.0], u), expected, 1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: reference.gram(k.Matern(), [0.0]), "variance=None"),
        (lambda: reference.gram(k.Constant(1.0), [[0.0, 1.0]], [[0.0]]), r"shape \(m, 2\)"),
        (lambda: reference.GP(k.Constant(1.0), [0.0], [1.0, 2.0], 0.1), "y has shape"),
        (lambda: reference.GP(k.Constant(1.0), [0.0], [1.0], -0.1), "none negative"),
        (lambda: reference.rollout([], [0.0], [1.0]), "one GP per state"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
