"""Each stage and rule of training, on a record that goes wrong without it."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from fastgp import GPNOE, GPSSM, kernels
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._records.spans import Lags, Span
from fastgp.dynamics._train import stages
from fastgp.dynamics._train.arx import arx_lags, fit_arx
from fastgp.dynamics._train.initialization import segment_length
from fastgp.dynamics._train.iterate import Iterate
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.transition import Transition
from fastgp.dynamics._train.validation import FAR, Leaders, Validation, hold_out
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


def test_the_regression_keeps_its_input_where_a_smooth_output_predicts_itself():
    rng = np.random.default_rng(0)
    phases = np.outer(np.arange(1300), np.linspace(0.03, 0.6, 100)) + rng.uniform(0, 7, 100)
    u = np.cos(phases).sum(axis=1)
    y = sum(lfilter([0, 1, -1], [1, -1.99 * np.cos(turn), 0.995**2], u) for turn in (0.2, 0.5))
    hum = lfilter(*butter(8, 0.6 / np.pi), rng.normal(size=1300))
    y = y / y.std() + 0.02 * hum / hum.std()
    records = read_records(u[1000:], noisy(y[1000:], 1e-5), (), "keep")
    arx = fit_arx(records, arx_lags(records, (1,)))
    run = Iterate(Transition.affine(arx.mean), records.filled)
    assert Validation(arx.problem)(run, FAR).rmse < 0.05


def test_a_regression_is_made_once_for_its_records_and_does_not_travel_with_them():
    u, y = logged_spring(100)
    records, lags = read_records(u, y, (), "keep"), Lags(2, 2, (1,))
    size, first = len(pickle.dumps(records)), fit_arx(records, lags)
    assert fit_arx(records, lags) is first
    assert fit_arx(records, lags, (Span(20, 30),)) is not first
    assert fit_arx(dataclasses.replace(records, y=2 * records.y), lags).noise > 3 * first.noise
    assert len(pickle.dumps(records)) < 1.5 * size


@pytest.mark.filterwarnings("ignore::fastgp.DataWarning")
def test_a_smooth_disturbance_does_not_mislead_the_start_of_hidden_states():
    def missed(seed):
        rng, smooth = np.random.default_rng(seed), butter(4, 0.1)
        u = lfilter(*smooth, rng.normal(size=(2, 150, 2)), axis=1)
        y = lfilter([0, 0.3], [1, -1.3, 0.6], u @ [[1, 0.5], [-0.3, 1]], axis=1)
        hum = lfilter(*smooth, rng.normal(size=(150, 2)), axis=0)
        model = GPSSM(4, kernel=kernels.Linear(ard=True), optimize=None)
        return error(model.fit(u[0], y[0] + 0.1 * hum * y.std() / hum.std()), u[1], y[1])

    assert max(map(missed, range(10))) < 0.27


def test_a_model_from_short_segments_is_finished_on_long_ones():
    u, y = logged_spring(300)
    records = read_records(u, noisy(y, 0.01), (), "keep")
    search = stages.initialize(records, *GPNOE(2, 2)._plan(records), hold_out(records, 0.25))
    brief = search.after_round(search.latest, 16).latest
    leaders = Leaders(search.leaders.validation).considering(brief)
    final = stages.finish(dataclasses.replace(search, leaders=leaders))
    assert final.ran.length > segment_length(search.problem) / 2
