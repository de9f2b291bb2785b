import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastgp import FastGPWarning, reference
from tests.common import KERNELS, assert_close, every_kernel, fixed_gp, problem

X, y = problem(400)
Z = problem(7, seed=1)[0]


def assert_equals_refit(gp, rows, noise=0.1, mean=0.0):
    oracle = reference.GP(gp.kernel_, X[rows], y[rows], noise, mean)
    assert np.array_equal(gp.X_train_, X[rows])
    assert np.array_equal(gp.y_train_, y[rows])
    assert_close(gp.predictor().mean_var(Z), oracle.mean_var(Z))
    assert_close(gp.predictor().mean_var(Z[0]), np.array(oracle.mean_var(Z))[:, 0])
    assert_close(gp.alpha_, oracle.alpha)
    assert_close(gp.log_marginal_likelihood(), oracle.log_marginal_likelihood())


@every_kernel
def test_adding_and_removing_equal_a_refit_with_the_same_mean(isa, kernel):
    gp = fixed_gp(kernel, X[:30], y[:30], mean="constant")
    gp.add(X[30], y[30]).add(X[31:70], y[31:70]).remove(0).remove([3, -1, 17])
    assert_equals_refit(gp, np.delete(np.arange(1, 70), [3, -1, 17]), mean=y[:30].mean())


@given(st.lists(st.integers(-3, 40), max_size=25))
def test_any_sequence_of_updates_equals_a_refit(moves):
    rows, fresh = list(range(26)), iter(range(26, 400))
    gp = fixed_gp(KERNELS["sum"], X[rows], y[rows])
    for move in moves:
        if 0 <= move < len(rows):
            gp.remove(move)
            del rows[move]
        else:
            rows += (new := [next(fresh) for _ in range(1 + move % 3)])
            gp.add(X[new], y[new])
    assert_equals_refit(gp, rows)


def test_a_sliding_window_does_not_drift():
    gp = fixed_gp(KERNELS["se-ard"], X[:100], y[:100], 1e-3)
    for row in range(100, 400):
        gp.remove(0).add(X[row], y[row])
    assert_equals_refit(gp, np.arange(300, 400), 1e-3)


def test_a_mask_removes_many_rows():
    gp = fixed_gp(KERNELS["se"], X, y).remove(y > 0)
    assert_equals_refit(gp, np.flatnonzero(y <= 0))


def test_new_points_may_bring_their_own_noise():
    gp = fixed_gp(KERNELS["se"], X[:10], y[:10]).add(X[10:12], y[10:12], [0.3, 0.4]).remove(1)
    assert_equals_refit(gp, np.delete(np.arange(12), 1), [0.1] * 9 + [0.3, 0.4])
    with pytest.raises(ValueError, match="Pass noise_variance"):
        gp.add(X[12], y[12])


@pytest.mark.parametrize("new_noise", [0.1, [0.1, 0.5]])
def test_several_outputs_update_together(new_noise):
    Y = np.c_[y, y**2][:21]
    gp = fixed_gp(KERNELS["se"], X[:20], Y[:20]).add(X[20], Y[20], new_noise).remove(0)
    noise = np.vstack([np.full((19, 2), 0.1), np.full(2, new_noise)])
    assert_close(
        gp.predict(Z, True), fixed_gp(KERNELS["se"], X[1:21], Y[1:], noise).predict(Z, True)
    )


def test_a_repeated_point_without_noise_gets_jitter():
    gp = fixed_gp(KERNELS["se"], X[:5], y[:5], noise=0)
    with pytest.warns(FastGPWarning, match="jitter"):
        gp.add(X[0], y[0])
    assert_close(gp.predict(X[:5]), y[:5], 1e-8)


@pytest.mark.parametrize(
    "change",
    [
        lambda gp: gp.add(X[:2, :2], y[:2]),
        lambda gp: gp.add(X[:2], y[:3]),
        lambda gp: gp.add(X[:2], [0, np.nan]),
        lambda gp: gp.add(X[:2], y[:2], noise_variance=-1),
        lambda gp: gp.add(np.full(3, 1e200), 0),
        lambda gp: gp.remove([0, 9]),
        lambda gp: gp.remove(0.5),
        lambda gp: gp.remove([True, False]),
        lambda gp: gp.remove(range(9)),
    ],
)
def test_a_failed_update_leaves_the_model_as_it_was(change):
    gp = fixed_gp(KERNELS["sum"], X[:9], y[:9])
    with pytest.raises((ValueError, IndexError)):
        change(gp)
    assert_equals_refit(gp, np.arange(9))
