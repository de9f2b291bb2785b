"""From states to outputs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fastgp._util.typing import Array
from fastgp.dynamics._run.start import root_of
from fastgp.dynamics._system import System

if TYPE_CHECKING:
    from fastgp.dynamics._run.observation import Observation


def observation_of(system: System) -> Observation:
    """The output map of a system that has one."""
    from fastgp.dynamics._run.observation import Observation

    assert system.observation is not None
    covariance = system.state_covariance
    spread = np.ones(system.q) if covariance is None else np.sqrt(covariance.diagonal())
    return Observation(system.observation, system.n_outputs, spread)


def output_moments(
    system: System, states: Array, covariances: Array, method: str
) -> tuple[Array, Array]:
    """The outputs' means and variances for Gaussian states (..., q) with covariances (..., q, q).

    A matrix maps them exactly. A callable is linearised, or for "moments" read at sigma points.
    """
    if system.observation is None:
        return states, covariances.diagonal(axis1=-2, axis2=-1)
    observation = observation_of(system)
    center = observation(states)
    if method == "linear" or not callable(system.observation):
        slopes = observation.slopes(states)
        return center, ((slopes @ covariances) * slopes).sum(axis=-1)
    reach = max(3, system.q)  # the rule of the rollouts' sigma points
    offsets = np.sqrt(reach) * root_of(covariances).swapaxes(-1, -2)
    points = states[..., None, :] + np.concatenate([offsets, -offsets], axis=-2)
    with np.errstate(all="ignore"):
        gaps = observation(points) - center[..., None, :]
        shift = gaps.sum(axis=-2) / (2 * reach)
        return center + shift, np.square(gaps).sum(axis=-2) / (2 * reach) - shift**2
