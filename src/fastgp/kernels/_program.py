"""A kernel tree, multiplied out into the sum of products that the C loops run."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from fastgp._core._basis import Basis
from fastgp._util.typing import Array
from fastgp._util.validation import frozen


class Factor(NamedTuple):
    """One profile of src/csrc/profiles.h. Fields that end in ``_at`` index the values."""

    profile: str
    order: int
    dims: tuple[int, ...]
    scale_at: tuple[int, ...]  # per column: a lengthscale, or a dot product's variance
    period_at: tuple[int, ...] = ()
    shape_at: int = -1  # a rational quadratic's alpha, or a dot product's offset
    origin: tuple[float, ...] = ()  # of a dot product


class Term(NamedTuple):
    """A constant times some variances times some factors."""

    constant: float
    variance_at: tuple[int, ...]
    factors: tuple[Factor, ...]

    def times(self, other: Term) -> Term:
        return Term(
            self.constant * other.constant,
            self.variance_at + other.variance_at,
            self.factors + other.factors,
        )

    @property
    def is_affine(self) -> bool:
        """Whether the term is an affine function of either argument."""
        return [(factor.profile, factor.order) for factor in self.factors] in ([], [("dot", 1)])


class Holder(Protocol):
    """What `flatten` reads of a kernel that holds hyperparameters, each as an attribute."""

    fixed: tuple[str, ...]
    limits: Mapping[str, tuple[float, float]]

    @property
    def _hyperparameters(self) -> tuple[str, ...]: ...
    def _columns(self, d: int) -> tuple[int, ...]: ...
    def _is_per_column(self, name: str) -> bool: ...
    def _term(self, dims: tuple[int, ...], at: Mapping[str, range]) -> Term: ...
    def _replace(self, **changes: Any) -> Self: ...


class Tree(Protocol):
    """What `flatten` reads of any kernel; see `Kernel`."""

    def __hash__(self) -> int: ...
    def _leaves(self) -> list[Holder]: ...
    def _with_leaves(self, leaves: Iterator[Holder]) -> Self: ...
    def _expand(self, leaf_terms: Iterator[Term]) -> list[Term]: ...


AnyTree = TypeVar("AnyTree", bound=Tree)


class Slot(NamedTuple):
    """Where one hyperparameter of the `leaf`-th kernel of a tree lies among the values."""

    leaf: int
    name: str
    at: range
    per_column: bool


@dataclass(frozen=True)
class Program:
    """The first `n_curved` terms are not affine. Slots are in the order of the constructors."""

    terms: tuple[Term, ...]
    n_curved: int
    n_values: int
    slots: tuple[Slot, ...]

    def label(self, slot: Slot) -> str:
        """The name that users see: ``lengthscale``, or ``k1.lengthscale`` in a combination."""
        return f"k{slot.leaf}.{slot.name}" if self.slots[-1].leaf else slot.name

    def labels(self) -> list[str]:
        """A name for each value, such as ``lengthscale[2]``."""
        return [
            f"{self.label(slot)}[{i}]" if slot.per_column else self.label(slot)
            for slot in self.slots
            for i in range(len(slot.at))
        ]


@functools.lru_cache(maxsize=64)
def flatten(kernel: Tree, d: int) -> tuple[Program, Array]:
    """The program for points of d columns, and its values, in which None counts as 1."""
    slots: list[Slot] = []
    values: list[float] = []
    leaf_terms = []
    for index, leaf in enumerate(kernel._leaves()):
        dims = leaf._columns(d)
        at = {}
        for name in leaf._hyperparameters:
            value, per_column = getattr(leaf, name), leaf._is_per_column(name)
            size = len(dims) if per_column else 1
            at[name] = range(len(values), len(values) + size)
            slots.append(Slot(index, name, at[name], per_column))
            values += value.tolist() if np.ndim(value) else [1.0 if value is None else value] * size
        leaf_terms.append(leaf._term(dims, at))
    terms = kernel._expand(iter(leaf_terms))
    curved = [term for term in terms if not term.is_affine]
    affine = [term for term in terms if term.is_affine]
    return Program((*curved, *affine), len(curved), len(values), tuple(slots)), frozen(values)


def with_values(kernel: AnyTree, program: Program, values: Array) -> AnyTree:
    """The inverse of `flatten`: a copy of `kernel` that holds `values`."""
    leaves = kernel._leaves()
    changes: list[dict[str, object]] = [{} for _ in leaves]
    for slot in program.slots:
        held = values[slot.at.start : slot.at.stop]
        changes[slot.leaf][slot.name] = held if slot.per_column else float(held[0])
    return kernel._with_leaves(
        leaf._replace(**change) for leaf, change in zip(leaves, changes, strict=True)
    )


@functools.lru_cache(maxsize=64)
def free_values(kernel: Tree, d: int) -> list[int]:
    """The positions of the values that tuning may change: those neither fixed nor 0."""
    (program, values), leaves = flatten(kernel, d), kernel._leaves()
    slots = [slot for slot in program.slots if slot.name not in leaves[slot.leaf].fixed]
    return [at for slot in slots for at in slot.at if values[at]]


def bind(kernel: Tree, centers: Array) -> Basis:
    """The compiled functions k(., c) for the rows c of a plain (n, d) array."""
    return Basis(*flatten(kernel, centers.shape[1]), centers)
