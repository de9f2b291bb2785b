"""Turns what users pass into plain float64 arrays and numbers, or says what is wrong with it."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from fastgp._util.typing import Array, Seed

Names = tuple[str, ...] | None

MOST_RESTARTS = 1_000_000


def as_floats(value: Any, name: str, gaps: bool = False) -> Array:
    """A finite, aligned, C-contiguous float64 array. It may share memory with `value`.

    With `gaps` it holds NaN for what is NaN, masked, None or ``pd.NA``.
    """
    is_plain = type(value) is np.ndarray and value.dtype == np.float64 and value.flags.c_contiguous
    array = value if is_plain and value.flags.aligned else _convert(value, name, gaps)
    if np.count_nonzero(np.isfinite(array)) < array.size:
        bad = np.isinf(array) if gaps else ~np.isfinite(array)
        if bad.any():
            found = "NaN" if np.isnan(array[bad][0]) else "infinite"
            raise ValueError(f"{_place(name, bad)} is {found}. Drop or fill such values.")
    return array


def _convert(value: Any, name: str, gaps: bool) -> Array:
    if value is None:
        raise ValueError(f"{name} is None. Expected array-like (array or non-string sequence).")
    if hasattr(value, "toarray"):
        raise ValueError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    mask = getattr(value, "mask", None) if type(value) is not np.ndarray else None
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        if gaps:
            return np.where(mask, np.nan, _convert(np.asarray(value), name, gaps)).copy("C")
        raise ValueError(f"{_place(name, mask)} is masked. Drop or fill the masked values.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind not in "biuf":
        array = _parse_objects(array, name, gaps)
    array = np.asarray(array, dtype=np.float64, order="C")
    return array if array.flags.aligned else array.copy()


def _parse_objects(array: np.ndarray, name: str, gaps: bool) -> Array:
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} is complex. Pass its real part.")
    if array.dtype.kind != "O":
        found = "text" if array.dtype.kind in "SUT" else array.dtype
        raise ValueError(f"{name} holds {found}, not numbers. Convert it first.")
    floats = np.empty(array.shape)
    for index, item in np.ndenumerate(array):
        place = f"{name}{list(index) or ''}"
        is_absent = item is None or repr(item) == "<NA>"
        if is_absent and gaps:
            item = math.nan
        elif is_absent or isinstance(item, str | bytes | complex):
            raise ValueError(f"{place} is {item!r}, not a real number. Convert or drop it.")
        try:
            floats[index] = float(item)
        except TypeError as error:
            raise TypeError(f"{place} is not a number: {error}.") from None
        except OverflowError:
            floats[index] = math.inf
    return floats


def _place(name: str, bad: Any) -> str:
    """The first true entry of `bad`, written as an index into `name`."""
    return f"{name}{np.argwhere(bad)[0].tolist() or ''}"


def column_names(table: Any) -> Names:
    """The names of a data frame's columns, if they are all strings."""
    columns = tuple(getattr(table, "columns", ()))
    return columns if columns and all(isinstance(column, str) for column in columns) else None


def check_names(table: Any, name: str, fitted: Names) -> None:
    """Refuse a data frame, or one of its rows, whose columns differ from the fitted ones."""
    if fitted is None:
        return
    labels = getattr(table, "index", None)
    is_row = getattr(table, "shape", None) == (len(fitted),) and isinstance(labels, Collection)
    is_row = is_row and set(table.index) == set(fitted)
    found = tuple(table.index) if is_row else column_names(table)
    if found is not None and found != fitted:
        raise ValueError(
            f"{name} has the columns {list(found)}, but {list(fitted)} are expected. "
            "Pass the same columns in the same order."
        )


