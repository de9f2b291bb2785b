"""Absurd sizes are refused before any work, in words that name the argument."""

import tracemalloc

import numpy as np
import pytest

import fastgp
from fastgp import GPRegressor, SparseGPRegressor, bounds, rkhs
from fastgp import kernels as k
from tests.common import fixed_gp, problem

X, y = problem(20, d=1)
GP = fixed_gp(k.Matern(2.5, 1.0, 1.0), X, y)
SYSTEM = fastgp.GPSSM.from_regressor(GP)
MANY_DRAWS = fixed_gp(k.Linear(1.0, 1.0), X[:2], y[:2]).sample_functions(10**5)
MILLION, WIDE = np.zeros((10**6, 1)), np.zeros((10**6, 2))
AXES = dict.fromkeys(["variance", "lengthscale", "noise_variance"], np.ones(1000))

CALLS = {
    "restarts is 1000001": lambda: GPRegressor(restarts=10**6 + 1).fit(X, y),
    "restarts is": lambda: SparseGPRegressor(restarts=10**10).fit(X, y),
    "max_moves is": lambda: SparseGPRegressor(max_moves=10**10).fit(X, y),
    "folds is": lambda: GPRegressor(optimize="kfold", folds=10**10).fit(X, y),
    "Lower n_samples": lambda: GP.sample(X, 2**40),
    "n_samples=1,000,000,000,000,000": lambda: GP.sample(X[:0], 10**30),
    "at 1,000,000 points": lambda: GP.sample(MILLION),
    "Lower n\\.": lambda: GP.sample_functions(2**40),
    "ask for return_std": lambda: GP.predict(MILLION, return_cov=True),
    "axes spans": lambda: GP.objective_grid(AXES),
    "A matrix of 1,000,000": lambda: k.Matern()(MILLION),
    "by 1,000,000 points": lambda: rkhs.distance(k.Matern(), MILLION, MILLION),
    "Raise violation": lambda: bounds.scenario(GP, X, violation=1e-12),
    "no number of draws": lambda: bounds.scenario_count(5e-324),
    "count is": lambda: bounds.information_gain(GP.kernel_, X, 2**40, 0.1),
    "A count of": lambda: bounds.information_gain(GP.kernel_, MILLION.repeat(2), 10**5, 0.1),
    "n_candidates": lambda: bounds.information_theoretic(GP, X, 1, (-2, 2), n_candidates=2**40),
    "draws at 1,000,000 points": lambda: MANY_DRAWS(MILLION),
    "dims is": lambda: k.Matern(dims=range(2**40)),
    "indices is": lambda: GP.remove(range(2**40)),
    "1,000,000 points to": lambda: rkhs.features(k.Polynomial(100), WIDE),
    "n_states is 20000": lambda: fastgp.GPSSM(n_states=20000).fit(X, y),
    "n_out is": lambda: fastgp.GPNOE(n_out=2**40).fit(X, y),
    "n_in is": lambda: fastgp.GPNOE(n_in=2**40).fit(X, y),
    "delay is": lambda: fastgp.GPNOE(delay=2**40).fit(X, y),
    "steps is": lambda: SYSTEM.simulate(steps=2**40, x0=[0.0]),
    "n_samples is": lambda: SYSTEM.simulate(steps=5, x0=[0.0], method="sample", n_samples=2**40),
    "n_threads is": lambda: fastgp.set_num_threads(2**40),
}


@pytest.mark.parametrize("words", CALLS)
def test_an_absurd_size_is_refused_before_memory_is_taken(words, monkeypatch):
    monkeypatch.setattr("fastgp._util.resources.spare_memory", lambda: 16e9)
    tracemalloc.start()
    try:
        with pytest.raises((ValueError, IndexError, MemoryError), match=words):
            CALLS[words]()
        assert tracemalloc.get_traced_memory()[1] < 64e6
    finally:
        tracemalloc.stop()


def test_the_memory_that_is_asked_for_function_draws_is_what_they_take(monkeypatch):
    gp = fixed_gp(k.Matern(2.5, 1.0, 1.0) * k.Linear(1.0, 1.0), *problem(200))
    asked = []
    monkeypatch.setattr("fastgp.regression._base.check_memory", lambda n, *_: asked.append(n))
    gp.sample_functions(1)
    tracemalloc.start()
    gp.sample_functions(500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.6 < asked[1] / peak < 1.5
