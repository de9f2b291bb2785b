"""Made-up logs that are sound, however odd they look, and ways to spoil them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from bench.hardening import position as spring
from fastgp._util.typing import Array

Rng = np.random.Generator
Log = tuple[Array, Array]  # u (T, inputs) and y (T, outputs)


def held(rng: Rng, T: int, rows: int = 6) -> Array:
    return np.repeat(rng.uniform(-1.5, 1.5, T // rows + 1), rows)[:T]


def smooth(rng: Rng, T: int) -> Array:
    u = lfilter([1], [1, -1.7, 0.75], rng.normal(size=T))
    return 0.8 * u / u.std()


def excitation(rng: Rng, T: int) -> Array:
    """Held, unevenly held, binary, white or smooth."""
    uneven = np.repeat(rng.uniform(-1.5, 1.5, T), rng.integers(1, 15, T))[:T]
    binary = np.sign(held(rng, T, rng.integers(1, 12)))
    kinds = held(rng, T, rng.integers(2, 20)), uneven, binary, rng.normal(size=T), smooth(rng, T)
    return kinds[rng.integers(len(kinds))]


def pulses(rng: Rng, T: int) -> Array:
    u, count = np.zeros(T), rng.integers(1, T // 40)
    u[rng.integers(10, T - 50, count)] = rng.uniform(3, 10, count) * rng.choice([-1, 1], count)
    return u


def pendulum(u: Array) -> Array:
    """The angle, which is not wrapped, and the speed of a pendulum that can turn over."""
    y, angle, speed = np.empty((len(u), 2)), 0.0, 0.0
    for t, torque in enumerate(u.tolist()):
        y[t] = angle, speed
        speed += 0.1 * (2.2 * torque - np.sin(angle) - 0.5 * speed)
        angle += 0.1 * speed
    return y


def linear(rng: Rng, u: Array, slowest: float = 0.97, delay: int = 1) -> Array:
    """A stable plant of order 1 to 6, scaled to a deviation of 1."""
    count = rng.integers(3)
    pairs = rng.uniform(0.3, 1, count) * slowest * np.exp(1j * rng.uniform(0.05, 1.2, count))
    poles = [*pairs, *pairs.conj(), *rng.uniform(0.2, 1, rng.integers(1, 3)) * slowest]
    y = lfilter(np.r_[np.zeros(delay), 1, rng.uniform(-0.5, 1)], np.poly(poles).real, u)
    return y / y.std()


def noisy(rng: Rng, y: Array, levels: tuple[float, ...] = (0.003, 0.01, 0.03, 0.06)) -> Array:
    return y + rng.choice(levels) * y.std(axis=0) * rng.normal(size=y.shape)


def _maybe_noisy(rng: Rng, y: Array) -> Array:
    return noisy(rng, y, (0, 0, 0.003, 0.03, 0.1))


def ordinary(rng: Rng, T: int) -> Log:
    """One to three inputs and outputs, with static bends, dead times and noise."""
    u = np.column_stack([excitation(rng, T) for _ in range(rng.integers(1, 4))])
    outputs = []
    for _ in range(rng.integers(1, 4)):
        delay = rng.choice([0, 1, 1, 1, 5, 23])
        y = sum(linear(rng, rng.choice([np.tanh, np.positive])(x), delay=delay) for x in u.T)
        y = spring(u[:, 0]) if rng.random() < 0.2 else y + rng.uniform(0, 0.1) * y**2
        outputs.append(noisy(rng, y) * 10 ** rng.uniform(-3, 1) + rng.choice([0, 20]))
    return u, np.column_stack(outputs)


def _driven(plant: Callable[[Rng, Array], Array], source: Callable = excitation) -> Callable:
    def log(rng: Rng, T: int) -> Log:
        u = source(rng, T)
        return u[:, None], plant(rng, u)[:, None]

    return log


def _any_speed(rng: Rng, u: Array) -> Array:
    return linear(rng, u, rng.choice([0.01, 0.3, 0.9, 0.99]), rng.choice([0, 1, 1, 12]))


def _quantised(rng: Rng, u: Array) -> Array:
    return np.round(_maybe_noisy(rng, _any_speed(rng, u)) * rng.choice([0.7, 2, 5, 20]))


def _steps(rng: Rng, T: int) -> Array:
    return held(rng, T, rng.integers(30, T // 3)) + rng.choice([0, 0, 0.003]) * rng.normal(size=T)


def _pauses(rng: Rng, T: int) -> Array:
    u, start = excitation(rng, T), rng.choice([0, T // 3, T - T // 4])
    u[start : start + T // 4] = rng.choice([0, u[start]])
    return u


def _measured_switch(rng: Rng, T: int) -> Array:
    """On or off, as a sensor sees it."""
    return 1.0 * (rng.random(T) < rng.choice([0.03, 0.1, 0.3, 0.5])) + 0.004 * rng.normal(size=T)


def _sticking(rng: Rng, u: Array) -> Array:
    y, x, v, friction = np.empty((len(u), 2)), 0.0, 0.0, rng.uniform(0.2, 0.9)
    for t, force in enumerate(u.tolist()):
        y[t] = x, v
        v += 0.2 * (force - 0.5 * x - 0.5 * v)
        v = np.sign(v) * max(0.0, abs(v) - 0.2 * friction)
        x += 0.2 * v
    return y[:, rng.integers(2)]


def _kicked(rng: Rng, u: Array) -> Array:
    """Disturbances that nobody logged, and which the plant takes some rows to forget."""
    kicks = lfilter([1], [1, -rng.uniform(0.45, 0.95)], pulses(rng, len(u)))
    return noisy(rng, linear(rng, u) + kicks, (0, 0.01, 0.03))


def _chaotic(rng: Rng, T: int) -> Log:
    maps = [
        lambda x, w: 3.9 * x * (1 - x),
        lambda x, w: 1 - 1.4 * x * x + 0.3 * w,
        lambda x, w: x * np.exp(3.8 * (1 - x)),
        lambda x, w: 5.0 if 1 < x < 2 else 0.1 * w if x > 2 else 1.1 * x + 0.02,
    ]
    step, y = maps[rng.integers(len(maps))], list(rng.uniform(0.1, 0.3, 2))
    for _ in range(T - 2):
        y.append(step(y[-1], y[-2]))
    return np.empty((T, 0)), noisy(rng, np.array(y), (0, 0.003))[:, None]


SOUND: dict[str, Callable[[Rng, int], Log]] = {
    "ordinary": ordinary,
    "noise-free": _driven(_any_speed),
    "very noisy": _driven(lambda r, u: noisy(r, _any_speed(r, u), (0.3, 1))),
    "integrating": _driven(lambda r, u: _maybe_noisy(r, np.cumsum(u))),
    "step tests": _driven(lambda r, u: _maybe_noisy(r, _any_speed(r, u)), _steps),
    "at rest": _driven(lambda r, u: _maybe_noisy(r, _any_speed(r, u)), _pauses),
    "spring at rest": _driven(lambda r, u: _maybe_noisy(r, spring(2 * u)), _pauses),
    "coarse quantiser": _driven(_quantised),
    "quantised steps": _driven(_quantised, _steps),
    "quantised at rest": _driven(_quantised, _pauses),
    "saturating sensor": _driven(
        lambda r, u: np.clip(_maybe_noisy(r, _any_speed(r, u)), r.uniform(-3, 0), r.uniform(0.5, 2))
    ),
    "dead zone": _driven(lambda r, u: (y := _any_speed(r, u)) - np.clip(y, -0.5, 0.5)),
    "sticking": _driven(_sticking),
    "impulses": _driven(lambda r, u: _maybe_noisy(r, _any_speed(r, u)), pulses),
    "impulses amid noise": _driven(
        lambda r, u: _maybe_noisy(r, _any_speed(r, u)),
        lambda r, T: pulses(r, T) + r.choice([0.003, 0.1, 0.5]) * excitation(r, T),
    ),
    "saturated impulses": _driven(
        lambda r, u: noisy(r, spring(u), (0, 0.01)), lambda r, T: pulses(r, T) + held(r, T) / 3
    ),
    "peaks after steps": _driven(
        lambda r, u: _maybe_noisy(r, np.diff(u[:-1], prepend=u[[0, 0]]) ** r.integers(1, 3)),
        lambda r, T: held(r, T, r.integers(5, 60)),
    ),
    "faint switch": _driven(lambda r, u: noisy(r, _any_speed(r, u), (0.1, 1, 2)), _measured_switch),
    "switching output": _driven(lambda r, u: noisy(r, 1.0 * (linear(r, u, 0.5) > 0.3), (0.004,))),
    "steep": _driven(lambda r, u: _maybe_noisy(r, _any_speed(r, u**3))),
    "disturbances": _driven(_kicked),
    "chaotic": _chaotic,
}


def spike(rng: Rng, x: Array) -> np.ndarray:
    """Spoil the signal x in place and return the rows, as the following do too."""
    rows = rng.choice(len(x), len(x) // 100, replace=False)
    x[rows] += x.std() * rng.uniform(3, 10, len(rows)) * rng.choice([-1, 1], len(rows))
    return rows


def burst(rng: Rng, x: Array) -> np.ndarray:
    rows = rng.integers(10, len(x) - 10) + np.arange(rng.integers(2, 6))
    x[rows] += x.std() * rng.uniform(6, 10) * rng.choice([-1, 1])
    return rows


def fill(rng: Rng, x: Array) -> np.ndarray:
    rows = np.append(
        rng.choice(len(x), 3), rng.integers(len(x) - 40) + np.arange(rng.choice([0, 40]))
    )
    x[rows] = rng.choice([-999, 9999, -32768, 1e38, -7777, 123456])
    return np.unique(rows)


def drop_out(rng: Rng, x: Array) -> np.ndarray:
    rows = np.flatnonzero(rng.random(len(x)) < rng.choice([0.03, 0.1]))
    x[rows] = x.mean() - rng.uniform(2, 6) * x.std()
    return rows


def freeze(rng: Rng, x: Array) -> np.ndarray:
    start, length = rng.integers(len(x) - 90), rng.integers(20, 90)
    x[start : start + length] = x[start]
    return np.arange(start + 1, start + length)


def hold(rng: Rng, x: Array) -> np.ndarray:
    every = rng.choice([2, 2.5, 3, 4, 7])
    read = (np.floor(np.arange(len(x)) / every) * every + 0.99).astype(int)
    x[:] = x[read]
    return np.flatnonzero(read != np.arange(len(x)))


FAULTS: dict[str, tuple[str, Callable[[Rng, Array], np.ndarray]]] = {
    "spikes in y": ("y", spike),
    "a burst in y": ("y", burst),
    "filler values in y": ("y", fill),
    "dropouts in y": ("y", drop_out),
    "frozen y": ("y", freeze),
    "slow sensor": ("y", hold),
    "spikes in u": ("u", spike),
    "filler values in u": ("u", fill),
    "frozen u": ("u", freeze),
}


def spoiled(rng: Rng, T: int, fault: str) -> tuple[Array, Array, np.ndarray]:
    """An ordinary log with one spoiled column, and the mask of the faults in ``[u, y]``."""
    u, y = ordinary(rng, T)
    (signal, spoil), wrong = FAULTS[fault], np.zeros((T, u.shape[1] + y.shape[1]), bool)
    first, table = (0, u) if signal == "u" else (u.shape[1], y)
    column = 0 if signal == "u" else rng.integers(y.shape[1])
    wrong[spoil(rng, table[:, column]), first + column] = True
    return u, y, wrong
