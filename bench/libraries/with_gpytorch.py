"""GPyTorch in float64, with Cholesky factors at every size and its cache for variances."""

from collections.abc import Callable
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch import kernels, settings

from bench import workloads as w
from bench.libraries import Call, Calls

torch.set_default_dtype(torch.float64)

_TILE = 512  # queries in one call, whose cost grows with the square of their number


def _log_scale() -> Any:
    """Return the constraint that makes a raw parameter the logarithm of its value."""
    return gpytorch.constraints.Positive(torch.exp, torch.log)


def _kernel(p: w.Problem) -> tuple[Any, list[Any]]:
    """Return the kernel and its log hyperparameters, in fastgp's order."""
    shared = {"ard_num_dims": p.X.shape[1], "lengthscale_constraint": _log_scale()}
    first = []
    if p.kernel == w.MATERN:
        base = kernels.MaternKernel(2.5, **shared)
    elif p.kernel == w.RQ:
        base = kernels.RQKernel(alpha_constraint=_log_scale(), **shared)
        base.alpha, first = w.ALPHA, [base.raw_alpha]
    else:
        base = kernels.RBFKernel(**shared)
    kernel = kernels.ScaleKernel(base, outputscale_constraint=_log_scale())
    base.lengthscale, kernel.outputscale = torch.tensor(p.lengthscale), w.VARIANCE
    logs = [*first, kernel.raw_outputscale, base.raw_lengthscale]
    if p.kernel == w.LINEAR_SE:
        linear = kernels.LinearKernel(variance_constraint=_log_scale())
        offset = kernels.ConstantKernel(constant_constraint=_log_scale())
        linear.variance, offset.constant = w.SLOPE, torch.tensor(w.OFFSET)
        return linear + offset + kernel, [linear.raw_variance, offset.raw_constant, *logs]
    return kernel, logs


class _Model(gpytorch.models.ExactGP):  # type: ignore[misc]
    def __init__(self, p: w.Problem) -> None:
        noise = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=_log_scale())
        noise.noise = w.NOISE
        super().__init__(torch.tensor(p.X), torch.tensor(p.y), noise)
        self.kernel, self.logs = _kernel(p)

    def forward(self, X: Any) -> Any:
        return gpytorch.distributions.MultivariateNormal(torch.zeros(len(X)), self.kernel(X))

    def log_likelihood(self) -> Any:
        with settings.fast_computations(False, False, False), settings.debug(False):
            return self.likelihood(self(*self.train_inputs)).log_prob(self.train_targets)


def _predict(p: w.Problem, pick: Callable[[Any], Any], with_variance: bool = True) -> Call:
    model, tiles = _Model(p).eval(), torch.tensor(p.Z).split(_TILE)

    def run() -> Any:
        with (
            torch.no_grad(),
            settings.debug(False),
            settings.fast_computations(False, False, False),
            settings.fast_pred_var(),  # exact, since the cached root is then L^-1
            settings.skip_posterior_variances(not with_variance),
        ):
            return [pick(model(Z)) for Z in tiles]

    return Call(run, lambda parts: tuple(map(torch.cat, zip(*parts, strict=True))))


def batch_mean(p: w.Problem) -> Calls:
    yield _predict(p, lambda posterior: (posterior.mean,), with_variance=False)


point_mean = batch_mean


def point_mean_var(p: w.Problem) -> Calls:
    yield _predict(p, lambda posterior: (posterior.mean, posterior.variance))


def batch_std(p: w.Problem) -> Calls:
    yield _predict(p, lambda posterior: (posterior.mean, posterior.stddev))


def gram(p: w.Problem) -> Calls:
    kernel, X = _kernel(p)[0].requires_grad_(False), torch.tensor(p.X)
    yield Call(lambda: kernel(X).to_dense())


def likelihood(p: w.Problem) -> Calls:
    model = _Model(p)

    def run() -> tuple[float, Any]:
        value = model.log_likelihood()
        return value.item(), torch.autograd.grad(value, model.logs)

    yield Call(run, lambda out: (out[0], np.hstack([part.numpy().ravel() for part in out[1]])))


def tune(p: w.Problem) -> Calls:
    def run() -> _Model:
        model = _Model(p)
        search = torch.optim.LBFGS(
            model.parameters(), max_iter=200, tolerance_change=1e-6, line_search_fn="strong_wolfe"
        )

        def loss() -> Any:
            search.zero_grad()
            value = -model.log_likelihood() / len(p.y)
            value.backward()
            return value

        search.step(loss)
        return model

    yield Call(run, lambda model: model.log_likelihood().item())
