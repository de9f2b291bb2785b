"""Dynamical models."""

from fastgp.dynamics._trajectory import Trajectory

__all__ = ["Trajectory"]
