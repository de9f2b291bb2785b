"""The one loop that feeds a learned map its own outputs."""

cimport cython
cimport numpy as cnp
from libc.math cimport fabs
from libc.string cimport memcpy, memset

from fastgp._core._arrays cimport allocate, doubles, new_doubles
from fastgp._core._c cimport FGP_RUNS, FGP_STRIP, fgp_int, fgp_runs, fgp_series
from fastgp._core._loops cimport loops
from fastgp._core._predictor cimport Predictor

import numpy as np

cnp.import_array()


# An array with the axes (groups, runs, steps, columns) and any strides. One that is only read may
# have a single group or run, which serves all. Its `rows` are NULL if there is no array.
ctypedef fgp_series Strided


cdef Strided strided(list owner, array, fgp_int n_groups, fgp_int n_runs, fgp_int steps,
                     fgp_int columns, bint written):
    if array is None:
        return Strided(NULL, 0, 0)
    if not (
        cnp.PyArray_CheckExact(array)
        and cnp.PyArray_TYPE(<cnp.ndarray>array) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISBEHAVED_RO(<cnp.ndarray>array)
        and (cnp.PyArray_ISWRITEABLE(<cnp.ndarray>array) or not written)
        and (<cnp.ndarray>array).ndim == 4
    ):
        raise ValueError("Expected a float64 array with four axes.")
    cdef const cnp.npy_intp *shape = (<cnp.ndarray>array).shape
    cdef const cnp.npy_intp *strides = (<cnp.ndarray>array).strides
    if (
        (shape[0] != n_groups and (written or shape[0] != 1))
        or (shape[1] != n_runs and (written or shape[1] != 1))
        or shape[2] != steps
        or shape[3] != columns
    ):
        raise ValueError(f"Expected an array of shape {(n_groups, n_runs, steps, columns)}.")
    cdef fgp_int group, run, width = sizeof(double)
    cdef fgp_int by_group = strides[0] * (shape[0] > 1), by_run = strides[1] * (shape[1] > 1)
    cdef char *data = (<cnp.ndarray>array).data
    cdef double **rows = <double **>allocate(owner, n_groups * n_runs * sizeof(double *))
    for group in range(n_groups):
        for run in range(n_runs):
            rows[group * n_runs + run] = <double *>(data + group * by_group + run * by_run)
    owner.append(array)
    return Strided(rows, strides[2] // width, strides[3] // width)


cdef inline void read(const Strided *view, fgp_int row, fgp_int step, fgp_int count,
                      double *out) noexcept nogil:
    cdef fgp_int i
    for i in range(count):
        out[i] = view.rows[row][step * view.step + i * view.column]


cdef inline void write(const Strided *view, fgp_int row, fgp_int step, fgp_int first,
                       fgp_int count, const double *values) noexcept nogil:
    cdef fgp_int i
    for i in range(count):
        view.rows[row][step * view.step + (first + i) * view.column] = values[i]


cdef fgp_int run_in_lanes(Rollout rollout, fgp_int first, fgp_int count, fgp_int steps,
                          Strided inputs, Strided values) noexcept nogil:
    """Let some rows of a plain run take as many steps as the C loop can, and return how many."""
    cdef fgp_runs runs
    runs.count, runs.steps, runs.limit = count, steps, LARGEST
    runs.size, runs.n_in, runs.n_inputs = rollout.size, rollout.n_in, rollout.n_inputs
    runs.z, runs.inputs, runs.values = rollout.z + first * rollout.d, inputs, values
    runs.values.rows += first
    if inputs.rows:
        runs.inputs.rows += first
    return loops().advance(&rollout.predictor.model, &runs, rollout.work)


@cython.auto_pickle(False)
cdef class Rollout:
    """Runs of the posterior mean from `registers` (groups, runs, n_out q), oldest value first.

    A subclass says how the next value comes about. Groups matter only to those that give each
    group a function of its own. One thread at a time may use a rollout.
    """

    def __cinit__(self, Predictor predictor not None, fgp_int n_in, registers, *arguments):
        cdef fgp_int row
        self.predictor, self.memory = predictor, []
        self.d, self.q, self.n_in = predictor.model.d, predictor.model.n_outputs, n_in
        self.n_groups, self.n_runs, self.size = registers.shape
        self.n_inputs = (self.d - self.size) // n_in if n_in > 0 else 0
        if (
            n_in < 0
            or not 0 < self.q <= self.size <= self.d
            or self.size % self.q
            or self.size + n_in * self.n_inputs != self.d
        ):
            raise ValueError(f"The lags do not add up to the model's {self.d} columns.")
        cdef Strided given = strided(self.memory, registers[:, :, None], self.n_groups,
                                     self.n_runs, 1, self.size, False)
        self.n_rows = self.n_groups * self.n_runs
        self.z = new_doubles(self.memory, self.n_rows * self.d)
        memset(self.z, 0, self.n_rows * self.d * sizeof(double))
        self.latest = new_doubles(self.memory, self.n_rows * self.q)
        self.work = new_doubles(self.memory, predictor.work_size(False, FGP_STRIP))
        for row in range(self.n_rows):
            read(&given, row, 0, self.size, self.z + row * self.d)
        # A Python mean function costs by the call, not by the point.
        self.together = FGP_RUNS if type(self) is Rollout else FGP_STRIP
        if predictor.model.callback:
            self.together = max(1, self.n_rows)

    def add_offset(self, push):
        """Add `push` (n_out q,) to each register after every step."""
        self.push = doubles(push, self.size)
        self.memory.append(push)

    def tolerate(self):
        """Let rows diverge without an error. Their values then mean nothing.

        Returns an array (groups, runs, 2) that gets the step at which each was lost, or keeps -1,
        and the cause.
        """
        lost = np.full((self.n_groups, self.n_runs, 2), -1, dtype=np.int64)
        self.lost = <fgp_int *>cnp.PyArray_DATA(lost)
        self.memory.append(lost)
        return lost

    cdef int evaluate(self, fgp_int first, fgp_int count) except -1 nogil:
        """Set `latest` from `z` for at most `together` rows."""
        return loops().mean(&self.predictor.model, self.z + first * self.d, count,
                            self.latest + first * self.q, self.work)

    cdef int propagate(self, fgp_int row) except -1 nogil:
        """Check a row's covariance. It is called for each row of each `evaluate`, in order."""
        cdef fgp_int i
        for i in range(self.size - self.q, self.size):
            if not self.covariance[(row * self.size + i) * self.size + i] <= LARGEST * LARGEST:
                return self.diverge(row)
        return 0

    cdef int diverge(self, fgp_int row) except -1 nogil:
        if self.lost:
            self.lose(row, TOO_LARGE)
            return 0
        self.failed_row = row
        with gil:
            raise FloatingPointError

    cdef void lose(self, fgp_int row, fgp_int cause) noexcept nogil:
        """Note the row's first failure, and let it go on from the middle of the training data."""
        if self.lost[2 * row] < 0:
            self.lost[2 * row], self.lost[2 * row + 1] = self.first_step + self.failed_step, cause
        memcpy(self.z + row * self.d, self.predictor.model.origin, self.size * sizeof(double))
        memcpy(self.latest + row * self.q, self.predictor.model.origin, self.q * sizeof(double))

    cdef int shift(self, fgp_int row) except -1 nogil:
        """Move a row's latest value into its register, unless it has diverged."""
        cdef fgp_int i, kept = self.size - self.q
        cdef double *z = self.z + row * self.d
        cdef const double *latest = self.latest + row * self.q
        for i in range(self.q):
            if not fabs(latest[i]) <= LARGEST:
                return self.diverge(row)
        for i in range(kept):
            z[i] = z[i + self.q]
        for i in range(self.q):
            z[kept + i] = latest[i]
        for i in range(self.size if self.push else 0):
            z[i] += self.push[i]
        return 0

    def run(self, u, values not None, covariances=None, disturbances=None, fgp_int first_step=0):
        """Take as many steps as `values` (groups, runs, steps, q) has room for.

        Step t reads rows t to t + n_in - 1 of u. `covariances` gets those of the values, with
        q q columns, and `disturbances` are added to the values. After an error, `failed_step`
        says where it arose, and `failed_row` is the row that diverged, or else -1.
        Lost rows count their steps from `first_step`.
        """
        cdef fgp_int steps = values.shape[2], q = self.q, size = self.size, width = self.n_inputs
        cdef fgp_int groups = self.n_groups, runs = self.n_runs
        cdef list held = []
        cdef Strided out = strided(held, values, groups, runs, steps, q, True)
        cdef Strided spread = strided(held, covariances, groups, runs, steps, q * q, True)
        cdef Strided added = strided(held, disturbances, groups, runs, steps, q, False)
        cdef Strided inputs = strided(held, u, groups, runs, steps + self.n_in - 1, width, False)
        if (u is None and width) or (covariances is not None and not self.covariance):
            raise ValueError("This rollout needs inputs, or has no covariances.")

        cdef fgp_int first = 0, last, behind, t, row, i
        cdef fgp_int corner = (size - q) * (size + 1)  # where the latest value's covariance starts
        cdef bint is_plain = type(self) is Rollout and not added.rows and not self.push
        self.failed_row, self.first_step = -1, first_step
        with nogil:
            while first < self.n_rows:
                last, behind = min(first + self.together, self.n_rows), 0
                t = run_in_lanes(self, first, last - first, steps, inputs, out) if is_plain else 0
                for t in range(t, steps):
                    self.failed_step = t
                    for row in range(first, last):
                        for i in range(self.n_in):
                            read(&inputs, row, t + i, width,
                                 self.z + row * self.d + size + i * width)
                    self.evaluate(first, last - first)
                    for row in range(first, last):
                        for i in range(q if added.rows else 0):
                            self.latest[row * q + i] += added.rows[row][
                                t * added.step + i * added.column
                            ]
                        self.shift(row)
                        write(&out, row, t, 0, q, self.z + row * self.d + size - q)
                    if not self.covariance or (
                        t + 1 < steps and (t + 2 - behind) * (last - first) <= self.ahead
                    ):
                        continue
                    while behind <= t:
                        self.failed_step = behind
                        for row in range(first, last):
                            self.propagate(row)
                            for i in range(q if spread.rows else 0):
                                write(&spread, row, behind, i * q, q,
                                      self.covariance + (row * size + i) * size + corner)
                        behind += 1
                first = last


def autoregress(noise, pole, latest):
    """Add `pole` times the row before to each row of `noise` (steps, count), in place.

    `latest` (count,) is the row before the first, and becomes the last.
    """
    cdef fgp_int t, i, steps = len(noise), count = latest.size
    cdef double *values = doubles(noise, steps * count)
    cdef double *last = doubles(latest, count)
    cdef const double *share = doubles(pole, count)
    for t in range(steps):
        for i in range(count):
            last[i] = values[t * count + i] + share[i] * last[i]
            values[t * count + i] = last[i]
