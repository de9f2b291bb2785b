import pickle
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fastgp
from fastgp import kernels as k
from fastgp import reference
from tests.common import (
    KERNELS,
    D,
    assert_close,
    central_differences,
    every_kernel,
    fixed_gp,
    problem,
)

Z = problem(53, seed=1)[0]
METHODS = ["mean", "mean_var", "jacobian", "hessian", "linearize"]


@pytest.fixture(scope="module")
def predictor():
    return fixed_gp(KERNELS["sum"], *problem(40)).predictor()


@every_kernel
def test_mean_and_variance_match_the_reference(isa, kernel):
    for n in [1, 7, 8, 33, 64, 290]:
        X, y = problem(n)
        found = fixed_gp(kernel, X, y).predictor()
        mean, variance = reference.GP(kernel, X, y, 0.1).mean_var(Z)
        for m in [1, 2, 3, 5, 24, 53]:
            assert_close(found.mean(Z[:m]), mean[:m])
            assert_close(found.mean_var(Z[:m]), (mean[:m], variance[:m]))
        assert_close(found.mean_var(Z)[1], variance)
        assert_close([found.mean_var(z)[1] for z in Z[:4]], variance[:4])


FAMILIES = {
    "se": lambda size: k.SquaredExponential(size, [size, 1.7, 1 / size]),
    "matern-3/2": lambda size: k.Matern(1.5, 0.9, size),
    "matern-5/2": lambda size: k.Matern(2.5, size, [0.9, size], dims=[2, 0]),
    "matern-9/2": lambda size: k.Matern(4.5, 1.2, size),
    "rational-quadratic": lambda size: k.RationalQuadratic(size, 0.9, 1 / size),
    "sum": lambda size: k.Linear(size, 0.2) + k.SquaredExponential(1.0, size),
    "polynomial": lambda size: k.Polynomial(2, size, 0.8),
    "periodic": lambda size: k.Periodic(2 * size, 1.1, 1.3),
    "other columns": lambda size: k.SquaredExponential(1.0, size, dims=[0, 1 + (size > 1)]),
    "other orders": lambda size: k.Matern(1.5 + (size > 1), 1.0, size),
    "far apart": lambda size: k.SquaredExponential(1.0, 1e150 if size < 1 else size),
    "too short to prescale": lambda size: k.SquaredExponential(1.0, size**9),
}


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_outputs_with_a_kernel_each_match_the_reference(isa, family):
    for n, n_outputs in [(1, 2), (31, 3), (70, 4), (45, 7)]:
        X, y = problem(n)
        Y = np.sin(np.outer(y, 1 + np.arange(n_outputs)))
        kernels = [family(size) for size in np.linspace(0.6, 1.8, n_outputs)]
        pairs = zip(kernels, Y.T, strict=True)
        expected = [reference.GP(kernel, X, y, 0.1).mean(Z[:5]) for kernel, y in pairs]
        assert_close(fixed_gp(kernels, X, Y).predictor().mean(Z[:5]).T, expected, 1e-11)


@every_kernel
def test_derivatives_match_finite_differences(isa, kernel):
    p = fixed_gp(kernel, *problem(270), mean="linear").predictor()
    for z in Z[:2]:
        mean, variance, by_mean, by_variance = p.linearize(z)
        assert (mean, variance) == pytest.approx(p.mean_var(z), rel=1e-11)
        assert_close(p.jacobian(z), by_mean, 1e-12)
        slopes = central_differences(p.mean_var, z)
        assert_close(by_mean, slopes[0], 1e-6)
        assert_close(by_variance, slopes[1], 1e-5)
        assert_close(p.hessian(z), central_differences(p.jacobian, z), 1e-6)


@pytest.mark.parametrize("name", ["matern-1/2", "matern-3/2", "matern-5/2"])
def test_derivatives_at_a_training_point_are_the_central_differences(isa, name):
    X, y = problem(12)
    X[1] = X[0]
    p = fixed_gp(KERNELS[name], X, y).predictor()
    assert_close(p.jacobian(X[0]), central_differences(p.mean, X[0], 1e-6), 1e-5)
    assert all(np.isfinite(part).all() for part in (*p.linearize(X[0]), p.hessian(X[0])))


def test_a_mean_function_enters_the_derivatives():
    X, y = problem(20)
    p = fixed_gp(KERNELS["se"], X, y, mean=lambda X: np.sin(X[:, 0]) * X[:, 1]).predictor()
    assert_close(p.jacobian(Z[0]), central_differences(p.mean, Z[0]), 1e-7)
    assert_close(p.hessian(Z[0]), central_differences(p.jacobian, Z[0], 1e-4), 1e-5)


def test_an_error_in_the_mean_function_reaches_the_caller():
    p = fixed_gp(KERNELS["se"], *problem(20), mean=lambda X: 1 / (len(X) - 1)).predictor()
    with pytest.raises(ZeroDivisionError):
        p.mean(Z[0])


