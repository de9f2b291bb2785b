"""A mass on a hardening spring. It imports no fastgp, so that it serves with any release."""

import numpy as np


def position(u: np.ndarray) -> np.ndarray:
    """From rest, under a force that saturates."""
    y, x, v = np.empty(len(u)), 0.0, 0.0
    for t, force in enumerate((1.5 * np.tanh(u)).tolist()):
        y[t] = x
        v += 0.3 * (force - 0.8 * v - 0.5 * x - x**3)
        x += 0.3 * v
    return y


def spring(steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Random forces, each held for 6 rows, and the position with 3% of noise."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1.5, 1.5, steps // 6 + 1).repeat(6)[:steps]
    y = position(u)
    return u, y + 0.03 * y.std() * rng.standard_normal(steps)
