import numpy as np
import pandas as pd
import pytest

import fastgp
from fastgp import kernels as k
from fastgp._core._draws import DrawnRollout
from fastgp._core._filter import KalmanFilter
from fastgp._core._propagation import LinearRollout, MomentRollout, SigmaRollout
from fastgp._core._rollout import Rollout
from fastgp._core._rows import shifted, transformed
from fastgp._core._stepper import Stepper
from fastgp.dynamics._run.host import Host
from tests.common import fixed_gp
from tests.dynamics.systems import hidden_model, inputs, model_of, stable_gp


def growing(kernel=None):
    """x[t + 1] = 1000 x[t], which passes 1e150 at step 50 from x0 = 2."""
    X = inputs(9, 1)
    return model_of(fixed_gp(kernel or k.Linear(1e6, 0.0), X, 1000 * X[:, 0], 1e-6))


@pytest.mark.parametrize("method", ["mean", "linear", "moments", "sample"])
@pytest.mark.parametrize("extra", [k.SquaredExponential(1e-6, 1.0), k.Matern(2.5, 1e-6, 1.0)])
def test_a_diverging_run_names_its_step(method, extra, isa):
    model = growing(k.Linear(1e6, 0.0) + extra)
    options = {"x0": 2.0, "method": method, "n_samples": 2, "random_state": 0}
    assert np.isfinite(model.simulate(steps=50, **options).mean).all()
    with pytest.raises(FloatingPointError, match=r"diverged at step 50\b"):
        model.simulate(steps=500, **options)


def test_a_diverging_batch_names_its_run():
    starts = [[0.0], [1e-60], [2.0]]
    with pytest.raises(FloatingPointError, match="step 50 of sample 0 of run 2"):
        growing().simulate(x0=starts, steps=60, method="sample", n_samples=1, random_state=0)


def test_a_diverging_variance_is_not_returned():
    with pytest.raises(FloatingPointError, match="step 50"):
        growing().simulate(x0=0.0, x0_cov=4.0, steps=500, method="linear")


def test_a_diverging_stepper_names_its_step_and_stays_there():
    stepper = growing().stepper(x0=2.0)
    assert np.isfinite([stepper.step() for _ in range(50)]).all()
    for _ in range(2):
        with pytest.raises(FloatingPointError, match="step 50"):
            stepper.step()


def test_a_diverging_prediction_names_its_row():
    y = np.r_[np.zeros(7), 2.0, np.zeros(60)]
    with pytest.raises(FloatingPointError, match="step 50 of the run from row 7"):
        growing().predict(None, y, horizon=55)


def counting(limit):
    """x[t + 1] = x[t] + 1, by a mean function that calls `limit` beyond 3.5."""

    def mean(Z):
        return limit() if Z.max() > 3.5 else Z[:, 0] + 1

    return model_of(fixed_gp(k.SquaredExponential(1e-6, 1.0), [[0.0]], [1.0], mean=mean))


@pytest.mark.parametrize("method", ["mean", "linear", "moments", "sample"])
def test_a_failing_mean_function_is_placed(method):
    with pytest.raises(FloatingPointError, match="step 5: the mean function"):
        counting(lambda: np.nan).simulate(x0=0.0, steps=9, method=method, random_state=0)
    with pytest.raises(ZeroDivisionError) as caught:
        counting(lambda: 1 / 0).simulate(x0=0.0, steps=9, method=method, random_state=0)
    assert "step 5" in caught.value.__notes__[0]


@pytest.mark.parametrize("method", ["mean", "linear", "moments", "sample"])
def test_an_undefined_observation_is_placed(method):
    model = hidden_model(lambda x: np.log(abs(x[:, 0]) - 2))
    with pytest.raises(FloatingPointError, match=r"step 1\b.*observation"):
        model.simulate(inputs(5), x0=[9.0, 0.0], method=method, n_samples=1, random_state=0)


U, Y = inputs(9, 2), inputs(4)
BAD_CALLS = [
    ("u is None", {"y_init": Y}),
    ("needs a start", {"u": U}),
    ("not both", {"u": U, "y_init": Y, "x0": [0, 0]}),
    ("y_init is too short: it has 2 .* reads 3", {"u": U, "y_init": Y[:2]}),
    ("y_init has 4 rows, but the run has only 3", {"u": U[:3], "y_init": Y}),
    (r"y_init has shape \(2, 2\)", {"u": U, "y_init": U[:2]}),
    (r"y_init\[1\] is infinite", {"u": U, "y_init": [0, np.inf, 0]}),
    ("no measured value", {"u": U, "y_init": [np.nan] * 3}),
    ("too long to bridge", {"u": U + np.array([0, np.nan]), "y_init": Y}),
    ("n_samples is 10000000000", {"u": U, "y_init": Y, "method": "sample", "n_samples": 10**10}),
    ("steps is 1099511627776, but must be at most", {"u": U, "y_init": Y, "steps": 2**40}),
    (r"u\[0, 1\] is infinite", {"u": U + np.array([0, np.inf]), "y_init": Y}),
    (r"u has shape \(9,\)", {"u": U[:, 0], "y_init": Y}),
    ("text", {"u": "abc", "y_init": Y}),
    ("same order", {"u": pd.DataFrame(U, columns=["b", "a"]), "y_init": Y}),
    ("steps is 5, but u has 9", {"u": U, "y_init": Y, "steps": 5}),
    ("steps is -1", {"u": U, "y_init": Y, "steps": -1}),
    ("2 latest outputs", {"u": U, "x0": [0, 0, 0]}),
    ("u_init is too short", {"u": U, "x0": [0, 0], "u_init": U[:2]}),
    ("Pass x0 too", {"u": U, "y_init": Y, "x0_cov": 1.0}),
    ("x0_cov has shape", {"u": U, "x0": [0, 0], "x0_cov": np.eye(3)}),
    ("no covariance", {"u": U, "x0": [0, 0], "x0_cov": -1e-20}),
    ("no covariance", {"u": U, "x0": [0, 0], "x0_cov": [[1, 2], [2, 1]]}),
    ("no covariance", {"u": U, "x0": [0, 0], "x0_cov": [[1, 0.5], [0, 1]]}),
    ("x0 holds 3 and u holds 2", {"u": np.stack([U, U]), "x0": np.zeros((3, 2))}),
    ("method is 'exact'", {"u": U, "y_init": Y, "method": "exact"}),
    ("n_samples is 0", {"u": U, "y_init": Y, "method": "sample", "n_samples": 0}),
    ("random_state is -1", {"u": U, "y_init": Y, "method": "sample", "random_state": -1}),
]


