"""Simulated plants to identify. Each returns u and the noise-free states."""

import numpy as np


def held(rng, T, size=1.0):
    """A random level that is held for a few steps at a time."""
    return size * np.repeat(rng.uniform(-1, 1, T), rng.integers(2, 9, T))[:T]


def spring_step(z):
    """A mass on a hardening spring, from rows [position, speed, force]."""
    x, v, u = np.transpose(z)
    v = v + 0.4 * (u - 0.8 * v - 0.5 * x - 1.5 * x**3)
    return np.transpose([x + 0.4 * v, v])


def iterate(step, state, u):
    states = [np.asarray(state, dtype=float)]
    for row in u[:-1]:
        states.append(step(np.r_[states[-1], row]))
    return np.array(states)


def spring(T, seed=0, size=1.5):
    u = held(np.random.default_rng(seed), T, size)
    return u, iterate(spring_step, [0.3, 0.0], u)


def noisy(y, std=0.02, seed=0):
    return y + std * np.random.default_rng(seed + 100).standard_normal(np.shape(y))


def error(model, u, y, k=20):
    """The free-run RMSE after k rows, as a share of the spread; the worst of the outputs."""
    found = model.simulate(u, y[:k], **({"steps": len(y)} if u is None else {})).mean
    return np.max(np.sqrt(np.mean((found - y)[k:] ** 2, axis=0)) / np.std(y, axis=0))
