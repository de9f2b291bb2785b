"""What a compressed regressor holds."""

from dataclasses import dataclass

from fastgp._util.typing import Array
from fastgp.regression._base import Fit


@dataclass(frozen=True, eq=False)
class CompressedFit(Fit):
    """The data are the original's. They are kept to be shown, and nothing is computed from them."""

    targets: Array  # (outputs, n)
    residuals: Array  # (outputs, n): the targets less the mean function
    learned_noise: bool
    X: Array  # (n, d)
