import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastgp
from fastgp import kernels as k
from fastgp.dynamics._run import prediction as _prediction
from tests.common import assert_close, fixed_gp
from tests.dynamics.systems import inputs, model_of, plain_run, stable_gp


@given(
    n_out=st.integers(1, 3), delay=st.integers(0, 2), width=st.integers(0, 2), k=st.integers(1, 14)
)
def test_each_row_is_the_end_of_a_run_from_measured_outputs(n_out, delay, width, k):
    gp, u, y = stable_gp(n_out + 2 * width), inputs(12, width), inputs(12, seed=2)
    model = model_of(gp, n_out, 2, delay)
    first = model._system.history
    expected = [
        plain_run(gp.predict, u[: t + 1], y[: max(first, t - k + 1)], n_out, 2, delay)[t]
        for t in range(12)
    ]
    assert_close(model.predict(u if width else None, y, k), np.array(expected))


def test_one_step_predictions_are_those_of_the_regressor():
    gp, u, y = stable_gp(3, 2), inputs(60), inputs(60, 2, seed=2)
    expected = gp.predict(np.column_stack([y, u])[:-1], return_std=True, include_noise=True)
    found = model_of(gp, process=0.01).predict(u, y, return_std=True, include_noise=True)
    assert_close(np.array(found)[:, 1:], np.array(expected))


def test_a_list_of_records_gives_a_list():
    model, u, y = (
        model_of(stable_gp(3), 2),
        [inputs(9), inputs(20)],
        [inputs(9), inputs(20, seed=3)],
    )
    means, stds = model.predict(u, y, 2, return_std=True)
    assert np.array_equal(means[1], model.predict(u[1], y[1], 2))
    assert [std.shape for std in stds] == [(9,), (20,)]
    assert [mean.shape for mean in model.predict(u[:1], y[:1])] == [(9,)]
    assert model.predict(list(u[0]), list(y[0])).shape == (9,)


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("by_call", [False, True])
def test_hidden_linear_states_follow_the_kalman_filter(horizon, by_call, monkeypatch):
    monkeypatch.setattr(_prediction, "_DOUBLES_AT_A_TIME", 50)
    AB, H = np.array([[0.9, 0.2, 1.0], [-0.3, 0.7, 0.5]]), np.array([[1.0, 0.5], [0.2, -1.0]])
    X, A = inputs(20, 3), AB[:, :2]
    model = model_of(
        fixed_gp(k.Linear(1.0, 0.0), X, X @ AB.T, 1e-12),
        noise=0.1,
        process=0.02,
        observation=(lambda x: x @ H.T) if by_call else H,
        state_mean=np.array([0.5, 0.0]),
        state_covariance=np.eye(2),
    )
    u, y = inputs(25), inputs(25, 2, seed=2)
    x, P, means, variances = np.array([0.5, 0.0]), np.eye(2), [], []
    for t in range(25 - horizon):
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.1 * np.eye(2))
        ahead = [(x + gain @ (y[t] - H @ x), P - gain @ H @ P)]
        for row in u[t : t + horizon]:
            ahead.append((AB @ np.r_[ahead[-1][0], row], A @ ahead[-1][1] @ A.T + 0.02 * np.eye(2)))
        x, P = ahead[1]
        means.append(H @ ahead[-1][0])
        variances.append(np.diag(H @ ahead[-1][1] @ H.T) + 0.1)
    mean, std = model.predict(u, y, horizon, return_std=True, include_noise=True)
    assert_close(mean[horizon:], np.array(means), 1e-7)
    assert_close(std[horizon:] ** 2, np.array(variances), 1e-7)


@pytest.mark.parametrize(("process", "shares"), [(0.01, [0, 0.36, 1]), (0.0, [1, 1, 1])])
def test_drift_widens_a_prediction_as_far_as_the_model_cannot_follow_it(process, shares):
    drift = {"drift_variance": np.array([0.5]), "drift_pole": np.array([0.8])}
    models = [model_of(stable_gp(2), noise=0.01, process=process, **f) for f in (drift, {})]
    u, y = inputs(70), inputs(70, seed=2)
    for horizon, share in zip((1, 2, 60), shares, strict=True):
        wide, narrow = (model.predict(u, y, horizon, True, True)[1][-1] for model in models)
        assert wide**2 - narrow**2 == pytest.approx(0.5 * share, abs=1e-9)


@pytest.mark.parametrize("verb", ["predict", "score"])
def test_a_filler_value_in_a_test_record_gives_a_warning(verb):
    y = inputs(200, seed=2)
    y[120] = -999
    with pytest.warns(fastgp.DataWarning, match="120"):
        getattr(model_of(stable_gp(2)), verb)(inputs(200), y)
