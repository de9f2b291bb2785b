"""Measures exported C on models of a nonlinear spring."""

import numpy as np

import fastgp

MODELS = {
    "GPNOE()": fastgp.GPNOE(),
    "GPSSM(n_states=4)": fastgp.GPSSM(n_states=4),
    "GPNOE(n_inducing=10)": fastgp.GPNOE(n_inducing=10),
}


def spring(steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The force on a hardening spring, and its position with 3% of noise."""
    rng = np.random.default_rng(seed)
    u, y, x, v = rng.uniform(-1.5, 1.5, steps // 6 + 1).repeat(6)[:steps], np.empty(steps), 0.0, 0.0
    for t in range(steps):
        y[t] = x
        v += 0.3 * (1.5 * np.tanh(u[t]) - 0.8 * v - 0.5 * x - x**3)
        x += 0.3 * v
    return u, y + 0.03 * y.std() * rng.standard_normal(steps)


def trained(name: str) -> fastgp.GPNOE | fastgp.GPSSM:
    return MODELS[name].set_params(progress=False).fit(*spring(1200, 0))
