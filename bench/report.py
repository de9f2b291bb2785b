"""Markdown tables, printed a row at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import chain

from bench.timing import Result


class Report:
    """Prints tables, and under each the notes that its rows gave rise to."""

    def __init__(self) -> None:
        self.faulty = False  # whether a library failed or gave other outputs
        self._notes: list[str] = []

    def table(self, title: str, text: str, header: list[str], rows: Iterable[list[str]]) -> None:
        """Print a table while its rows are being measured, or nothing if there are none."""
        rows = iter(rows)
        if (first := next(rows, None)) is None:
            return
        print(f"\n## {title}\n\n{text}\n")
        for row in chain([header, ["---"] + ["---:"] * (len(header) - 1), first], rows):
            print("|", " | ".join(row), "|", flush=True)
        if self._notes:
            print("", *(f"- {note}" for note in dict.fromkeys(self._notes)), sep="\n", flush=True)
        self._notes.clear()

    def note(self, text: str) -> None:
        self._notes.append(text)

    def cell(self, name: str, result: Result) -> str:
        """Return the time, or a word for why it does not count, with the reason in a note."""
        if not result.status:
            return duration(result.seconds)
        self.faulty |= result.status != "skipped"
        self.note(f"{name} {result.status}: {result.reason}")
        return result.status


def duration(seconds: float) -> str:
    if seconds == math.inf:
        return "-"
    for unit, size in (("us", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def megabytes(size: float) -> str:
    return "-" if math.isnan(size) else f"{size / 1e6:.1f} MB"


def factor(ratio: float) -> str:
    if not 0 < ratio < math.inf:
        return "-"
    return f"{ratio:.3g}x" if ratio < 100 else f"{ratio:.0f}x"


def outcome(met: bool) -> str:
    return "met" if met else "**missed**"


def verdict(ratio: float, target: float) -> list[str]:
    """Return the cells under "Ratio", "Target" and "Result"."""
    measured = 0 < ratio < math.inf
    return [factor(ratio), factor(target), outcome(ratio >= target) if measured else "-"]