def as_points(
    value: Any, name: str, d: int | None = None, names: Names = None, owner: str = "this model"
) -> Array:
    """An (m, d) array of points. A 1-D array counts as one column, unless d says otherwise."""
    check_names(value, name, names)
    points = as_floats(value, name)
    if points.ndim == 1 and (d in (None, 1) or points.size == 0):
        points = points.reshape(-1, d or 1)
    if points.ndim != 2:
        raise ValueError(
            f"{name} has shape {points.shape}. Reshape your data to one row per point, "
            f"with shape (m, {d or 'd'})."
        )
    if d is not None and points.shape[1] != d:
        raise ValueError(
            f"{name} has {points.shape[1]} features, but {owner} is expecting {d} features as "
            f"input. Pass one row per point, with shape (m, {d})."
        )
    if points.shape[1] == 0:
        raise ValueError(
            f"{name} has 0 feature(s) (shape={points.shape}) while a minimum of 1 is required."
        )
    return points


def as_query(value: Any, d: int, names: Names = None) -> Array:
    """One point of shape (d,), or a batch of shape (m, d)."""
    check_names(value, "z", names)
    points = as_floats(value, "z")
    if points.ndim == 0 and d == 1:
        return points.reshape(1)
    if points.shape == (0,):
        return points.reshape(0, d)
    if points.ndim not in (1, 2) or points.shape[-1] != d:
        raise ValueError(
            f"z has shape {points.shape}, but this model has {d} inputs. "
            f"Pass one point with shape ({d},), or a batch with shape (m, {d})."
        )
    return points


def as_targets(y: Any, gaps: bool) -> Array:
    """A regressor's y. If only its gaps are at fault, the error says how to allow them."""
    try:
        return as_floats(y, "y", gaps)
    except ValueError as error:
        message = str(error)
    as_floats(y, "y", gaps=True)
    raise ValueError(f'{message} To leave them out, pass missing="skip".')


def as_training_set(X: Any, y: Any, gaps: bool = False) -> tuple[Array, Array, bool]:
    """Own copies of X (n, d) and y (n, outputs), and whether y was 1-D."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    inputs = as_floats(X, "X")
    if inputs.ndim == 1 and inputs.size:  # It could be one point as well as one column.
        raise ValueError(
            f"X has shape {inputs.shape}. Reshape your data to one row per point: "
            "X.reshape(-1, 1) for a single input."
        )
    inputs, targets = as_points(inputs, "X"), as_targets(y, gaps)
    if len(inputs) == 0:
        raise ValueError("X has 0 rows. A fit needs at least one point.")
    if targets.ndim not in (1, 2) or len(targets) != len(inputs) or targets.size == 0:
        raise ValueError(
            f"y has shape {targets.shape}, but X has {len(inputs)} rows. "
            f"Pass shape ({len(inputs)},) or ({len(inputs)}, outputs)."
        )
    return frozen(inputs), frozen(targets.reshape(len(inputs), -1)), targets.ndim == 1


def frozen(values: Any) -> Array:
    """A read-only, C-contiguous float64 copy."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


def as_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """A whole number of at least `least`, and at most `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}, but must be a whole number of at least {least}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is {value}, but must be at most {most:,}. Lower it.")
    return int(value)


def as_number(value: Any, name: str, zero: bool = False) -> float:
    """A finite, positive number; or 0, if `zero` allows it."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} is {value!r}, but must be a finite, positive number.")
    if value == 0 and not zero:
        raise ValueError(f"{name} is 0, but must be positive.")
    return float(value)


def as_probability(value: Any, name: str) -> float:
    """A number strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} is {value!r}, but must lie strictly between 0 and 1.")
    return float(value)


def check_choice(value: Any, name: str, choices: Collection[str | None]) -> None:
    """Refuse anything but one of `choices`."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} is {value!r}, but must be one of {list(choices)}.")


def as_generator(random_state: Seed) -> "np.random.Generator":
    """A generator from a seed, a generator, a legacy ``RandomState``, or None for fresh entropy."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    return np.random.default_rng(as_count(random_state, "random_state", least=0))
