"""NumPy and SciPy, written for speed alone.

It takes two short cuts that lose digits on hard problems: distances come from one matrix product,
|a|^2 + |b|^2 - 2ab, and variances from a stored L^-1. Queries go in tiles that stay in cache.
Large products use SciPy's BLAS only, because NumPy's copy would spin against it.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import blas, cho_solve, lapack
from scipy.optimize import minimize

from bench import workloads as w
from bench.libraries import Call, Calls
from bench.workloads import Array


def _profile(kernel: str, h: Array) -> Array:
    """Return the correlation for h = -r^2 / 2, overwriting `h`."""
    if kernel == w.MATERN:
        h *= -10
        s = np.sqrt(np.abs(h, out=h))
        h /= 3
        h += s
        h += 1
        h *= np.exp(np.negative(s, out=s), out=s)
        return h
    if kernel == w.RQ:
        h *= -1 / w.ALPHA
        h += 1
        return np.power(h, -w.ALPHA, out=h)
    return np.exp(h, h)


def _cross(p: w.Problem, centers: Array, Z: Array) -> Array:
    """Return k(X, Z) / VARIANCE, of shape (n, m) in Fortran order."""
    K = _profile(p.kernel, blas.dgemm(1.0, centers, _lift(Z / p.lengthscale).T))
    if p.kernel == w.LINEAR_SE:
        K = blas.dgemm(w.SLOPE / w.VARIANCE, p.X.T, Z.T, 1.0, K, trans_a=True, overwrite_c=True)
        K += w.OFFSET / w.VARIANCE
    return K


def _lift(S: Array) -> Array:
    """Return the rows [s, -|s|^2 / 2, 1], whose product with `_centers` is -r^2 / 2."""
    lifted = np.ones((len(S), S.shape[1] + 2))
    lifted[:, :-2], lifted[:, -2] = S, -0.5 * np.einsum("ij,ij->i", S, S)
    return lifted


def _centers(S: Array) -> Array:
    """Return the rows [s, 1, -|s|^2 / 2]."""
    return np.asfortranarray(_lift(S)[:, [*range(S.shape[1]), -1, -2]])


class Model:
    """A fit in units of VARIANCE: mean = k . weights and variance = VARIANCE (k(z, z) - |Rk|^2)."""

    def __init__(self, p: w.Problem) -> None:
        self.p, self.centers = p, _centers(p.X / p.lengthscale)
        A = _cross(p, self.centers, p.X) + w.NOISE / w.VARIANCE * np.eye(len(p.X))
        self.L = lapack.dpotrf(A, lower=True)[0]
        self.weights = cho_solve((self.L, True), p.y)
        self.R = lapack.dtrtri(self.L, lower=True)[0]
        self._lifted = np.ones(self.centers.shape[1])
        self._scaled = self._lifted[:-2]

    def row(self, z: Array) -> Array:
        s = np.divide(z, self.p.lengthscale, self._scaled)
        self._lifted[-2] = -0.5 * s.dot(s)
        k = _profile(self.p.kernel, self.centers.dot(self._lifted))
        if self.p.kernel == w.LINEAR_SE:
            k += self.p.X.dot(z * (w.SLOPE / w.VARIANCE)) + w.OFFSET / w.VARIANCE
        return k

    def prior(self, Z: Array) -> Any:
        if self.p.kernel == w.LINEAR_SE:
            return w.VARIANCE + w.OFFSET + w.SLOPE * np.vecdot(Z, Z)
        return w.VARIANCE

    def batch(self, Z: Array, tile: int, with_std: bool) -> Any:
        mean, explained = np.empty((2, len(Z)))
        for start in range(0, len(Z), tile):
            rows = slice(start, start + tile)
            K = _cross(self.p, self.centers, Z[rows])
            mean[rows] = blas.dgemv(1.0, K, self.weights, trans=True)
            if with_std:
                V = blas.dtrmm(1.0, self.R, K, lower=True, overwrite_b=True)
                explained[rows] = np.einsum("ij,ij->j", V, V)
        return (mean, np.sqrt(self.prior(Z) - w.VARIANCE * explained)) if with_std else mean


def point_mean(p: w.Problem) -> Calls:
    model, z = Model(p), p.Z[0]
    yield Call(lambda: model.row(z).dot(model.weights))


def point_mean_var(p: w.Problem) -> Calls:
    model, z = Model(p), p.Z[0]

    def run() -> tuple[float, float]:
        k = model.row(z)
        v = blas.dtrmv(model.R, k, lower=True)
        return k.dot(model.weights), model.prior(z) - w.VARIANCE * v.dot(v)

    yield Call(run)


def batch_mean(p: w.Problem) -> Calls:
    yield Call(partial(Model(p).batch, p.Z, 2**16 // len(p.X), with_std=False))


def batch_std(p: w.Problem) -> Calls:
    model = Model(p)
    for tile in (256, 2048):
        yield Call(partial(model.batch, p.Z, tile, with_std=True))


def gram(p: w.Problem) -> Calls:
    def run(tile: int) -> Array:
        centers, K = _centers(p.X / p.lengthscale), np.empty((len(p.X), len(p.X)))
        for start in range(0, len(K), tile):
            rows = slice(start, start + tile)
            np.multiply(_cross(p, centers, p.X[rows]).T, w.VARIANCE, out=K[rows])
        return K

    yield Call(partial(run, 2**16 // len(p.X)))


def _likelihood(p: w.Problem, variance: float, scale: Array, noise: float) -> tuple[float, Array]:
    """Return the value and the gradient over the log hyperparameters, the noise's last."""
    n, S = len(p.X), p.X / scale
    h = blas.dgemm(1.0, _centers(S), _lift(S).T)
    C = _profile(p.kernel, h.copy(order="F") if p.kernel in {w.MATERN, w.RQ} else h)
    A = variance * C
    if p.kernel == w.LINEAR_SE:
        A = blas.dsyrk(w.SLOPE, p.X, 1.0, A, lower=True, overwrite_c=True) + w.OFFSET
    A[np.diag_indices(n)] += noise
    L = lapack.dpotrf(A, lower=True, overwrite_a=True)[0]
    alpha = lapack.dpotrs(L, p.y, lower=True)[0]
    value = -0.5 * (p.y @ alpha + n * np.log(2 * np.pi)) - np.log(L.diagonal()).sum()

    # With W the lower triangle of A^-1 - alpha alpha', halved on the diagonal, every
    # derivative is -sum(W * dA).
    W = lapack.dpotri(L, lower=True, overwrite_c=True)[0]
    W = blas.dsyr(-1.0, alpha, a=W, lower=True, overwrite_a=True)
    W[np.diag_indices(n)] /= 2
    first, last = [], noise * W.trace()
    if p.kernel == w.LINEAR_SE:
        first = [w.SLOPE * np.sum(p.X * blas.dgemm(1.0, W, p.X)), w.OFFSET * W.sum()]
    W *= C
    of_variance = variance * W.sum()
    if p.kernel == w.MATERN:  # From here on W holds the factor dC/dh in place of C.
        s = np.sqrt(np.abs(10 * h))
        W *= 5 * (1 + s) / (3 + s * (3 + s))
    elif p.kernel == w.RQ:
        base = 1 - h / w.ALPHA
        first = [-variance * np.einsum("ij,ij", W, w.ALPHA * np.log(base) + h / base)]
        W /= base
    spread = (W.sum(axis=0) + W.sum(axis=1))[:, None] * S - 2 * blas.dgemm(1.0, W, S)
    return value, -np.hstack([first, of_variance, variance * np.sum(S * spread, axis=0), last])


