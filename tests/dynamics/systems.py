"""Dynamical models that are put together by hand, and a plain loop to check them by."""

import dataclasses

import numpy as np

from fastgp import kernels as k
from fastgp._gp.mean import Mean
from fastgp._gp.posterior import Posterior, no_data
from fastgp.dynamics._models.verbs import DynamicalModel
from fastgp.dynamics._system import System
from tests.common import fixed_gp


def model_of(gp, n_out=1, n_in=1, delay=1, noise=0.0, process=0.0, **fields):
    """The model whose map is a regressor, or a posterior."""
    posterior = gp._fitted.posterior if hasattr(gp, "fit") else gp
    q = posterior.n_outputs
    n_inputs = (posterior.d - n_out * q) // n_in
    n_outputs = fields.pop("n_outputs", q)
    model = DynamicalModel()
    model._system = System(
        dataclasses.replace(posterior, flat=False),
        *(
            n_out,
            n_in,
            tuple(np.resize(delay, n_inputs).tolist()),
            fields.pop("flat", posterior.flat),
        ),
        *(np.full(n_outputs, noise), process if np.ndim(process) else process * np.eye(q)),
        **fields,
    )
    return model


def stable_gp(d, q=1, kernel=None, n=45, noise=0.01, mean="zero", seed=0):
    """A regressor of a mild map from d columns to q; y is 1-D if q is 1."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1.5, 1.5, (n, d))
    Y = 0.8 * np.sin(X @ rng.standard_normal((d, q)) / np.sqrt(d)) + 0.1
    kernel = kernel or [k.SquaredExponential(0.6, rng.uniform(1.5, 2.5, d)) for _ in range(q)]
    if q == 1:
        return fixed_gp(kernel[0] if isinstance(kernel, list) else kernel, X, Y[:, 0], noise, mean)
    return fixed_gp(kernel, X, Y, noise, mean)


def linear_model(slope, *lags, **fields):
    """The model whose map is ``slope @ z``, with next to no variance."""
    q, d = np.shape(slope)
    mean = Mean(np.zeros(d), np.zeros(q), np.array(slope, dtype=float))
    posterior = Posterior(mean, (no_data(k.Constant(1e-30), d, tuple(range(q))),), False)
    return model_of(posterior, *lags, **fields)


def hidden_model(observation, n_outputs=1, **fields):
    """Two hidden states and one input."""
    return model_of(
        stable_gp(3, 2),
        observation=observation,
        n_outputs=n_outputs,
        flat=n_outputs == 1,
        state_mean=np.array([0.1, -0.1]),
        state_covariance=np.array([[0.2, 0.05], [0.05, 0.1]]),
        **fields,
    )


def inputs(*shape, seed=1):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


def plain_run(f, u, y_init, n_out=1, n_in=1, delay=1):
    """y[t] = f(y[t-n_out..t-1], u[t-delay-n_in+1..t-delay]) from the rows of y_init on."""
    y = list(y_init)
    for t in range(len(y), len(u)):
        window = u[t - delay - n_in + 1 : t - delay + 1]
        y.append(f(np.concatenate([np.ravel(y[t - n_out :]), np.ravel(window)])[None])[0])
    return np.array(y)


def plain_kalman(A, B, H, Q, R, x, P, u, y):
    """For each row of a linear plant: x and P before its outputs are seen, and then after."""
    rows = []
    for inputs, outputs in zip(u, y, strict=True):
        seen = ~np.isnan(outputs)
        gain = P @ H[seen].T @ np.linalg.inv(H[seen] @ P @ H[seen].T + np.diag(R[seen]))
        after = x + gain @ (outputs - H @ x)[seen], P - gain @ H[seen] @ P
        rows.append((x, P, *after))
        x, P = A @ after[0] + B @ inputs, A @ after[1] @ A.T + Q
    return [np.array(part) for part in zip(*rows, strict=True)]


def measured(model, u, seed=0, **start):
    """One noisy record of a model."""
    options = {"method": "sample", "n_samples": 1, "include_noise": True, "random_state": seed}
    return model.simulate(u, **start, **options).samples[0]


def rotor(floor=-np.pi, lags=False, **fields):
    """An angle that turns at a speed which follows u; either two lags of it, or two states."""
    fields |= {"angles": (0,), "angle_floors": (floor,), "flat": True}
    if lags:
        return linear_model([[-0.8, 1.8, 0.2]], 2, **fields)
    prior = {"state_mean": np.array([40.0, 0.5]), "state_covariance": np.diag([500.0, 0.3])}
    slope = [[1, 0.8, 0.2], [0, 0.8, 0.2]]
    return linear_model(slope, observation=np.eye(1, 2), n_outputs=1, **prior, **fields)
