"""Reads what users pass as u and y."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgp._util.typing import Array
from fastgp._util.validation import as_floats, check_names, column_names
from fastgp.dynamics._records.records import Records

_WIDEST_ROW = 12  # Longer items of a list are records, not rows.


def read_records(u: Any, y: Any) -> Records:
    """Own copies of one record, or of lists of them."""
    if y is None:
        raise ValueError("y is None. Call fit(u, y), or fit(None, y) if there is no input.")
    several = _is_list_of_records(y, u)
    if several and u is not None and not (isinstance(u, list | tuple) and len(u) == len(y)):
        raise ValueError(f"y is a list of {len(y)} records, so u must be one of {len(y)} too.")
    outputs = list(y) if several else [y]
    inputs = list(u) if several and u is not None else [u] * len(outputs)
    us, ys, names = [], [], (column_names(inputs[0]), column_names(outputs[0]))
    for index, (given_u, given_y) in enumerate(zip(inputs, outputs, strict=True)):
        place = f"[{index}]" if several else ""
        check_names(given_u, f"u{place}", names[0])
        check_names(given_y, f"y{place}", names[1])
        ys.append(_as_columns(given_y, f"y{place}"))
        none = np.empty((len(ys[-1]), 0))
        us.append(none if given_u is None else _as_columns(given_u, f"u{place}"))
        if len(us[-1]) != len(ys[-1]):
            raise ValueError(
                f"u{place} has {len(us[-1])} rows, but y{place} has {len(ys[-1])}. "
                "Pass both with one row for each time step."
            )
        for name, found in ("u", us), ("y", ys):
            if found[-1].shape[1] != found[0].shape[1]:
                raise ValueError(
                    f"{name}{place} has {found[-1].shape[1]} columns, but {name}[0] has "
                    f"{found[0].shape[1]}. All records must have the same signals."
                )
    if ys[0].shape[1] == 0:
        raise ValueError("y has 0 columns. Pass at least one output.")
    flat = np.ndim(outputs[0]) == 1
    return Records(np.concatenate(us), np.concatenate(ys), tuple(map(len, ys)), flat, *names)


def _is_list_of_records(y: Any, u: Any) -> bool:
    """A list of rows is one record. It is told from a list of 1-D records by being tall."""
    if not isinstance(y, list | tuple) or len(y) == 0 or not hasattr(y[0], "__len__"):
        return False
    if isinstance(y[0], str) or getattr(y[0], "ndim", 1) == 0:
        return False
    if len({len(item) for item in y if hasattr(item, "__len__")}) > 1 or np.ndim(y[0]) > 1:
        return True
    if u is not None and not (isinstance(u, list | tuple) and len(u) and np.ndim(u[0])):
        return len(y) < len(y[0])
    as_long = u is None or len(u[0]) == len(y[0])
    widest = _WIDEST_ROW if isinstance(y[0], list | tuple) or u is None else _WIDEST_ROW // 3
    return as_long and len(y[0]) > min(len(y), widest)


def _as_columns(value: Any, name: str) -> Array:
    array = as_floats(value, name)
    if array.ndim not in (1, 2) or len(array) == 0:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass one row for each time step, with shape (T,) "
            "or (T, signals), or a list of such records."
        )
    return array.reshape(len(array), array[0].size)
