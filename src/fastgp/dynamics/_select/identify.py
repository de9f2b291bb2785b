"""One call from a log to a model."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from fastgp._core._blas_threads import one_blas_thread
from fastgp._util.errors import DataWarning
from fastgp._util.progress import Progress
from fastgp._util.threads import each_on, get_num_threads
from fastgp._util.typing import Seed
from fastgp._util.validation import as_generator
from fastgp.dynamics._models.noe import GPNOE
from fastgp.dynamics._models.ssm import GPSSM
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._select.candidates import Candidate, Contest, finished
from fastgp.dynamics._select.consensus import agreed
from fastgp.dynamics._select.dead_time import dead_times
from fastgp.dynamics._select.linear import fit_linear
from fastgp.dynamics._select.tournament import Each, Tournament, hold
from fastgp.dynamics._train import complete, train
from fastgp.dynamics._train.assembly import Outcome, with_state_prior
from fastgp.dynamics._train.bands import with_drift
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.doubts import Doubt, find_doubts
from fastgp.dynamics._train.feedback import feedback_share
from fastgp.dynamics._train.validation import FAR, hold_out


def identify(
    u: Any,
    y: Any,
    *,
    angles: Sequence[int | str] = (),
    bad_data: str = "skip",
    random_state: Seed = 0,
    progress: bool = True,
    executor: Executor | None = None,
) -> GPNOE | GPSSM:
    """Learn a dynamical model from a log, and choose its form from that log alone.

    Linear models and both families of GP are trained on the same rows and compared on the others.
    That settles the family, the order, the dead times, the feedthrough and the kind of training.
    A GP is chosen only if it clearly beats the best linear model. On a short record, the winner is
    then drawn toward the median of the models that did nearly as well.

    Parameters
    ----------
    u, y : array_like or data frame
        One row for each time step, or lists of such records, as in `GPNOE.fit`. u is None if the
        plant has no input.
    angles : sequence of int or str
        The columns of y, in radians, that wrap.
    bad_data : {"skip", "keep"}
        Whether spikes, filler values and frozen spells are set aside. NaN is always a gap.
    random_state : int, Generator or None
        Seeds the choice of centres and segments.
    progress : bool
        Whether work that takes over two seconds shows a bar on a terminal or in a notebook.
    executor : concurrent.futures.Executor, optional
        Trains the candidates, in place of fastgp's own threads.

    Returns
    -------
    GPNOE or GPSSM
        Fitted. Its ``get_params()`` show what was chosen, and its ``report_`` says why and what to
        distrust. A run can start from any number of measured rows.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> u, y = np.random.default_rng(0).uniform(-1, 1, 100), np.zeros(100)
    >>> for t in range(4, 100):
    ...     y[t] = 0.5 * y[t - 1] + u[t - 4]
    >>> fastgp.identify(u, y).delay
    4
    """
    records = read_records(u, y, angles, bad_data)
    seed = (
        random_state
        if isinstance(random_state, int)
        else int(as_generator(random_state).integers(2**31))
    )
    arguments: dict[str, Any] = {"angles": angles, "bad_data": bad_data, "progress": False}
    arguments["random_state"] = seed
    GPNOE(1, 1, **arguments)._plan(records)  # It refuses a bad seed, and a record of single rows.
    count = int(np.clip(round(TUNED.validated_rows / len(records.y)), 1, 1 / TUNED.validation))
    folds = dict.fromkeys(hold_out(records, TUNED.validation, fold, 1) for fold in range(count))
    contest = Contest(records, tuple(folds))

    # With more, BLAS would round by the number of its threads, and compete with the candidates.
    with one_blas_thread, Progress(progress, "Identifying") as bar:
        feedback = feedback_share(records)
        with _workers(executor, bar) as each:
            tournament = hold(
                contest, each, arguments, dead_times(records), feedback > TUNED.feedback
            )
            winner = tournament.winner()
            panel = each(partial(finished, contest), tournament.panel(winner))
        winner = agreed(records, panel, bar.advance) if panel else winner
        outcome = _completed(tournament, winner, bar.advance)
        doubts = find_doubts(records, winner.model._plan(records)[1], outcome, feedback)
    ranked = [winner, *(each for each in tournament.ranked() if each.name != winner.name)]
    candidates = [(each.name, each.error(outcome.horizon)) for each in ranked]
    remark = f"It was chosen among {len(ranked)} candidates."
    if winner.model.mean == "constant":
        remark += " It only predicts the training mean, which none of the others beat."
    elif winner.is_linear:
        remark += " No nonlinear one was clearly better."
    if winner.is_taught:
        remark += " It also learned from the median of those that validated nearly as well."
    model = winner.model.set_params(progress=progress)
    doubts = [Doubt(each.words) if each.category is DataWarning else each for each in doubts]
    return model._keep(records, outcome, doubts, candidates, [remark])


class _Cancelled(Exception):
    """Ends the work of a thread whose result nobody waits for."""


@contextlib.contextmanager
def _workers(executor: Executor | None, bar: Progress) -> Iterator[Each]:
    """A way to run a task on candidates side by side. The calling thread only waits, for Ctrl-C."""
    stopped = threading.Event()

    def advance() -> None:
        if stopped.is_set():
            raise _Cancelled
        bar.advance()

    def elsewhere(task: Callable[..., Candidate], items: Sequence[Candidate]) -> list[Candidate]:
        found = each_on(executor, partial(_at_one_blas_thread, task), items)
        bar.advance(len(found))
        return found

    if executor is not None:
        yield elsewhere
        return
    with ThreadPoolExecutor(n_threads := get_num_threads()) as pool:
        try:
            yield lambda task, items: each_on(
                pool if n_threads > 1 else None, partial(task, advance=advance), items
            )
        finally:
            stopped.set()


def _at_one_blas_thread(task: Callable[[Candidate], Candidate], item: Candidate) -> Candidate:
    with one_blas_thread:
        return task(item)


def _completed(tournament: Tournament, winner: Candidate, advance: Callable[[], None]) -> Outcome:
    """The winner, trained on all rows, with the bands of its validation runs."""
    records = tournament.contest.records
    structure, settings = winner.model._plan(records, advance)
    (validation, iterate), horizon, training = winner.fits[0], tournament.horizon, None
    if winner.searches:
        outcome = complete(*winner.final(advance), winner.strict())
        system, training = outcome.system, outcome.training
    else:
        if winner.is_arx:
            system = fit_linear(records, structure.lags, (), winner.is_stable).system()
        else:
            system = train(records, structure, settings).system
        if winner.is_stable:
            system = with_drift(system, validation, iterate, FAR, winner.strict())
    if system.state_mean is None:
        system = with_state_prior(system, validation.problem, records.filled)
    baseline = tournament.ranked(lambda each: each.is_linear)[0].strict(horizon)
    return Outcome(
        system, winner.strict(horizon), baseline, horizon, validation.is_held_out, training
    )
