"""gpflash, through its C++ interface, which is faster than its `GaussianProcess` wrapper."""

from functools import partial
from typing import Any

import gpflash
import numpy as np

from bench import workloads as w
from bench.libraries import Call, Calls, root_of_variance

_KERNELS = {
    w.SE: gpflash.KernelId.SqExp,
    w.MATERN: gpflash.KernelId.Matern52,
    w.RQ: gpflash.KernelId.RatQuad,
}


def _arguments(p: w.Problem) -> tuple[Any, Any, Any]:
    data, values, options = gpflash.TrainingData(), gpflash.HpVal(), gpflash.ModelOptions()
    data.X_ndim_ntrain_mat, data.f_train_vec, data.sig2_f_val = p.X.T, p.y, w.NOISE
    values.hp_gamma_vec, values.hp_sig2_k = 1 / p.lengthscale, w.VARIANCE
    if p.kernel == w.RQ:
        values.hp_kern_extra_vec = [w.ALPHA]
    options.kernel_id, options.has_mean_model_constant = _KERNELS[p.kernel], False
    # It always adds a nugget. Take the smallest, with the cheaper of the two ways to size it.
    options.cond_max = gpflash.COND_MAX_LIMIT
    options.kmat_eig_max_ub_method = gpflash.EigMaxUbMethod.Trace
    return data, values, options


def _posterior(p: w.Problem, with_variance: bool) -> tuple[Any, Any]:
    options = gpflash.PosteriorOptions()
    options.return_var, options.check_query_points = with_variance, False
    return gpflash.make_posterior(*_arguments(p)).eval, options


def batch_mean(p: w.Problem) -> Calls:
    if p.kernel in _KERNELS:
        (evaluate, options), Z = _posterior(p, with_variance=False), p.Z.T
        yield Call(lambda: evaluate(Z, options).mean_post_vec)


point_mean = batch_mean


def point_mean_var(p: w.Problem) -> Calls:
    if p.kernel in _KERNELS:
        (evaluate, options), Z = _posterior(p, with_variance=True), p.Z.T
        yield Call(lambda: ((out := evaluate(Z, options)).mean_post_vec, out.var_post_vec))


def batch_std(p: w.Problem) -> Calls:
    for call in point_mean_var(p):
        yield Call(call.run, root_of_variance)


def likelihood(p: w.Problem) -> Calls:
    def read(result: Any) -> tuple[float, w.Array]:
        slopes = result.mll_hp_grad_struct
        return result.mll, np.r_[
            w.ALPHA * slopes.d_mll_d_hp_kern_extra_vec,
            w.VARIANCE * slopes.d_mll_d_hp_sig2_k,
            -slopes.d_mll_d_hp_gamma_vec / p.lengthscale,
        ]

    if p.kernel in _KERNELS:
        yield Call(partial(gpflash.eval_mll, *_arguments(p), True), read)


def tune(p: w.Problem) -> Calls:
    data, _, model = _arguments(p)
    data.sig2_f_val = -1.0  # learn the noise
    options = gpflash.OptzOptions()
    options.model_options = model
    yield Call(partial(gpflash.fit_and_make_posterior, data, options), lambda fit: fit.mll())


def rollout(plant: w.Plant) -> Calls:
    if plant.states[0].kernel not in _KERNELS:
        return
    states = [_posterior(p, with_variance=False) for p in plant.states]

    def run() -> w.Array:
        rows = np.hstack([np.tile(plant.x0, (len(plant.u), 1)), plant.u])
        for z, following in zip(rows, rows[1:, : w.STATES], strict=False):
            following[:] = [evaluate(z, options).mean_post_vec[0] for evaluate, options in states]
        return rows[:, : w.STATES]

    yield Call(run)
