"""Looks at where a search ended: at the limits that it hit, and at the floor under its noise.

Most limits leave no doubt. A long lengthscale or a small variance switches a column or a part off.
A function that is nearly a polynomial draws the variance up along a ridge, on which predictions
hardly change. Data without noise draw the noise down.
"""

import math
from collections.abc import Callable

import numpy as np

from fastgp._gp.jitter import LEAST_JITTER
from fastgp._tuning.space import Hit, Noise, Space
from fastgp._util.typing import Array

Evaluate = Callable[[Array, Noise, bool], tuple[float, Array | None] | None]

_SWITCHED_OFF = {("length", "upper"), ("shape", "upper"), ("amplitude", "lower")}

# At these the kernel relates no point to another, or the noise dwarfs the data.
_DEGENERATE = {("length", "lower"), ("period", "lower"), ("shape", "lower"), ("noise", "upper")}

_EVIDENCE = 2.0  # nats; about what a likelihood-ratio test asks for at 95%
_STRONG_EVIDENCE = 10.0
_SLIGHT = 0.01  # as a share of the noise
_DROWNED = 0.1  # likewise
_PLAIN_NOISE = 1e-2  # as a share of y's power: a tenth of its deviation
_TRIED_NOISES = 1e-3, 1e-1  # likewise


def doubts_of(objective: Evaluate, space: Space, x: Array) -> list[str]:
    """A clause for each limit at x that the user should hear of. A given noise is one too."""
    hits = [hit for hit in space.limits_hit(x) if (hit.role, hit.side) not in _SWITCHED_OFF]
    binding = _binding(objective, space, x, [hit for hit in hits if hit.asked])
    doubts = []
    for hit in hits:
        place = f"{hit.label} is at its {hit.side} limit"
        if hit in binding:
            doubts.append(f"{place}, and the data ask for a value beyond it")
        elif (hit.role, hit.side) in _DEGENERATE and not hit.asked:
            if hit.role == "noise" or not _is_drowned(space, x, hit):
                doubts.append(place)
        elif hit.role == "noise" and _could_be_noisy(objective, space, x):
            doubts.append(f"{place}, though the data are too few to rule noise out")
    if _lacks_noise(objective, space, x):
        doubts.append("the data look far noisier than noise_variance says (leave it as None)")
    return doubts


def with_whole_noise(objective: Evaluate, space: Space, x: Array) -> Array:
    """x, with the search's jitter moved into the noise if it has stood in for real noise.

    The jitter grows with the kernel's variance, so high on the ridge it can exceed the noise.
    """
    if space.fixed_noise is not None:
        return x
    values, noise = space.unpack(x)
    jitter, usual = LEAST_JITTER * space.prior_variance(values), float(np.median(noise))
    if jitter < _SLIGHT * usual:
        return x
    without, searched = objective(values, noise - jitter, False), objective(values, noise, False)
    if without is not None and (searched is None or without[0] >= searched[0]):
        return x
    return np.append(x[:-1], x[-1] + math.log1p(jitter / usual))


def _binding(objective: Evaluate, space: Space, x: Array, hits: list[Hit]) -> list[Hit]:
    """Those whose limit costs evidence: the slope is in nats for a factor of e."""
    found = objective(*space.unpack(x), True) if hits else None
    if found is None or found[1] is None:
        return hits
    slopes = found[1]
    return [hit for hit in hits if abs(slopes[hit.at]) > _EVIDENCE]


def _lacks_noise(objective: Evaluate, space: Space, x: Array) -> bool:
    """Whether even the untuned kernel does far better with much more noise than was given.

    The tuned one has bent itself to pass through the noise, so it would not show that.
    """
    if space.fixed_noise is None:
        return False
    values, noise = space.unpack(x)
    extras = [s * space.power for s in _TRIED_NOISES if s * space.power > 10 * np.median(noise)]
    if not extras or (tuned := objective(values, noise, False)) is None:
        return False
    untuned, _ = space.unpack(space.start)
    rivals = (objective(untuned, noise + extra, False) for extra in extras)
    return any(rival is not None and rival[0] > tuned[0] + _STRONG_EVIDENCE for rival in rivals)


def _is_drowned(space: Space, x: Array, hit: Hit) -> bool:
    """Whether the part of the kernel that has degenerated is lost in the noise."""
    values, noise = space.unpack(x)
    return space.variance_through(values, hit.at) < _DROWNED * float(np.median(noise))


def _could_be_noisy(objective: Evaluate, space: Space, x: Array) -> bool:
    """Whether a plain amount of noise explains the data about as well as none."""
    values, noise = space.unpack(x)
    raised = noise * (_PLAIN_NOISE * space.power / float(np.median(noise)))
    without, noisy = objective(values, noise, False), objective(values, raised, False)
    return without is None or (noisy is not None and without[0] - noisy[0] < _EVIDENCE)
