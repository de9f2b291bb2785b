"""Numbers, tables and functions as C text."""

import textwrap
from collections.abc import Iterable, Iterator
from importlib.resources import files
from string import ascii_letters, digits
from typing import NamedTuple

import numpy as np

from fastgp._util.typing import Array

_NUMBERS_A_LINE = 3  # of at most 24 characters each
_BYTES_A_LINE = 22  # of at most 4 characters each
_WIDTH = 96  # It leaves room for the suffixes of floats.
_HARMLESS = f"{ascii_letters}{digits} _-+.,:;=()[]<>".encode()


class Function(NamedTuple):
    """A function of the exported interface. `comment` goes into the header."""

    comment: str
    signature: str
    body: list[str]


class Code(NamedTuple):
    """The parts of the two files: the first two go into the header."""

    sizes: dict[str, tuple[int, str]]  # each macro's value and comment
    types: list[str]
    definitions: list[str]
    functions: list[Function]

    def joined(self, other: "Code") -> "Code":
        return Code(
            self.sizes | other.sizes,
            self.types + other.types,
            self.definitions + other.definitions,
            self.functions + other.functions,
        )


def number(value: float) -> str:
    """The shortest literal that reads back as the same double."""
    if not np.isfinite(value):
        raise ValueError(f"This model needs the constant {value}. Check its hyperparameters.")
    return repr(float(value))


def table(name: str, values: Array) -> str:
    """A constant array of one or two axes."""
    if not np.isfinite(values).all():
        raise ValueError(f"This model's {name} are not finite. Check its hyperparameters.")
    if values.ndim == 1:
        rows = ",\n    ".join(_lines(values))
    else:
        rows = ",\n    ".join("{" + ",\n     ".join(_lines(row)) + "}" for row in values)
    sizes = "".join(f"[{size}]" for size in values.shape)
    return f"static const double {name}{sizes} = {{\n    {rows}\n}};"


def _lines(vector: Array) -> Iterator[str]:
    texts = list(map(repr, vector.tolist()))
    for start in range(0, len(texts), _NUMBERS_A_LINE):
        yield ", ".join(texts[start : start + _NUMBERS_A_LINE])


def integers(name: str, values: Iterable[int]) -> str:
    rows = textwrap.wrap(", ".join(map(str, values)), _WIDTH)
    return "\n".join([f"static const int {name}[] = {{", *indent(rows), "};"])


def indent(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" if line else "" for line in lines]


def define(signature: str, body: Iterable[str]) -> str:
    return "\n".join(
        [signature, "{", *(piece for line in indent(body) for piece in _folded(line)), "}"]
    )


def _folded(line: str) -> Iterator[str]:
    """Breaks a long line in front of a factor."""
    margin = " " * (len(line) - len(line.lstrip()) + 4)
    while len(line) > _WIDTH and (at := line.rfind(" * ", len(margin), _WIDTH)) > 0:
        yield line[:at]
        line = margin + line[at + 1 :]
    yield line


def string(text: str) -> str:
    """Any text as a literal in UTF-8, in pieces that fit the lines of a macro.

    Only letters, digits and harmless signs stand for themselves. So there is no quote, trigraph,
    comment or line break, and an octal escape cannot run on into the next character.
    """
    encoded = text.replace("\0", "\\0").encode("utf-8", "backslashreplace")
    signs = [chr(byte) if byte in _HARMLESS else f"\\{byte:03o}" for byte in encoded]
    pieces = ["".join(signs[i : i + _BYTES_A_LINE]) for i in range(0, len(signs), _BYTES_A_LINE)]
    return '"' + '" \\\n    "'.join(pieces) + '"'


def packaged(file: str) -> str:
    """The text of a C file that is installed beside this one."""
    return files("fastgp.export").joinpath(file).read_text("utf-8").strip()


def comment(text: str) -> str:
    """A comment of our own words, never of a user's."""
    lines = textwrap.wrap(text, 94, break_long_words=False, break_on_hyphens=False)
    return "/* " + "\n * ".join(lines) + " */"
