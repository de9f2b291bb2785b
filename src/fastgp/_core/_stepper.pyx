"""A simulation that takes one step for each call."""

cimport cython
cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from libc.math cimport isfinite
from libc.string cimport memcpy, memmove

from fastgp._core._arrays cimport doubles, is_plain
from fastgp._core._c cimport fgp_int
from fastgp._core._rollout cimport Rollout

import numpy as np

from fastgp._util.validation import as_floats, check_names

cnp.import_array()


cdef inline bint copy_row(u, fgp_int width, double *out) except -1:
    """Whether `u` is a finite row of floats in one of the usual forms; if so it is now in `out`."""
    cdef fgp_int i
    if PyFloat_Check(u) and width == 1:
        out[0] = PyFloat_AS_DOUBLE(u)
    elif is_plain(u) and (<cnp.ndarray>u).ndim == 1 and (<cnp.ndarray>u).shape[0] == width:
        memcpy(out, (<cnp.ndarray>u).data, width * sizeof(double))
    elif (type(u) is list or type(u) is tuple) and len(u) == width:
        for i in range(width):
            item = u[i]
            if not PyFloat_Check(item):
                return False
            out[i] = PyFloat_AS_DOUBLE(item)
    else:
        return u is None and width == 0
    for i in range(width):
        if not isfinite(out[i]):
            return False
    return True


cdef object new_vector(const double *values, cnp.npy_intp size):
    cdef cnp.ndarray vector = cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)
    memcpy(vector.data, values, size * sizeof(double))
    return vector


@cython.final
@cython.auto_pickle(False)
cdef class Stepper:
    """A running simulation for closed loops. Get one from a model's ``stepper()``.

    It belongs to one thread. A call that fails leaves it where it was.
    """

    cdef Rollout rollout
    cdef object host  # a dynamics._stepping.Host
    cdef list memory
    cdef double *inputs  # (history + 1, width); the last row is the tick's own
    cdef double *measured  # (n_outputs)
    cdef const double *matrix  # (n_outputs, q) from states to outputs, or NULL
    cdef fgp_int history, width, n_outputs, row
    cdef bint flat, calls_back, needs_own_input
    cdef bint has_inputs  # whether the earlier inputs are known
    cdef bint is_current  # whether the register ends with the value of `row`

    def __cinit__(self, Rollout rollout not None, host, earlier, fgp_int row, bint is_current):
        system = host.system
        observation = system.observation
        self.rollout, self.host = rollout, host
        self.history, self.width = system.input_history, system.n_inputs
        self.n_outputs, self.flat = system.n_outputs, system.flat
        self.calls_back = callable(observation)
        self.needs_own_input = rollout.n_inputs > 0 and system.delay == 0
        self.row, self.is_current, self.has_inputs = row, is_current, earlier is not None
        inputs, measured = np.zeros((self.history + 1, self.width)), np.empty(self.n_outputs)
        if (
            rollout.n_rows != 1
            or min(self.history, self.n_outputs - 1) < 0
            or rollout.d - rollout.size > inputs.size
            or (observation is None and self.n_outputs != rollout.q)
        ):
            raise ValueError("A Stepper comes from a fitted model: call its stepper().")
        if earlier is not None:
            inputs[:self.history] = earlier
        self.memory = [inputs, measured, observation]
        self.inputs = doubles(inputs, inputs.size)
        self.measured = doubles(measured, self.n_outputs)
        if observation is not None and not self.calls_back:
            self.matrix = doubles(observation, self.n_outputs * rollout.q)

    def __reduce__(self):
        raise TypeError("A Stepper cannot be copied or pickled. Start another from its state.")

    def __repr__(self):
        return f"<Stepper at row {self.row}>"

    cdef int catch_up(self) except -1:
        """Make the register end with the value of the current row."""
        cdef Rollout rollout = self.rollout
        if self.is_current:
            return 0
        memcpy(rollout.z + rollout.size, self.inputs, (rollout.d - rollout.size) * sizeof(double))
        rollout.failed_row = -1
        try:
            rollout.evaluate(0, 1)
            rollout.shift(0)
        except Exception as error:
            self.host.explain(error, rollout, self.row)
            raise
        self.is_current = True
        return 0

    cdef object observe(self):
        cdef fgp_int i, j, q = self.rollout.q
        cdef double *state = self.rollout.z + self.rollout.size - q
        cdef double *y = self.measured if self.matrix else state
        if self.calls_back:
            found = self.host.observe(new_vector(state, q), self.row)
            y = doubles(found, self.n_outputs)
        for i in range(self.n_outputs if self.matrix else 0):
            self.measured[i] = 0
            for j in range(q):
                self.measured[i] += self.matrix[i * q + j] * state[j]
        return y[0] if self.flat else new_vector(y, self.n_outputs)

    cdef object read(self, u):
        """`u` as a plain row, or an error that says what is wrong with it."""
        if self.width == 0:
            raise ValueError("This model has no input. Call step() without one.")
        check_names(u, "u", self.host.system.input_names)
        row = as_floats(u, "u")
        if row.size != self.width or row.ndim > 1:
            raise ValueError(
                f"u has shape {row.shape}, but this model has {self.width} input(s). "
                f"Pass those of one tick, with shape ({self.width},)."
            )
        return row.reshape(self.width).copy()

    def step(self, u=None):
        """Apply the input u[t], and return the output y[t] of the same row.

        These are the rows that ``simulate`` gives. Unless the model has ``delay=0``, u[t] first
        shows in the next call's output. The result is a float if y was 1-D, and else an array.
        """
        cdef fgp_int i, width = self.width
        cdef double *own = self.inputs + self.history * width
        if not copy_row(u, width, own):
            copy_row(self.read(u), width, own)
        for i in range(0 if self.has_inputs else self.history):
            memcpy(self.inputs + i * width, own, width * sizeof(double))
        self.catch_up()
        y = self.observe()
        memmove(self.inputs, self.inputs + width, self.history * width * sizeof(double))
        self.row, self.is_current, self.has_inputs = self.row + 1, False, True
        return y

    cdef int look_ahead(self) except -1:
        if self.needs_own_input and not self.is_current:
            raise ValueError("With delay=0 the output depends on the tick's own input. Call step.")
        return self.catch_up()

    @property
    def output(self):
        """The output that the next `step` will return; a controller reads it to choose u."""
        self.look_ahead()
        return self.observe()

    @property
    def state(self):
        """The state that `output` belongs to, in the form that ``x0`` takes."""
        self.look_ahead()
        return new_vector(self.rollout.z, self.rollout.size)
