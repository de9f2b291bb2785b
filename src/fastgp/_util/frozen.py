"""The base of the frozen dataclasses that hold a fit."""

import dataclasses
from typing import Any

import numpy as np

from fastgp._util.validation import frozen


@dataclasses.dataclass(frozen=True, eq=False)
class Frozen:
    """Owns its arrays, as plain and read-only float64, and pickles without its caches.

    Unpickling goes through the constructor, so memory maps are copied like any other array.
    """

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, frozen(value))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in dataclasses.fields(self))
