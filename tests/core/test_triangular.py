import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from fastgp._core._cholesky import cholesky, factorize, pivoted_cholesky
from fastgp._core._triangular import from_dense
from fastgp._gp.jitter import factorize_definite, factorize_gram
from fastgp.kernels._program import bind
from tests.common import KERNELS, assert_close, problem

SIZES = [*range(1, 27), 47, 48, 49, 100]


def definite(n):
    root = np.random.default_rng(n).standard_normal((n, n + 3))
    return root @ root.T + np.eye(n)


def test_cholesky_and_inverse_match_numpy(isa):
    for n in SIZES:
        factor = cholesky(definite(n))
        assert_close(factor.dense(), np.linalg.cholesky(definite(n)), 1e-13)
        assert_close(factor.inverse_product(), np.linalg.inv(definite(n)), 1e-12)


@pytest.mark.parametrize(("n", "threads"), [(409, 1), (1003, 2), (1301, 5)])
def test_a_large_factor_matches_numpy(isa, set_threads, n, threads):
    set_threads(threads)
    matrix = definite(n)
    factor = cholesky(matrix)
    assert_close(factor.dense(), np.linalg.cholesky(matrix), 1e-12)
    assert_close(factor.inverse_product(), np.linalg.inv(matrix), 1e-11)
    assert_close(factor.inverse_diagonal(), np.linalg.inv(matrix).diagonal(), 1e-11)
    assert_close(factor.solve_product(matrix[:125]), np.eye(n)[:125], 1e-11)
    assert factor.log_determinant() == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("transposed", [False, True])
def test_solves_match_scipy_for_any_number_of_sides(isa, transposed):
    for n in SIZES:
        factor = cholesky(definite(n))
        sides = np.random.default_rng(0).standard_normal((50, n))
        expected = solve_triangular(factor.dense(), sides.T, int(transposed), lower=True).T
        for m in [0, 1, 3, 4, 23, 24, 25, 50]:
            assert_close(factor.solve(sides[:m], transposed), expected[:m], 1e-12)


@pytest.mark.parametrize("n", [2, 30, 900])
def test_a_singular_matrix_has_no_factor(isa, set_threads, n):
    set_threads(3)
    matrix = definite(n)
    matrix[n // 2] = matrix[0]
    matrix[:, n // 2] = matrix[:, 0]
    assert cholesky(matrix) is None


@pytest.mark.parametrize("n", [1, 2, 8, 9, 17, 35])
@pytest.mark.parametrize("m", [0, 1, 3, 10, 30])
def test_an_update_gives_the_factor_and_the_solutions_of_the_new_matrix(isa, n, m):
    matrix = definite(n + m)
    for row in range(n + 1):
        kept = np.delete(np.arange(n + m), [row] if row < n else [])
        new = matrix[np.ix_(kept, kept)]
        factor, solved = cholesky(matrix[:n, :n]).updated(row, new[len(new) - m :], new[:2])
        assert_close(factor.dense(), np.linalg.cholesky(new), 1e-13)
        assert_close(solved, np.eye(len(new))[:2], 1e-12)
        assert_close(factor.solve_product(new), np.eye(len(new)), 1e-12)


def test_an_update_that_is_cut_into_pieces_gives_the_factor_of_the_new_matrix():
    matrix = definite(700)
    factor, solved = cholesky(matrix[:500, :500]).updated(500, matrix[500:], matrix[:2])
    assert_close(factor.dense(), np.linalg.cholesky(matrix), 1e-13)
    assert_close(solved, np.eye(700)[:2], 1e-11)


def test_a_factor_survives_pickling():
    factor = cholesky(definite(11))
    assert np.array_equal(pickle.loads(pickle.dumps(factor)).dense(), factor.dense())


@pytest.mark.parametrize("n", [1, 127, 128, 129, 260, 803])
def test_the_factor_of_a_gram_matrix_and_its_features_match_scipy(isa, n):
    kernel, (X, _), noise = KERNELS["sum"], problem(n), np.linspace(0.1, 0.2, n)
    basis, lower = bind(kernel, X), np.linalg.cholesky(kernel(X) + np.diag(noise))
    factor, Z = factorize(basis, noise), X[:53] + 0.1
    assert_close(factor.dense(), lower, 1e-12)
    expected = solve_triangular(lower, kernel(X, Z) + 0.5, lower=True).T
    assert_close(factor.whiten(basis, Z, 0.5), expected, 1e-11)


def test_a_solve_that_takes_several_stages_is_whole():
    n, rng = 3400, np.random.default_rng(0)
    lower = rng.random((n, n)) / n + np.eye(n)
    factor, sides = from_dense(lower), rng.random((4, n))
    for transposed in (False, True):
        expected = solve_triangular(lower, sides.T, int(transposed), lower=True).T
        assert_close(factor.solve(sides, transposed), expected, 1e-12)
        assert_close(factor.solve(sides[0], transposed), expected[0], 1e-12)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("place", [(0, 0), (150, 3), (199, 199)])
def test_a_matrix_that_is_not_finite_has_no_factor(bad, place):
    matrix = definite(200)
    matrix[place] = bad
    assert cholesky(matrix) is None
    with pytest.raises(np.linalg.LinAlgError, match="not finite"):
        factorize_definite(matrix)


@given(st.integers(1, 230), st.integers(0, 230))
def test_a_pivoted_factor_has_the_rank_and_the_pivots_of_lapack(n, rank):
    root = np.random.default_rng(n).standard_normal((n, rank))
    matrix = root @ root.T
    lower = np.tril(matrix) + np.triu(np.full((n, n), np.nan), 1)
    order, found = pivoted_cholesky(lower, 1e-9)
    assert found == min(n, rank)
    assert np.array_equal(order[:found], dpstrf(matrix, 1e-9, lower=True)[1][:found] - 1)
    product = lower[:, :found] @ lower[:, :found].T
    np.testing.assert_allclose(product, matrix[np.ix_(order, order)], rtol=0, atol=1e-9)


def test_jitter_is_the_least_share_of_the_diagonal_that_gives_a_factor():
    basis = bind(KERNELS["se"], np.repeat(problem(5)[0], 2, axis=0))
    assert factorize_gram(basis, 0.1)[1] == 0
    factor, share = factorize_gram(basis)
    assert share == factorize_gram(basis, 0.0)[1] == 1e-12
    added = (factor.dense() @ factor.dense().T - basis.gram()).diagonal()
    assert added == pytest.approx(share * basis.gram().diagonal(), rel=1e-2, abs=0)

    units = np.outer([1e-9, 1e9], [1e-9, 1e9])
    lower = factorize_definite(np.array([[1, 1 + 3e-8], [1 + 3e-8, 1]]) * units).dense()
    assert (lower @ lower.T / units).diagonal() - 1 == pytest.approx([1e-7, 1e-7], rel=1e-3)
