"""Training through the filter, dead times and feedthrough."""

import numpy as np
import pytest
from scipy.signal import lfilter

import fastgp
from fastgp import GPNOE, GPSSM, kernels
from fastgp._core._innovations import LinearizedFilter
from tests.common import assert_close
from tests.dynamics.plants import closed_loop, error, logged_spring, noisy, step_gain


@pytest.mark.parametrize("kind", [GPSSM, lambda **more: GPNOE(1, 1, **more)], ids=["ssm", "noe"])
def test_process_and_sensor_noise_are_learned_apart(kind):
    u, process, sensor = np.random.default_rng(0).normal(size=(3, 2000))
    y = lfilter([0, 1], [1, -0.9], 0.3 * u + 0.1 * process) + 0.2 * sensor
    model = kind(training="prediction", kernel=kernels.Linear(ard=True)).fit(u, y)
    assert np.sqrt(model.process_covariance_[0, 0]) == pytest.approx(0.1, rel=0.15)
    assert np.sqrt(model.noise_variance_) == pytest.approx(0.2, rel=0.08)


def test_in_a_closed_loop_it_finds_the_gain_and_simulation_training_warns():
    u, y = closed_loop()
    assert 0.8 < step_gain(GPSSM(2, training="prediction").fit(u, y)) < 1.2
    with pytest.warns(fastgp.DataWarning, match="closed loop.*training='prediction'"):
        GPSSM(kernel=kernels.Linear()).fit(u, y)


def test_a_dead_time_adds_no_columns_and_feedthrough_reads_the_same_row():
    (u, y), (new_u, new_y) = (logged_spring(500, seed, late=11) for seed in (0, 1))
    model = GPSSM(2, delay=12, feedthrough=True).fit(u, noisy(y + 0.8 * u, 0.01))
    assert model._system.posterior.d == 3
    assert model._system.feedthrough[0, 0] == pytest.approx(0.8, abs=0.01)
    assert error(model, new_u, new_y + 0.8 * new_u, 50) < 0.04


def plain_filter(A, C, measured, initial, y, process, sensor):
    """The negative log likelihood, less its constant, of a textbook Kalman filter."""
    x, P, total = np.zeros(len(initial)), np.diag(initial), 0.0
    for row, known in zip(y, measured > 0, strict=True):
        x, P = A @ x, A @ P @ A.T + process
        S = C[known] @ P @ C[known].T + np.diag(sensor[known])
        miss, gain = row[known] - C[known] @ x, P @ C[known].T @ np.linalg.inv(S)
        total += (miss @ np.linalg.solve(S, miss) + np.linalg.slogdet(S)[1]) / 2
        x, P = x + gain @ miss, P - gain @ S @ gain.T
    return total


def test_the_likelihood_and_its_gradient_are_those_of_a_plain_kalman_filter():
    rng = np.random.default_rng(0)
    A, C, y = 0.4 * rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), rng.normal(size=(20, 2))
    measured, initial = (rng.random((20, 2)) < 0.8) * 1.0, np.array([1.0, 2.0, 3.0])
    process, sensor = np.cov(rng.normal(size=(3, 9))), np.array([0.3, 0.5])
    slopes, readout = np.tile(A, (1, 20, 1, 1)), np.tile(C, (1, 20, 1, 1))
    kalman = LinearizedFilter(
        slopes, readout, measured[None], initial[None], y[None], np.zeros((1, 20, 2, 3))
    )
    value, by_process, by_sensor = kalman(process, sensor)[:3]

    def plain(process, sensor):
        return plain_filter(A, C, measured, initial, y, process, sensor)

    assert_close(value, plain(process, sensor), 1e-10)
    change, shift = 1e-6 * np.cov(rng.normal(size=(3, 4))), 1e-6 * rng.normal(size=2)
    rise = plain(process + change, sensor + shift) - plain(process - change, sensor - shift)
    assert 2 * (np.sum(by_process * change) + by_sensor @ shift) == pytest.approx(rise, rel=1e-5)
