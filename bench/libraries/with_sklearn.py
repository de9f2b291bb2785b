"""scikit-learn, with its checks of arguments turned off."""

from dataclasses import replace
from functools import partial
from typing import Any

import sklearn
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as k

from bench import workloads as w
from bench.libraries import Call, Calls

sklearn.set_config(assume_finite=True, skip_parameter_validation=True)


def _kernel(p: w.Problem) -> Any:
    if p.kernel == w.MATERN:
        return w.VARIANCE * k.Matern(p.lengthscale, nu=2.5)
    if p.kernel == w.RQ:
        return w.VARIANCE * k.RationalQuadratic(alpha=w.ALPHA)
    smooth = w.VARIANCE * k.RBF(p.lengthscale)
    if p.kernel == w.LINEAR_SE:
        return w.SLOPE * k.DotProduct(0.0, "fixed") + w.OFFSET + smooth
    return smooth


def _scaled(p: w.Problem) -> w.Problem:
    """Scale the inputs for the rational quadratic kernel, which has only one lengthscale here."""
    return replace(p, X=p.X / p.lengthscale, Z=p.Z / p.lengthscale) if p.kernel == w.RQ else p


def _fit(p: w.Problem) -> Any:
    return GaussianProcessRegressor(_kernel(p), alpha=w.NOISE, optimizer=None).fit(p.X, p.y)


def _predict(p: w.Problem, **options: bool) -> partial[Any]:
    p = _scaled(p)
    return partial(_fit(p).predict, p.Z, **options)


def batch_mean(p: w.Problem) -> Calls:
    yield Call(_predict(p))


point_mean = batch_mean


def point_mean_var(p: w.Problem) -> Calls:
    yield Call(_predict(p, return_std=True), lambda out: (out[0], out[1] ** 2))


def batch_std(p: w.Problem) -> Calls:
    yield Call(_predict(p, return_std=True))


def gram(p: w.Problem) -> Calls:
    yield Call(partial(_kernel(p), _scaled(p).X))


def likelihood(p: w.Problem) -> Calls:
    if p.kernel != w.RQ:
        gp = _fit(p)
        yield Call(partial(gp.log_marginal_likelihood, gp.kernel_.theta, True, clone_kernel=False))


def tune(p: w.Problem) -> Calls:
    gp = GaussianProcessRegressor(_kernel(p) + k.WhiteKernel(w.NOISE))
    yield Call(partial(gp.fit, p.X, p.y), lambda gp: gp.log_marginal_likelihood_value_)
