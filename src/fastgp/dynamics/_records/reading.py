"""Reads what users pass as u and y."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgp._util.errors import DataWarning, warn
from fastgp._util.validation import Names, check_choice
from fastgp.dynamics._records._spoiled.fillers import find_codes
from fastgp.dynamics._records.angles import floor_of, read_angles
from fastgp.dynamics._records.cleaning import Cleaned, Finding, Log, clean, screen
from fastgp.dynamics._records.clock import Clock, check_dt, shared_clock, skips_of
from fastgp.dynamics._records.findings import label_of, name_rows
from fastgp.dynamics._records.records import Records, Source
from fastgp.dynamics._records.tables import Table, as_signal, read_table

BAD_DATA = ("skip", "keep")

# The items of a tall list are rows up to this width, if they are arrays or if they are lists.
_WIDEST_ARRAY_ROW, _WIDEST_ROW = 4, 12
_SHORTEST_RECORD = 8  # Arrays that are too wide for rows, and shorter than this, could be either.


def read_records(
    u: Any,
    y: Any,
    angles: Any = (),
    bad_data: str = "keep",
    *,
    input_names: Names = None,
    output_names: Names = None,
    dt: float | None = None,
) -> Records:
    """Own copies of one record, or of lists of them, on their regular grid. It never warns.

    The keywords are those of a fitted model, with which frames must agree.
    """
    check_choice(bad_data, "bad_data", BAD_DATA)
    if y is None:
        raise ValueError("y is None. Call fit(u, y), or fit(None, y) if there is no input.")
    several = _is_list_of_records(y, u)
    if several and u is not None and not (isinstance(u, list | tuple) and len(u) == len(y)):
        raise ValueError(f"y is a list of {len(y)} records, so u must be one of {len(y)} too.")
    places = [f"[{index}]" for index in range(len(y))] if several else [""]
    ys = _read_tables(y if several else [y], "y", places, output_names)
    if u is None:
        us = [Table(np.empty((len(table.values), 0))) for table in ys]
    else:
        us = _read_tables(u if several else [u], "u", places, input_names)
    clocks = [_clock_of(*record) for record in zip(us, ys, places, strict=True)]
    dt = _sample_time(clocks, places, dt)
    logs = [_log_of(*record) for record in zip(us, ys, clocks, places, strict=True)]

    n, signals = logs[0].n_inputs, np.vstack([log.signals for log in logs])
    labels = _labels(us[0], "u") + _labels(ys[0], "y")
    if len(labels) == n:
        raise ValueError("y has 0 columns. Pass at least one output.")
    _check_not_empty(signals, labels, "at all")
    angles = read_angles(angles, len(labels) - n, ys[0].names)
    floors = {column: floor_of(signals[:, n + column], labels[n + column]) for column in angles}
    faults, findings = screen(logs, labels, floors, bad_data == "skip")
    parts = [clean(log, found, angles) for log, found in zip(logs, faults, strict=True)]
    signals = np.vstack([part.signals for part in parts])
    _check_not_empty(signals[:, n:], labels[n:], "outside the long gaps of u")

    findings += [finding for part in parts for finding in part.findings]
    for table_u, table_y, clock, log in zip(us, ys, clocks, logs, strict=True):
        findings += [] if clock else _splices(table_u, table_y, log.name)
    split = [len(part.lengths) > 1 or part.rows.min() < 0 for part in parts for _ in part.lengths]
    ignored_u = [p.ignored[:, :n].reshape(t.values.shape) for p, t in zip(parts, us, strict=True)]
    ignored_y = [p.ignored[:, n:].reshape(t.values.shape) for p, t in zip(parts, ys, strict=True)]
    return Records(
        u=signals[:, :n].copy(),
        y=signals[:, n:].copy(),
        lengths=tuple(length for part in parts for length in part.lengths),
        flat=ys[0].values.ndim == 1,
        input_names=us[0].names,
        output_names=ys[0].names,
        dt=dt,
        angles=angles,
        angle_floors=tuple(floors.values()),
        sources=_sources(parts, us, ys),
        several=several,
        pieces=tuple(np.flatnonzero(split).tolist()),
        ignored_u=None if u is None else ignored_u if several else ignored_u[0],
        ignored_y=ignored_y if several else ignored_y[0],
        findings=tuple(sentence for sentence, _ in findings),
        cures=tuple(dict.fromkeys(cure for _, cure in findings if cure)),
    )


def warn_of_codes(records: Records, verb: str) -> None:
    """Point out values such as -999 in records that are not searched for faults."""
    found = []
    for signal, table, names in [
        ("u", records.u, records.input_names),
        ("y", records.y, records.output_names),
    ]:
        for column, x in enumerate(table.T):
            known = np.flatnonzero(~np.isnan(x))
            coded = known[find_codes(x[known])]
            for index, source in enumerate(records.sources if len(coded) else ()):
                if len(rows := np.flatnonzero(np.isin(source.rows, coded))):
                    name = f"{signal}[{index}]" if records.several else signal
                    label = label_of(name, column, names, table.shape[1])
                    found.append(f"in {label} at {name_rows(rows)}")
    if found:
        warn(
            f"There are filler values {', and '.join(found)}, which {verb} takes for measurements. "
            "If they are none, set them to NaN.",
            DataWarning,
        )


def _is_list_of_records(y: Any, u: Any) -> bool:
    """A list of rows is one record. It is told from a list of 1-D records by being tall."""
    if not isinstance(y, list | tuple) or len(y) == 0 or not hasattr(y[0], "__len__"):
        return False
    if isinstance(y[0], str) or getattr(y[0], "ndim", 1) == 0:
        return False
    if len({len(item) for item in y if hasattr(item, "__len__")}) > 1 or np.ndim(y[0]) > 1:
        return True
    count, width = len(y), len(y[0])
    if u is not None and not (isinstance(u, list | tuple) and len(u) and np.ndim(u[0])):
        return count < width
    widest = _WIDEST_ROW if isinstance(y[0], list | tuple) or u is None else _WIDEST_ARRAY_ROW
    if (u is not None and len(u[0]) != width) or width <= min(count, widest):
        return False
    if width < count and (width < _SHORTEST_RECORD or _runs_down_the_list(y)):
        raise ValueError(
            f"y is a list of {count} items of {width} values, which could be {count} rows of "
            f"{width} outputs, or {count} records of one output. For rows, pass np.array(y); for "
            f"records, give each the shape ({width}, 1). Do the same with u."
        )
    return True


def _runs_down_the_list(items: Any) -> bool:
    """Whether the values change more smoothly from item to item than within the items."""
    values = as_signal(items, "y")
    values = values[~np.isnan(values).any(axis=1)]
    if len(values) < _SHORTEST_RECORD:
        return False
    down, along = (np.mean(np.diff(values, axis=axis) ** 2) for axis in (0, 1))
    return bool(down < min(along, values.var(axis=0).mean()))


def _read_tables(given: Any, signal: str, places: list[str], names: Names) -> list[Table]:
    tables: list[Table] = []
    for value, place in zip(given, places, strict=True):
        tables.append(read_table(value, signal + place, names))
        shape, names = tables[-1].values.shape, names or tables[0].names
        if len(shape) not in (1, 2) or shape[0] == 0:
            raise ValueError(
                f"{signal}{place} has shape {shape}. Pass one row for each time step, with shape "
                "(T,) or (T, signals), or a list of such records."
            )
        if _width(tables[-1]) != _width(tables[0]):
            raise ValueError(
                f"{signal}{place} has {_width(tables[-1])} columns, but {signal}[0] has "
                f"{_width(tables[0])}. All records must have the same signals."
            )
    return tables


def _width(table: Table) -> int:
    return int(table.values[0].size)


def _labels(table: Table, signal: str) -> list[str]:
    return [label_of(signal, i, table.names, _width(table)) for i in range(_width(table))]


def _clock_of(u: Table, y: Table, place: str) -> Clock | None:
    if len(u.values) != len(y.values):
        how = ", as with u.align(y, axis=0)" if u.clock and y.clock else ""
        raise ValueError(
            f"u{place} has {len(u.values)} rows, but y{place} has {len(y.values)}. "
            f"Pass both with one row for each time step{how}."
        )
    return shared_clock(u.clock, y.clock, f"u{place}", f"y{place}")


def _sample_time(clocks: list[Clock | None], places: list[str], dt: float | None) -> float | None:
    """That of the longest record with stamps. All others, and a model's `dt`, must agree."""
    timed = {f"record {place[1:-1]}": c for place, c in zip(places, clocks, strict=True) if c}
    if not timed:
        return None
    longest = max(timed, key=lambda name: len(timed[name].rows))
    for name, clock in timed.items():
        check_dt(clock, dt, name.capitalize() if len(clocks) > 1 else "The record")
        check_dt(clock, timed[longest].dt, name.capitalize(), longest)
    return timed[longest].dt


