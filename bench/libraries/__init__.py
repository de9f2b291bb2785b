"""One module per library, with one generator function per kind of work that the library offers.

A function takes the case's data, does all the set-up that a user could do once, and yields a
`Call` for each way to do the work; the fastest counts. It yields nothing for a kernel that the
library lacks. The outputs are:

================  ==========================================================================
point_mean        mean (as for batch_mean)
point_mean_var    mean, variance
batch_std         mean, standard deviation
gram              the whole matrix
likelihood        value, gradient over the kernel's log hyperparameters in fastgp's order
tune              the log marginal likelihood reached, with the noise learned
rollout           states of shape (steps, STATES)
sampled_rollouts  states of shape (TRAJECTORIES, steps, STATES)
trained_runs      outputs of shape (runs, steps)
trained_samples   outputs of shape (TRAJECTORIES, steps)
================  ==========================================================================
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from bench.workloads import Case, make_data

PEERS = {
    "reference": "reference",
    "numpy": "tuned NumPy",
    "sklearn": "scikit-learn",
    "gpflash": "gpflash",
    "gpy": "GPy",
    "gpytorch": "GPyTorch",
    "numba": "Numba",
    "jax": "JAX",
}
LIBRARIES = {"fastgp": "fastgp", **PEERS, "limit": "Limit"}
QUICK = ["fastgp", "numpy", "gpflash", "numba", "jax", "limit"]  # the others take far longer


class Call(NamedTuple):
    """`run` is timed. `read`, which is not, turns its result into the outputs listed above."""

    run: Callable[[], Any]
    read: Callable[[Any], Any] = lambda result: result


Calls = Iterator[Call]


def root_of_variance(result: Any) -> tuple[Any, Any]:
    """Read a mean and a variance as a mean and a standard deviation."""
    return result[0], result[1] ** 0.5


def prepare(library: str, case: Case) -> list[Call]:
    """Return the library's ways to do the work, ready to be timed."""
    module = importlib.import_module(f"{__name__}.with_{library}")
    work = getattr(module, case.work, None)
    return list(work(make_data(case))) if work else []
