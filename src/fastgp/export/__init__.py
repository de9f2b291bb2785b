"""Fitted models as C source and as CasADi functions."""

from fastgp.export._c import to_c
from fastgp.export._casadi import to_casadi

__all__ = ["to_c", "to_casadi"]