@pytest.mark.parametrize(("words", "arguments"), BAD_CALLS, ids=[words for words, _ in BAD_CALLS])
def test_a_bad_argument_is_named(words, arguments):
    with pytest.raises(ValueError, match=words):
        model_of(stable_gp(6), 2, 2, 2, input_names=("a", "b")).simulate(**arguments)


def test_other_bad_calls_are_named():
    model, free = model_of(stable_gp(6), 2, 2, 2), model_of(stable_gp(1))
    for words, call in [
        ("pass steps", lambda: free.simulate(x0=0.0)),
        ("no input", lambda: free.simulate(Y, x0=0.0)),
        ("no input", lambda: free.stepper(x0=0.0).step(1.0)),
        ("Pass u_init too", lambda: model.stepper(Y)),
        ("u_init has 3 rows, but y_init has 4", lambda: model.stepper(Y, U[:3])),
        ("too short", lambda: model.stepper(Y[:2], U[:2])),
        ("one run", lambda: model.stepper(x0=np.zeros((3, 2)))),
        ("method is 'linear'", lambda: model.stepper(x0=[0, 0], method="linear")),
        ("horizon is 0", lambda: model.predict(U[:4], Y, 0)),
        ("y is None", lambda: model.predict(U, None)),
        ("u has 1 column", lambda: model.predict(Y, Y)),
        ("u has 9 rows, but y has 4", lambda: model.predict(U, Y)),
        ("has 3 rows", lambda: model.predict(U[:3], Y[:3])),
        ("not fitted", lambda: fastgp.GPNOE().simulate(U, Y)),
        ("not fitted", lambda: fastgp.GPSSM().stepper(x0=0.0)),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_the_compiled_classes_refuse_arrays_that_do_not_fit():
    model = model_of(stable_gp(4), 2, 2)
    p, x, P, Q = model.predictor(), np.zeros((1, 3, 2)), np.zeros((3, 2, 2)), np.zeros(1)
    u, out = np.zeros((1, 3, 6, 1)), np.zeros((1, 3, 5, 1))
    Rollout(p, 2, x).run(u, out)
    for call in [
        lambda: Rollout(None, 2, x),
        lambda: Rollout(p, 3, x),
        lambda: Rollout(p, -1, x),
        lambda: Rollout(p, 2, np.zeros((1, 3, 5))),
        lambda: Rollout(p, 2, x.astype(np.float32)),
        lambda: Rollout(p, 2, x).run(None, out),
        lambda: Rollout(p, 2, x).run(u[:, :, 1:], out),
        lambda: Rollout(p, 2, x).run(u, np.broadcast_to(0.0, out.shape)),
        lambda: Rollout(p, 2, x).run(u, out, out),
        lambda: Rollout(p, 2, x).run(u, out, None, u),
        lambda: LinearRollout(p, 2, x, P[:2], Q),
        lambda: SigmaRollout(p, 2, x, P, P),
        lambda: MomentRollout(p, 2, x, P, Q, [[Q] * 6]),
        lambda: DrawnRollout(p, 2, x, None),
        lambda: Stepper(Rollout(p, 2, x), Host(model._system), None, 0, True),
        lambda: Stepper(Rollout(p, 2, x[:, :1]), Host(growing()._system), None, 0, True),
        lambda: KalmanFilter(Host(model._system), Q, P[0], None, 0),
        lambda: KalmanFilter(Host(model._system), x[0, 0], Q, None, 0),
        lambda: KalmanFilter.__new__(KalmanFilter).step(),
        lambda: model.filter()._run(u, out, 1, False),
    ]:
        with pytest.raises((ValueError, TypeError)):
            call()


def test_records_of_different_lengths_are_no_batch():
    X = inputs(9, 2)
    model = model_of(fixed_gp(k.Linear(), X, X[:, 0]))
    with pytest.raises(ValueError, match=r"u lists arrays of the shapes \[\(3,\), \(5,\)\]"):
        model.simulate([np.zeros(5), np.zeros(3)], x0=0.0)


def test_the_loops_over_rows_refuse_arrays_that_do_not_fit():
    u, earlier = np.zeros((3, 5, 2)), np.zeros((1, 2, 2))
    assert shifted(u, earlier, (0, 2), 0, 5).shape == (3, 5, 2)
    for words, call in [
        ("lack", lambda: shifted(u, earlier[:, :0], (0, 1), 0, 5)),
        ("lack", lambda: shifted(u, earlier, (0, 2), 0, 6)),
        ("signals of 1", lambda: shifted(u, earlier, (0,), 0, 5)),
        ("signals of 2", lambda: shifted(u, u[:2], (0, 2), 0, 5)),
        ("three axes", lambda: shifted(u[0], earlier, (0, 2), 0, 5)),
        ("do not fit", lambda: transformed(u, np.eye(3))),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