def likelihood(p: w.Problem) -> Calls:
    run = partial(_likelihood, p, w.VARIANCE, p.lengthscale, w.NOISE)
    yield Call(run, lambda out: (out[0], out[1][:-1]))


def tune(p: w.Problem) -> Calls:
    def loss(log_theta: Array) -> tuple[float, Array]:
        theta = np.exp(log_theta)
        value, gradient = _likelihood(p, theta[0], theta[1:-1], theta[-1])
        return -value, -gradient

    start = np.log([w.VARIANCE, *p.lengthscale, w.NOISE])
    search = partial(minimize, loss, start, jac=True, bounds=[(-9, 9)] * len(start))
    yield Call(search, lambda result: -result.fun)


def _stack(plant: w.Plant) -> Array:
    """Return E, of shape (2d + 1, STATES n), with [z, z^2, 1] E = -r^2 / 2."""
    blocks = []
    for p in plant.states:
        precision = np.broadcast_to(p.lengthscale**-2, p.X.shape)
        constant = -0.5 * np.sum(precision * p.X**2, axis=1)
        blocks.append(np.column_stack([precision * p.X, -0.5 * precision, constant]))
    return np.vstack(blocks).T.copy()


def rollout(plant: w.Plant) -> Calls:
    E, first = _stack(plant), plant.states[0]
    weights, d = np.array([Model(p).weights for p in plant.states]), len(E) // 2

    def run() -> Array:
        rows = np.ones((len(plant.u), len(E)))
        rows[0, : w.STATES], rows[:, w.STATES : d] = plant.x0, plant.u
        k = np.empty(weights.size)
        by_state = k.reshape(weights.shape)
        for row, following in zip(rows, rows[1:, : w.STATES], strict=False):
            np.square(row[:d], row[d:-1])
            _profile(first.kernel, row.dot(E, k))
            if first.kernel == w.LINEAR_SE:
                by_state[:] += (w.SLOPE * first.X.dot(row[:d]) + w.OFFSET) / w.VARIANCE
            np.vecdot(by_state, weights, following)
        return rows[:, : w.STATES]

    yield Call(run)


