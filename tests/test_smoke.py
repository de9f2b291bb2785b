"""One short pass through the main paths, for emulated CPUs, where the whole suite takes hours."""

import numpy as np

import fastgp
from fastgp import reference
from tests.common import assert_close, every_kernel, fixed_gp, problem


@every_kernel
def test_predictions_equal_the_reference(kernel):
    (X, y), (Z, _) = problem(40), problem(30, seed=1)
    found = fixed_gp(kernel, X, y).predictor().mean_var(Z)
    assert_close(found, reference.GP(kernel, X, y, 0.1).mean_var(Z))


def test_tuning_finds_the_noise():
    gp = fastgp.GPRegressor().fit(*problem(80))
    assert 0.05 < np.sqrt(gp.noise_variance_) < 0.2


def test_a_learned_plant_follows_a_new_input_inside_its_band():
    rng = np.random.default_rng(0)
    u, y = rng.uniform(-1, 1, 200), np.zeros(200)
    for t in range(199):
        y[t + 1] = 0.7 * y[t] + np.tanh(2 * u[t])
    model = fastgp.GPNOE(n_out=1, n_in=1).fit(u[:150], y[:150] + rng.normal(0, 0.02, 150))
    run = model.simulate(
        u[150:],
        y_init=y[150:151],
        method="sample",
        n_samples=20,
        include_noise=True,
        random_state=0,
    )
    assert np.std(run.mean - y[150:]) < 0.1 * np.std(y)
    assert np.mean(np.abs(run.mean - y[150:]) <= 3 * run.std) > 0.9
