"""Hand-written Numba loops with fast maths, over centres stored by coordinate.

The work that BLAS and LAPACK dominate is left to the NumPy version.
"""

from functools import partial
from typing import Any

import numba
import numpy as np

from bench import workloads as w
from bench.libraries import Call, Calls
from bench.libraries.with_numpy import Model
from bench.spring import map_of, trained
from bench.workloads import Array

_KINDS = {w.SE: 0, w.MATERN: 1, w.RQ: 2, w.LINEAR_SE: 3}

_jit: Any = partial(numba.njit, fastmath=True, error_model="numpy")


@_jit()
def _row(kind: int, centers: Array, scale: Array, z: Array, k: Array) -> Array:
    """Fill `k` with k(z, centres) / VARIANCE. `centers` is (d, n), already divided by `scale`."""
    k[:] = 0.0
    for i in range(len(z)):
        s = z[i] / scale[i]
        for j in range(len(k)):
            k[j] += (s - centers[i, j]) ** 2
    if kind == 1:
        for j in range(len(k)):
            s = np.sqrt(5 * k[j])
            k[j] = (1 + s + s * s / 3) * np.exp(-s)
    elif kind == 2:
        for j in range(len(k)):
            # Through log and exp: the compiler would turn this one power into a square root.
            k[j] = np.exp(-w.ALPHA * np.log(1 + k[j] / (2 * w.ALPHA)))
    else:
        for j in range(len(k)):
            k[j] = np.exp(-0.5 * k[j])
    if kind == 3:
        k += w.OFFSET / w.VARIANCE
        for i in range(len(z)):
            s = w.SLOPE / w.VARIANCE * z[i] * scale[i]
            for j in range(len(k)):
                k[j] += s * centers[i, j]
    return k


@_jit()
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@_jit()
def _mean(kind: int, centers: Array, scale: Array, weights: Array, z: Array) -> Any:
    return _dot(_row(kind, centers, scale, z, np.empty(len(weights))), weights)


@_jit()
def _mean_var(kind: int, centers: Array, scale: Array, weights: Array, R: Array, z: Array) -> Any:
    k = _row(kind, centers, scale, z, np.empty(len(weights)))
    variance = w.VARIANCE + (w.OFFSET + w.SLOPE * _dot(z, z) if kind == 3 else 0.0)
    for i in range(len(k)):
        variance -= w.VARIANCE * _dot(R[i, : i + 1], k) ** 2
    return _dot(k, weights), variance


@_jit(parallel=True)
def _means(kind: int, centers: Array, scale: Array, weights: Array, Z: Array) -> Array:
    means = np.empty(len(Z))
    for i in numba.prange(len(Z)):
        means[i] = _mean(kind, centers, scale, weights, Z[i])
    return means


@_jit(parallel=True)
def _gram(kind: int, centers: Array, scale: Array, X: Array, K: Array) -> Array:
    n = len(X)
    for turn in numba.prange(n):
        i = turn // 2 if turn % 2 else n - 1 - turn // 2  # short and long rows alternate
        _row(kind, centers, scale, X[i], K[i, : i + 1])
        for j in range(i + 1):
            K[i, j] *= w.VARIANCE
    for block in numba.prange((n + 7) // 8):  # Mirror eight columns, one cache line, at a time.
        for i in range(8 * block, n):
            for j in range(8 * block, min(8 * block + 8, i)):
                K[j, i] = K[i, j]
    return K


@_jit()
def _rollout(kind: int, centers: Array, scale: Array, weights: Array, x0: Array, u: Array) -> Array:
    x, z, k = np.empty((len(u), len(x0))), np.empty(scale.shape[1]), np.empty(weights.shape[1])
    x[0] = x0
    for t in range(len(u) - 1):
        z[: len(x0)], z[len(x0) :] = x[t], u[t]
        for i in range(len(x0)):
            x[t + 1, i] = _dot(_row(kind, centers[i], scale[i], z, k), weights[i])
    return x


def _runs(
    centers: Array,
    scale: Array,
    weights: Array,
    slope: Array,
    offset: Array,
    sensor: Array,
    u: Array,
) -> Array:
    y, (q, d), states = np.empty(u.shape), scale.shape, len(sensor)
    for run in numba.prange(len(u)):
        z, f, k = np.zeros(d), np.empty(q), np.empty(weights.shape[1])
        z[states:] = u[run, 0]
        for t in range(u.shape[1]):
            y[run, t] = _dot(sensor, z)
            for i in range(states, d - 1):
                z[i] = z[i + 1]
            z[-1] = u[run, t]
            for i in range(q):
                curved = _dot(_row(0, centers[i], scale[i], z, k), weights[i])
                f[i] = offset[i] + _dot(slope[i], z) + curved
            for i in range(states):
                z[i] = z[i + q] if i + q < states else f[i + q - states]
    return y


_RUNS = {parallel: _jit(parallel=parallel)(_runs) for parallel in (False, True)}


def _basis(p: w.Problem) -> tuple[int, Array, Array]:
    return _KINDS[p.kernel], (p.X / p.lengthscale).T.copy(), p.lengthscale


def _compiled(function: Any, *arguments: Any) -> Call:
    function.compile(tuple(map(numba.typeof, arguments)))
    return Call(partial(function, *arguments))


def point_mean(p: w.Problem) -> Calls:
    yield _compiled(_mean, *_basis(p), Model(p).weights, p.Z[0])


def point_mean_var(p: w.Problem) -> Calls:
    model = Model(p)
    yield _compiled(_mean_var, *_basis(p), model.weights, np.ascontiguousarray(model.R), p.Z[0])


def batch_mean(p: w.Problem) -> Calls:
    yield _compiled(_means, *_basis(p), Model(p).weights, p.Z)


def gram(p: w.Problem) -> Calls:
    shape = (len(p.X), len(p.X))
    _compiled(_gram, *_basis(p), p.X, np.empty(shape))
    # NumPy allocates the result, because it asks for huge pages and Numba does not.
    yield Call(lambda: _gram(*_basis(p), p.X, np.empty(shape)))


def rollout(plant: w.Plant) -> Calls:
    parts = [(*_basis(p)[1:], Model(p).weights) for p in plant.states]
    stacked = map(np.array, zip(*parts, strict=True))
    yield _compiled(_rollout, _KINDS[plant.states[0].kernel], *stacked, plant.x0, plant.u)


def trained_runs(runs: w.Runs) -> Calls:
    yield _compiled(_RUNS[len(runs.u) > 1], *map_of(trained(runs.model)), runs.u)
