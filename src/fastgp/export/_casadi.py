"""A posterior as CasADi functions.

CasADi differentiates expressions, so it cannot run the C profiles. Only elementary operations are
used: its triangular solve cannot be serialised.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastgp._core._stepper import Stepper
from fastgp._core._triangular import Triangular
from fastgp._gp.posterior import Expansion
from fastgp._util.typing import Array
from fastgp.dynamics._models.verbs import DynamicalModel
from fastgp.dynamics._run.filtering import Filter
from fastgp.export._casadi_step import held_inputs, step_function
from fastgp.export._parts import (
    Exportable,
    Product,
    Profile,
    acts_at_once,
    posterior_of,
    products_of,
)

if TYPE_CHECKING:
    import casadi

# Matern kernels use their series below this q, where its next term is under 1e-18.
_NEAR = 1e-2
_SERIES_TERMS = 13


class _Pair(NamedTuple):
    mean: casadi.Function
    variance: casadi.Function


class CasadiModel(_Pair):
    """What `to_casadi` returns. It unpacks as the pair ``mean, variance``.

    Attributes
    ----------
    mean, variance : casadi.Function
        From a column z of d numbers to a column with one number for each output.
    step : casadi.Function
        For a dynamical model, ``x_next, y = step(x, u)``: the same row's output and the next state.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> u = np.sin(np.arange(60.0) ** 2)
    >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
    >>> step = fastgp.export.to_casadi(fastgp.GPNOE(1, 1, training="one-step").fit(u, y)).step
    >>> [round(float(value), 1) for value in step(0.2, 1.0)]
    [1.1, 0.2]
    """

    _step: casadi.Function | None = None
    _held: tuple[tuple[int, int], ...] = ()
    _lacks = "Only a GPNOE or a GPSSM has a step. A regressor becomes one through from_regressor."

    @property
    def step(self) -> casadi.Function:
        """One row of the dynamics: ``x_next, y = step(x, u)``.

        x is the model's state, followed by the earlier inputs that its lags and dead times still
        hold; `state_of` gives it. Angles are wrapped in y, and run on unwrapped in x.
        """
        if self._step is None:
            raise AttributeError(self._lacks)
        return self._step

    def state_of(self, running: Filter | Stepper) -> Array:
        """The x that `step` takes for the next row of a running filter or stepper.

        Parameters
        ----------
        running : Filter or Stepper
            Of the model that was exported. With a dead time of 0 it must be a filter that has
            taken a row, since x is then the state before the row's input has acted.

        Returns
        -------
        ndarray of shape (states,)

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> u = np.sin(np.arange(60.0) ** 2)
        >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> model = fastgp.GPNOE(2, 2, training="one-step").fit(u, y)
        >>> fastgp.export.to_casadi(model).state_of(model.filter(y[:9], u[:9])).shape
        (3,)
        """
        size = self.step.size1_in(0)
        if not isinstance(running, Filter | Stepper):
            raise TypeError(
                f"running is a {type(running).__name__}, but must be the model's filter() or "
                "stepper()."
            )
        system = running._host.system
        if tuple(held_inputs(system)) != self._held or (
            system.n_out * system.q + len(self._held) != size
        ):
            raise ValueError("This filter or stepper has other lags than the exported model.")
        if self._held and not running._has_inputs:
            raise ValueError("The state holds earlier inputs. Start with u_init, or take a step.")
        if not acts_at_once(system):
            register = running.state
        elif isinstance(running, Filter) and not running._is_current:
            register = running._belief()[0]
        else:
            raise ValueError("With a dead time of 0, pass a filter that has taken a row.")
        line = [running._inputs[system.input_history - age, j] for age, j in self._held]
        return np.concatenate([register, line])


def to_casadi(model: Exportable) -> CasadiModel:
    """A model as CasADi functions, for MX and SX symbols alike.

    Parameters
    ----------
    model : GPRegressor, SparseGPRegressor, GPNOE, GPSSM or Predictor
        Fitted, and without a Python mean function.

    Returns
    -------
    CasadiModel
        The pair ``mean, variance``: the posterior mean and the latent variance at a point z. For
        a dynamical model they are those of its ``predictor()``, and ``step`` is a whole row.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> X = np.linspace(0, 6, 20)[:, None]
    >>> gp = fastgp.GPRegressor(noise_variance=1e-4).fit(X, np.sin(X[:, 0]))
    >>> mean, variance = fastgp.export.to_casadi(gp)
    >>> round(float(mean(1.0)), 2)
    0.84
    """
    posterior = posterior_of(model)
    try:
        import casadi
    except ImportError as error:
        raise ImportError("to_casadi needs CasADi. Run: pip install casadi") from error

    z = casadi.MX.sym("z", posterior.d)
    offset, slope = posterior.predictor._affine_part()
    affine = casadi.DM(offset) + casadi.DM(slope) @ (z - casadi.DM(posterior.mean.origin))
    means, variances = casadi.vertsplit(affine), [None] * posterior.n_outputs
    for expansion in posterior.expansions:
        curved, variance = _expansion(casadi, expansion, z)
        for output, weights in zip(expansion.outputs, expansion.weights, strict=True):
            means[output] += casadi.dot(casadi.DM(weights), curved) if len(weights) else 0
            variances[output] = variance
    exported = CasadiModel(
        casadi.Function("gp_mean", [z], [casadi.vcat(means)], ["z"], ["mean"]),
        casadi.Function("gp_variance", [z], [casadi.vcat(variances)], ["z"], ["variance"]),
    )
    if isinstance(model, DynamicalModel):
        system = model._fitted
        if callable(system.observation):
            exported._lacks = (
                "This model's observation is a Python callable, which a step cannot hold. Use "
                "mean, and apply the observation yourself."
            )
        else:
            exported._step = step_function(casadi, system, exported.mean)
            exported._held = tuple(held_inputs(system))
    return exported


def _expansion(casadi: Any, expansion: Expansion, z: Any) -> tuple[Any, Any]:
    """The curved terms of k(z, centres), and the variance."""
    terms, centers = products_of(expansion), expansion.centers
    profiles = dict.fromkeys(profile for term in terms for profile in term.profiles)
    across = {profile: _profile(casadi, profile, z, centers) for profile in profiles}
    diagonal = {profile: _profile(casadi, profile, z, None) for profile in profiles}

    def total(terms: list[Product], values: dict[Profile, Any], rows: int) -> Any:
        products = [math.prod(map(values.__getitem__, t.profiles)) * t.coefficient for t in terms]
        return sum(products, casadi.MX.zeros(rows))

    if len(centers) == 0:
        return casadi.MX.zeros(0), total(terms, diagonal, 1)
    whitened = _solve(casadi, expansion.factor, total(terms, across, len(centers)))
    variance = total(terms, diagonal, 1) - casadi.sumsqr(whitened)
    if expansion.correction is not None:
        variance += casadi.sumsqr(_solve(casadi, expansion.correction, whitened))
    curved = total([term for term in terms if term.curved], across, len(centers))
    return curved, _at_least(casadi, variance, 0)


def _profile(casadi: Any, profile: Profile, z: Any, centers: Array | None) -> Any:
    """A column of the profile between z and each centre; between z and itself for None."""
    if centers is None and profile.name != "dot":
        return 1.0
    total = 0
    for i, (at, scale) in enumerate(zip(profile.dims, profile.scales, strict=True)):
        c = z[at] if centers is None else casadi.DM(centers[:, at])
        if profile.name == "dot":
            total += (z[at] - profile.anchors[i]) * (scale * (c - profile.anchors[i]))
        elif profile.name == "periodic":
            total += (casadi.sin((z[at] - c) * (math.pi / profile.anchors[i])) / scale) ** 2
        else:
            total += ((z[at] - c) / scale) ** 2
    match profile.name:
        case "dot":
            return (profile.shape + total) ** profile.order
        case "periodic":
            return casadi.exp(-2 * total)
        case "squared_exponential":
            return casadi.exp(-total / 2)
        case "rational_quadratic":
            return casadi.exp(-profile.shape * casadi.log1p(total / (2 * profile.shape)))
        case "matern":
            return _matern(casadi, (2 * profile.order + 1) * total, profile.order)
    raise NotImplementedError(f"The {profile.name} kernel has no CasADi form.")


def _matern(casadi: Any, q: Any, order: int) -> Any:
    """The recurrence of profiles.h, in q = s^2.

    Differentiating it through the root cancels near s = 0, and gives a Hessian of 0 at a centre.
    So a series stands in there, whose even powers of s are powers of q.
    """
    s = casadi.sqrt(_at_least(casadi, q, 1e-60))
    old = casadi.exp(-s)
    if order == 0:
        return old
    far = (1 + s) * old
    for p in range(1, order):
        old, far = far, far + q * old / (4 * p * p - 1)
    series, small = _matern_series(order), casadi.fmin(q, 2 * _NEAR)
    even, odd = (_horner(series[first::2], small) for first in (0, 1))
    return casadi.if_else(q < _NEAR, even + s * odd, far)


def _matern_series(order: int) -> list[float]:
    """The first Taylor coefficients in s. Fractions keep those that vanish at exactly 0."""
    old = [Fraction((-1) ** i, math.factorial(i)) for i in range(_SERIES_TERMS)]
    new = [(1 - i) * term for i, term in enumerate(old)]
    for p in range(1, order):
        raised = [Fraction(0), Fraction(0), *old[:-2]]
        old, new = new, [a + b / (4 * p * p - 1) for a, b in zip(new, raised, strict=True)]
    return list(map(float, new))


def _at_least(casadi: Any, x: Any, least: float) -> Any:
    """Unlike ``fmax``, it keeps a NaN, so that a broken iterate gives no plausible number."""
    return casadi.if_else(x < least, least, x)


def _horner(coefficients: list[float], x: Any) -> Any:
    total = 0.0
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def _solve(casadi: Any, factor: Triangular, rest: Any) -> Any:
    """Forward substitution, a column at a time. A stored inverse would cost accuracy."""
    solved = []
    for j, column in enumerate(np.transpose(factor.dense())):
        head, rest = casadi.vertsplit(rest, [0, 1, factor.n - j])
        solved.append(head / float(column[j]))
        if j + 1 < factor.n:
            rest -= solved[-1] * casadi.DM(column[j + 1 :])
    return casadi.vcat(solved)
