"""Chooses the instruction set, once, at import."""

cimport numpy as cnp

from fastgp._core._arrays cimport doubles
from fastgp._core._c cimport FGP_BLOCK, fgp_loops, fgp_round_up, fgp_supported

import os

import numpy as np

cnp.import_array()

cdef const fgp_loops *chosen = fgp_supported(0)


cdef const fgp_loops *loops() noexcept nogil:
    return chosen


def supported():
    """The names of the instruction sets that can run here, fastest first."""
    names = []
    while fgp_supported(len(names)) != NULL:
        names.append(fgp_supported(len(names)).name.decode())
    return names


def active():
    """The name of the instruction set in use."""
    return chosen.name.decode()


def activate(name):
    """Use another instruction set. All of them share one layout of data."""
    global chosen
    names = supported()
    if name not in names:
        raise ValueError(
            f"FASTGP_ISA is {name!r}, which cannot run here. Unset it, or pick one of {names}."
        )
    chosen = fgp_supported(names.index(name))


def elementary(str name not None, x):
    """One of the vector functions of src/csrc/simd, so that its accuracy can be tested."""
    values = np.resize(np.asarray(x, dtype=float), fgp_round_up(len(x), FGP_BLOCK))
    cdef double *data = doubles(values, len(values))
    if not chosen.elementary(name.encode(), data, len(values), data):
        raise ValueError(f"There is no vector function {name!r}.")
    return values[:len(x)]


if os.environ.get("FASTGP_ISA"):
    activate(os.environ["FASTGP_ISA"].lower())
