"""The states at which a system rests under a constant input."""

from __future__ import annotations

import numpy as np
import scipy

from fastgp._util.errors import UndefinedMeanError, warn
from fastgp._util.typing import Array
from fastgp.dynamics._run.gaussian import prior_of, root_of
from fastgp.dynamics._run.outputs import gaps_between
from fastgp.dynamics._system import System, companion

_STARTS = 40
_MOST_LISTED = 4

# All in deviations of the training states.
_RESIDUAL = 1e-5  # the most that a steady state may move in a step; float32 models get no closer
_SAME = 0.02  # states closer than this are one
_NEAR = 4  # A steady state within this distance makes those beyond it irrelevant.
_FAR = 10  # One beyond this distance is an extrapolation.


def steady_state(system: System, u: Array) -> Array:
    """The register at which the system rests. Of several, only a sole stable one is returned."""
    rest = _Rest(system, u)
    found = rest.search()
    found = [w for w in found if rest.distance(w) <= _NEAR] or found
    at = f"for u = {u.tolist()}" if len(u) else "for this model"
    if not found:
        raise ValueError(
            f"No steady state was found {at}. The plant may integrate or run away there. Choose "
            "another u, or pass the state x at which to linearise."
        )
    stable = [rest.is_stable(w) for w in found]
    if len(found) > 1:
        listed = "; ".join(
            f"x = [{', '.join(f'{value:.8g}' for value in np.tile(w, system.n_out))}] "
            f"({'stable' if is_stable else 'not stable'})"
            for w, is_stable in zip(found[:_MOST_LISTED], stable, strict=False)
        ) + ("; and more" if len(found) > _MOST_LISTED else "")
        if sum(stable) != 1:
            raise ValueError(f"There are several steady states {at}: {listed}. Pass one as x.")
        warn(
            f"There are several steady states {at}: {listed}. The stable one was taken. Pass x "
            "to choose."
        )
        return np.tile(found[stable.index(True)], system.n_out)
    if (distance := rest.distance(found[0])) > _FAR:
        warn(
            f"The steady state {at} lies {distance:.3g} standard deviations from the training "
            "states, so the model is guessing. Choose u in the training range, or pass x."
        )
    return np.tile(found[0], system.n_out)


class _Rest:
    """The equation w = f(w, ..., w, u, ..., u), for w = mean + spread v."""

    def __init__(self, system: System, u: Array) -> None:
        mean, covariance = prior_of(system)
        self.system, self.window, q = system, np.tile(u, system.input_lags), system.q
        self.mean, self.covariance = mean[-q:].copy(), covariance[-q:, -q:].copy()
        for i, floor in zip(system.angles, system.angle_floors, strict=True):
            self.covariance[i] = self.covariance[:, i] = 0
            self.mean[i], self.covariance[i, i] = floor + np.pi, 2
        spread = np.sqrt(self.covariance.diagonal())
        self.spread = np.where(spread > 0, spread, 1)

    def point(self, w: Array) -> Array:
        return np.concatenate([np.tile(w, self.system.n_out), self.window])

    def __call__(self, v: Array) -> tuple[Array, Array]:
        """The scaled residual and its Jacobian."""
        w, q, predictor = self.mean + self.spread * v, len(v), self.system.posterior.predictor
        if not abs(v).max() < 1e100:
            raise FloatingPointError
        point = self.point(w)
        slopes = predictor.jacobian(point)[:, : q * self.system.n_out].reshape(q, -1, q).sum(axis=1)
        slopes = (slopes - np.eye(q)) * self.spread / self.spread[:, None]
        return (predictor.mean(point) - w) / self.spread, slopes

    def search(self) -> list[Array]:
        """The distinct solutions from starts all over the training states, nearest first."""
        normal = np.random.default_rng(0).standard_normal((_STARTS, len(self.mean)))
        normal *= np.linspace(0, 2, _STARTS)[:, None]
        found: list[Array] = []
        for start in normal @ root_of(self.covariance).T / self.spread:
            try:
                v = scipy.optimize.root(self, start, jac=True, options={"xtol": 1e-13}).x
                residual, slopes = self(v)
            except (UndefinedMeanError, FloatingPointError):
                continue
            # A slow creep has a small residual too, but its Newton step is long.
            step = np.linalg.lstsq(slopes, residual, rcond=None)[0]
            if abs(residual).max() < _RESIDUAL and abs(step).max() < _SAME / 2:
                w = self.mean + gaps_between(self.system, self.mean + self.spread * v, self.mean)
                if all(self.apart(w, other).max() > _SAME for other in found):
                    found.append(w)
        return sorted(found, key=self.distance)

    def apart(self, w: Array, other: Array) -> Array:
        return np.asarray(abs(gaps_between(self.system, w, other)) / self.spread)

    def distance(self, w: Array) -> float:
        return float(self.apart(w, self.mean).max())

    def is_stable(self, w: Array) -> bool:
        slopes = self.system.posterior.predictor.jacobian(self.point(w))
        step = companion(slopes, self.system.n_out * self.system.q)
        return bool(abs(np.linalg.eigvals(step)).max() < 1 - 1e-9)
