"""Steps that threads take in order, and that may wait for earlier ones."""

cimport cython
cimport numpy as cnp
from cpython.pythread cimport (
    NOWAIT_LOCK,
    WAIT_LOCK,
    PyThread_acquire_lock,
    PyThread_allocate_lock,
    PyThread_free_lock,
    PyThread_release_lock,
    PyThread_type_lock,
)

from fastgp._core._arrays cimport allocate
from fastgp._core._c cimport fgp_int

cnp.import_array()


@cython.final
@cython.auto_pickle(False)
cdef class Turns:
    """No Python code may run between `claim` and `finish`: Ctrl-C would leave the step undone."""

    def __cinit__(self, fgp_int count):
        self.memory = []
        self.unfinished = <PyThread_type_lock *>allocate(
            self.memory, count * sizeof(PyThread_type_lock)
        )
        while self.count < count:
            self.unfinished[self.count] = PyThread_allocate_lock()
            if self.unfinished[self.count] == NULL:
                raise MemoryError("No lock could be allocated.")
            self.count += 1

    def __dealloc__(self):
        cdef fgp_int step
        for step in range(self.count):
            PyThread_free_lock(self.unfinished[step])

    cdef fgp_int claim(self) noexcept:
        """The next step, or -1 if one has failed."""
        if self.failed:
            return -1
        PyThread_acquire_lock(self.unfinished[self.n_claimed], WAIT_LOCK)
        self.n_claimed += 1
        return self.n_claimed - 1

    cdef void finish(self, fgp_int step, bint succeeded) noexcept nogil:
        if not succeeded:
            self.failed = True
        PyThread_release_lock(self.unfinished[step])

    cdef bint wait(self, fgp_int step) noexcept nogil:
        """Block until a claimed step is finished. False if any step has failed."""
        PyThread_acquire_lock(self.unfinished[step], WAIT_LOCK)
        PyThread_release_lock(self.unfinished[step])
        return not self.failed

    cdef bint is_finished(self, fgp_int step) noexcept nogil:
        """Whether a claimed step is known to be finished, with none failed. It does not block."""
        if not PyThread_acquire_lock(self.unfinished[step], NOWAIT_LOCK):
            return False
        PyThread_release_lock(self.unfinished[step])
        return not self.failed
