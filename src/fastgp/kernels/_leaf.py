"""Kernels that hold hyperparameters: their checks, copies and text."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self, TypeAlias, cast

import numpy as np

from fastgp._util.typing import Array
from fastgp._util.validation import as_count, as_floats, as_number, frozen
from fastgp.kernels._base import Kernel
from fastgp.kernels._program import Holder, Term

Values: TypeAlias = float | Sequence[float] | Array | None
Dims: TypeAlias = int | Sequence[int] | None
Fixed: TypeAlias = str | Sequence[str]
Limits: TypeAlias = Mapping[str, tuple[float, float]] | None

_MOST_DIMS = 10**6


class Leaf(Kernel):
    """Keeps each argument of its constructor as an attribute of the same name."""

    _hyperparameters: ClassVar[tuple[str, ...]]
    _ard_name: ClassVar[str | None] = None  # the hyperparameter that `ard` splits by column

    ard: bool
    dims: tuple[int, ...] | None
    fixed: tuple[str, ...]
    limits: Mapping[str, tuple[float, float]]

    def __init__(self, ard: bool, dims: Dims, fixed: Fixed, limits: Limits) -> None:
        """Subclasses set their hyperparameters first."""
        if not isinstance(ard, bool | np.bool_):
            raise ValueError(f"ard is {ard!r}, but must be True or False.")
        if not (fixed is None or np.iterable(fixed)):
            raise ValueError(f"fixed is {fixed!r}, but must list names, as in ('variance',).")
        if not (limits is None or isinstance(limits, Mapping)):
            raise ValueError(
                f"limits is {limits!r}, but must map names to ranges, as in {{'variance': (1, 9)}}."
            )
        fixed = (fixed,) if isinstance(fixed, str) else () if fixed is None else tuple(fixed)
        limits = dict(limits or {})
        for name in (*fixed, *limits):
            if name not in self._hyperparameters:
                raise ValueError(
                    f"{type(self).__name__} has no hyperparameter {name!r} to fix or limit. "
                    f"It has {list(self._hyperparameters)}."
                )
        self._set(
            ard=bool(ard or (self._ard_name and np.ndim(getattr(self, self._ard_name)))),
            dims=None if dims is None else _as_dims(dims),
            fixed=tuple(name for name in self._hyperparameters if name in fixed),
            limits=MappingProxyType(
                {name: _as_range(limits[name], name) for name in sorted(limits)}
            ),
        )
        if self.dims is not None:
            self._columns(max(self.dims) + 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **self._arguments()), ()

    def __repr__(self) -> str:
        defaults = _defaults(type(self).__init__)
        shown = [
            f"{name}={_text(value)}"
            for name, value in self._arguments().items()
            if (name in ("nu", "degree") or _plain(value) not in (defaults[name], ()))
            and not (name == "ard" and np.ndim(getattr(self, self._ard_name or "ard")))
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _arguments(self) -> dict[str, Any]:
        arguments = {name: getattr(self, name) for name in _defaults(type(self).__init__)}
        return arguments | {"limits": dict(self.limits)}

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._arguments() | changes)

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        return type(self), *map(_plain, self._arguments().values())

    def _leaves(self) -> list[Holder]:
        return [self]

    def _with_leaves(self, leaves: Iterator[Holder]) -> Self:
        return cast(Self, next(leaves))

    def _expand(self, leaf_terms: Iterator[Term]) -> list[Term]:
        return [next(leaf_terms)]

    def _is_per_column(self, name: str) -> bool:
        return np.ndim(getattr(self, name)) == 1 or (self.ard and name == self._ard_name)

    def _columns(self, d: int) -> tuple[int, ...]:
        """The columns that the kernel reads from points that have d."""
        dims, kind = self.dims or tuple(range(d)), type(self).__name__
        if max(dims) >= d:
            raise ValueError(
                f"{kind} has dims={list(dims)}, but the points have {d} columns, counted from 0."
            )
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and len(value) != len(dims):
                raise ValueError(
                    f"{kind} has {len(value)} values of {name}, but reads {len(dims)} columns. "
                    "Pass one value, or one for each column."
                )
        return dims

    def _term(self, dims: tuple[int, ...], at: Mapping[str, range]) -> Term:
        """The kernel as a term, given where its hyperparameters lie among the values."""
        raise NotImplementedError


def by_column(at: range, dims: tuple[int, ...]) -> tuple[int, ...]:
    """A position for each column, from one for each or one for all."""
    return tuple(at) * (len(dims) // len(at))


def as_scalar(value: Any, name: str, zero: bool = False) -> float | None:
    """None or a positive number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return None if value is None else as_number(value, name, zero)


def as_values(value: Values, name: str) -> float | Array | None:
    """None, a positive number, or a read-only vector of them."""
    if value is None or np.ndim(value) == 0:
        return as_scalar(value, name)
    values = as_floats(value, name)
    if values.ndim != 1 or values.size == 0 or values.min() <= 0:
        raise ValueError(f"{name} is {value!r}, but must be one positive number, or one a column.")
    return frozen(values)


def _as_dims(dims: Any) -> tuple[int, ...]:
    if isinstance(dims, range) and dims[_MOST_DIMS:]:
        raise ValueError(f"dims is {dims!r}, but may name at most {_MOST_DIMS:,} columns.")
    columns = tuple(as_count(i, "A column in dims", 0) for i in (dims if np.ndim(dims) else [dims]))
    if not columns or len(set(columns)) < len(columns):
        raise ValueError(f"dims is {dims!r}, but must name at least one column, and each once.")
    return columns


def _as_range(limits: Any, name: str) -> tuple[float, float]:
    pair = np.asarray(limits)
    if pair.shape != (2,) or pair.dtype.kind not in "iuf" or not 0 <= pair[0] < pair[1]:
        raise ValueError(
            f"The limits of {name} are {limits!r}, but must be (low, high) with 0 <= low < high. "
            f"To hold it at one value, pass fixed=({name!r},)."
        )
    return float(pair[0]), float(pair[1])


@functools.cache
def _defaults(constructor: Callable[..., None]) -> dict[str, Any]:
    _, *parameters = inspect.signature(constructor).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return tuple(value.tolist())
    return tuple(value.items()) if isinstance(value, dict) else value


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"[{', '.join(map(_text, value.tolist()))}]"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
