"""Kernels in a header: their public names and the arguments of their constructors."""

import math
from typing import Any

import numpy as np

from fastgp import kernels
from fastgp._storage.header import Json, Node, number
from fastgp.kernels import Kernel, Product, Scaled, Sum
from fastgp.kernels._base import DEEPEST_NESTING
from fastgp.kernels._leaf import Leaf

MOST_LEAVES = 4096
_BYTES_PER_LEAF = 4096
_BYTES_PER_FACTOR = 8192  # its description and its share of a call's scratch memory
_TYPES = {name: getattr(kernels, name) for name in kernels.__all__ if name != "Kernel"}


def write_kernel(kernel: Kernel) -> Json:
    name = type(kernel).__name__
    if _TYPES.get(name) is not type(kernel):
        raise TypeError(f"{name} is not one of fastgp.kernels, and cannot be saved.")
    if len(kernel._leaves()) > MOST_LEAVES:
        raise ValueError(f"A kernel of more than {MOST_LEAVES} parts cannot be saved.")
    if isinstance(kernel, Sum | Product):
        return {"type": name, "parts": list(map(write_kernel, kernel.parts))}
    if isinstance(kernel, Scaled):
        return {"type": name, "scale": kernel.scale, "kernel": write_kernel(kernel.kernel)}
    assert isinstance(kernel, Leaf)
    return {"type": name} | _to_json(kernel._arguments())


def read_kernel(node: Node, depth: int = 1) -> Kernel:
    if depth > DEEPEST_NESTING:
        top = node.place.partition("kernel")[0]
        Node(node.reader, None, f"{top}kernel").fail(f"nests past the limit of {DEEPEST_NESTING}.")
    node["type"].expect(node["type"].text() in _TYPES, f"one of {list(_TYPES)}")
    kind = _TYPES[node["type"].text()]
    node.charge(_BYTES_PER_LEAF)
    with node.checking():
        if kind in (Sum, Product):
            kernel = kind(*[read_kernel(part, depth + 1) for part in node["parts"].items()])
        elif kind is Scaled:
            kernel = Scaled(node["scale"].number(), read_kernel(node["kernel"], depth + 1))
        else:
            kernel = kind(**{key: _from_json(v) for key, v in node.value.items() if key != "type"})
    if len(kernel._leaves()) > MOST_LEAVES:
        node.fail(f"has more parts than the limit of {MOST_LEAVES}.")
    return kernel


def read_fitted_kernel(node: Node, n: int, d: int) -> Kernel:
    """A kernel that suits n centres of d columns, and the budget."""
    kernel = read_kernel(node)
    with node.checking():
        node.charge(_bound_size(kernel, n, d))
    return kernel


def _bound_size(kernel: Kernel, n: int, d: int) -> int:
    """In bytes. Each factor of each term gets a padded copy of the columns that it reads."""
    if isinstance(kernel, Sum):
        return sum(_bound_size(part, n, d) for part in kernel.parts)
    if isinstance(kernel, Product):
        return sum(_bound_size(p, n, d) * (kernel._n_terms // p._n_terms) for p in kernel.parts)
    if isinstance(kernel, Scaled):
        return _bound_size(kernel.kernel, n, d)
    assert isinstance(kernel, Leaf)
    return _BYTES_PER_FACTOR + 8 * len(kernel._columns(d)) * (n + 64)


def _to_json(value: Any) -> Json:
    if isinstance(value, dict):
        return {key: _to_json(item) for key, item in value.items()}
    if isinstance(value, tuple | np.ndarray):
        return list(map(_to_json, value))
    return number(value) if isinstance(value, float) else value


def _from_json(value: Json) -> Any:
    """JSON does not tell 2 from 2.0, and the constructors take an int for either."""
    if isinstance(value, dict):
        return {key: _from_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_from_json, value))
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return math.inf if value == "inf" else value
