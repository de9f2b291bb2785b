"""A small dynamical model of every structure, for all exporters to be tried on."""

import functools

import numpy as np

from tests.dynamics.systems import hidden_model, linear_model, model_of, rotor, stable_gp

_NOISY = {"noise": 1e-3, "process": 1e-3}
_SENSOR = np.array([[1.0, 0.5], [0.0, -2.0], [0.3, 0.3]])
_THROUGH = {"feedthrough": np.array([[0.7], [0.0], [-0.2]]), "input_mean": np.array([0.2])}
_CORRELATED = 1e-3 * np.array([[1.0, -0.6], [-0.6, 2.0]])

_MAKERS = {
    "lagged": lambda: model_of(stable_gp(5, n=12), n_out=3, n_in=2, **_NOISY),
    "exact_sensor": lambda: model_of(stable_gp(5, 2, n=12), n_out=2, process=1e-3),
    "late": lambda: model_of(stable_gp(8, 2, n=12), n_out=2, n_in=2, delay=[4, 1], **_NOISY),
    "at_once": lambda: model_of(stable_gp(6, n=12), n_out=2, n_in=2, delay=[0, 3], **_NOISY),
    "no_past": lambda: model_of(stable_gp(2, n=12), delay=0, **_NOISY),
    "no_input": lambda: model_of(stable_gp(2, n=12), n_out=2, **_NOISY),
    "hidden": lambda: hidden_model(_SENSOR[:1], noise=1e-3, process=_CORRELATED),
    "through": lambda: hidden_model(_SENSOR, 3, delay=3, **_NOISY, **_THROUGH),
    "hidden_at_once": lambda: hidden_model(_SENSOR, 3, delay=0, **_NOISY, **_THROUGH),
    "linear": lambda: linear_model([[0.7, 0.2, 0.0], [-0.2, 0.7, 0.5]], **_NOISY),
    "angle_lags": lambda: rotor(0.0, lags=True, **_NOISY),
    "angle_state": lambda: rotor(**_NOISY),
}
NAMES = list(_MAKERS)


@functools.cache
def plant(name):
    """Shared between tests, which must not change it."""
    return _MAKERS[name]()


def run_of(model, steps=40):
    """A start, inputs (T, inputs) that turn a rotor several times, and the outputs (T, outputs)."""
    system, rng = model._fitted, np.random.default_rng(1)
    x0, u = rng.uniform(-1, 1, system.n_out * system.q), rng.uniform(0, 1, (steps, system.n_inputs))
    y = model.simulate(u if u.size else None, steps=steps, x0=x0).mean
    return x0, u, y.reshape(steps, -1)
