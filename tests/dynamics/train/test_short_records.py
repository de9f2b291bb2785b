"""What keeps training on few rows from fitting their accidents."""

import numpy as np
import pytest

from fastgp import GPNOE, GPSSM
from tests.dynamics.plants import error, noisy


def record(T, seed):
    u, y = np.random.default_rng(seed).uniform(-1, 1, T), np.zeros(T)
    for t in range(2, T):
        y[t] = 1.1 * y[t - 1] - 0.4 * y[t - 2] + np.tanh(2 * u[t - 1])
    return u, noisy(y, seed=seed)


@pytest.mark.parametrize(("T", "seed"), [(14, 1), (10, 2)])
def test_a_few_rows_are_no_evidence_of_an_unstable_plant(T, seed):
    assert error(GPNOE().fit(*record(T, seed)), *record(300, 7)) < 10


@pytest.mark.parametrize("level", [0.0, 0.1])
def test_a_constant_output_beside_hidden_states_has_no_spread(level):
    u, y = record(100, 0)
    Y = np.c_[y, np.full(100, level)]
    run = GPSSM(3).fit(u, Y).simulate(u, Y[:3], method="sample", random_state=0)
    assert (abs(run.mean - Y).max(axis=0) < [0.2, 1e-5]).all()
    assert (run.std.max(axis=0) < [0.3, 1e-4]).all()


def test_a_second_sensor_does_not_hold_training_at_the_linear_model():
    u, y = record(200, 1)
    Y = np.c_[y, noisy(y, seed=9)]
    assert error(GPSSM(3).fit(u, Y), u, Y) < 0.03


def test_an_input_that_varies_by_rounding_counts_as_constant():
    (u, y), (new_u, new_y) = record(150, 0), record(80, 7)
    model = GPNOE(2, 1).fit(np.c_[u, np.where(u > 0, 0.3, 0.1 + 0.2)], y)
    assert error(model, np.c_[new_u, np.full(80, 0.3 + 1e-8)], new_y) < 0.05
