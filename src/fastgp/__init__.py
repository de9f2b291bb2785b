"""Compiled Gaussian-process regression and dynamical models, for inner loops."""

import importlib
from typing import TYPE_CHECKING

from fastgp import kernels
from fastgp._core import config as _config
from fastgp._core._pointer import CFunction
from fastgp._core._predictor import Predictor
from fastgp._core._stepper import Stepper
from fastgp._core.config import get_include, show_config
from fastgp._gp.compressed import Compression
from fastgp._gp.function_draws import FunctionDraws
from fastgp._tuning.objectives import HeldOut
from fastgp._tuning.search import Optimum, Tuning
from fastgp._util.errors import DataWarning, FastGPWarning, NotFittedError
from fastgp._util.threads import get_num_threads, set_num_threads
from fastgp.dynamics import GPNOE, GPSSM, Filter, Linearization, Trajectory, identify, select_order
from fastgp.dynamics._report import Report, Training
from fastgp.dynamics._select.order import OrderSelection
from fastgp.regression import GPRegressor, SparseGPRegressor

__all__ = [
    "GPNOE",
    "GPSSM",
    "CFunction",
    "Compression",
    "DataWarning",
    "FastGPWarning",
    "Filter",
    "FunctionDraws",
    "GPRegressor",
    "HeldOut",
    "Linearization",
    "NotFittedError",
    "Optimum",
    "OrderSelection",
    "Predictor",
    "Report",
    "SparseGPRegressor",
    "Stepper",
    "Training",
    "Trajectory",
    "Tuning",
    "compress",
    "get_include",
    "get_num_threads",
    "identify",
    "kernels",
    "load",
    "save",
    "select_order",
    "set_num_threads",
    "show_config",
]

# These load on first use, which keeps the import short.
_LAZY_MODULES = ("bounds", "export", "plot", "reference", "rkhs")
_LAZY_NAMES = {"compress": "_compress", "load": "_storage", "save": "_storage"}

if TYPE_CHECKING:
    from fastgp import bounds as bounds
    from fastgp import export as export
    from fastgp import plot as plot
    from fastgp import reference as reference
    from fastgp import rkhs as rkhs
    from fastgp._compress import compress
    from fastgp._storage import load, save

    __version__: str
else:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return _config.version()
        if name in _LAZY_MODULES:
            return importlib.import_module(f"fastgp.{name}")
        if name in _LAZY_NAMES:
            return getattr(importlib.import_module(f"fastgp.{_LAZY_NAMES[name]}"), name)
        raise AttributeError(f"module 'fastgp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_LAZY_MODULES, *(name for name in globals() if name[0] == "_")})
