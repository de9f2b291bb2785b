"""Writes the values of a header, and reads them back with a check of type, range and shape."""

from __future__ import annotations

import contextlib
import math
import reprlib
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn, TypeVar

import numpy as np

from fastgp._storage.archive import Archive, BadFile
from fastgp._util.typing import Array
from fastgp._util.validation import Names

Json = Any
Function = Callable[..., Any]
Value = TypeVar("Value")

_LARGEST_COUNT = 2**53


class Writer:
    """Collects what a header refers to: arrays by member name, and callables by argument."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self.functions: dict[str, Function] = {}

    def array(self, name: str, values: Any) -> Json:
        if values is None:
            return None
        self.arrays[f"{name}.npy"] = np.asarray(values, dtype="<f8", order="C")
        return {"array": f"{name}.npy"}

    def function(self, argument: str, function: Function) -> Json:
        if self.functions.setdefault(argument, function) != function:
            raise ValueError(
                f"The model's {argument} is another callable than the one it was fitted with, "
                "and load takes only one. Set it back, or fit again."
            )
        return {"function": str(getattr(function, "__qualname__", type(function).__name__))}


def number(value: float) -> Json:
    """JSON has no infinity and no NaN, so those are the strings "inf", "-inf" and "nan"."""
    return float(value) if math.isfinite(value) else str(float(value))


def checksum(value: Json, arrays: Mapping[str, Array], crc: int = 0) -> int:
    """The CRC-32 of the values under `value`, whatever their spelling in the header."""
    if isinstance(value, dict):
        name = value.get("array")
        if isinstance(name, str) and name in arrays:
            return zlib.crc32(arrays[name].reshape(-1).view(np.uint8).data, crc)
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list):
        for item in value:
            crc = checksum(item, arrays, crc)
        return crc
    if isinstance(value, str):
        return zlib.crc32(value.encode("utf-8", "surrogatepass"), crc)
    return zlib.crc32(b"\0" if value is None else struct.pack("<d", value + 0.0), crc)


class Reader:
    """The state of one `load`."""

    def __init__(self, archive: Archive, functions: Mapping[str, Function]) -> None:
        self.archive, self.functions = archive, functions
        self.version = 0  # of the format, once it is read
        self.arrays: dict[str, Array] = {}  # all that were read
        self.used_functions: set[str] = set()
        self.last_steps: list[Callable[[], None]] = []  # for when the whole file has passed


class Node:
    """A value of the header, with its place for error messages."""

    def __init__(self, reader: Reader, value: Json, place: str = "") -> None:
        self.reader, self.value, self.place = reader, value, place

    def fail(self, problem: str) -> NoReturn:
        raise BadFile(f"{self.place or 'the header'} {problem}")

    def expect(self, condition: bool, wanted: str) -> None:
        if not condition:
            self.fail(f"is {reprlib.repr(self.value)}, but must be {wanted}.")

    @contextlib.contextmanager
    def checking(self) -> Iterator[None]:
        """Turns the complaint of a constructor into one about this place."""
        try:
            yield
        except (ValueError, TypeError, OverflowError, RecursionError) as error:
            self.fail(f"is invalid: {str(error)[:400]}")

    def charge(self, n_bytes: int) -> None:
        self.reader.archive.charge(n_bytes, self.place)

    def entries(self) -> dict[str, Node]:
        self.expect(isinstance(self.value, dict), "an object")
        return {key: self[key] for key in self.value}

    def has(self, key: str) -> bool:
        return isinstance(self.value, dict) and key in self.value

    def __getitem__(self, key: str) -> Node:
        self.expect(isinstance(self.value, dict), "an object")
        if key not in self.value:
            self.fail(f"lacks the entry {key!r}.")
        return Node(self.reader, self.value[key], f"{self.place}.{key[:100]}".lstrip("."))

    def get(self, key: str, default: Json = None) -> Node:
        """An entry that a file may lack, such as one that version 1 did not have."""
        self.expect(isinstance(self.value, dict), "an object")
        return Node(self.reader, {key: default} | self.value, self.place)[key]

    def items(self, length: int | None = None) -> list[Node]:
        self.expect(isinstance(self.value, list), "a list")
        self.expect(length in (None, len(self.value)), f"a list of {length}")
        return [Node(self.reader, item, f"{self.place}[{i}]") for i, item in enumerate(self.value)]

    def optional(self, read: Callable[..., Value], *arguments: Any) -> Value | None:
        return None if self.value is None else read(self, *arguments)

    def flag(self) -> bool:
        self.expect(isinstance(self.value, bool), "true or false")
        return bool(self.value)

    def text(self) -> str:
        self.expect(isinstance(self.value, str), "a string")
        return str(self.value)

    def names(self, length: int) -> Names:
        return None if self.value is None else tuple(item.text() for item in self.items(length))

    def count(self, least: int = 0) -> int:
        value = self.value
        is_whole = type(value) in (int, float) and least <= value <= _LARGEST_COUNT
        self.expect(is_whole and value % 1 == 0, f"a whole number of at least {least}")
        return int(value)

    def number(self) -> float:
        is_number = type(self.value) in (int, float) or self.value in ("inf", "-inf", "nan")
        self.expect(is_number, "a number")
        with self.checking():
            return float(self.value)

    def variance(self) -> float:
        self.expect(0 <= self.number() < math.inf, "a finite number that is not negative")
        return self.number()

    def any_array(self) -> Array:
        name = self["array"].text()
        values = self.reader.arrays[name] = self.reader.archive.array(name)
        return values.astype(np.float64, copy=False)

    def array(self, *shape: int | None, gaps: bool = False) -> Array:
        """A finite array of this shape. None stands for any size. With `gaps` it may hold NaN."""
        values = self.any_array()
        if len(shape) != values.ndim or not all(
            size in (None, found) for size, found in zip(shape, values.shape, strict=True)
        ):
            wanted = str(shape).replace("None", "any")
            self.fail(f"has shape {values.shape}, which is inconsistent: it must be {wanted}.")
        if (np.isinf(values) if gaps else ~np.isfinite(values)).any():
            self.fail("holds a NaN or an infinity.")
        return values

    def variances(self, size: int) -> Array:
        values = self.array(size)
        if (values < 0).any():
            self.fail(f"holds the variance {values.min()}, which is negative.")
        return values

    def covariance(self, size: int) -> Array:
        values = self.array(size, size)
        if (values.diagonal() < 0).any():
            self.fail(f"holds the variance {values.diagonal().min()}, which is negative.")
        return values

    def function(self, argument: str) -> Function:
        """The callable that the user has passed again."""
        name = self["function"].text()[:200]
        if argument not in self.reader.functions:
            raise BadFile(
                f"the model's {argument} is the Python callable {name!r}, which a file cannot "
                f"hold. Pass it again: fastgp.load(path, {argument}=...)."
            )
        self.reader.used_functions.add(argument)
        return self.reader.functions[argument]
