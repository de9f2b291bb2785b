"""What a stepper and a filter share: the line of delayed inputs, and the sensor."""

cimport cython
cimport numpy as cnp
from libc.math cimport M_PI, floor, isnan
from libc.string cimport memcpy, memmove

from fastgp._core._arrays cimport doubles, new_doubles, new_indices
from fastgp._core._c cimport fgp_int

import numpy as np

cnp.import_array()


@cython.auto_pickle(False)
cdef class Ticker:
    """The base of whatever takes a model one row further with each call."""

    cdef int wire(self, host, earlier) except -1:
        """Read the host's system. `earlier` (history, width) are the inputs so far, or None."""
        system = host.system
        self._host, self.flat, self._has_inputs = host, system.flat, earlier is not None
        self.history, self.width = system.input_history, system.n_inputs
        self.n_in = system.n_in if self.width else 0
        self.q, self.size, self.p = system.q, system.n_out * system.q, system.n_outputs
        self.calls_back = callable(system.observation)
        self.acts_at_once = self.n_in > 0 and system.delay == 0
        if (
            min(self.history, self.n_in, self.p - 1, self.size - self.q) < 0
            or self.size + self.n_in * self.width != system.posterior.d
            or (system.observation is None and self.p != self.q)
        ):
            raise ValueError("The lags and outputs of this model do not fit its map.")
        floors, self._inputs = np.full(self.p, np.nan), np.zeros((self.history + 2, self.width))
        self.memory = [system, floors]
        self.inputs, self.floors = doubles(self._inputs, self._inputs.size), doubles(floors, self.p)
        self.own = self.inputs + self.history * self.width
        self.latest = self.own + self.width
        self.outputs = new_doubles(self.memory, self.p)
        if self.n_in:
            self.delays = new_indices(self.memory, system.delays, self.history - self.n_in + 2)
        if system.angles:
            floors[list(system.angles)] = system.angle_floors
        if system.observation is not None and not self.calls_back:
            self.matrix = doubles(system.observation, self.p * self.q)
        if system.feedthrough is not None:
            self.feedthrough = doubles(system.feedthrough, self.p * self.width)
            self.input_mean = doubles(system.input_mean, self.width)
            self._inputs[self.history + 1] = system.input_mean
        if earlier is not None and self.history:
            self._inputs[:self.history] = earlier
            self._inputs[self.history + 1] = self._inputs[self.history - 1]
        return 0

    cdef int take(self, u) except -1:
        """Make `u` the input of the present row."""
        if not copy_row(u, self.width, self.own, False):
            copy_row(self._host.read_input(u), self.width, self.own, False)
        self.fill_history()
        return 0

    cdef void fill_history(self) noexcept nogil:
        """Inputs that were not given equal the first one."""
        cdef fgp_int i
        for i in range(0 if self._has_inputs else self.history):
            memcpy(self.inputs + i * self.width, self.own, self.width * sizeof(double))

    cdef void gather(self, double *window) noexcept nogil:
        """The inputs (n_in, width) that the step into the present row reads."""
        cdef fgp_int i, j, first = self.history - self.n_in + 1, width = self.width
        for i in range(self.n_in):
            for j in range(width):
                window[i * width + j] = self.inputs[(first + i - self.delays[j]) * width + j]

    cdef int sense(self, const double *value, double *y) except -1 nogil:
        """The outputs y (p) for the newest value (q) and the present input, angles unwrapped."""
        cdef fgp_int i, j
        if self.calls_back:
            with gil:
                found = self._host.observe(new_vector(value, self.q), self._row)
                memcpy(y, doubles(found, self.p), self.p * sizeof(double))
        for i in range(0 if self.calls_back else self.p):
            y[i] = 0 if self.matrix else value[i]
            for j in range(self.q if self.matrix else 0):
                y[i] += self.matrix[i * self.q + j] * value[j]
        for i in range(self.p if self.feedthrough else 0):
            for j in range(self.width):
                y[i] += self.feedthrough[i * self.width + j] * (self.own[j] - self.input_mean[j])
        return 0

    cdef object report(self, double *y):
        """Outputs as the user gets them. Their angles are wrapped in place."""
        cdef fgp_int i
        for i in range(self.p):
            if not isnan(self.floors[i]):
                y[i] -= 2 * M_PI * floor((y[i] - self.floors[i]) / (2 * M_PI))
                if not self.floors[i] <= y[i] < self.floors[i] + 2 * M_PI:  # by rounding
                    y[i] = self.floors[i]
        return y[0] if self.flat else new_vector(y, self.p)

    cdef void move_on(self) noexcept nogil:
        """Go to the next row."""
        memcpy(self.latest, self.own, self.width * sizeof(double))
        memmove(self.inputs, self.inputs + self.width, self.history * self.width * sizeof(double))
        self._row, self._is_current, self._has_inputs = self._row + 1, False, True
