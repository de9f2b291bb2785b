import numpy as np
import pytest

from fastgp import kernels, reference
from fastgp.kernels._program import bind, flatten, with_values
from tests.common import KERNELS, D, assert_close, central_differences, every_kernel, problem


@every_kernel
def test_values_match_the_reference_at_every_tail_length(isa, kernel):
    X, Z = problem(300)[0], problem(9, seed=1)[0]
    expected = reference.gram(kernel, Z, X)
    for n in [*range(1, 66), 255, 256, 257, 300]:
        assert_close(kernel(Z, X[:n]), expected[:, :n], 1e-13)
    assert_close(kernel.diag(X), reference.diag(kernel, X), 1e-14)


@every_kernel
def test_gram_matrices_are_exactly_symmetric(isa, kernel):
    gram = kernel(problem(45)[0])
    assert np.array_equal(gram, gram.T)


@every_kernel
@pytest.mark.parametrize("n", [5, 32, 270])
def test_the_fused_gradient_matches_finite_differences(isa, kernel, n):
    X = problem(n)[0]
    Z = np.concatenate([problem(5, seed=1)[0], X[:2]])  # two at zero distance
    weights = np.random.default_rng(2).standard_normal((len(Z), n))
    program, values = flatten(kernel, D)

    def sums(logs):
        moved = with_values(kernel, program, values * np.exp(logs))
        return (weights * reference.gram(moved, Z, X)).sum(), weights[:, 0] @ reference.diag(
            moved, Z
        )

    cross, diagonal = central_differences(sums, np.zeros(len(values)))
    assert_close(bind(kernel, X).cross_gradient(Z, weights), cross, 1e-6)
    assert_close(bind(kernel, X).diagonal_gradient(Z, weights[:, 0].copy()), diagonal, 1e-6)


@pytest.mark.parametrize("name", ["se-ard", "matern-5/2", "rational-quadratic"])
def test_points_that_span_many_lengthscales_lose_no_digits(isa, name):
    X = problem(40)[0]
    X[::2] += 1e7
    assert_close(KERNELS[name](X), reference.gram(KERNELS[name], X), 1e-14)


@pytest.mark.parametrize("name", ["se", "matern-1/2", "matern-9/2", "rational-quadratic"])
def test_far_points_give_zero_and_never_nan(isa, name):
    assert KERNELS[name](np.full((1, D), 1e300), np.zeros((1, D))) == 0


@pytest.mark.parametrize("d", [1, 2, 7, 8, 9, 13, 27, 70])
def test_any_number_of_columns_works(isa, d):
    X, kernel = problem(70, d)[0], kernels.Matern(2.5, 1.0, np.linspace(1, 3, d) * d**0.5)
    assert_close(kernel(X), reference.gram(kernel, X), 1e-14)