def _draw(model: Model, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Draw f(z) = amplitude . sin([z, 1] waves) + update . k(z), with new waves for each path."""
    p, shape = model.p, (w.TRAJECTORIES, w.FEATURES)
    n, d = p.X.shape
    waves = np.empty((w.TRAJECTORIES, d + 1, w.FEATURES))
    waves[:, :d] = rng.normal(size=waves[:, :d].shape) / p.lengthscale[:, None]
    waves[:, d] = rng.uniform(0, 2 * np.pi, shape)
    amplitude = rng.rayleigh(np.sqrt(w.VARIANCE / w.FEATURES), shape)
    seen, lifted = rng.normal(0, np.sqrt(w.NOISE), (w.TRAJECTORIES, n)), np.c_[p.X, np.ones(n)]
    for path in range(w.TRAJECTORIES):
        angle = blas.dgemm(1.0, waves[path].T, lifted.T)
        seen[path] += blas.dgemv(1.0, np.sin(angle, angle), amplitude[path], trans=True)
    return waves, amplitude, cho_solve((model.L, True), (p.y - seen).T).T


def sampled_rollouts(plant: w.Plant) -> Calls:
    models = [Model(p) for p in plant.states]

    def run() -> Array:
        rng = np.random.default_rng(0)
        draws = [_draw(model, rng) for model in models]
        x = np.empty((w.TRAJECTORIES, len(plant.u), w.STATES))
        x[:, 0] = plant.x0
        Z = np.ones((w.TRAJECTORIES, w.STATES + plant.u.shape[1] + 1))
        for t, u in enumerate(plant.u[:-1]):
            Z[:, : w.STATES], Z[:, w.STATES : -1] = x[:, t], u
            for i, (waves, amplitude, update) in enumerate(draws):
                angle = np.matmul(Z[:, None], waves)[:, 0]
                k = _cross(models[i].p, models[i].centers, Z[:, :-1]).T
                x[:, t + 1, i] = np.vecdot(np.sin(angle, angle), amplitude) + np.vecdot(k, update)
        return x

    yield Call(run)
