"""Measure this CPU's column of docs/performance.md, and rewrite the table and the chart.

Other options go to bench.speed. A row that fails keeps its last figures, and the exit status is 1.

examples:
  python -m bench.publish
  python -m bench.publish --cpu-time -k likelihood
  python -m bench.publish --saved
"""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
from pathlib import Path

from bench import speed
from bench.report import duration, factor
from bench.results import Row, load
from bench.workloads import FITS, HEADLINE, TRAINED

DOCS = Path(__file__).parent.parent / "docs"
SECTIONS = ["headline", "trained", "generality", "fits"]
COMPRESSION = ["-m", "bench.compression", "--parts", "peers", "--models", "power_plant", "--save"]
COLORS = ["#2a6fbb", "#e08a1e", "#3a9a5c", "#8a5fbf"]

Columns = dict[str, dict[str, Row]]  # by CPU, and then by the label of a row of the table


def columns_of(measured: dict[str, list[Row]]) -> Columns:
    """Each CPU's rows, with each family reduced to its least ratio."""
    columns: Columns = {}
    for cpu, rows in measured.items():
        column = columns[cpu] = {}
        for row in rows:
            shown = column.setdefault(row.family or row.work, row)
            if row.ratio and shown.ratio and row.ratio < shown.ratio:
                column[row.family] = row
    return columns


def labels_of(columns: Columns) -> list[str]:
    """The rows of the table in the order of the workloads, with the families last."""
    place = {str(case): at for at, case in enumerate([*HEADLINE, *FITS, *TRAINED])}
    rows = {label: row for column in columns.values() for label, row in column.items()}
    return sorted(rows, key=lambda label: (bool(rows[label].family), place.get(label, len(place))))


def table(columns: Columns) -> str:
    """The Markdown table, and under it how each column was measured."""
    headings = [f"{cpu}: time, **lead** over the fastest peer" for cpu in columns]
    lines = [
        ["Work", *headings, "Limit (our time over its time, on each CPU)"],
        ["---"] * (len(columns) + 2),
    ]
    for label in labels_of(columns):
        rows = [column.get(label) for column in columns.values()]
        limit = next((row.limit for row in rows if row and row.limit), "")
        if any(row and row.of_limit for row in rows):
            shares = (f"{row.of_limit:.2f}" if row and row.of_limit else "-" for row in rows)
            limit += f" ({', '.join(shares)})"
        lines.append([label, *(_cell(row) if row else "-" for row in rows), limit])
    notes = [
        f"- {cpu}: {'; other rows: '.join(dict.fromkeys(row.setting for row in column.values()))}."
        for cpu, column in columns.items()
    ]
    return "\n".join([*(f"| {' | '.join(line)} |" for line in lines), "", *notes])


def _cell(row: Row) -> str:
    """A family's cell names its worst variation in place of the time."""
    first = _variation(row.work) if row.family else duration(row.seconds or 0).replace("us", "µs")
    return f"{first}, **{factor(row.ratio)}** {row.peer}".strip() if row.ratio else first


def _variation(work: str) -> str:
    sizes = work.split(", ")[1:]
    return ", ".join(size for size in sizes if not re.match(r"n = 512|m = |.* steps", size))


def draw(columns: Columns, path: Path) -> None:
    """A bar for each ratio, from 1 on a logarithmic axis."""
    from matplotlib.figure import Figure

    ratios = {
        cpu: {label: row.ratio for label, row in column.items() if row.ratio}
        for cpu, column in columns.items()
    }
    labels = [label for label in labels_of(columns) if any(label in r for r in ratios.values())]
    figure = Figure(figsize=(9, 1.1 + 0.17 * len(columns) * len(labels)), layout="constrained")
    axes, height = figure.subplots(), 0.8 / len(columns)
    for index, (cpu, found) in enumerate(ratios.items()):
        places = [labels.index(label) - 0.4 + height * (index + 0.5) for label in found]
        lengths = [ratio - 1 for ratio in found.values()]
        bars = axes.barh(places, lengths, height, 1, label=cpu, color=COLORS[index % len(COLORS)])
        axes.bar_label(bars, list(map(factor, found.values())), padding=3, fontsize=8)
    axes.set_xscale("log")
    least, *_, most = sorted([1, *(ratio for found in ratios.values() for ratio in found.values())])
    ticks = [tick for tick in (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000) if tick < 1.4 * most]
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.set_xticks([], minor=True)
    axes.set_yticks(range(len(labels)), labels, fontsize=9)
    axes.set(xlabel="Time of the fastest peer over fastgp's", ylim=(len(labels) - 0.5, -0.5))
    axes.set_xlim(0.8 * least, 1.4 * most)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.spines[["top", "right", "left"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=len(columns), frameon=False)
    figure.savefig(path, dpi=110)


def rewrite(columns: Columns, docs: Path = DOCS) -> None:
    """Replace the page's table and chart."""
    page = docs / "performance.md"
    between = re.compile(r"(?<=<!-- table -->\n).*(?=\n<!-- end of table -->)", re.DOTALL)
    text, count = between.subn(lambda _: table(columns), page.read_text("utf-8"))
    if count != 1:
        raise ValueError(f"{page} lacks the lines <!-- table --> and <!-- end of table -->.")
    page.write_text(text, "utf-8")
    draw(columns, docs / "images" / "performance.png")


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m bench.publish",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--saved", action="store_true", help="measure nothing")
    parser.add_argument("-k", default="", metavar="REGEX", help="measure the rows that match")
    options, others = parser.parse_known_args()
    status = 0
    if not options.saved:
        status = speed.main([*SECTIONS, "--quick", "--save", "-k", options.k, *others])
        if re.search(options.k, "compressed power_plant", re.IGNORECASE):
            status |= subprocess.run([sys.executable, *COMPRESSION], check=False).returncode != 0
    rewrite(columns_of(load()))
    return status


if __name__ == "__main__":
    sys.exit(main())
