"""Runs pieces of work that release the GIL on one pool of threads.

The calling thread works too, and sees Ctrl-C between its pieces. How a job is cut depends on
the job alone, so results do not depend on the number of threads.
"""

import _thread
import contextlib
import copy
import functools
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from queue import SimpleQueue
from typing import Any, TypeVar

from fastgp._util._work import Work
from fastgp._util.resources import usable_cpus
from fastgp._util.validation import as_count

Item = TypeVar("Item")
Result = TypeVar("Result")

_SHORTEST_PIECE = 2.5e-4  # seconds; waking a thread takes a good part of this
_LONGEST_PIECE = 2e-2
_PIECES = 32
_MOST_THREADS = 4096

_chosen_threads: int | None = None
_local = threading.local()


def set_num_threads(n_threads: int | None) -> None:
    """Set how many threads fastgp's own loops may use.

    Results do not depend on it. It covers the BLAS and LAPACK calls of a fit too, during which
    BLAS itself is held to one thread.

    Parameters
    ----------
    n_threads : int or None
        From 1 to 4,096. None restores the default: ``FASTGP_NUM_THREADS``, else
        ``OMP_NUM_THREADS``, else the number of CPUs that this process may run on, or the CPU
        quota of its container or job if that is less.

    Examples
    --------
    >>> import fastgp
    >>> fastgp.set_num_threads(1)
    >>> fastgp.get_num_threads()
    1
    >>> fastgp.set_num_threads(None)
    """
    global _chosen_threads
    if n_threads is not None:
        n_threads = as_count(n_threads, "n_threads", most=_MOST_THREADS)
    _chosen_threads = n_threads


def get_num_threads() -> int:
    """The number of threads that fastgp's own loops may use.

    Returns
    -------
    int
        What `set_num_threads` chose, or else its default.

    Examples
    --------
    >>> import fastgp
    >>> fastgp.get_num_threads() >= 1
    True
    """
    if _chosen_threads is not None:
        return _chosen_threads
    for name in ("FASTGP_NUM_THREADS", "OMP_NUM_THREADS"):
        outermost = os.environ.get(name, "").split(",")[0].strip()
        if outermost.isdecimal() and int(outermost) > 0:
            return min(int(outermost), _MOST_THREADS)
    return usable_cpus()


def spread(
    task: Callable[[int, int], Result],
    n_rows: int,
    seconds_per_row: float,
    multiple: int = 1,
    threads: bool = True,
) -> list[Result]:
    """Call ``task(start, stop)`` on pieces of ``range(n_rows)`` that start at multiples."""
    seconds = min(max(n_rows * seconds_per_row / _PIECES, _SHORTEST_PIECE), _LONGEST_PIECE)
    if n_rows <= multiple or n_rows * seconds_per_row < 2 * seconds:
        return [task(0, n_rows)]
    size = (int(seconds / seconds_per_row) // multiple + 1) * multiple
    starts = range(0, n_rows, size)

    def piece(start: int) -> Result:
        return task(start, min(start + size, n_rows))

    return each(piece, starts) if threads else [piece(start) for start in starts]


def each(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``[task(item) for item in items]`` on the pool. The first error stops all of it."""
    n_helpers = min(get_num_threads(), len(items)) - 1
    if n_helpers < 1 or getattr(_local, "working", False):
        return [task(item) for item in items]

    try:
        _local.working = True
        return Work(task, items).lead(functools.partial(_pool.call, n_helpers))
    finally:
        _local.working = False


def each_on(
    executor: Executor | None, task: Callable[[Item], Result], items: Iterable[Item]
) -> list[Result]:
    """``[task(item) for item in items]``, here or on a user's executor, which may pickle both."""
    if executor is None:
        return [task(item) for item in items]
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    futures = [executor.submit(_Call(functools.partial(task, item))) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


class _Call:
    """A call for an executor. If it has been pickled on its way, it runs on a copy of its data.

    Dask lays arrays over the bytes that it has received, where they need not be aligned.
    """

    def __init__(self, call: Callable[[], Any], was_sent: bool = False) -> None:
        self._call, self._was_sent = call, was_sent

    def __call__(self) -> Any:
        return (copy.deepcopy(self._call) if self._was_sent else self._call)()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Call, (self._call, True)


class _Pool:
    """Threads that wait for calls. They are shared by all callers, and start when first needed.

    A ThreadPoolExecutor will not do, nor a Thread: Ctrl-C inside ``submit`` or ``start`` can leave
    one of their locks held for good.
    """

    def __init__(self) -> None:
        self.forget_threads()

    def forget_threads(self) -> None:
        """A forked child has none of its parent's."""
        self._calls: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._size = 0

    def call(self, n_threads: int, function: Callable[[], None]) -> None:
        """Have up to so many threads call the function when they are free."""
        with contextlib.suppress(RuntimeError):  # No thread can start, as at interpreter exit.
            while self._size < n_threads:
                _thread.start_new_thread(self._serve, ())
                self._size += 1
        for _ in range(min(n_threads, self._size)):
            self._calls.put(function)

    def _serve(self) -> None:
        _local.working = True
        while True:
            self._calls.get()()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.forget_threads)
