import pickle

import numpy as np
import pytest
from scipy.linalg import solve_triangular

from fastgp._core._blas import matmul
from fastgp._core._cholesky import cholesky
from tests.common import assert_close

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


def test_matmul_takes_any_layout():
    a, b = definite(7)[:, :5], definite(5)[:, :4]
    for left in (a, a.copy(), np.asfortranarray(a)):
        for right in (b, b.copy(), np.asfortranarray(b)):
            assert_close(matmul(left, right), a @ b, 1e-14)


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray])
def test_a_product_that_is_cut_into_blocks_is_whole(layout):
    rng = np.random.default_rng(0)
    a, b, x = rng.random((1001, 1500)), rng.random((1500, 1400)), rng.random(1400)
    assert_close(matmul(layout(a), b) @ x, a @ (b @ x), 1e-13)
