"""Work that several threads share.

Helpers write to memory that the leading thread frees once it returns, so it must outlast them.
Python code cannot promise that: Ctrl-C may strike between any two of its calls, even in a
`finally` block. Here it is seen only where it is asked for. The GIL guards the counters.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cpython.pythread cimport (
    WAIT_LOCK,
    PyThread_acquire_lock,
    PyThread_allocate_lock,
    PyThread_free_lock,
    PyThread_release_lock,
    PyThread_type_lock,
)


@cython.final
cdef class Work:
    """``[task(item) for item in items]``, by one thread that leads and any number that help."""

    cdef object task, items, helpers_error
    cdef list results
    cdef Py_ssize_t n_items, n_taken, n_helping
    cdef PyThread_type_lock helped  # held while any thread helps

    def __cinit__(self, task, items):
        self.task, self.items, self.n_items = task, items, len(items)
        self.results = [None] * self.n_items
        self.helped = PyThread_allocate_lock()
        if self.helped == NULL:
            raise MemoryError("No lock could be allocated.")

    def __dealloc__(self):
        if self.helped != NULL:
            PyThread_free_lock(self.helped)

    cdef int take_items(self) except -1:
        cdef Py_ssize_t index
        while self.n_taken < self.n_items:
            index = self.n_taken
            self.n_taken += 1
            self.results[index] = self.task(self.items[index])
            PyErr_CheckSignals()
        return 0

    def lead(self, call_for_help):
        """The results, or the first error. `call_for_help` passes `help` to other threads."""
        results = self.results
        try:
            call_for_help(self.help)
            self.take_items()
        finally:
            self.n_taken = self.n_items
            if self.n_helping:
                with nogil:
                    PyThread_acquire_lock(self.helped, WAIT_LOCK)
                    PyThread_release_lock(self.helped)
            error = self.helpers_error
            # A call for help that is still unanswered must not keep the data alive.
            self.task = self.items = self.results = self.helpers_error = None
        if error is not None:
            raise error
        return results

    def help(self):
        """Take items while there are any. A thread that comes too late touches nothing."""
        if self.n_taken == self.n_items:
            return
        if not self.n_helping:
            PyThread_acquire_lock(self.helped, WAIT_LOCK)
        self.n_helping += 1
        try:
            self.take_items()
        except BaseException as error:
            self.n_taken = self.n_items
            if self.helpers_error is None:
                self.helpers_error = error
        self.n_helping -= 1
        if not self.n_helping:
            PyThread_release_lock(self.helped)
