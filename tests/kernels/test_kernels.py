import copy
import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fastgp import kernels as k
from tests.common import KERNELS, D, assert_close, every_kernel, problem

X = problem(12)[0]
any_kernel = st.recursive(
    st.sampled_from(list(KERNELS.values())),
    lambda parts: st.one_of(
        st.builds(k.Sum, parts, parts),
        st.builds(k.Product, parts, parts),
        st.builds(k.Scaled, st.floats(0.1, 10), parts),
    ),
    max_leaves=3,
)


@given(any_kernel, arrays(float, (9, D), elements=st.floats(-3, 3)))
def test_every_combination_is_positive_semidefinite(kernel, points):
    gram = kernel(points)
    assert np.linalg.eigvalsh(gram)[0] >= -1e-13 * gram.trace()
    assert_close(kernel.diag(points), gram.diagonal(), 1e-13)


@given(any_kernel, any_kernel)
def test_kernels_combine_like_their_matrices(a, b):
    assert_close((np.float64(2) * a + a * b * 3)(X), 2 * a(X) + 3 * a(X) * b(X), 1e-13)
    assert sum([a, b]) == a + b


@pytest.mark.parametrize("p", [0, 1, 2, 3, 7, 50, 400])
def test_matern_of_any_order_matches_the_bessel_form(isa, p):
    r, nu = np.array([1e-6, 0.1, 0.7, 2.0, 6.0]), mpmath.mpf(p + 0.5)
    with mpmath.workdps(40):
        scaled = [mpmath.sqrt(2 * nu) * mpmath.mpf(distance) for distance in r]
        exact = [2 ** (1 - nu) / mpmath.gamma(nu) * s**nu * mpmath.besselk(nu, s) for s in scaled]
    found = k.Matern(p + 0.5, 1.0, 1.0)(r, [0.0])[:, 0]
    np.testing.assert_allclose(found, np.array(exact, dtype=float), rtol=1e-13)


def test_matern_of_infinite_order_is_the_squared_exponential():
    assert np.array_equal(k.Matern(math.inf, 2.0, 0.5)(X), k.SquaredExponential(2.0, 0.5)(X))


@pytest.mark.parametrize("alpha", [1e-3, 1e12])
def test_the_rational_quadratic_is_accurate_at_extreme_alpha(isa, alpha):
    exact = (1 + mpmath.mpf(9) / (2 * alpha)) ** -alpha if alpha < 1 else math.exp(-4.5)
    assert k.RationalQuadratic(alpha)([3.0], [0.0]) == pytest.approx(float(exact), rel=1e-10)


def test_the_periodic_kernel_is_semidefinite_in_two_dimensions():
    assert np.array_equal(k.Periodic(1.0)([[0, 0], [1, 0], [0, 1]]), np.ones((3, 3)))


def test_open_hyperparameters_count_as_one_in_a_direct_call():
    assert np.array_equal(k.Matern(ard=True)(X), k.Matern(2.5, 1.0, 1.0)(X))


@every_kernel
def test_kernels_are_immutable_values(kernel):
    for twin in (
        pickle.loads(pickle.dumps(kernel)),
        copy.copy(kernel),
        eval(repr(kernel), vars(k)),
    ):
        assert twin == kernel
        assert hash(twin) == hash(kernel)
    assert kernel != 2 * kernel
    with pytest.raises(AttributeError, match="immutable"):
        kernel.variance = 3


def test_a_kernel_owns_its_arrays():
    lengthscale = np.ones(D)
    kernel = k.Matern(lengthscale=lengthscale)
    lengthscale[:] = 5
    assert kernel.ard
    assert kernel.lengthscale.tolist() == [1, 1, 1]
    assert not kernel.lengthscale.flags.writeable


def test_no_rows_give_empty_results():
    assert KERNELS["sum"](X[:0], X).shape == (0, 12)
    assert KERNELS["sum"](X, X[:0]).shape == (12, 0)
    assert KERNELS["sum"].diag(X[:0]).shape == (0,)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: k.SquaredExponential(variance=-1), "variance is -1"),
        (lambda: k.SquaredExponential(lengthscale=0), "lengthscale is 0"),
        (lambda: k.SquaredExponential(lengthscale=[1, np.nan]), r"lengthscale\[1\] is NaN"),
        (lambda: k.SquaredExponential(lengthscale=[1, 2])(X), "2 values of lengthscale"),
        (lambda: k.SquaredExponential(lengthscale=[1, 2], dims=[0]), "2 values of lengthscale"),
        (lambda: k.Matern(nu=2), "nu is 2"),
        (lambda: k.Matern(dims=[5])(X), "3 columns"),
        (lambda: k.Matern(dims=[1, 1]), "each once"),
        (lambda: k.Matern(dims=[-1]), "dims is -1"),
        (lambda: k.Matern(fixed=("scale",)), "no hyperparameter 'scale'"),
        (lambda: k.Matern(limits={"variance": (2, 1)}), "low < high"),
        (lambda: k.Matern(limits=(1, 2)), r"limits is \(1, 2\), but must map names"),
        (lambda: k.Matern(fixed=True), "fixed is True, but must list names"),
        (lambda: k.Polynomial(degree=1.5), "degree is 1.5"),
        (lambda: -2 * k.Constant(), "scale is -2"),
        (lambda: math.prod([k.Matern() + k.Linear()] * 11), "2048 terms"),
        (lambda: k.Matern()(X, X[:, :2]), "2 features"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
