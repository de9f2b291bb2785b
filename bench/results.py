"""The figures of docs/performance.md: one file in bench/measured for each CPU."""

from __future__ import annotations

import json
import platform
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

FOLDER = Path(__file__).with_name("measured")


@dataclass(frozen=True)
class Row:
    """One piece of work on one CPU.

    Of the rows that share a `family`, the table shows the one with the least ratio.
    """

    work: str
    seconds: float | None
    peer: str  # the fastest one; empty if there is none
    ratio: float | None  # its time over ours
    setting: str  # the threads, the clock and the peers that ran
    limit: str = ""  # what bounds the work, in a few words
    of_limit: float | None = None  # our time over that of the limit alone, if that is timed
    family: str = ""


def this_cpu() -> str:
    """The CPU's name and the instruction set that fastgp uses on it."""
    from fastgp._core._loops import active

    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    name = found[1] if found else platform.processor() or platform.machine()
    return f"{name}, {active().upper().replace('AVX512', 'AVX-512')}"


def load(folder: Path = FOLDER) -> dict[str, list[Row]]:
    """The rows of each CPU."""
    files = [json.loads(path.read_text("utf-8")) for path in sorted(folder.glob("*.json"))]
    return {file["cpu"]: [Row(**row) for row in file["rows"]] for file in files}


def save(rows: Iterable[Row], cpu: str | None = None, folder: Path = FOLDER) -> None:
    """Keep these rows, in place of any earlier ones for the same work on this CPU."""
    cpu = cpu or this_cpu()
    merged = {row.work: row for row in [*load(folder).get(cpu, []), *rows]}
    lines = ",\n".join(json.dumps(_rounded(row), ensure_ascii=False) for row in merged.values())
    path = folder / f"{re.sub(r'[^a-z0-9]+', '-', cpu.lower()).strip('-')}.json"
    path.write_text(f'{{"cpu": {json.dumps(cpu)}, "rows": [\n{lines}\n]}}\n', "utf-8")


def _rounded(row: Row) -> dict[str, object]:
    return {k: float(f"{v:.3g}") if isinstance(v, float) else v for k, v in asdict(row).items()}
