"""What keeps training on few rows from fitting their accidents."""

import numpy as np
import pytest

from fastgp import GPNOE, GPSSM
from fastgp._gp.mean import Mean
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._records.spans import Lags, overlapping
from fastgp.dynamics._train.draft import Draft, Features
from fastgp.dynamics._train.iterate import Iterate
from fastgp.dynamics._train.judge import Judge, Scorer
from fastgp.dynamics._train.latching import latches
from fastgp.dynamics._train.starts import measured_plant
from fastgp.kernels import Constant
from tests.dynamics.plants import error, iterate, noisy


def record(T, seed):
    u, y = np.random.default_rng(seed).uniform(-1, 1, T), np.zeros(T)
    for t in range(2, T):
        y[t] = 1.1 * y[t - 1] - 0.4 * y[t - 2] + np.tanh(2 * u[t - 1])
    return u, noisy(y, seed=seed)


def lag(z):
    return 0.8 * z[..., :1] + 0.2 * z[..., 1:]


def trap(z):
    """The same within the record, with a second equilibrium at 5."""
    return lag(z) + (z[..., :1] > 1.2)


U = np.sin(np.arange(400) / 15)
PLANT = measured_plant(read_records(U, iterate(lag, [0.0], U)), Lags())


def iterate_of(function):
    mean = Mean(np.zeros(2), np.zeros(1), np.zeros((1, 2)), function, np.ones(2))
    return Iterate(Draft.of(mean, (Features(Constant(1.0), np.zeros((1, 2))),)), PLANT.records.y)


def test_an_equilibrium_beyond_the_record_is_found_and_a_mere_excursion_is_not():
    assert latches(PLANT, 128, iterate_of(trap))
    assert not latches(PLANT, 128, iterate_of(lag))


@pytest.mark.parametrize("is_vetoed", [False, True])
def test_a_vetoed_iterate_is_not_kept_however_well_it_simulates(is_vetoed):
    rough, exact = iterate_of(lambda z: 0.95 * lag(z)), iterate_of(trap)
    judge = Judge(Scorer(PLANT, PLANT.spans), veto=lambda _: is_vetoed)
    judge(rough)
    judge(exact)
    assert judge.best is (rough if is_vetoed else exact)


def test_the_overlap_is_the_number_of_segments_through_a_row():
    assert PLANT.segments(PLANT.spans).overlap == 1
    assert PLANT.segments(overlapping(PLANT.spans, 3, 12)).overlap == pytest.approx(4, rel=0.02)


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
