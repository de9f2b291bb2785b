"""What one tick of a controller costs: ``python -m bench.control``.

It times a step of the stepper and of the filter, the same filter in FilterPy, short runs, and an
update beside a refit. All figures are CPU time on one thread; those of microseconds are the best of
several interleaved rounds.
"""

from __future__ import annotations

import contextlib
import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

import fastgp
from bench.hardening import position

ROUNDS, CALLS = 15, 200


def spring(
    rows: int, size: float = 1.5, seed: int = 0, noise: float = 0.02
) -> tuple[np.ndarray, np.ndarray]:
    """A mass on a hardening spring, behind a saturating actuator and a noisy sensor."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-size, size, rows // 6), 6)
    return u, position(u) + noise * rng.standard_normal(rows)


def in_filterpy(model: fastgp.GPSSM) -> Callable[[float, float], float]:
    """The step of the same filter. FilterPy gets the compiled map, so only the filter differs."""
    from filterpy.kalman import ExtendedKalmanFilter

    system, predictor, start = model._fitted, model.predictor(), model.filter()
    sensor = np.asarray(system.observation)

    class Peer(ExtendedKalmanFilter):
        def predict_x(self, u: Any = 0) -> None:
            point = np.append(self.x, u)
            self.x, variance = predictor.mean_var(point)
            self.F = predictor.jacobian(point)[:, : system.q]
            self.Q = system.process_covariance + np.diag(variance)

    peer = Peer(system.q, 1)
    peer.x, peer.P, peer.R = start.state, start.covariance, np.diag(system.noise_variance)

    def step(u: float, y: float) -> float:
        peer.update(np.array([y]), lambda x: sensor, lambda x: sensor @ x)
        estimate = float(sensor[0] @ peer.x)
        peer.predict(u)
        return estimate

    return step


def best_times(calls: dict[str, Callable[[], object]]) -> dict[str, float]:
    """Seconds for one call of each."""
    timers = {name: timeit.Timer(call, timer=time.thread_time) for name, call in calls.items()}
    rounds = [[timer.timeit(CALLS) / CALLS for timer in timers.values()] for _ in range(ROUNDS)]
    return dict(zip(calls, np.min(rounds, axis=0), strict=True))


def ticks(model: fastgp.GPSSM, u: np.ndarray, y: np.ndarray) -> dict[str, Callable[[], object]]:
    """One tick of each kind at a steady state, once the filters are seen to agree on a record."""
    plant, f, predictor = model.stepper(), model.filter(), model.predictor()
    level = [plant.step(0.3) for _ in range(200)][-1]
    point, out = np.append(plant.state, 0.3), (np.empty(4), np.empty(4))
    calls: dict[str, Callable[[], object]] = {
        "stepper.step": lambda: plant.step(0.3),
        "filter.step": lambda: f.step(0.3, level),
        "the map's mean and variance alone": lambda: predictor.mean_var(point, out),
    }
    small = fastgp.compress(model, 0.3).filter()
    calls["filter.step, compressed to 0.3"] = lambda: small.step(0.3, level)
    with contextlib.suppress(ModuleNotFoundError):
        peer = in_filterpy(model)
        pairs = np.array([(f.step(*row), peer(*row)) for row in zip(u[:50], y, strict=False)])
        np.testing.assert_allclose(*pairs.T, atol=1e-8)
        calls["FilterPy on the compiled map"] = lambda: peer(0.3, level)
    return calls


def compare_update(model: fastgp.GPNOE | fastgp.GPSSM) -> str:
    """An update with large inputs after a fit to small ones, and a fit to both."""
    small, large, (u, y) = spring(600, 0.4, 1), spring(600, 1.5, 2), spring(600, 1.5, 3, 0)

    def error() -> float:
        return float(np.sqrt(np.mean((model.simulate(u, y[:50]).mean - y)[50:] ** 2)) / y.std())

    model.fit(*small)
    errors, seconds = [error()], []
    for learn, records in (model.update, large), (model.fit, zip(small, large, strict=True)):
        arguments, started = list(records), time.process_time()
        learn(*arguments)
        seconds.append(time.process_time() - started)
        errors.append(error())
    return "{:8.3f}{:8.3f}{:8.3f}{:8.2f} s{:8.2f} s".format(*errors, *seconds)


def main() -> None:
    fastgp.set_num_threads(1)
    u, y = spring(1200)
    large = fastgp.GPSSM(n_states=4, n_inducing=64, progress=False).fit(u, y)
    centers = [len(part.centers) for part in large._fitted.posterior.expansions]
    print(f"One tick of a GPSSM with 4 states and {centers} centres")
    times = best_times(ticks(large, u, y))
    for name, seconds in times.items():
        print(f"  {name:36}{1e6 * seconds:8.2f} µs{seconds / times['stepper.step']:8.1f} steps")

    lags = fastgp.GPNOE(progress=False).fit(u, y)
    hidden = fastgp.GPSSM(n_states=4, progress=False).fit(u, y)
    f, short, none = hidden.filter(y[:50], u[:50]), u[:30], u[:1]
    state, past = f.state, y[:4].copy()
    print("One call of simulate")
    for name, seconds in best_times(
        {
            "GPNOE, 30 rows from x0": lambda: lags.simulate(short, x0=past),
            "GPNOE, no step": lambda: lags.simulate(none, x0=past),
            "GPNOE, 30 rows from y_init": lambda: lags.simulate(short, past),
            "GPSSM, 30 rows from x0": lambda: hidden.simulate(short, x0=state),
            "GPSSM, no step": lambda: hidden.simulate(none, x0=state),
            "GPSSM, 30 rows from its filter": lambda: f.simulate(short),
        }
    ).items():
        print(f"  {name:36}{1e6 * seconds:8.2f} µs")

    print("Free-run error before, after an update and after a refit; the time of those two")
    for model in (
        fastgp.GPNOE(),
        fastgp.GPNOE(training="prediction"),
        fastgp.GPNOE(training="one-step"),
        fastgp.GPSSM(n_states=2),
    ):
        print(f"  {model!r:36}{compare_update(model)}")


if __name__ == "__main__":
    main()
