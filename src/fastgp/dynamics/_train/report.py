"""What simulation training tells of itself."""

from fastgp.dynamics._report import Training

__all__ = ["Training"]
