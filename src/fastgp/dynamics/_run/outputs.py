"""From states to outputs: the sensor, the feedthrough and the wrap of angles."""

from __future__ import annotations

import numpy as np

from fastgp._core._rows import transformed
from fastgp._util.typing import Array
from fastgp.dynamics._records.angles import TURN, wrap
from fastgp.dynamics._run.gaussian import prior_of, root_of
from fastgp.dynamics._run.observation import Observation
from fastgp.dynamics._system import System


def observation_of(system: System) -> Observation:
    """The output map of a system that has one."""
    assert system.observation is not None
    covariance = system.state_covariance
    spread = np.ones(system.q) if covariance is None else np.sqrt(covariance.diagonal())
    return Observation(system.observation, system.n_outputs, spread[-system.q :])


def observed(system: System, states: Array) -> Array:
    """g of states (..., q). It is `states` itself where they are the outputs."""
    if isinstance(system.observation, np.ndarray):
        return transformed(states, system.observation)
    return states if system.observation is None else observation_of(system)(states)


def fed_through(system: System, u: Array) -> Array | float:
    """What inputs (..., inputs) add to the outputs of their own row."""
    if system.feedthrough is None or system.input_mean is None:
        return 0.0
    return transformed(u - system.input_mean, system.feedthrough)


def spread_of_outputs(system: System) -> Array:
    """Roughly the standard deviation of each output in training."""
    (mean, covariance), q = prior_of(system), system.q
    variances = output_moments(system, mean[-q:], covariance[-q:, -q:], "linear")[1]
    return np.sqrt(variances + system.noise_variance)


def wrap_angles(system: System, outputs: Array) -> None:
    """Put the angles of outputs (..., outputs) into the range of the log, in place."""
    for column, floor in zip(system.angles, system.angle_floors, strict=True):
        angle = wrap(outputs[..., column], floor)
        outputs[..., column] = np.where((angle < floor) | (angle >= floor + TURN), floor, angle)


def unwrapped(system: System, y: Array) -> Array:
    """Outputs (..., T, outputs) without gaps, with whole turns added to make angles continuous."""
    if system.angles:
        y, angles = y.copy(), list(system.angles)
        y[..., angles] = np.unwrap(y[..., angles], axis=-2)
    return y


def gaps_between(system: System, first: Array, second: Array) -> Array:
    """The difference of outputs (..., outputs); that of angles goes the shorter way round."""
    gaps = first - second
    for column in system.angles:
        gaps[..., column] = wrap(gaps[..., column])
    return gaps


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
