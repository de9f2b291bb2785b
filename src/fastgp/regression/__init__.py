"""Gaussian-process regression."""

from fastgp.regression._exact import GPRegressor
from fastgp.regression._sparse import SparseGPRegressor

__all__ = ["GPRegressor", "SparseGPRegressor"]
