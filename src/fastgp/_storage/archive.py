"""The container: a zip of header.json and .npy files, read within a budget of memory."""

import contextlib
import io
import json
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np

from fastgp._util.typing import Array

HEADER = "header.json"
_FREE_BYTES = 2**28
_BYTES_PER_FILE_BYTE = 32
_BYTES_PER_HEADER_BYTE = 24  # as Python objects
_NPY_MAGIC = b"\x93NUMPY\x01\x00"
_CHUNK = 2**22

# All that zipfile and zlib raise for bytes that they cannot make sense of.
_ZIP_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)


class BadFile(Exception):
    """Why a file cannot be loaded. `load` adds the path, and raises it as a ValueError."""


def write_archive(file: BinaryIO, header: dict[str, Any], arrays: Mapping[str, Array]) -> None:
    """Members have no date, so equal models give equal bytes."""

    def entry(name: str, size: int) -> zipfile.ZipInfo:
        info = zipfile.ZipInfo(name)
        info.external_attr, info.file_size = 0o644 << 16, size  # The size decides on ZIP64.
        return info

    text = json.dumps(header, indent=2, allow_nan=False) + "\n"
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(entry(HEADER, len(text)), text)
        for name, array in arrays.items():
            with archive.open(entry(name, array.nbytes), "w") as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


class Archive:
    """An open file. It may have been unpacked and zipped again, also inside a folder."""

    def __init__(self, file: BinaryIO, max_bytes: int | None) -> None:
        if not file.seekable():
            file = io.BytesIO(file.read())
        size = file.seek(0, io.SEEK_END)
        self._limit = max_bytes or _FREE_BYTES + _BYTES_PER_FILE_BYTE * size
        self._spent = 0
        try:
            self._zip = zipfile.ZipFile(file)
        except _ZIP_ERRORS as error:
            raise BadFile(
                f"it is truncated, damaged, or not a zip file from fastgp.save ({error})."
            ) from None
        self._members = {info.filename.replace("\\", "/"): info for info in self._zip.infolist()}
        if len(self._members) < len(self._zip.infolist()):
            raise BadFile("two of its members have the same name. Zip it afresh.")
        headers = [name for name in self._members if name.rpartition("/")[2] == HEADER]
        if len(headers) != 1:
            raise BadFile(f"it holds {len(headers)} files named {HEADER}, but a model has one.")
        self._folder = headers[0].removesuffix(HEADER)

    def charge(self, n_bytes: int, what: str) -> None:
        """Account for memory before it is taken."""
        self._spent += n_bytes
        if self._spent > self._limit:
            raise BadFile(
                f"with {what} the model is too large: it needs {self._spent:,} bytes, past the "
                f"limit of {self._limit:,}. If you trust the file, pass a larger max_bytes."
            )

    def header(self) -> Any:
        """json tells UTF-8, UTF-16 and UTF-32 apart, with or without a byte-order mark."""
        with self._open(HEADER, _BYTES_PER_HEADER_BYTE) as (member, size):
            text = member.read(size + 1)
        try:
            return json.loads(text, object_pairs_hook=_without_repeats)
        except UnicodeDecodeError as error:
            raise BadFile(f"{HEADER} is not UTF-8 ({error}). Save it as UTF-8.") from None
        except RecursionError:
            raise BadFile(f"{HEADER} nests too deep, far past the limit for kernels.") from None
        except ValueError as error:
            raise BadFile(f"{HEADER} is not valid JSON ({error}).") from None

    def array(self, name: str) -> Array:
        """A member's values, as little-endian doubles."""
        with self._open(name, 1) as (member, size):
            start = member.read(len(_NPY_MAGIC) + 2)
            if not start.startswith(_NPY_MAGIC):
                raise BadFile(f"{name} is not a .npy file of version 1.0.")
            description = member.read(int.from_bytes(start[-2:], "little"))
            shape = _shape_of(description.decode("latin-1"), name)
            held = size - len(start) - len(description)
            if held != 8 * math.prod(shape):
                raise BadFile(f"{name} has shape {shape}, but holds {held} bytes of values.")
            values = np.empty(held, dtype=np.uint8)
            for first in range(0, held, _CHUNK):
                chunk = values[first : first + _CHUNK]
                if member.readinto(chunk) != len(chunk):
                    raise EOFError("it ends early")
            return values.view("<f8").reshape(shape)

    @contextlib.contextmanager
    def _open(self, name: str, weight: int) -> Iterator[tuple[Any, int]]:
        """A member and its size. zipfile checks its CRC-32 when its last byte is read."""
        info = self._members.get(self._folder + name)
        if info is None:
            raise BadFile(f"its member {name[:200]!r} is missing.")
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise BadFile(f"{name} is damaged, or compressed by another method than deflate.")
        self.charge(weight * info.file_size, name)
        try:
            with self._zip.open(info) as member:
                yield member, info.file_size
        except _ZIP_ERRORS as error:
            raise BadFile(f"{name} is damaged ({error}).") from None


def _shape_of(description: str, name: str) -> tuple[int, ...]:
    """From the text in front of a .npy file's values, which is matched and never evaluated."""
    text = "".join(description.split())
    shape = re.search(r"'shape':\(((?:[0-9]{1,15},?){0,2})\)", text)
    if shape is None or "'descr':'<f8'" not in text or "'fortran_order':False" not in text:
        raise BadFile(
            f"{name} is described as {text[:100]!r}, but must hold little-endian float64 in "
            "row-major order, with at most two axes."
        )
    return tuple(int(size) for size in shape[1].split(",") if size)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise BadFile(f"{HEADER} gives {key[:200]!r} twice in one object. Keep one.")
        entries[key] = value
    return entries
