"""A seeded family of made-up plants, on which `identify` is developed.

Each has a linear core of order 1 to 12, and by chance several inputs and outputs, dead times, an
integrator, static or dynamic nonlinearities, coloured noise, drift or a controller.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov
from scipy.signal import lfilter

from fastgp._util.typing import Array

BENDS = ("none", "none", "input", "output", "state", "product")


class Case(NamedTuple):
    """A record to train on, a new one, and the new one's outputs without any noise."""

    words: str
    u: Array
    y: Array
    new_u: Array
    new_y: Array
    truth: Array


def _core(rng: np.random.Generator, order: int, n_inputs: int, n_outputs: int) -> tuple[Array, ...]:
    """A, B and C in modal form, with states and outputs of about unit size."""
    slowest, blocks = 10 ** rng.uniform(0.5, 1.8), []
    while (left := order - sum(map(len, blocks))) > 0:
        size = np.exp(-1 / (slowest * 10 ** rng.uniform(-1 if blocks else 0, 0)))
        turn = 10 ** rng.uniform(-1.2, 0.1)
        spin = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
        blocks.append(size * (spin if left > 1 and rng.random() < 0.6 else np.eye(1)))
    A, B = block_diag(*blocks), rng.normal(size=(order, n_inputs))
    for block, first in zip(blocks, np.cumsum([0, *map(len, blocks)]), strict=False):
        rows = slice(first, first + len(block))
        B[rows] /= 2 * np.sqrt(solve_discrete_lyapunov(block, B[rows] @ B[rows].T).trace())
    return A, B, rng.normal(size=(n_outputs, order)) / np.sqrt(order)


def _signal(rng: np.random.Generator, kind: int, rows: int, columns: int) -> Array:
    """Held levels, filtered noise, or a binary signal."""
    if kind == 1:
        return lfilter([0.3], [1, -1.2, 0.4], rng.normal(size=(rows, columns)), axis=0)
    levels = rng.uniform(-1.7, 1.7, (rows, columns))
    held = [np.repeat(column, rng.integers(1, 14, rows))[:rows] for column in levels.T]
    return np.transpose(held) if kind == 0 else np.sign(np.transpose(held))


def case(seed: int, rows: int | None = None) -> Case:
    rng = np.random.default_rng(seed)
    drawn = int(10 ** rng.uniform(2, 4 if rng.random() < 0.3 else 3.2))
    rows = rows or drawn
    order, n_inputs, n_outputs = (
        rng.choice([1, 2, 2, 3, 4, 6, 8, 12]),
        *rng.choice([1, 1, 1, 2, 3], 2),
    )
    A, B, C = _core(rng, order, n_inputs, n_outputs)
    delays = np.where(rng.random(n_inputs) < 0.3, rng.integers(2, 3 + rows // 40, n_inputs) % 40, 1)
    D = rng.normal(size=(n_outputs, n_inputs)) * 0.3 * (rng.random() < 0.2)
    bend, kind = rng.choice(BENDS), rng.choice([0, 0, 1, 1, 2])
    integrates, is_coloured, drifts, is_closed = rng.random(4) < [0.1, 0.4, 0.15, 0.15]
    noise, direction = 10 ** rng.uniform(-2, -0.6), rng.normal(size=order) / np.sqrt(order)
    steady = C @ np.linalg.solve(np.eye(order) - A, B)
    gain = (
        is_closed * 0.5 * np.linalg.pinv(steady, 0.3) * (1 - abs(np.linalg.eigvals(A)).max()) ** 0.5
    )

    def run(wanted: Array, errors: Array, gain: Array) -> tuple[Array, Array]:
        u, y, x, total = wanted.copy(), np.zeros(errors.shape), np.zeros(order), 0.0
        for t in range(1, len(u)):
            u[t] -= np.clip(gain @ y[t - 1], -2, 2)
            v = u[np.maximum(t - delays, 0), np.arange(n_inputs)]
            v = np.tanh(1.5 * v) + 0.2 * v**2 if bend == "input" else v
            v = v - np.tanh(direction @ x) ** 3 * np.sign(direction @ B) * (bend == "state")
            x = A @ x + B @ (v * (1 + 0.5 * np.tanh(direction @ x) * (bend == "product")))
            total += 0.02 * integrates * u[t - 1, 0]
            seen = C @ x + total
            y[t] = (
                (seen + np.tanh(2 * seen + 0.5) if bend == "output" else seen)
                + D @ u[t]
                + errors[t]
            )
        return u, y

    total = 100 + rows + max(rows, 400)
    wanted = _signal(rng, kind, total, n_inputs)
    white, slow, walk = rng.normal(size=(3, total, n_outputs))
    errors = white + is_coloured * lfilter([0.5], [1, -0.93], slow, axis=0)
    errors += drifts * 2 * np.cumsum(walk, axis=0) / np.sqrt(total)
    size = run(wanted, 0 * errors, gain)[1].std(axis=0)
    u, y = run(wanted, noise * size * errors, gain)
    truth = run(u, 0 * errors, 0 * gain)[1]
    flags = zip(
        (D.any(), integrates, is_coloured, drifts, is_closed),
        ("direct", "integrator", "coloured", "drift", "loop"),
        strict=True,
    )
    words = f"{rows} rows, order {order}, {n_inputs} in, {n_outputs} out, delays {delays.tolist()}"
    words = ", ".join([words, f"bend {bend}", *(word for is_set, word in flags if is_set)])
    old, new = slice(100, 100 + rows), slice(100 + rows, None)
    return Case(words, u[old], y[old], u[new], y[new], truth[new])
