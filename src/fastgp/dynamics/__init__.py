"""Dynamical models."""

from fastgp.dynamics._models.noe import GPNOE
from fastgp.dynamics._models.ssm import GPSSM
from fastgp.dynamics._run.filtering import Filter
from fastgp.dynamics._run.linearization import Linearization
from fastgp.dynamics._run.trajectory import Trajectory
from fastgp.dynamics._select.identify import identify
from fastgp.dynamics._select.order import select_order

__all__ = ["GPNOE", "GPSSM", "Filter", "Linearization", "Trajectory", "identify", "select_order"]
