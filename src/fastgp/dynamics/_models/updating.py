"""From a model and one more record to the updated model, with its report."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from fastgp._core._blas_threads import one_blas_thread
from fastgp._util.errors import warn
from fastgp._util.progress import Progress
from fastgp._util.typing import Array
from fastgp.dynamics._models.page import describe
from fastgp.dynamics._records.records import Records, warn_of
from fastgp.dynamics._run.prediction import read_signals
from fastgp.dynamics._update import updated
from fastgp.dynamics._update.account import OPENING, doubt_of, sentence_of

_EXCERPT = 2000  # rows


def learn_more(model: Any, u: Any, y: Any, budget: int | None) -> None:
    """Update a GPNOE or GPSSM. It changes only after the warnings, which may be set to raise."""
    records = read_signals(model._fitted, u, y, "update", model._fitted.angles, model.bad_data)
    with one_blas_thread, Progress(model.progress, "Updating") as bar:
        may_add = model.optimize is not None
        system, before, after = updated(model._fitted, records, budget, may_add, bar.advance)

    page = model.report_
    history = [words for words in page.summary[1:] if not words.startswith(OPENING)]
    form = describe(system, model._is_state_space)[0]
    page = dataclasses.replace(
        page,
        summary=(form, *history, sentence_of(system, records, before, after)),
        findings=records.findings + records.cures,
        ignored_y=records.ignored_y,
        ignored_u=records.ignored_u,
    )
    warn_of(records)
    if doubt := doubt_of(records, after):
        warn(doubt)
    model._system, model._page, model._excerpt = system, page, _excerpt(model._excerpt, records)


def _excerpt(old: tuple[Array, Array] | None, records: Records) -> tuple[Array, Array] | None:
    """The piece for `compress` to run: of the new records, if the outputs move more in those."""
    longest = int(np.argmax(records.lengths))
    first = sum(records.lengths[:longest])
    rows = slice(first, first + min(records.lengths[longest], _EXCERPT))
    new = records.u[rows].copy(), records.y[rows].copy()

    def movement(excerpt: tuple[Array, Array]) -> float:
        y = np.ma.masked_invalid(excerpt[1] / records.spread)
        return float(np.square(y - y.mean(axis=0)).filled(0).sum())

    return new if old is None else max(old, new, key=movement)