def test_a_mean_function_that_calls_its_own_model_is_a_recursion_error():
    own = []
    gp = fixed_gp(KERNELS["se"], *problem(20), mean=lambda X: own[0].mean(X) if own else X[:, 0])
    own.append(gp.predictor())
    with pytest.raises(RecursionError):
        own[0].mean(Z[0])


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_of_several_outputs_equals_its_points_and_outputs(method):
    X, y = problem(40)
    Y, kernels = np.c_[y, y**2, -y], [KERNELS["se"], KERNELS["product"], KERNELS["se"]]
    together = getattr(fixed_gp(kernels, X, Y).predictor(), method)(Z[:6])
    for output, kernel in enumerate(kernels):
        alone = getattr(fixed_gp(kernel, X, Y[:, output]).predictor(), method)
        for row, z in enumerate(Z[:6]):
            one = alone(z)
            pairs = zip(together, one, strict=True) if type(one) is tuple else [(together, one)]
            for batch, expected in pairs:
                assert_close(batch[row, output], expected)


def test_one_point_of_one_output_gives_floats(predictor):
    for z in (Z[0], Z[0].tolist(), tuple(Z[0]), Z[0].astype(">f8"), np.repeat(Z[0], 2)[::2]):
        assert predictor.mean_var(z) == predictor.mean_var(Z[0])
        assert {type(value) for value in (predictor.mean(z), *predictor.mean_var(z))} == {float}


def test_a_one_point_call_enters_no_python_frame(predictor):
    events, z = [], Z[0]
    sys.setprofile(lambda frame, event, argument: events.append(event))
    predictor.mean(z), predictor.mean_var(z), predictor.linearize(z), predictor.hessian(z)
    sys.setprofile(None)
    assert "c_call" in events
    assert "call" not in events


def test_out_is_filled_and_returned(predictor):
    out = np.empty(len(Z)), np.empty(len(Z))
    assert predictor.mean_var(Z, out=out) is out
    assert np.array_equal(out, predictor.mean_var(Z))


def test_out_may_be_the_point_itself(predictor):
    z = Z[0].copy()
    assert np.array_equal(predictor.jacobian(z, out=z), predictor.jacobian(Z[0]))


@pytest.mark.parametrize(
    "out",
    [np.empty(5), np.empty(4, "f4"), np.empty(8)[::2], np.broadcast_to(0.0, 4), [0.0] * 4, "out"],
)
def test_an_unfit_out_is_refused(predictor, out):
    with pytest.raises(ValueError, match="out must be"):
        predictor.mean(Z[:4], out=out)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "z", [None, "abc", [1.0, 2.0], [1.0, np.nan, 2.0], np.ones((2, 2, D)), np.ones(D) * 1j, 1.0]
)
def test_a_bad_point_is_refused(predictor, method, z):
    with pytest.raises(ValueError, match=r"\bz\b"):
        getattr(predictor, method)(z)


def test_a_predictor_cannot_be_built_from_anything_else():
    with pytest.raises(TypeError, match="fitted model"):
        fastgp.Predictor(3)


def test_a_snapshot_ignores_later_changes_and_survives_pickling():
    X, y = problem(30)
    gp = fixed_gp(KERNELS["nested"], X, y)
    snapshot = gp.predictor()
    before = snapshot.mean_var(Z)
    gp.remove(0).add(Z[:3], y[:3]).remove(5).add(Z[3], y[3])
    gp.predict(Z, return_std=True)
    assert np.array_equal(snapshot.mean_var(Z), before)
    assert np.array_equal(pickle.loads(pickle.dumps(snapshot)).mean_var(Z), before)


def test_eight_threads_give_the_serial_answers():
    p = fixed_gp(KERNELS["sum"], *problem(300)).predictor()

    def work(seed):
        points = problem(200, seed=seed)[0]
        return np.concatenate([*p.mean_var(points), *(p.linearize(z)[3] for z in points[:50])])

    with ThreadPoolExecutor(8) as pool:
        assert np.array_equal(list(pool.map(work, range(16))), [work(seed) for seed in range(16)])


def test_a_million_calls_leak_nothing(predictor):
    z = Z[0].copy()
    references = sys.getrefcount(z), sys.getrefcount(predictor), sys.getallocatedblocks()
    for _ in range(1_000_000):
        predictor.mean(z)
    tracemalloc.start()
    for _ in range(5_000):
        predictor.linearize(z), predictor.hessian(z), predictor.mean_var(Z[:5])
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert grown < 20_000
    assert (sys.getrefcount(z), sys.getrefcount(predictor)) == references[:2]
    assert sys.getallocatedblocks() < references[2] + 2_000


def test_several_results_need_an_array_of_their_own_each():
    predictor, Z = fixed_gp(KERNELS["se"], *problem(20)).predictor(), problem(4)[0]
    memory = np.zeros(8)
    for out in (memory[:4], memory[:4]), (memory[3:7], memory[:4]), (memory[:4], None):
        with pytest.raises(ValueError, match="2 arrays that do not overlap"):
            predictor.mean_var(Z, out=out)
    assert not memory.any()
    predictor.mean_var(Z, out=(memory[:4], memory[4:]))
    assert np.array_equal(memory, np.ravel(predictor.mean_var(Z)))


def test_an_empty_list_is_no_queries():
    assert fixed_gp(KERNELS["se"], *problem(20)).predictor().jacobian([]).shape == (0, D)


def test_a_long_batch_is_linearized_as_its_points_are():
    predictor, Z = fixed_gp(KERNELS["se"], *problem(400)).predictor(), problem(101, seed=1)[0]
    singly = zip(*map(predictor.linearize, Z), strict=True)
    for found, expected in zip(predictor.linearize(Z), singly, strict=True):
        assert np.array_equal(found, expected)
