"""Models that are trained on a hardening spring, and their plain arrays for the peers."""

from __future__ import annotations

import functools
import os
import pickle
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

import fastgp
from bench.hardening import spring
from fastgp._util.typing import Array
from fastgp.kernels._program import flatten

UNTRAINED = {"GPNOE()": fastgp.GPNOE, "GPSSM(n_states=4)": functools.partial(fastgp.GPSSM, 4)}
ROWS = 1200
SHARED = "BENCH_MODELS"  # This variable may name a folder in which processes share the models.


@functools.cache
def trained(name: str) -> fastgp.GPNOE | fastgp.GPSSM:
    """One of UNTRAINED, fitted to the spring."""
    path = Path(os.environ[SHARED], f"{name}.pickle") if SHARED in os.environ else None
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    model = UNTRAINED[name](progress=False).fit(*spring(ROWS, 0))
    if path:
        path.write_bytes(pickle.dumps(model))
    return model


class Map(NamedTuple):
    """For output i: ``offset + slope z + sum_j weights_j exp(-|z / scale - centers_j|^2 / 2)``.

    z is the state and then the latest inputs. The outputs are shifted into the end of the state.
    """

    centers: Array  # (q, d, n), divided by the scale
    scale: Array  # (q, d)
    weights: Array  # (q, n)
    slope: Array  # (q, d)
    offset: Array  # (q,)
    sensor: Array  # (states,)


def map_of(model: fastgp.GPNOE | fastgp.GPSSM) -> Map:
    """The mean of a model whose kernels are one squared exponential plus affine terms."""
    system = model._fitted
    posterior, q, d = system.posterior, system.q, system.posterior.d
    n = max(len(expansion.centers) for expansion in posterior.expansions)
    centers, scale, weights = np.zeros((q, d, n)), np.ones((q, d)), np.zeros((q, n))
    for i in range(q):
        expansion = posterior.expansion_of(i)
        (variance, scale[i]), count = _curved_term(expansion.kernel, d), len(expansion.centers)
        centers[i, :, :count] = (expansion.centers / scale[i]).T
        weights[i, :count] = variance * posterior.weights_of(i)

    corners = np.eye(d + 1, d, -1)
    gaps = (corners[:, None] / scale)[..., None] - centers
    curved = np.sum(weights * np.exp(-0.5 * np.sum(gaps**2, axis=2)), axis=2)
    affine = posterior.predictor.mean(corners) - curved
    sensor = np.zeros(system.n_out * q)
    sensor[-q:] = 1 if system.observation is None else np.ravel(np.asarray(system.observation))
    return Map(centers, scale, weights, (affine[1:] - affine[0]).T.copy(), affine[0], sensor)


class Doubt(NamedTuple):
    """What function draws need beside the Map. Outputs with fewer centres are padded."""

    variance: Array  # (q,) of the squared exponential
    affine: Array  # (q, 1 + d, 1 + d): the other terms are [1, z] affine affine' [1, c]
    is_center: Array  # (q, n)
    factors: Array  # (q, n, n) of the centres' Gram matrix
    root: Array  # (q, n, normals): times standard normals, the whitened weights' errors


def doubt_of(model: fastgp.GPNOE | fastgp.GPSSM) -> Doubt:
    """The posterior's spread, for a model as in `map_of`."""
    posterior, f = model._fitted.posterior, map_of(model)
    q, d, n = f.centers.shape
    expansions = [posterior.expansion_of(i) for i in range(q)]
    is_center = np.arange(n) < np.array([[len(e.centers)] for e in expansions])
    variance, affine = np.empty(q), np.empty((q, 1 + d, 1 + d))
    corners = np.eye(d + 1, d, -1)
    unlift = np.linalg.inv(np.c_[np.ones(d + 1), corners])
    for i, expansion in enumerate(expansions):
        variance[i] = _curved_term(expansion.kernel, d)[0]
        squares = np.sum(((corners[:, None] - corners) / f.scale[i]) ** 2, axis=2)
        rest = expansion.kernel(corners) - variance[i] * np.exp(-0.5 * squares)
        sizes, axes = np.linalg.eigh(unlift @ rest @ unlift.T)
        affine[i] = axes * np.sqrt(abs(sizes))
    factors = [block_diag(e.factor.dense(), np.eye(n - e.factor.n)) for e in expansions]
    blocks = [posterior.coupling] if posterior.coupling else [e.correction for e in expansions]
    root = np.zeros((q, n, is_center.sum()))
    root[is_center] = np.linalg.inv(block_diag(*(block.dense() for block in blocks if block))).T
    return Doubt(variance, affine, 1.0 * is_center, np.array(factors), root)


def _curved_term(kernel: fastgp.kernels.Kernel, d: int) -> tuple[float, Array]:
    """The variance and lengthscales of a kernel's one squared exponential."""
    program, values = flatten(kernel, d)
    (term,) = program.terms[: program.n_curved]
    (factor,) = term.factors
    variance = term.constant * values[list(term.variance_at)].prod()
    return variance, values[list(factor.scale_at)]
