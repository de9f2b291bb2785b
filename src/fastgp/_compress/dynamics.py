"""The trial of a dynamical model: free runs on inputs like those that it has seen."""

from __future__ import annotations

import copy
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from fastgp._compress.spread import responses, sampled_std
from fastgp._compress.trial import Errors, alone, regression_seconds, worst_rms
from fastgp._gp.compressed import SINGLE, compression_of
from fastgp._gp.posterior import Posterior
from fastgp._gp.projection import project_coupling
from fastgp._util.errors import UndefinedMeanError
from fastgp._util.typing import Array
from fastgp.dynamics._models.verbs import DynamicalModel
from fastgp.dynamics._run.start import read_inputs
from fastgp.dynamics._system import System

_STEPS = 4096  # in all runs of a set
_LONGEST, _SHORTEST = 512, 8  # steps of a run
_LONGEST_PIECE = 200  # rows of a record that a run's input follows at a stretch
_LONGEST_HOLD = 30  # rows for which an input is held, if there is no record
_SAMPLED, _LONGEST_SAMPLED = 512, 128  # steps that check the std of samples: in all, and in a run
_INSIDE = 0.95  # the share of the steps that must stay near what the model knows
_WARM_UP = 50  # rows of y that set the hidden state at the start of `at`
_FAILURES = (FloatingPointError, UndefinedMeanError)


class _Path(NamedTuple):
    """A piece of one of the original's runs; see `sampled_std`."""

    points: Array
    response: Array
    std: Array


class _Runs(NamedTuple):
    """The original's runs. u, mean and std are (runs, T, columns)."""

    starts: Array  # (runs, n_out q)
    u: Array
    mean: Array
    std: Array
    paths: tuple[_Path, ...] = ()


