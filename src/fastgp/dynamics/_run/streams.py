"""The random numbers of sampled runs."""

from __future__ import annotations

import numpy as np

from fastgp._util.typing import Seed
from fastgp._util.validation import as_generator

# Each has a random stream of its own, so that noise can be added to the very same functions.
FUNCTIONS, INITIAL_STATE, PROCESS_NOISE, MEASUREMENT_NOISE, DRIFT = range(5)


def new_seed(random_state: Seed) -> int:
    """The root of all of a job's random streams."""
    return int.from_bytes(as_generator(random_state).bytes(16))


def stream(seed: int | None, first_draw: int, purpose: int) -> np.random.Generator:
    """Random numbers that belong to a block of draws, and are the same for all runs."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(first_draw, purpose)))
