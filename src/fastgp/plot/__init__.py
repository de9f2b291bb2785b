"""Pictures of models and simulations. Each function takes matplotlib axes and returns them.

Without axes it makes a new figure. Nothing is shown or saved, and matplotlib loads on first use.
"""

from fastgp.plot._regression import bounds, landscape, posterior
from fastgp.plot._trajectory import trajectory
from fastgp.plot._validation import validation

__all__ = ["bounds", "landscape", "posterior", "trajectory", "validation"]
