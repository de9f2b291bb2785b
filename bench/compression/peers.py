"""Other libraries' approximations of a squared-exponential GP, with its tuned hyperparameters.

Each takes a `Task` and a size, and returns calls for the mean alone and for the mean and the latent
variance. Inducing points are the first pivots of the Gram matrix. Set-up is not timed.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

import fastgp
from fastgp._gp.centers import pivoted_factor
from fastgp._util.typing import Array

SIZES = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_TILE = 512  # queries in one call of GPyTorch, whose cost grows with the square of their number

Calls = tuple[Callable[[], Any], Callable[[], Any]]


class Task(NamedTuple):
    """In units where the lengthscales and the signal variance are 1, and the prior mean is 0."""

    X: Array
    y: Array
    noise: float
    pivots: Array
    Z: Array

    @classmethod
    def of(cls, gp: fastgp.GPRegressor, Z: Array) -> Task:
        fit, kernel = gp._fitted, gp.kernel_
        X, Z = ((rows - fit.X.mean(axis=0)) / kernel.lengthscale for rows in (fit.X, Z))
        y, noise = fit.residuals[0] / np.sqrt(kernel.variance), gp.noise_variance_ / kernel.variance
        return cls(X, y, noise, X[pivoted_factor(kernel, fit.X, SIZES[-1])[0]], Z)


def gpy_sparse(task: Task, size: int) -> Calls:
    import GPy

    kernel = GPy.kern.RBF(task.X.shape[1])
    gp = GPy.models.SparseGPRegression(task.X, task.y[:, None], kernel, task.pivots[:size])
    gp.likelihood.variance = task.noise
    gp.traverse(lambda part: part.cache.disable_caching())  # or it keeps the last call's matrix
    weights, centers = gp.posterior.woodbury_vector, gp.Z.values
    return lambda: (kernel.K(task.Z, centers) @ weights,), partial(gp.predict_noiseless, task.Z)


def with_gpytorch(task: Task, size: int, inducing: bool, dtype: str) -> Calls:
    """With inducing points, or else with the fast variances of a Lanczos root of that rank."""
    import gpytorch
    import torch
    from gpytorch import settings

    torch.manual_seed(0)
    torch.set_num_threads(1)
    X, y, pivots, Z = (
        torch.tensor(a.astype(dtype)) for a in (task.X, task.y, task.pivots[:size], task.Z)
    )
    noise = gpytorch.likelihoods.GaussianLikelihood(
        noise_constraint=gpytorch.constraints.Positive(torch.exp, torch.log)
    ).to(X)
    kernel = gpytorch.kernels.RBFKernel().to(X)
    noise.noise, kernel.lengthscale = torch.tensor(task.noise).to(X), 1.0

    class Model(gpytorch.models.ExactGP):  # type: ignore[misc]
        def forward(self, X: Any) -> Any:
            return gpytorch.distributions.MultivariateNormal(0 * X[:, 0], self.kernel(X))

    model = Model(X, y, noise)
    model.kernel = (
        gpytorch.kernels.InducingPointKernel(kernel, pivots, noise) if inducing else kernel
    )
    model.eval()

    def run(with_variance: bool) -> tuple[Any, ...]:
        with (
            torch.no_grad(),
            settings.debug(False),
            settings.fast_computations(not inducing, False, False),
            settings.max_root_decomposition_size(size),
            settings.fast_pred_var(),
            settings.skip_posterior_variances(not with_variance),
        ):
            parts = [model(tile) for tile in Z.split(_TILE)]
            names = ("mean", "variance")[: 1 + with_variance]
            return tuple(torch.cat([getattr(part, name) for part in parts]) for name in names)

    return partial(run, False), partial(run, True)


def _cross(Z: Any, centers: Any, exp: Any = np.exp) -> Any:
    return exp(-0.5 * sum((Z[:, i, None] - centers[:, i]) ** 2 for i in range(Z.shape[1])))


def jax_single(task: Task, size: int, inducing: bool) -> Calls:
    """Compiled float32 code, on weights and a root that NumPy has found in float64."""
    import jax

    jax.config.update("jax_cpu_enable_async_dispatch", False)
    centers = task.pivots[:size] if inducing else task.X
    added = (1e-10 if inducing else task.noise) * np.eye(len(centers))
    root = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(_cross(centers, centers) + added), 1)[0]
    if inducing:
        features = root @ _cross(centers, task.X)
        values, vectors = np.linalg.eigh(features @ features.T)
        weights = root.T @ vectors @ (vectors.T @ (features @ task.y) / (values + task.noise))
        root = np.sqrt(values.clip(0) / (values + task.noise))[:, None] * (vectors.T @ root)
    else:
        weights = root.T @ (root @ task.y)

    def predict(with_variance: bool, Z: Any, centers: Any, weights: Any, root: Any) -> Any:
        K = _cross(Z, centers, jax.numpy.exp)
        return (K @ weights, 1 - ((K @ root) ** 2).sum(axis=1))[: 1 + with_variance]

    given = jax.device_put([a.astype("float32") for a in (task.Z, centers, weights, root.T)])
    mean, both = (jax.jit(partial(predict, wanted)) for wanted in (False, True))
    return lambda: jax.block_until_ready(mean(*given)), lambda: jax.block_until_ready(both(*given))


class Way(NamedTuple):
    """Of the ways with one name, the fastest that holds the error counts."""

    name: str
    prepare: Callable[[Task, int], Calls]
    sizes: tuple[int, ...] = SIZES


WAYS = [
    *(
        Way(f"GPyTorch, {name}", partial(with_gpytorch, inducing=inducing, dtype=dtype), sizes)
        for name, inducing, sizes in [
            ("fast variances", False, SIZES[2::2]),
            ("inducing points", True, SIZES),
        ]
        for dtype in ("float32", "float64")
    ),
    Way("GPy, sparse", gpy_sparse),
    Way("JAX, float32", partial(jax_single, inducing=False), (0,)),
    Way("JAX, float32 with inducing points", partial(jax_single, inducing=True)),
]
