"""Compiled Gaussian-process regression and dynamical models, for inner loops."""

from typing import Any

from fastgp import kernels
from fastgp._core._predictor import Predictor
from fastgp._core.config import get_include, show_config
from fastgp._storage import load, save
from fastgp._util.errors import DataWarning, FastGPWarning, NotFittedError
from fastgp._util.threads import get_num_threads, set_num_threads
from fastgp.dynamics import GPNOE, GPSSM, Trajectory, select_order
from fastgp.regression import GPRegressor, SparseGPRegressor

__all__ = [
    "GPNOE",
    "GPSSM",
    "DataWarning",
    "FastGPWarning",
    "GPRegressor",
    "NotFittedError",
    "Predictor",
    "SparseGPRegressor",
    "Trajectory",
    "get_include",
    "get_num_threads",
    "kernels",
    "load",
    "save",
    "select_order",
    "set_num_threads",
    "show_config",
]

# These load on first use, which keeps the import short.
_LAZY_MODULES = (
    "bounds",
    "plot",
    "rkhs",
    "export",
    "reference",
)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from fastgp._core.config import version

        return version()
    if name in _LAZY_MODULES:
        from importlib import import_module

        return import_module(f"fastgp.{name}")
    raise AttributeError(f"module 'fastgp' has no attribute {name!r}")
