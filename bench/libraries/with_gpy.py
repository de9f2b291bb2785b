"""GPy. Its `predict` always computes the variance, so means come from the posterior's weights."""

from functools import partial
from typing import Any

import GPy
import numpy as np

from bench import workloads as w
from bench.libraries import Call, Calls, root_of_variance

_JITTER = 1e-8  # which GPy adds to the noise


def _kernel(p: w.Problem) -> Any:
    d = p.X.shape[1]
    if p.kernel == w.MATERN:
        return GPy.kern.Matern52(d, w.VARIANCE, p.lengthscale, ARD=True)
    if p.kernel == w.RQ:  # GPy's is (1 + r^2 / 2)^-power.
        return GPy.kern.RatQuad(d, w.VARIANCE, p.lengthscale * np.sqrt(w.ALPHA), w.ALPHA, ARD=True)
    smooth = GPy.kern.RBF(d, w.VARIANCE, p.lengthscale, ARD=True)
    if p.kernel == w.LINEAR_SE:
        return GPy.kern.Linear(d, w.SLOPE) + GPy.kern.Bias(d, w.OFFSET) + smooth
    return smooth


def _fit(p: w.Problem) -> Any:
    return GPy.models.GPRegression(p.X, p.y[:, None], _kernel(p), noise_var=w.NOISE - _JITTER)


def _uncached(model: Any) -> Any:
    """Stop GPy from answering a repeated call with the matrix that it kept from the last one."""
    model.traverse(lambda part: part.cache.disable_caching())
    return model


def batch_mean(p: w.Problem) -> Calls:
    gp = _uncached(_fit(p))
    yield Call(lambda: gp.kern.K(p.Z, p.X) @ gp.posterior.woodbury_vector)


point_mean = batch_mean


def point_mean_var(p: w.Problem) -> Calls:
    yield Call(partial(_uncached(_fit(p)).predict_noiseless, p.Z))


def batch_std(p: w.Problem) -> Calls:
    for call in point_mean_var(p):
        yield Call(call.run, root_of_variance)


def gram(p: w.Problem) -> Calls:
    yield Call(partial(_uncached(_kernel(p)).K, p.X))


def likelihood(p: w.Problem) -> Calls:
    gp = _fit(p)
    values = gp.optimizer_array.copy()

    def read(_: None) -> tuple[float, w.Array]:
        slopes = gp.kern.gradient * gp.kern.param_array
        if p.kernel == w.RQ:  # The power comes last here, and alpha is in the lengthscales too.
            slopes = np.r_[slopes[-1] + slopes[1:-1].sum() / 2, slopes[:-1]]
        return gp.log_likelihood(), slopes

    # As in its optimiser, setting the values drops the caches and computes value and gradient.
    yield Call(partial(setattr, gp, "optimizer_array", values), read)


def tune(p: w.Problem) -> Calls:
    yield Call(lambda: _fit(p).optimize(), lambda search: -search.f_opt)
