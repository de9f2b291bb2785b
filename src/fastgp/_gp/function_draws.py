"""Functions drawn from a posterior: a draw of the prior, moved to agree with the data.

With f a prior draw, e a draw of what the factor L adds to K's diagonal, and x ~ N(0, I), a draw is

    posterior mean(z) + f(z) + k(z, centers) L^-T (R^-T x - L^-1 (f(centers) + e)).

R is the correction, whose term an exact GP lacks. (Wilson et al. 2020, "Efficiently sampling
functions from Gaussian process posteriors".)
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import SupportsIndex
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from fastgp._core._blas import matmul
from fastgp._core._draws import Draws, squared_row_norms
from fastgp._gp.features import draw_affine, draw_waves
from fastgp._gp.posterior import Expansion, Posterior
from fastgp._util.resources import check_memory
from fastgp._util.typing import Array
from fastgp._util.validation import Names, as_floats, as_points, check_names
from fastgp.kernels._program import flatten

_added_std: WeakKeyDictionary[Expansion, Array] = WeakKeyDictionary()


class FunctionDraws:
    """Functions drawn from a GP. They are frozen, thread-safe and picklable.

    ``draws(Z)`` evaluates all of them, and has the shape (len(draws), m[, outputs]) for Z of
    shape (m, d). One point of shape (d,) gives no axis m. ``draws[i]`` is one function, whose
    results have no first axis, and a slice is some of them.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> X = np.linspace(0, 6, 60)[:, None]
    >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
    >>> gp = fastgp.GPRegressor().fit(X, y)
    >>> draws = gp.sample_functions(10, random_state=0)
    >>> len(draws[2:5]), draws[0]
    (3, <FunctionDraws: draw 0 on 1 inputs>)
    """

    def __init__(
        self, draws: Draws, d: int, flat: bool, names: Names, chosen: range | int | None = None
    ) -> None:
        self._draws, self._d, self._flat, self._names = draws, d, flat, names
        self._chosen = range(draws.count) if chosen is None else chosen

    def __call__(self, Z: ArrayLike) -> Array:
        """The values of the functions.

        Parameters
        ----------
        Z : array_like of shape (m, d) or (d,)

        Returns
        -------
        ndarray of shape (len(draws), m, outputs)
            As far as those axes apply; a NumPy scalar if none does.

        Examples
        --------
        >>> import numpy as np, fastgp
        >>> X = np.linspace(0, 6, 60)[:, None]
        >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, len(X))
        >>> gp = fastgp.GPRegressor().fit(X, y)
        >>> draws = gp.sample_functions(10, random_state=0)
        >>> draws(X).shape, draws[0](X).shape
        ((10, 60), (60,))
        """
        check_names(Z, "Z", self._names)
        points = as_floats(Z, "Z")
        one_point = points.shape == (() if self._d == 1 else (self._d,))
        points = as_points(points.reshape(1, -1) if one_point else points, "Z", self._d)
        if isinstance(self._chosen, int):
            values = self._draws.at(points, [self._chosen])[0]
        else:
            if len(points) > 1:
                self._check_memory(points)
            values = self._draws.at(points, self._chosen)
        if one_point:
            values = values[..., 0, :]
        return values[..., 0][()] if self._flat else values

    def __len__(self) -> int:
        return len(self._all())

    def __bool__(self) -> bool:
        return isinstance(self._chosen, int) or len(self) > 0

    def __getitem__(self, index: SupportsIndex | slice) -> FunctionDraws:
        try:
            chosen = self._all()[index if isinstance(index, slice) else operator.index(index)]
        except IndexError:
            raise IndexError(f"There is no draw {index} among {len(self)}.") from None
        return FunctionDraws(self._draws, self._d, self._flat, self._names, chosen)

    def __iter__(self) -> Iterator[FunctionDraws]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        what = f"draw {self._chosen}" if isinstance(self._chosen, int) else f"{len(self)} draws"
        return f"<FunctionDraws: {what} on {self._d} inputs>"

    def _check_memory(self, points: Array) -> None:
        n_outputs = self._draws.at(points[:0], ()).shape[-1]
        what = f"Calling {len(self):,} draws at {len(points):,} points"
        cure = "Pass fewer points, or a slice of the draws."
        check_memory(8 * len(self) * len(points) * n_outputs, what, cure)

    def _all(self) -> range:
        if isinstance(self._chosen, int):
            raise TypeError("This is a single function. Call it on some points.")
        return self._chosen


def draw_functions(
    posterior: Posterior, count: int, rng: np.random.Generator, lean: bool = False
) -> Draws:
    """`count` independent functions, each with all of the posterior's outputs.

    `lean` ones are cheaper, and serve where many are summarised, as in a simulation.
    """
    origin, d = posterior.mean.origin, posterior.d
    affine = np.zeros((count, posterior.n_outputs, 1 + d))
    whitened = _draw_whitened(posterior, count, rng)
    waves, weights = [], []
    for expansion in posterior.expansions:
        program, values = flatten(expansion.kernel, d)
        centers = expansion.centers
        prior = np.empty((count, len(expansion.outputs), len(centers)))
        for index, output in enumerate(expansion.outputs):
            prior[:, index] = rng.standard_normal((count, len(centers))) * _added_noise(expansion)
            for term in program.terms:
                if term.is_affine:
                    affine[:, output] += draw_affine(term, values, origin, count, rng)
                else:
                    waves.append((output, draw_waves(term, values, origin, count, rng, lean)))
                    prior[:, index] += waves[-1][1].at(centers)
            if program.n_curved < len(program.terms) and len(centers):
                slopes = np.ascontiguousarray(affine[:, output, 1:])
                prior[:, index] += affine[:, output, :1] + matmul(slopes, (centers - origin).T)
        rows = prior.reshape(count * len(expansion.outputs), len(centers))
        moved = -expansion.factor.solve(rows, overwrite=True)
        for index, output in enumerate(expansion.outputs):
            moved.reshape(prior.shape)[:, index] += whitened[output]
        weights.append(expansion.factor.solve(moved, transposed=True, overwrite=True))
    return Draws(posterior.predictor, weights, affine, waves)


def _draw_whitened(posterior: Posterior, count: int, rng: np.random.Generator) -> list[Array]:
    """R^-T x of shape (count, n) for each output; 0 where there is no correction."""
    expansions = [posterior.expansion_of(output) for output in range(posterior.n_outputs)]
    if posterior.coupling is not None:
        normal = rng.standard_normal((count, posterior.coupling.n))
        ends = np.cumsum([len(expansion.centers) for expansion in expansions])
        return np.split(posterior.coupling.solve(normal, transposed=True), ends[:-1], axis=1)
    return [
        np.zeros(1)
        if e.correction is None
        else e.correction.solve(rng.standard_normal((count, e.correction.n)), transposed=True)
        for e in expansions
    ]


def _added_noise(expansion: Expansion) -> Array:
    """The std of the noise and jitter in the factor: from diag(L L' - K), beyond its rounding."""
    if expansion not in _added_std:
        total = squared_row_norms(expansion.factor)
        added = total - expansion.basis.diagonal(expansion.centers)
        _added_std[expansion] = np.sqrt(np.where(added > 4 * np.spacing(total), added, 0))
    return _added_std[expansion]
