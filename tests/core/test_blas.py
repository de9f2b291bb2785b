import _thread
import sys
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fastgp._core._blas import absorb_rows, add_gram, gram, least_squares, matmul
from fastgp._core._blas_threads import one_blas_thread
from fastgp._core._cholesky import cholesky
from fastgp._util.threads import each
from tests.common import KERNELS, assert_close, fixed_gp, problem
from tests.test_parallel import interrupt_at, interruptible  # noqa: F401

every_layout = pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray])


def random(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def blas_threads():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


def test_matmul_takes_any_layout():
    a, b = random(7, 7)[:, :5], random(5, 5)[:, :4]
    for left in (a, a.copy(), np.asfortranarray(a)):
        for right in (b, b.copy(), np.asfortranarray(b)):
            assert_close(matmul(left, right), a @ b, 1e-14)


@every_layout
def test_a_product_that_is_cut_into_blocks_is_whole(layout):
    rng = np.random.default_rng(0)
    a, b, x = rng.random((1001, 1500)), rng.random((1500, 1400)), rng.random(1400)
    assert_close(matmul(layout(a), layout(b)) @ x, a @ (b @ x), 1e-13)


@every_layout
@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (1, 5), (5, 1), (700, 301), (220_000, 97)])
def test_a_gram_matrix_is_symmetric_and_matches_numpy(layout, shape):
    a = layout(np.random.default_rng(0).random(shape))
    found, total = gram(a), np.ones((shape[1], shape[1]))
    np.testing.assert_allclose(found, a.T @ a, rtol=1e-12)
    assert np.array_equal(found, found.T)
    add_gram(total, a[:9], -2)
    np.testing.assert_allclose(total, 1 - 2 * np.tril(a[:9].T @ a[:9]), atol=1e-13)


def test_absorbed_rows_add_to_the_square_of_a_triangle():
    rows, lower = random(5000, 40), np.tril(random(40, 40))
    expected = lower @ lower.T + rows.T @ rows
    absorb_rows(lower, rows)
    assert_close(lower @ lower.T, expected, 1e-13)
    assert not np.triu(lower, 1).any()


@pytest.mark.parametrize("shape", [(30, 4), (3, 8), (12_000, 300), (700, 2100)])
def test_least_squares_gives_the_shortest_solution_at_any_size(shape):
    a, b = random(*shape), random(shape[0], 2)
    a[:, 1], a[:, 2] = a[:, 0], 0
    assert_close(least_squares(a, b), np.linalg.lstsq(a, b, rcond=None)[0], 1e-9)


def test_no_digit_depends_on_our_threads_or_on_those_of_blas(set_threads):
    results, (X, y) = [], problem(900)
    for ours, theirs in [(1, 1), (3, 2)]:
        set_threads(ours)
        with threadpool_limits(theirs):
            gp = fixed_gp(KERNELS["se"], X, y)
            covariance = gp.predict(X[:400], return_cov=True)[1]
            draws = gp.sample(X[:300], 2, 0)
            results.append([gp.alpha_, gp.leave_one_out().var, covariance, draws])
    assert all(map(np.array_equal, *results))


def test_blas_gets_its_threads_back_from_the_last_holder():
    entered, done = threading.Event(), threading.Event()

    def hold():
        with one_blas_thread:
            entered.set()
            done.wait(30)

    with threadpool_limits(2):
        before, other = blas_threads(), threading.Thread(target=hold)
        with one_blas_thread:
            other.start()
            entered.wait(30)
        during = blas_threads()
        done.set()
        other.join()
        assert (during, blas_threads()) == ({1}, before)


def test_blas_gets_its_threads_back_after_ctrl_c_at_any_moment():
    matrix = np.eye(600)
    cholesky(matrix)
    with threadpool_limits(2):
        before = blas_threads()
        for moment in range(1000):
            try:
                sys.setprofile(interrupt_at(moment))
                cholesky(matrix)
                sys.setprofile(None)
                break
            except KeyboardInterrupt:
                assert blas_threads() == before
    assert moment > 2


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_factorisation_before_its_end(set_threads, monkeypatch, threads):
    set_threads(threads)
    tiles = []

    def each_and_interrupt(task, items):
        def counted(item):
            tiles.append(item)
            if item == 3:
                _thread.interrupt_main()
            task(item)

        each(counted, items)

    monkeypatch.setattr("fastgp._core._blas.each", each_and_interrupt)
    with pytest.raises(KeyboardInterrupt):
        fixed_gp(KERNELS["se"], *problem(3000))
    assert 3 < len(tiles) < 15  # of 21
