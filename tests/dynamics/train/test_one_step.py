"""One-step training, models from regressors, and the arguments of both models."""

import numpy as np
import pytest

import fastgp
from fastgp import GPNOE, GPSSM, kernels
from tests.common import assert_close, fixed_gp
from tests.dynamics.plants import error, noisy, spring

KERNEL = kernels.Linear(0.5, 0.1) + kernels.SquaredExponential(0.3, 1.5)
FIXED = {"kernel": KERNEL, "noise_variance": 1e-3, "mean": "zero", "optimize": None}
U, X = spring(120)
Y = X[:, 0]


def test_one_step_training_is_a_regression_on_the_lagged_rows_of_each_record():
    records = [spring(40, seed) for seed in range(2)]
    rows = [
        (*x[t - 2 : t, 0], *u[t - 4 : t - 1], x[t, 0]) for u, x in records for t in range(4, 40)
    ]
    table = np.array(rows)
    gp = fixed_gp(KERNEL, table[:, :-1], table[:, -1], 1e-3)
    model = GPNOE(2, 3, 2, "one-step", **FIXED).fit(
        [u for u, _ in records], [x[:, 0] for _, x in records]
    )
    assert_close(model.predictor().mean(table[:, :-1] + 0.1)[:, 0], gp.predict(table[:, :-1] + 0.1))
    adopted = GPNOE.from_regressor(gp, n_out=2, n_in=3, delay=2)
    assert_close(adopted.simulate(U, Y[:4]).mean, model.simulate(U, Y[:4]).mean)
    assert (model.kernel_, model.noise_variance_, model.training_) == (KERNEL, 1e-3, None)


def test_a_state_space_model_from_a_regressor_steps_by_it_and_outlives_its_changes():
    gp = fixed_gp(KERNEL, np.c_[X[:-1], U[:-1]], X[1:], 1e-3)
    model, expected = GPSSM.from_regressor(gp), gp.predict([[*X[0], U[0]]])[0]
    gp.remove(range(50))
    run = model.simulate(U, x0=X[0]).mean
    assert_close(run[1], expected)
    assert_close(run, GPSSM(training="one-step", **FIXED).fit(U, X).simulate(U, x0=X[0]).mean)


def test_tuned_one_step_training_simulates_a_new_record():
    model = GPSSM(training="one-step").fit(U, noisy(X, 1e-3))
    assert error(model, *spring(200, 1, 1.2)) < 0.05


def test_a_long_record_uses_all_its_rows_through_inducing_points():
    u, x = spring(2000)
    model = GPNOE(2, 1, training="one-step", **FIXED)
    changed = x[:, 0] + 0.1 * (np.arange(2000) == 1234)
    means = [
        model.fit(u, y).predictor().mean([*x[1232:1234, 0], u[1233]]) for y in (x[:, 0], changed)
    ]
    assert len(model._system.posterior.expansions[0].centers) <= 512
    assert means[1] != pytest.approx(means[0], abs=1e-5)
    assert error(model, U, Y) < 0.05


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (GPNOE(n_out=0), "n_out is 0"),
        (GPNOE(n_in=0), "u would have no effect"),
        (GPNOE(delay=-1), "delay is -1"),
        (GPNOE(n_out=120), "has 120 rows, but this model reads 120"),
        (GPNOE(training="narx"), "training is 'narx'"),
        (GPNOE(kernel=[KERNEL] * 2), "lists 2 kernels"),
        (GPNOE(kernel=kernels.Matern(dims=[8])), "have 8 columns"),
        (GPNOE(noise_variance=[1, 2]), "noise_variance"),
        (GPNOE(mean="cubic"), "mean is 'cubic'"),
        (GPNOE(mean=lambda z: z), "mean function returned shape"),
        (GPNOE(mean=lambda z: z[:, 0] * np.nan), "NaN"),
        (GPNOE(validation=1.0), "validation is 1.0"),
        (GPNOE(n_inducing=0), "n_inducing is 0"),
        (GPSSM(2, training="one-step"), "needs measured states"),
        (GPSSM(2, np.ones((2, 2))), r"must be \(1, 2\)"),
        (GPSSM(2, np.zeros(2)), "says nothing of a state"),
        (GPSSM(observation=np.sin), "needs n_states"),
        (GPSSM(2, np.sin), "observation returned shape"),
        (GPSSM(2, mean=lambda z: z[:, 0]), r"return \(m, 2\)"),
        (GPSSM(100), "too few to find 100 states"),
    ],
)
def test_bad_arguments_are_refused_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(U, Y)


def test_a_regressor_that_does_not_fit_the_lags_is_refused():
    gp = fixed_gp(KERNEL, np.c_[X, U], Y)
    with pytest.raises(ValueError, match="has 3 columns"):
        GPNOE.from_regressor(gp, n_out=2, n_in=2)
    with pytest.raises(fastgp.NotFittedError):
        GPSSM.from_regressor(fastgp.GPRegressor())
    with pytest.raises(TypeError, match="fitted GPRegressor"):
        GPSSM.from_regressor(np.sin)


@pytest.mark.parametrize("name", ["training_", "kernel_", "noise_variance_"])
def test_fitted_attributes_say_that_there_is_no_fit(name):
    with pytest.raises(fastgp.NotFittedError):
        getattr(GPNOE(), name)


def test_a_failed_fit_leaves_the_model_as_it_was_and_the_model_owns_its_data():
    u, y = U.copy(), Y.copy()
    model = GPNOE(2, 1, training="one-step", **FIXED).fit(u, y)
    before = model.simulate(U, Y[:2]).mean
    u[:], y[:] = 0, np.nan
    with pytest.raises(ValueError, match="NaN"):
        model.fit(u, y)
    assert (model.simulate(U, Y[:2]).mean == before).all()
