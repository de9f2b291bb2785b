"""fastgp, through its public interface."""

from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

import fastgp
from bench import workloads as w
from bench.libraries import Call, Calls
from bench.spring import trained
from fastgp import kernels


def make_kernel(p: w.Problem) -> kernels.Kernel:
    shared: dict[str, Any] = {"variance": w.VARIANCE, "lengthscale": p.lengthscale}
    if p.kernel == w.MATERN:
        return kernels.Matern(nu=2.5, **shared)
    if p.kernel == w.RQ:
        return kernels.RationalQuadratic(alpha=w.ALPHA, **shared)
    smooth = kernels.SquaredExponential(**shared)
    if p.kernel == w.LINEAR_SE:
        return kernels.Linear(variance=w.SLOPE, offset=w.OFFSET) + smooth
    return smooth


def _regressor(kernel: Any) -> fastgp.GPRegressor:
    return fastgp.GPRegressor(kernel, noise_variance=w.NOISE, mean="zero", optimize=None)


def _fit(p: w.Problem) -> fastgp.GPRegressor:
    return _regressor(make_kernel(p)).fit(p.X, p.y)


def _simulate(plant: w.Plant, **options: Any) -> partial[Any]:
    gp = _regressor([make_kernel(p) for p in plant.states])
    gp.fit(plant.states[0].X, np.column_stack([p.y for p in plant.states]))
    return partial(fastgp.GPSSM.from_regressor(gp).simulate, plant.u, x0=plant.x0, **options)


def point_mean(p: w.Problem) -> Calls:
    yield Call(partial(_fit(p).predictor().mean, p.Z[0]))


def point_mean_var(p: w.Problem) -> Calls:
    yield Call(partial(_fit(p).predictor().mean_var, p.Z[0]))


def batch_mean(p: w.Problem) -> Calls:
    yield Call(partial(_fit(p).predict, p.Z))


def batch_std(p: w.Problem) -> Calls:
    yield Call(partial(_fit(p).predict, p.Z, return_std=True))


def gram(p: w.Problem) -> Calls:
    yield Call(partial(make_kernel(p), p.X))


def likelihood(p: w.Problem) -> Calls:
    yield Call(partial(_fit(p).log_marginal_likelihood, eval_gradient=True))


def tune(p: w.Problem) -> Calls:
    gp = fastgp.GPRegressor(kernels.SquaredExponential(ard=True), mean="zero")
    yield Call(partial(gp.fit, p.X, p.y), lambda gp: gp.log_marginal_likelihood())


def rollout(plant: w.Plant) -> Calls:
    yield Call(_simulate(plant), lambda run: run.mean)


def sampled_rollouts(plant: w.Plant) -> Calls:
    simulate = _simulate(plant, method="sample", n_samples=w.TRAJECTORIES, random_state=0)
    yield Call(simulate, lambda run: run.samples)


def _from_rest(runs: w.Runs, **options: Any) -> partial[Any]:
    model = trained(runs.model)
    u = runs.u[..., None] if len(runs.u) > 1 else runs.u[0]
    return partial(model.simulate, u, x0=np.zeros(model._fitted.n_out * model._fitted.q), **options)


def trained_runs(runs: w.Runs) -> Calls:
    yield Call(_from_rest(runs), lambda run: run.mean)


def trained_samples(runs: w.Runs) -> Calls:
    simulate = _from_rest(runs, method="sample", n_samples=w.TRAJECTORIES, random_state=0)
    yield Call(simulate, lambda run: run.samples)


def fit(p: w.Problem) -> Calls:
    yield Call(partial(_regressor(make_kernel(p)).fit, p.X, p.y), lambda gp: gp.alpha_)


def refit(p: w.Problem) -> Calls:
    """Fit the points that `replace_oldest` holds after its first call, and predict one mean."""
    X, y = np.vstack([p.X[1:], p.Z]), np.append(p.y[1:], 0.0)
    gp = _regressor(make_kernel(p))
    yield Call(lambda: gp.fit(X, y).predict(p.Z))


def replace_oldest(p: w.Problem) -> Calls:
    """Slide a window over a ring of n + 1 points. The prediction forces any deferred work."""
    gp = _fit(p)
    arrivals = cycle(zip(np.vstack([p.Z, p.X])[:, None], np.append(0.0, p.y)[:, None], strict=True))

    def run() -> Any:
        gp.remove([0])
        gp.add(*next(arrivals))
        return gp.predict(p.Z)

    yield Call(run)
