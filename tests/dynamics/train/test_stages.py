"""Each stage and rule of training, on a record that goes wrong without it."""

import numpy as np
import pytest
from scipy.signal import lfilter

from fastgp import GPNOE, GPSSM, kernels
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._records.spans import Lags, Span
from fastgp.dynamics._train import stages
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.validation import hold_out
from tests.dynamics.plants import error, logged_spring, noisy, spring


def test_a_long_record_gets_more_centres_and_a_smaller_error():
    def record(T, seed):
        u = np.random.default_rng(seed).uniform(-1, 1, (T, 2))
        return u, lfilter([0, 1], [1, -0.5], np.tanh(9 * u[:, 0] * u[:, 1]))

    u, y = record(16_500, 0)
    assert error(GPNOE(1, 1).fit(u, noisy(y, 0.01)), *record(500, 1)) < 0.008


def test_draws_of_a_model_with_spare_states_still_follow_the_record():
    u, x = spring(300)
    model = GPSSM(4).fit(u, noisy(x[:, 0]))
    run = model.simulate(u, x[:20, 0], method="sample", random_state=0)
    assert np.sqrt(np.mean(run.std[20:] ** 2)) < 0.017


def test_bands_cover_a_drift_that_training_has_seen_little_of():
    def covered(seed):
        u, walk = np.random.default_rng(seed).normal(size=(2, 600))
        y = lfilter([0, 1], [1, -0.6], u) + lfilter([0.03], [1, -0.99], walk)
        model = GPSSM(kernel=kernels.Linear(ard=True)).fit(u[:300], y[:300])
        run = model.simulate(u[300:], y[300:301], method="linear", include_noise=True)
        return np.mean(abs(run.mean - y[300:]) < 1.96 * run.std)

    assert np.mean([covered(seed) for seed in range(10)]) > 0.88


@pytest.mark.parametrize(("pole", "count"), [(0.5, 4), (0.995, 1)])
def test_a_slow_plant_is_validated_on_fewer_and_longer_blocks(pole, count):
    u = np.random.default_rng(0).normal(size=800)
    assert len(hold_out(read_records(u, lfilter([1], [1, -pole], u), (), "keep"), 0.25)) == count


def test_no_trained_run_is_fitted_on_both_sides_of_a_held_block():
    records = read_records(None, np.arange(100.0), (), "keep")
    problem = Problem.measured(records, Lags(), (Span(40, 20),))
    assert problem.trained_spans == [Span(0, 60), Span(60, 39)]


def test_a_filter_learns_from_a_sensor_that_reads_every_fourth_row():
    u, y = logged_spring(600)
    y = np.where(np.arange(600) % 4, np.nan, noisy(y, 0.03 * y.std()))
    records, model = read_records(u, y, (), "keep"), GPNOE(training="prediction")
    first = stages.initialize(records, *model._plan(records), hold_out(records, 0.25))
    assert stages.bridge_gaps(first).error < 0.7 * first.error


def test_a_spare_state_of_the_linear_start_does_not_absorb_a_drift():
    def start_error(n_states):
        u, walk = np.random.default_rng(1).normal(size=(2, 6000))
        y = lfilter([0, 1], [1, -0.6], u) + lfilter([0.1], [1, -0.98], walk)
        return GPSSM(n_states, kernel=kernels.Linear(ard=True)).fit(u, y).training_.start_error

    assert start_error(3) < 1.06 * start_error(1)
