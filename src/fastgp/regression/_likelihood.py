"""The likelihood of a fitted exact GP. On few rows its arguments cost as much as its arithmetic,
so they are gathered once."""

import numpy as np

from fastgp._core._exact import likelihoods_and_gradients, log_likelihood
from fastgp._gp.posterior import Expansion
from fastgp._util.typing import Array
from fastgp.kernels._program import free_values
from fastgp.regression._state import Fit


class Likelihood:
    """ln p(y | X) of the outputs that share one expansion."""

    def __init__(self, fit: Fit, expansion: Expansion) -> None:
        self.expansion = expansion
        self._seen = seen = fit.data.observed(expansion.outputs[0])
        self._residuals = [fit.residuals[output, seen.rows] for output in expansion.outputs]
        self._noise = seen.variance + fit.jitter[expansion.outputs[0]]
        self._learns_noise = fit.learned_noise and isinstance(seen.noise, float)
        free = free_values(expansion.kernel, fit.posterior.d) + [-1] * self._learns_noise
        self._free = np.array(free, dtype=np.intp)

    def value(self) -> float:
        """Summed over the outputs."""
        factor = self.expansion.factor
        return sum(log_likelihood(factor, r, factor.solve_product(r)) for r in self._residuals)

    def afresh(self, gradients: dict[int, Array]) -> float:
        """The value from a new factor. Each output's gradient goes into `gradients`."""
        expansion, seen, total = self.expansion, self._seen, 0.0
        by_row = None if seen.weights is None else np.empty((len(self._residuals), len(seen.X)))
        found = likelihoods_and_gradients(
            expansion.basis, self._noise, self._residuals, expansion.factor, None, by_row
        )
        assert found is not None  # It has the fitted factor to fall back on.
        for index, (value, gradient) in enumerate(found):
            if by_row is not None:
                gradient[-1] = np.sum(by_row[index] * seen.variance)
            elif self._learns_noise:
                gradient[-1] *= seen.noise
            gradients[expansion.outputs[index]] = gradient[self._free]
            total += value
        return total
