"""fastgp.reference: NumPy and SciPy as one would write them for clarity."""

from functools import partial

from bench import workloads as w
from bench.libraries import Call, Calls, root_of_variance
from bench.libraries.with_fastgp import make_kernel
from fastgp import reference


def _fit(p: w.Problem) -> reference.GP:
    return reference.GP(make_kernel(p), p.X, p.y, w.NOISE)


def batch_mean(p: w.Problem) -> Calls:
    yield Call(partial(_fit(p).mean, p.Z))


point_mean = batch_mean


def point_mean_var(p: w.Problem) -> Calls:
    yield Call(partial(_fit(p).mean_var, p.Z))


def batch_std(p: w.Problem) -> Calls:
    yield Call(partial(_fit(p).mean_var, p.Z), root_of_variance)


def gram(p: w.Problem) -> Calls:
    yield Call(partial(reference.gram, make_kernel(p), p.X))


def rollout(plant: w.Plant) -> Calls:
    yield Call(partial(reference.rollout, [_fit(p) for p in plant.states], plant.x0, plant.u))
