"""What the exporters read from a model: its posterior, and its kernels as plain numbers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from fastgp._core._predictor import Predictor
from fastgp._gp.estimator import Estimator
from fastgp._gp.posterior import Expansion, Posterior
from fastgp.dynamics import GPNOE, GPSSM
from fastgp.dynamics._models.verbs import DynamicalModel
from fastgp.dynamics._system import System
from fastgp.kernels._program import Factor, flatten
from fastgp.regression import GPRegressor, SparseGPRegressor

Exportable = GPRegressor | SparseGPRegressor | GPNOE | GPSSM | Predictor


class Profile(NamedTuple):
    """One factor of a kernel; see src/csrc/profiles.h. The tuples have an entry for each column."""

    name: str
    order: int
    shape: float
    dims: tuple[int, ...]
    scales: tuple[float, ...]  # lengthscales, or the variances of a dot product
    anchors: tuple[float, ...]  # periods, or the origin of a dot product; else empty


class Product(NamedTuple):
    """One term of a kernel. In the mean, those that are not curved belong to the affine part."""

    coefficient: float
    profiles: tuple[Profile, ...]
    curved: bool


def products_of(expansion: Expansion) -> list[Product]:
    """The expansion's kernel as a sum of products."""
    program, held = flatten(expansion.kernel, expansion.centers.shape[1])
    values = held.tolist()

    def profile(factor: Factor) -> Profile:
        return Profile(
            factor.profile,
            factor.order,
            values[factor.shape_at] if factor.shape_at >= 0 else 0.0,
            factor.dims,
            tuple(values[at] for at in factor.scale_at),
            tuple(values[at] for at in factor.period_at) or factor.origin,
        )

    return [
        Product(
            math.prod((values[at] for at in term.variance_at), start=term.constant),
            tuple(map(profile, term.factors)),
            not term.is_affine,
        )
        for term in program.terms
    ]


def posterior_of(model: Any) -> Posterior:
    """The posterior of a fitted model or a predictor, if it can do without Python."""
    if not isinstance(model, Estimator | Predictor):
        raise TypeError(
            f"model is a {type(model).__name__}, but must be a fitted fastgp model or a Predictor."
        )
    predictor = model if isinstance(model, Predictor) else model.predictor()  # type: ignore[attr-defined]
    posterior: Posterior = predictor._posterior
    if posterior.mean.function is not None:
        cure = "Fit the model on what that function leaves over, and add it in your own code."
        refuse_callable("mean", posterior.mean.function, cure)
    return posterior


def system_of(model: DynamicalModel) -> System:
    """The system of a fitted model, if its sensor can do without Python."""
    system = model._fitted
    if callable(system.observation):
        cure = "Fit the model with an observation matrix, or export its predictor()."
        refuse_callable("observation", system.observation, cure)
    return system


def acts_at_once(system: System) -> bool:
    """Whether the step into a row reads that row's input."""
    return system.n_inputs > 0 and system.delay == 0


def reads_own_input(system: System) -> bool:
    """Whether a row's output depends on its input."""
    return acts_at_once(system) or (system.n_inputs > 0 and system.feedthrough is not None)


def refuse_callable(argument: str, function: Callable[..., Any], cure: str) -> NoReturn:
    name = getattr(function, "__qualname__", None) or repr(function)
    raise ValueError(
        f"This model's {argument} is the Python callable {name}, which cannot be exported. {cure}"
    )
