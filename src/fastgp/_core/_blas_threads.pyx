"""Holds BLAS to one thread while tiles of a job run on fastgp's own pool.

A threaded BLAS rounds differently for each number of threads, and its idle threads spin against
ours. The setting belongs to the process, so the first holder changes it and the last restores it.
This is compiled, because Ctrl-C can strike between any two lines of Python.
"""

cimport cython

import os
import threading

import scipy.linalg  # no-cython-lint: only a BLAS that is loaded can be found
from threadpoolctl import ThreadpoolController


@cython.final
@cython.internal
cdef class Hold:
    """A context that any threads may enter, and that costs next to nothing when nested."""

    cdef object lock
    cdef list libraries, changed
    cdef Py_ssize_t n_holders

    def __cinit__(self):
        self.lock, self.changed = threading.RLock(), []

    def __enter__(self):
        with self.lock:
            if self.n_holders == 0:
                try:
                    self.limit()
                except BaseException:
                    self.restore()
                    raise
            self.n_holders += 1

    def __exit__(self, *_):
        self.n_holders = max(self.n_holders - 1, 0)  # A fork may have reset it.
        try:
            self.restore()
        except BaseException:  # Ctrl-C must not leave the user with one thread.
            self.restore()
            raise

    def reset(self):
        """A forked child has none of its parent's other threads, which may have been holders."""
        self.lock, self.n_holders = threading.RLock(), 0
        self.restore()

    cdef int limit(self) except -1:
        if self.libraries is None:
            self.libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        for library in self.libraries:
            count = library.get_num_threads()
            if count is not None and count > 1:
                self.changed.append((library, count))
                library.set_num_threads(1)
        return 0

    cdef int restore(self) except -1:
        with self.lock:
            while self.changed and self.n_holders == 0:
                library, count = self.changed[len(self.changed) - 1]
                library.set_num_threads(count)
                self.changed.pop()
        return 0


one_blas_thread = Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.reset)
