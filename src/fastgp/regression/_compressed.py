"""What a compressed regressor holds."""

from dataclasses import dataclass

from fastgp.regression._state import Fit


@dataclass(frozen=True, eq=False)
class CompressedFit(Fit):
    """The data are the original's. They are kept to be shown, and nothing is computed from them."""
