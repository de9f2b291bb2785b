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


def logged_spring(T, seed=0, late=0):
    """A softly driven spring whose input is held for 6 rows and acts `late` rows late."""
    u = np.repeat(np.random.default_rng(seed).uniform(-1.5, 1.5, T // 6 + 1), 6)[:T]
    x, v, y = 0.0, 0.0, np.zeros(T)
    for t in range(T):
        y[t] = x
        v += 0.3 * (1.5 * np.tanh(u[t - late] if t >= late else 0) - 0.8 * v - 0.5 * x - x**3)
        x += 0.3 * v
    return u, y


def closed_loop(pole=0.9, disturbance=0.03, T=2000, seed=0):
    """A lag with a slow disturbance, under proportional control."""
    rng = np.random.default_rng(seed)
    wanted, u, y, x, d = np.repeat(rng.uniform(-0.5, 0.5, T // 10), 10), *np.zeros((2, T)), 0, 0
    for t in range(T):
        y[t] = x + 0.01 * rng.standard_normal()
        u[t] = 1.5 * (wanted[t] - y[t])
        x, d = pole * x + 0.3 * np.tanh(u[t]) + d, 0.9 * d + disturbance * rng.standard_normal()
    return u, y


def step_gain(model, pole=0.9):
    """The response 9 rows after a step from rest, over that of `closed_loop`'s plant."""
    run = model.simulate(np.r_[np.zeros(50), np.full(10, 0.2)], np.zeros(50)).mean
    return run[-1] / (0.3 * np.tanh(0.2) * np.sum(pole ** np.arange(9)))


def pendulum(T, seed=0):
    """A driven pendulum that goes over the top: rows of the wrapped angle and the speed."""
    u = np.repeat(np.random.default_rng(seed).uniform(-1, 1, T // 20 + 1), 20)[:T]
    a, w, y = 0.0, 0.0, np.zeros((T, 2))
    for t in range(T):
        y[t] = (a + np.pi) % (2 * np.pi) - np.pi, w
        w += 0.1 * (2.2 * u[t] - np.sin(a) - 0.5 * w)
        a += 0.1 * w
    return u, y
