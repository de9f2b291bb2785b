import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fastgp import kernels as k
from fastgp._gp.centers import greedy_rows, pivoted_factor, pivots
from tests.common import KERNELS, assert_close, every_kernel, problem


@every_kernel
def test_the_pivoted_factor_factorises_the_gram_matrix_of_its_rows(kernel):
    X = problem(60)[0]
    rows, lower = pivoted_factor(kernel, X, 15)
    assert_close(np.tril(lower) @ np.tril(lower).T, kernel(X[rows]))


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.01, 3.0]))
def test_each_pivot_has_the_largest_posterior_variance(seed, noise):
    kernel, X, rows = KERNELS["sum"], problem(12, seed=seed)[0], []
    K = kernel(X)
    for row, variance, _ in pivots(kernel, X, 20 if noise else 12, noise):
        gram = K[np.ix_(rows, rows)] + noise * np.eye(len(rows))
        left = np.diag(K - K[:, rows] @ np.linalg.solve(gram, K[rows]))
        assert_close([variance, left[row]], [left.max()] * 2, 1e-8)
        rows.append(row)
    assert len(rows) == (20 if noise else 12)


def test_the_choice_ends_at_the_rank_and_skips_repeated_rows():
    X, rng = problem(50)[0], np.random.default_rng(0)
    assert len(greedy_rows(KERNELS["linear"], X, 20, rng)) == 4
    rows = greedy_rows(KERNELS["matern-3/2"], np.tile(X[:6], (5, 1)), 20, rng)
    assert sorted(rows) == list(range(6))


def test_isolated_rows_of_a_long_record_are_found():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(100_000, 1))
    X[[5, 70_001]] = [[30.0], [-30.0]]
    assert {5, 70_001} <= set(greedy_rows(k.Matern(2.5, 1, 1), X, 10, rng))
