"""The estimate of a hidden start, against dense formulas."""

import dataclasses

import numpy as np
import pytest

from fastgp import kernels
from fastgp._gp.mean import Mean
from fastgp.dynamics._system import System
from fastgp.dynamics._train.draft import Draft, Features
from fastgp.dynamics._train.initial import estimate_state
from tests.common import assert_close
from tests.dynamics.plants import iterate, noisy, spring

SLOPE = np.array([[0.8, 0.3, 0.1], [-0.3, 0.6, 0.4]])
KERNELS = (
    kernels.Linear([0.01, 0.02, 0.01], 0.01) + kernels.SquaredExponential(0.05, [1.0, 1.5, 2.0]),
    kernels.Matern(2.5, 0.03, 1.2),
)


def small_draft(seed=0):
    rng = np.random.default_rng(seed)
    features = tuple(
        Features(k, rng.normal(size=(m, 3))) for k, m in zip(KERNELS, (7, 5), strict=True)
    )
    return Draft(Mean(np.zeros(3), np.zeros(2), SLOPE), features, 0.3 * rng.normal(size=12))


@pytest.mark.parametrize("k", [1, 2, 40])
def test_the_initial_state_of_a_linear_plant_is_the_gaussian_posterior(k):
    draft = small_draft()
    posterior = draft.with_weights(0 * draft.weights).posterior()
    C, mean, covariance = (
        np.array([[1.0, 0.5]]),
        np.array([0.1, -0.2]),
        np.array([[1, 0.3], [0.3, 2]]),
    )
    system = System(
        posterior, 1, 1, (1,), False, np.array([0.01]), np.zeros((2, 2)), C, mean, covariance
    )
    u = spring(k)[0]
    y = noisy(iterate(lambda z: SLOPE @ z, [1, -1], u) @ C.T, 0.1)

    forced = iterate(lambda z: SLOPE @ z, [0, 0], u) @ C[0]
    H = np.array([C[0] @ np.linalg.matrix_power(SLOPE[:, :2], t) for t in range(k)])
    spread = np.linalg.inv(np.linalg.inv(covariance) + H.T @ H / 0.01)
    expected = mean + spread @ H.T @ (y[:, 0] - forced - H @ mean) / 0.01
    for given_as in C, lambda x: x @ C.T:
        found = estimate_state(dataclasses.replace(system, observation=given_as), u[:, None], y)
        assert_close(found[0], expected, 1e-6)
        assert_close(found[1], spread, 1e-6)


def test_a_noise_of_zero_gives_the_exact_initial_state():
    posterior, u = small_draft().posterior(), spring(8)[0]
    states = iterate(posterior.predictor.mean, [0.5, -0.3], u)
    zeros, C = np.zeros(2), np.eye(1, 2)
    system = System(posterior, 1, 1, (1,), False, zeros[:1], np.diag(zeros), C, zeros, np.eye(2))
    assert_close(estimate_state(system, u[:, None], states[:, :1])[0], states[0], 1e-5)
