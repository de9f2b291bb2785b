"""Fitted models as C source, as CasADi functions and as Functional Mock-up Units."""

from fastgp.export._c import to_c
from fastgp.export._casadi import CasadiModel, to_casadi
from fastgp.export._fmi.unit import to_fmu

__all__ = ["CasadiModel", "to_c", "to_casadi", "to_fmu"]
