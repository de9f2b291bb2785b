"""Gaussian-process regression."""

from fastgp.regression._exact import GPRegressor

__all__ = ["GPRegressor"]
