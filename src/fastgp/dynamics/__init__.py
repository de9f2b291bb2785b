"""Dynamical models."""

from fastgp.dynamics._noe import GPNOE
from fastgp.dynamics._order import select_order
from fastgp.dynamics._ssm import GPSSM
from fastgp.dynamics._trajectory import Trajectory

__all__ = ["GPNOE", "GPSSM", "Trajectory", "select_order"]