class DynamicsTrial:
    """See `Trial`. The std, with noise, must hold for the methods "linear" and "sample"."""

    feeds_back = True

    def __init__(self, model: DynamicalModel, at: Any, rng: np.random.Generator) -> None:
        self.model, self.system, self.rng = model, model._fitted, rng
        self.original = self.system.posterior
        self.size = self.system.n_out * self.system.q
        centers = np.vstack([e.centers for e in self.original.expansions])
        self.known = np.unique(centers, axis=0) if len(centers) else self.original.mean.origin[None]
        excerpt = getattr(model, "_excerpt", None)
        self.record = None if excerpt is None else _plain_inputs(self.system, *excerpt)
        if at is not None:
            self.record, self.known = self._follow(at)
        self.first, self.second, self.third = self._draw_sets()

        states = self._simulate(self.original, self.first, "mean").states
        visited = _points_of(self.system, self.first.u, states)
        self.points = np.vstack([_some(visited, _STEPS // 2, rng), _some(self.known, 512, rng)])
        n = max(len(expansion.centers) for expansion in self.original.expansions)
        self.seconds = min(0.2 + 4e-3 * n, 1.0) / math.sqrt(len(self.original.expansions))
        if getattr(model, "training_", None) is None:  # It is a regression, and far quicker to fit.
            self.seconds = regression_seconds(n, n)

    def spare_points(self) -> Array:
        return self.points[:0]

    def scales(self, index: int, points: Array | None = None) -> Array:
        """Where f is less certain than usual, the std of a run grows in proportion."""
        expansion = self.original.expansions[index]
        points = self.points if points is None else points
        part = alone(expansion, self.original.mean.origin)
        variance = part.predictor.mean_var(points)[1][:, 0]
        variance += self.system.process_variance[list(expansion.outputs)].min()
        least = 1e-14 * expansion.basis.diagonal(points) + 1e-300
        return np.asarray(np.sqrt(variance + variance.mean() + least))

    def mean_error(self, candidate: Posterior, index: int) -> float:
        return self._errors(candidate, self.second, "mean").mean

    def std_error(self, candidate: Posterior, index: int) -> float:
        coupling = project_coupling(self.original, candidate.expansions)
        return self._errors(dataclasses.replace(candidate, coupling=coupling), self.second).std

    def measure(self, candidate: Posterior) -> Errors | None:
        report = compression_of(candidate)
        if report and report.dtype == SINGLE and not self._fits_single():
            return None
        return self._errors(candidate, self.third)

    def _fits_single(self) -> bool:
        """Exported code holds the states as floats. An angle grows, and would lose its digits."""
        eps, points = np.finfo(np.float32).eps, self.points
        sizes, spreads = abs(points).max(axis=0), points.std(axis=0)
        noise = np.median(self.third.std, axis=(0, 1))
        return bool(
            not self.system.angles
            and (eps * sizes <= 1e-4 * spreads)[spreads > 0].all()
            and (eps * abs(self.third.mean).max(axis=(0, 1)) <= 1e-2 * noise).all()
        )

    def _errors(self, candidate: Posterior, runs: _Runs, method: str = "linear") -> Errors:
        try:
            found = self._simulate(candidate, runs, method)
        except _FAILURES:
            return Errors(math.inf, math.inf)
        q = self.system.n_outputs
        change = found.mean.reshape(runs.mean.shape) - runs.mean
        angles = list(self.system.angles)
        change[..., angles] = (change[..., angles] + np.pi) % (2 * np.pi) - np.pi
        std = (
            runs.std
            if found.std is None
            else _floored(found.std.reshape(runs.std.shape), runs.mean)
        )
        # Row 0 is the start, which is given.
        ratios = change / runs.std, std / runs.std - 1
        errors = Errors(*(worst_rms(ratio[:, 1:].reshape(-1, q)) for ratio in ratios))
        if method == "mean":
            return errors
        sampled = [
            _floored(sampled_std(self.system, candidate, *path[:2]), runs.mean) / path.std - 1
            for path in runs.paths
        ]
        return Errors(errors.mean, max(errors.std, worst_rms(np.vstack(sampled))))

    def _simulate(self, posterior: Posterior, runs: _Runs, method: str) -> Any:
        model = copy.copy(self.model)
        model._system = dataclasses.replace(self.system, posterior=posterior)
        return model.simulate(
            runs.u if self.system.n_inputs else None,
            x0=runs.starts,
            steps=runs.u.shape[1],
            method=method,
            include_noise=True,
            progress=False,
        )

    def _draw_sets(self) -> list[_Runs]:
        """The longest runs that stay near what the model knows.

        An unstable or integrating plant leaves that soon, on inputs that do not watch its state.
        """
        system = self.system
        states = self.known[:, self.size - system.q : self.size]
        low, high = states.min(axis=0), states.max(axis=0)
        if system.state_mean is not None and system.state_covariance is not None:
            reach = 2 * np.sqrt(system.state_covariance.diagonal()[-system.q :])
            low = np.minimum(low, system.state_mean[-system.q :] - reach)
            high = np.maximum(high, system.state_mean[-system.q :] + reach)
        reach = high - low
        reach[list(system.angles)] = np.inf

        steps = _LONGEST
        while True:
            shortest = steps <= _SHORTEST
            sets = [self._draw_runs(_STEPS // steps, steps + system.history) for _ in range(3)]
            try:
                ran = self._simulate(self.original, sets[0], "mean").states
                if shortest or (abs(ran - (low + high) / 2) <= reach).all(axis=2).mean() >= _INSIDE:
                    return [sets[0], *map(self._know, sets[1:])]
            except _FAILURES as error:
                if shortest:
                    raise ValueError(
                        f"The model diverges within {steps} steps, so there is no free run that a "
                        "compressed one could follow. Pass at=, a record on which it does not."
                    ) from error
            steps //= 2

    def _know(self, runs: _Runs) -> _Runs:
        found = self._simulate(self.original, runs, "linear")
        mean = found.mean.reshape(*runs.u.shape[:2], -1)
        system, paths = self.system, []
        steps = min(runs.u.shape[1] - system.history, _LONGEST_SAMPLED)
        for u, states in zip(runs.u[: _SAMPLED // steps], found.states, strict=False):
            points = _points_of(system, u[None], states[None])[:steps]
            response = responses(system, points, states[system.history :][:steps])
            std = sampled_std(system, self.original, points, response)
            paths.append(_Path(points, response, _floored(std, mean)))
        std = _floored(found.std.reshape(mean.shape), mean)
        return _Runs(runs.starts, runs.u, mean, std, tuple(paths))

    def _draw_runs(self, count: int, steps: int) -> _Runs:
        starts = self.known[self.rng.integers(len(self.known), size=count), : self.size]
        if not self.system.n_inputs:  # Then only the starts tell one set from another.
            others = self.rng.permutation(starts)
            starts = starts + self.rng.uniform(0, 0.2, (count, 1)) * (others - starts)
        u = self._draw_inputs(count * steps).reshape(count, steps, self.system.n_inputs)
        return _Runs(starts, u, u[:0], u[:0])

    def _draw_inputs(self, rows: int) -> Array:
        """Random pieces of the record, a little scaled; or else the centres' inputs, held."""
        rng, width, pieces, drawn = self.rng, self.system.n_inputs, [], 0
        levels = (
            self.known[:, self.known.shape[1] - width :] if self.record is None else self.record
        )
        middle = levels.mean(axis=0)
        while drawn < rows:
            if self.record is None:
                length = int(_LONGEST_HOLD ** rng.random())
                piece = levels[np.full(length, rng.integers(len(levels)))]
            else:
                length = int(rng.integers(_LONGEST_PIECE // 4, _LONGEST_PIECE))
                first = rng.integers(-length // 2, len(levels))
                piece = levels[max(first, 0) : max(first + length, 1)]
            pieces.append(middle + rng.uniform(0.9, 1.1, width) * (piece - middle))
            drawn += len(piece)
        return np.asarray(np.vstack(pieces)[:rows].clip(levels.min(axis=0), levels.max(axis=0)))

    def _follow(self, at: Any) -> tuple[Array, Array]:
        """The inputs of `at`, and the points that the model passes on them."""
        system = self.system
        if isinstance(at, tuple) and len(at) != 2:
            raise ValueError(f"at is a tuple of {len(at)}, but must be inputs u, or a pair (u, y).")
        u, y = at if isinstance(at, tuple) else (at, None)
        try:
            inputs = read_inputs(system, u, None if y is None else len(y))[0]
            if inputs.shape[1] < (least := system.history + _SHORTEST) or not len(inputs):
                raise ValueError(f"It has {inputs.shape[1]} rows, but needs at least {least}.")
            start: dict[str, Any] = {}
            if y is not None:
                hidden = system.state_mean is not None
                start["y_init"] = y[: min(_WARM_UP, len(y) // 2) if hidden else system.history]
            elif system.state_mean is None:
                start["x0"] = self.original.mean.origin[: self.size]
            given = inputs if system.n_inputs else None
            ran = self.model.simulate(given, steps=inputs.shape[1], progress=False, **start)
        except (ValueError, FloatingPointError) as error:
            raise ValueError(
                f"at must be inputs u, or a pair (u, y), on which the model can run. {error}"
            ) from error
        states = ran.states.reshape(*inputs.shape[:2], system.q)
        return np.vstack(list(inputs)), _points_of(system, inputs, states)


def _plain_inputs(system: System, u: Any, y: Any) -> Array | None:
    """The rows of an excerpt's u that are not missing, as (T, inputs)."""
    if u is None or not system.n_inputs:
        return None
    rows = np.reshape(u, (len(y), system.n_inputs))
    rows = rows[np.isfinite(rows).all(axis=1)]
    return rows if len(rows) else None


def _points_of(system: System, u: Array, states: Array) -> Array:
    """The arguments of f in runs (runs, T, columns), from the first row with a whole past."""
    states, rows = states.copy(), np.arange(system.history, u.shape[1])
    states[..., list(system.angles)] = np.unwrap(states[..., list(system.angles)], axis=1)
    columns = [states[:, rows - age] for age in range(system.n_out, 0, -1)]
    for age in reversed(range(system.n_in)):
        columns += [u[:, rows - age - delay, j, None] for j, delay in enumerate(system.delays)]
    return np.concatenate(columns, axis=2).reshape(-1, system.posterior.d)


def _some(rows: Array, count: int, rng: np.random.Generator) -> Array:
    return rows[rng.permutation(len(rows))[:count]]


def _floored(std: Array, mean: Array) -> Array:
    """A model without any noise is known to the rounding of its outputs."""
    return np.asarray(std + 1e-12 * abs(mean).max(axis=(0, 1)) + 1e-300)
