"""Chooses the lags of a GPNOE, or the states of a GPSSM, by free runs on validation rows."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from fastgp._core._blas_threads import one_blas_thread
from fastgp._util.progress import Progress
from fastgp._util.validation import as_count
from fastgp.dynamics._models.noe import GPNOE
from fastgp.dynamics._models.ssm import GPSSM
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.one_step import as_iterate, regress
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.stages import initialize, refine
from fastgp.dynamics._train.validation import Leaders, Validation, hold_out

Model = TypeVar("Model", GPNOE, GPSSM)

_LAGS = (1, 2, 4, 7, 10)
_HIDDEN_STATES = (0, 1, 2, 3, 5)
_MARGIN = 1.05  # A higher order must beat a lower one by this factor.
_PATIENCE = 2
_MOST_ORDERS = 1000


@dataclass(frozen=True)
class OrderSelection(Generic[Model]):
    """The result of `select_order`.

    Attributes
    ----------
    model : GPNOE or GPSSM
        A copy of the given model with the chosen order; not yet fitted.
    order : int
    errors : dict of int to float
        For each order that was tried, its validation error as in ``training_``.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> u = np.random.default_rng(0).uniform(-1, 1, 100)
    >>> list(fastgp.select_order(fastgp.GPNOE(), u, np.roll(u, 2), orders=[1, 2]).errors)
    [1, 2]
    """

    model: Model
    order: int
    errors: dict[int, float]


def select_order(
    model: Model, u: Any, y: Any, orders: Iterable[int] | None = None
) -> OrderSelection[Model]:
    """Find the order with which `model` simulates the validation rows of a record best.

    A higher order must gain 5%. To be quick, a long record is sampled and models are small.

    Parameters
    ----------
    model : GPNOE or GPSSM
        Supplies all other settings, and is left as it is.
    u, y
        As in ``fit``.
    orders : iterable of int, optional
        Values for both `n_out` and `n_in` of a GPNOE, or for `n_states` of a GPSSM. By default
        1, 2, 4, 7 and 10 lags, or 0, 1, 2, 3 and 5 more states than outputs, as far as the record
        allows and until two in a row gain nothing.

    Returns
    -------
    OrderSelection
        `identify` goes further: it also chooses the family, the dead times and the training.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> u = np.random.default_rng(0).uniform(-1, 1, 100)
    >>> fastgp.select_order(fastgp.GPNOE(), u, np.roll(u, 2), orders=[1, 2]).order
    2
    """
    if not isinstance(model, GPNOE | GPSSM):
        raise TypeError(f"model is {model!r}, but must be a GPNOE or a GPSSM.")
    if isinstance(model, GPSSM) and (model.observation is not None or model.training == "one-step"):
        raise ValueError("An observation, or one-step training, leaves no choice of n_states.")
    records = read_records(u, y, model.angles, model.bad_data)
    if orders is None:
        tried = _default_orders(model, records)
    elif not isinstance(orders, Iterable):
        raise TypeError(f"orders is {orders!r}, but must list the orders to try, such as [2, 4].")
    elif not (tried := _read_orders(orders)):
        raise ValueError("orders is empty. Pass at least one, or None for the default.")

    leaders: dict[int, Leaders] = {}
    errors: dict[int, float] = {}
    horizon, best = 0, tried[0]
    with one_blas_thread, Progress(model.progress, "Selecting the order") as bar:
        for index, order in enumerate(tried):
            if orders is None and index - tried.index(best) > _PATIENCE:
                break
            leaders[order] = _validate(_with_order(model, order), records, bar.advance)
            horizon = max(horizon, leaders[order].horizon)
            errors = {each: best.score_at(horizon).rmse for each, best in leaders.items()}
            best = min(each for each in errors if errors[each] <= _MARGIN * min(errors.values()))
    return OrderSelection(_with_order(model, best), best, errors)


def _read_orders(orders: Iterable[int]) -> list[int]:
    listed = list(itertools.islice(orders, _MOST_ORDERS + 1))
    if len(listed) > _MOST_ORDERS:
        raise ValueError(f"orders lists more than {_MOST_ORDERS}. Pass a few, such as [2, 4, 8].")
    return sorted({as_count(order, "An order") for order in listed})


def _default_orders(model: GPNOE | GPSSM, records: Records) -> list[int]:
    is_lagged = isinstance(model, GPNOE)
    first, *others = _LAGS if is_lagged else [records.y.shape[1] + n for n in _HIDDEN_STATES]
    return [first, *(order for order in others if 4 * order <= min(records.lengths))]


def _with_order(model: Model, order: int) -> Model:
    params: dict[str, Any] = model.get_params(deep=False)
    params |= {"n_out": order, "n_in": order} if isinstance(model, GPNOE) else {"n_states": order}
    params["random_state"] = copy.deepcopy(model.random_state)
    return type(model)(**params)


def _validate(model: GPNOE | GPSSM, records: Records, advance: Callable[[], None]) -> Leaders:
    """The model's best iterates on the validation rows, after the quick part of its training."""
    structure, settings = model._plan(records, advance)
    held = hold_out(records, settings.validation)
    if model.training != "one-step":
        return refine(initialize(records, structure, settings, held)).leaders
    posterior, _ = regress(records, structure.lags, settings, held, TUNED.screened_rows)
    validation = Validation(Problem.measured(records, structure.lags, held))
    return Leaders(validation).considering(as_iterate(posterior, records))
