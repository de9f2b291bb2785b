"""The constructor arguments that GPNOE and GPSSM share, checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgp._util.typing import Array
from fastgp._util.validation import as_count, as_floats, as_generator, as_probability, check_choice
from fastgp.kernels import Kernel
from fastgp.kernels._program import flatten
from fastgp.regression._arguments import kernel_per_output


def do_nothing() -> None:
    pass


@dataclass(frozen=True, eq=False)
class Settings:
    """See `GPNOE`. `kernels` has an entry for each value of f, which is None for the default."""

    training: str
    kernels: tuple[Kernel | None, ...]
    mean: Any
    noise: Array | None
    optimize: str | None
    n_inducing: int | None
    validation: float
    rng: np.random.Generator
    progress: bool
    advance: Callable[[], None] = do_nothing  # is called after each piece of work

    @property
    def has_linear_mean(self) -> bool:
        return isinstance(self.mean, str) and self.mean == "linear"

    def is_linear(self, d: int) -> bool:
        """Whether every kernel is affine."""
        return all(kernel and not flatten(kernel, d)[0].n_curved for kernel in self.kernels)


def read_settings(model: Any, n_values: int, n_outputs: int) -> Settings:
    check_choice(model.training, "training", ("simulation", "prediction", "one-step"))
    check_choice(model.optimize, "optimize", ("likelihood", None))
    given = model.kernel if isinstance(model.kernel, list | tuple) else [model.kernel] * n_values
    checked = kernel_per_output(model.kernel, n_values)
    return Settings(
        model.training,
        tuple(None if old is None else new for old, new in zip(given, checked, strict=True)),
        model.mean,
        None if model.noise_variance is None else _read_noise(model.noise_variance, n_outputs),
        model.optimize,
        None if model.n_inducing is None else as_count(model.n_inducing, "n_inducing"),
        as_probability(model.validation, "validation"),
        as_generator(model.random_state),
        bool(model.progress),
    )


def _read_noise(given: Any, n_outputs: int) -> Array:
    noise = as_floats(given, "noise_variance")
    if noise.shape not in ((), (n_outputs,)) or noise.min() < 0:
        raise ValueError(
            f"noise_variance is {given!r}. Pass one variance, or one for each of the "
            f"{n_outputs} outputs, or None to learn it."
        )
    return np.full(n_outputs, noise)
