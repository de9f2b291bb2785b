"""The arguments of a model's constructor in a header."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastgp._storage.archive import BadFile
from fastgp._storage.header import Json, Node, Writer, number
from fastgp._storage.kernels import read_kernel, write_kernel
from fastgp.kernels import Kernel

_CALLABLE = ("mean", "observation")
_DEEPEST = 8
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
_LARGEST_POSITION = {"pos": 624, "buffer_pos": 4}  # NumPy indexes with these and does not check


def write_argument(writer: Writer, name: str, value: Any) -> Json:
    if isinstance(value, Kernel):
        return {"kernel": write_kernel(value)}
    if callable(value) and name in _CALLABLE:
        return writer.function(name, value)
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | str | int):
        return value
    if isinstance(value, numbers.Real):
        held = number(float(value))
        return {"number": held} if isinstance(held, str) else held
    if isinstance(value, Sequence):
        items = [write_argument(writer, name, item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    if isinstance(value, np.random.Generator):
        return {"generator": _write_state(value.bit_generator.state)}
    if isinstance(value, np.random.RandomState):
        return {"legacy_generator": _write_state(value.get_state(legacy=False))}
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.kind == "f" and array.ndim <= 2:
            return writer.array(f"arguments/{name}{len(writer.arrays)}", array)
        plain = array.astype(str) if array.dtype.kind in "mM" else array  # dates as fold labels
        return {"values": write_argument(writer, name, plain.tolist())}
    raise TypeError(
        f"The model's {name} holds a {type(value).__name__}, which cannot be saved. Give it "
        "numbers, strings or arrays, with set_params."
    )


def read_argument(node: Node, name: str, depth: int = 1) -> Any:
    if depth > _DEEPEST:
        node.fail(f"nests past the limit of {_DEEPEST}.")
    if isinstance(node.value, list):
        return [read_argument(item, name, depth + 1) for item in node.items()]
    if not isinstance(node.value, dict):
        return node.value
    match list(node.value):
        case ["kernel"]:
            return read_kernel(node["kernel"])
        case ["function"] if name in _CALLABLE:
            return node.function(name)
        case ["number"]:
            return node["number"].number()
        case ["array"]:
            return node.any_array()
        case ["tuple"]:
            return tuple(read_argument(item, name, depth + 1) for item in node["tuple"].items())
        case ["values"]:
            with node.checking():
                # Strings stay objects: as text, each would take the room of the longest.
                array = np.array(read_argument(node["values"], name, depth + 1), dtype=object)
                is_numeric = all(isinstance(item, int | float) for item in array.flat)
                return np.array(array.tolist()) if is_numeric else array
        case ["generator"]:
            bits = _bit_generator(node["generator"])
            with node.checking():
                bits.state = _read_state(node["generator"], bits.state)
            return np.random.Generator(bits)
        case ["legacy_generator"]:
            state = node["legacy_generator"]
            legacy = np.random.RandomState(_bit_generator(state))
            with node.checking():
                legacy.set_state(_read_state(state, legacy.get_state(legacy=False)))
            return legacy
    raise BadFile(f"{node.place} is an object of no known kind.")


def _write_state(state: Any) -> Json:
    """Whole numbers become strings, since they may have 128 bits."""
    if isinstance(state, dict):
        if state.get("bit_generator", "PCG64") not in _BIT_GENERATORS:
            raise TypeError(f"A {state['bit_generator']} cannot be saved. Use a whole-number seed.")
        return {key: _write_state(item) for key, item in state.items()}
    if isinstance(state, np.ndarray):
        return list(map(str, state.tolist()))
    return state if isinstance(state, float) else str(state)


def _bit_generator(state: Node) -> Any:
    name = state["bit_generator"]
    name.expect(name.value in _BIT_GENERATORS, f"one of {list(_BIT_GENERATORS)}")
    return getattr(np.random, name.text())(0)


def _read_state(node: Node, like: Any, largest: int = 2**128) -> Any:
    """A generator's state, in the form of the state `like`."""
    if isinstance(like, dict):
        return {
            key: _read_state(node[key], item, _LARGEST_POSITION.get(key, largest))
            for key, item in like.items()
        }
    if isinstance(like, np.ndarray):
        most = np.iinfo(like.dtype).max
        return np.array([_read_state(item, 0, most) for item in node.items(len(like))], like.dtype)
    if isinstance(like, str | float):
        return node.text() if isinstance(like, str) else node.number()
    node.expect(0 <= int(node.text()) <= largest, f"between 0 and {largest}")
    return int(node.text())
