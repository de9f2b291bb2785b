"""The estimate of a hidden start, against dense formulas."""

import numpy as np
import pytest

from fastgp._core import _shooting
from fastgp.dynamics._run.start import from_outputs
from tests.common import assert_close
from tests.dynamics.systems import hidden_model, inputs, linear_model

SLOPE = np.array([[0.8, 0.3, 0.1], [-0.3, 0.6, 0.4]])


def start_of(model, u, y):
    start = from_outputs(model._system, u[None, :, None], y[None], u[None, :1, None], False, True)
    return start.registers[0], start.covariance[0]


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("k", [1, 2, 40])
def test_the_initial_state_of_a_linear_plant_is_the_gaussian_posterior(k, gaps):
    C, mean, covariance = (
        np.array([[1.0, 0.5]]),
        np.array([0.1, -0.2]),
        np.array([[1, 0.3], [0.3, 2]]),
    )
    u, y, seen = inputs(k), inputs(k, 1, seed=2), np.arange(k) % 3 != (1 if gaps else 3)
    forced = [np.zeros(2)]
    for row in u[:-1]:
        forced.append(SLOPE @ np.r_[forced[-1], row])
    H = np.array([C[0] @ np.linalg.matrix_power(SLOPE[:, :2], t) for t in range(k)])[seen]
    spread = np.linalg.inv(np.linalg.inv(covariance) + H.T @ H / 0.01)
    expected = mean + spread @ H.T @ ((y[:, 0] - forced @ C[0])[seen] - H @ mean) / 0.01
    y[~seen] = np.nan
    for given_as in C, lambda x: x @ C.T:
        prior = {"state_mean": mean, "state_covariance": covariance}
        model = linear_model(SLOPE, noise=0.01, observation=given_as, n_outputs=1, **prior)
        found = start_of(model, u, y)
        assert_close(found[0], expected, 1e-6)
        assert_close(found[1], spread, 1e-6)


def test_a_noise_of_zero_gives_the_exact_initial_state():
    model, u = hidden_model(np.eye(1, 2)), inputs(8)
    y = model.simulate(u, x0=[0.5, -0.3]).mean
    assert_close(start_of(model, u, y[:, None])[0], np.array([0.5, -0.3]), 1e-5)


def test_thirty_states_take_few_runs(monkeypatch):
    rotation, u = np.linalg.qr(inputs(30, 30))[0], inputs(200)
    prior = {"state_mean": np.zeros(30), "state_covariance": np.eye(30)}
    slope = np.column_stack([0.99 * rotation, np.ones(30)])
    model = linear_model(slope, noise=1e-8, observation=inputs(3, 30), n_outputs=3, **prior)
    y, steps, run = model.simulate(u, x0=inputs(30)).mean, [], _shooting.run
    monkeypatch.setattr(_shooting, "run", lambda *a: steps.append(a[3].sum()) or run(*a))
    assert_close(model.simulate(u, y[:100]).mean, y, 1e-5)
    assert sum(steps) < 2000
