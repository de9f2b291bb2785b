"""Measures exported C on models of a nonlinear spring."""

import argparse
from pathlib import Path

import numpy as np

import fastgp


def spring(steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The force on a hardening spring, and its position with 3% of noise."""
    rng = np.random.default_rng(seed)
    u, y, x, v = rng.uniform(-1.5, 1.5, steps // 6 + 1).repeat(6)[:steps], np.empty(steps), 0.0, 0.0
    for t in range(steps):
        y[t] = x
        v += 0.3 * (1.5 * np.tanh(u[t]) - 0.8 * v - 0.5 * x - x**3)
        x += 0.3 * v
    return u, y + 0.03 * y.std() * rng.standard_normal(steps)


def models(description: str | None) -> dict[str, fastgp.GPNOE | fastgp.GPSSM]:
    """Those that the command line names, or else two that are trained on the spring."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("files", nargs="*", type=Path, help="saved models of one input and output")
    if files := parser.parse_args().files:
        return {path.stem: fastgp.load(path) for path in files}
    untrained = {"GPNOE()": fastgp.GPNOE(), "GPSSM(n_states=4)": fastgp.GPSSM(n_states=4)}
    return {
        name: m.set_params(progress=False).fit(*spring(1200, 0)) for name, m in untrained.items()
    }