def _log_of(u: Table, y: Table, clock: Clock | None, place: str) -> Log:
    return Log(
        signals=np.column_stack([u.values, y.values]),
        n_inputs=_width(u),
        ticks=np.arange(len(y.values)) if clock is None else clock.rows,
        labels=_labels(u, f"u{place}") + _labels(y, f"y{place}"),
        name=f"record {place[1:-1]}" if place else "the record",
    )


def _splices(u: Table, y: Table, name: str) -> list[Finding]:
    """An index of numbers need not be a time, so the rows that it skips are only pointed out."""
    if not len(rows := skips_of(u.index if y.index is None else y.index)):
        return []
    cure = (
        "If rows were lost or dropped there, give the frame a time index, as with "
        "pd.to_timedelta(frame.index, unit='s'); if not, pass arrays."
    )
    return [(f"The index of {name} skips after {name_rows(rows)}, which splices time.", cure)]


def _check_not_empty(signals: np.ndarray, labels: list[str], where: str) -> None:
    for label, empty in zip(labels, np.isnan(signals).all(axis=0), strict=True):
        if empty:
            raise ValueError(
                f"There is no value {where} in {label}: every row is NaN or missing. Pass a "
                "record in which it was measured, or fit a model without that column."
            )


def _sources(parts: list[Cleaned], us: list[Table], ys: list[Table]) -> tuple[Source, ...]:
    sources, first = [], 0
    for part, u, y in zip(parts, us, ys, strict=True):
        index = u.index if y.index is None or (u.clock and not y.clock) else y.index
        sources.append(Source(np.where(part.rows < 0, -1, first + part.rows), index))
        first += len(part.signals)
    return tuple(sources)
