"""Holds BLAS to one thread while the tiles of a job run on fastgp's own pool.

A threaded BLAS rounds differently for each number of threads, and its idle threads spin against
ours. The setting belongs to the process, so the first holder changes it and the last restores it.
threadpoolctl finds the libraries, but their C functions are called directly: then neither Ctrl-C
nor another thread can come between two steps.
"""

cimport cython
from libc.stdint cimport uintptr_t

import ctypes
import os

import scipy.linalg  # no-cython-lint: only a BLAS that is loaded can be found
from threadpoolctl import ThreadpoolController

ctypedef int (*getter)() noexcept
ctypedef void (*setter)(int) noexcept

NAMES = [
    *(
        (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
        for prefix in ("scipy_", "")
        for suffix in ("", "64_", "_64")
    ),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
    ("flexiblas_get_num_threads", "flexiblas_set_num_threads"),
]


@cython.final
@cython.internal
cdef class Library:
    cdef getter get_threads
    cdef setter set_threads
    cdef int before
    cdef object handle

    def __cinit__(self, handle, names):
        found = [ctypes.cast(getattr(handle, name), ctypes.c_void_p).value for name in names]
        self.handle = handle
        self.get_threads = <getter><uintptr_t>found[0]
        self.set_threads = <setter><uintptr_t>found[1]


@cython.final
@cython.internal
cdef class Hold:
    """A context that any threads may enter. It gives whether they may all call BLAS at once."""

    cdef list libraries
    cdef bint holds_all
    cdef Py_ssize_t n_holders

    def __enter__(self):
        cdef Library library
        if self.libraries is None:
            self.find_libraries()
        self.n_holders += 1
        if self.n_holders == 1:
            for library in self.libraries:
                library.before = library.get_threads()
                if library.before > 1:
                    library.set_threads(1)
        return self.holds_all

    def __exit__(self, kind, error, traceback):
        if self.n_holders == 1:
            self.release()
        elif self.n_holders:
            self.n_holders -= 1

    def release(self):
        """Forget all holders, as a forked child must: it has none of its parent's threads."""
        cdef Library library
        if self.n_holders:
            for library in self.libraries:
                if library.before > 1 and library.get_threads() == 1:
                    library.set_threads(library.before)
        self.n_holders = 0

    cdef int find_libraries(self) except -1:
        libraries, holds_all = [], True
        for blas in ThreadpoolController().select(user_api="blas").lib_controllers:
            names = [pair for pair in NAMES if hasattr(blas.dynlib, pair[1])]
            # With OpenMP each calling thread has a setting of its own, which is the user's too.
            if names and getattr(blas, "threading_layer", None) != "openmp":
                libraries.append(Library(blas.dynlib, names[0]))
            else:
                holds_all = False
        if self.libraries is None:  # Another thread may have been faster.
            self.libraries, self.holds_all = libraries, holds_all
        return 0


one_blas_thread = Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.release)
