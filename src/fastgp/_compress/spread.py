"""The std of the method "sample", to first order and without random numbers.

A drawn function is wrong in the same way at every visit, so this std depends on the covariance of f
between points. The method "linear" reads only its variance at each.
"""

import numpy as np

from fastgp._core._blas import matmul
from fastgp._gp.posterior import Posterior
from fastgp._gp.projection import split_covariance
from fastgp._util.typing import Array
from fastgp.dynamics._run.outputs import observation_of
from fastgp.dynamics._system import System


def responses(system: System, points: Array, states: Array) -> Array:
    """How the outputs of a run respond to an error of f at each step: (T outputs, q, T).

    `points` (T, d) are the arguments of f in that run, and `states` (T, q) its values.
    """
    (steps, q), size = states.shape, system.n_out * system.q
    slopes = system.posterior.predictor.jacobian(points)[..., :size]
    found = np.zeros(
        (size + steps * q, q * steps)
    )  # the register at the start, and then each value
    for t, slope in enumerate(slopes):
        latest = found[size + t * q :][:q]
        latest[:] = np.einsum("ij,jk->ik", slope, found[t * q :][:size])
        latest[:, t::steps] = np.eye(q)
    found = found[size:].reshape(steps, q, q * steps)
    if system.observation is not None:
        found = np.einsum("tij,tjk->tik", observation_of(system).slopes(states), found)
    return found.reshape(-1, q, steps)


def sampled_std(system: System, posterior: Posterior, points: Array, response: Array) -> Array:
    """(T, outputs) with noise, if f has the covariance of `posterior` along the system's run."""
    own, shared = split_covariance(posterior, points)
    variance = np.square(matmul(response.reshape(len(response), -1), shared)).sum(axis=1)
    for output, covariance in enumerate(own):
        part = np.ascontiguousarray(response[:, output])
        variance += (matmul(part, covariance) * part).sum(axis=1)
    variance += (np.einsum("ij,rjt->rit", system.process_covariance, response) * response).sum(
        (1, 2)
    )
    return np.sqrt(variance.clip(0).reshape(len(points), -1) + system.band_noise)
