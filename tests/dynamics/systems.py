"""Dynamical models that are put together by hand, and a plain loop to check them by."""

import dataclasses

import numpy as np

from fastgp import kernels as k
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
        *(np.full(n_outputs, noise), np.diag(np.full(q, process))),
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
