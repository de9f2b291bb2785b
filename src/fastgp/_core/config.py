"""Reports what the library runs on."""

import importlib.metadata
import platform
from pathlib import Path

import numpy as np
import scipy
import threadpoolctl

from fastgp._core import _loops
from fastgp._util.threads import get_num_threads


def version() -> str:
    return importlib.metadata.version("pyfastgp")


def get_include() -> str:
    """The directory of fastgp.h and fastgp.pxd, which declare `Predictor.c_function`'s type.

    Returns
    -------
    str
        For a compiler's ``-I`` and for Cython's ``include_path``.

    Examples
    --------
    >>> import os, fastgp
    >>> "fastgp.h" in os.listdir(fastgp.get_include())
    True
    """
    return str(Path(__file__).parent.with_name("include"))


def show_config() -> None:
    """Print the versions, the instruction set, the threads and the BLAS that are in use.

    Examples
    --------
    >>> import fastgp
    >>> fastgp.show_config()  # doctest: +ELLIPSIS
    fastgp ...
    BLAS: ...
    """
    lines = [
        f"fastgp {version()}, NumPy {np.__version__}, SciPy {scipy.__version__}",
        f"Python {platform.python_version()} on {platform.system()} {platform.machine()}",
        f"Instruction set: {_loops.active()} (of {', '.join(_loops.supported())})",
        f"Threads: {get_num_threads()}",
    ]
    libraries = [
        f"BLAS: {blas['internal_api']} {blas['version']}, kernel {blas.get('architecture')}, "
        f"{blas['num_threads']} threads"
        for blas in threadpoolctl.threadpool_info()
        if blas["user_api"] == "blas"
    ]
    if not libraries:  # threadpoolctl knows neither Apple's Accelerate nor names newer than itself.
        built = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
        libraries = [f"BLAS: {built.get('name')} {built.get('version')}, as SciPy was built"]
    print("\n".join(lines + libraries))
