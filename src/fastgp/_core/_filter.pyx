"""The extended Kalman filter of a fitted model. docs/control.md states its equations."""

cimport cython
cimport numpy as cnp
from libc.math cimport M_PI, NAN, fabs, floor, fmax, fmin, isnan, sqrt
from libc.string cimport memcpy, memset

from fastgp._core._arrays cimport doubles, new_doubles
from fastgp._core._c cimport fgp_int, fgp_model
from fastgp._core._kalman cimport advance, correct, dot, project
from fastgp._core._loops cimport loops
from fastgp._core._predictor cimport Predictor
from fastgp._core._rollout cimport LARGEST
from fastgp._core._ticker cimport Ticker, copy_row, new_vector

import numpy as np

cnp.import_array()

# Standard deviations beyond which a lone innovation is an outlier: one in two million is not.
cdef double gate = 5
# The factor by which the gate follows large innovations, so that a lasting change gets through.
cdef double widening = 3
# Rows over which the offsets average. They then add a fortieth to the innovation's variance.
cdef double offset_rows = 20

GATE, WIDENING, OFFSET_ROWS = gate, widening, offset_rows


@cython.auto_pickle(False)
cdef class KalmanFilter(Ticker):
    """A filter at row 0, where the register is N(`mean`, `covariance`).

    The steps into rows before `blind` read inputs or lags that nobody gave. With `exact`, outputs
    are taken as they are, and their noise counts as the process's.
    """

    cdef Predictor predictor
    cdef fgp_int d
    cdef readonly fgp_int _blind
    cdef readonly bint _tracks_offset, _exact
    cdef bint is_ready  # whether `ahead` holds the prediction for the present row
    cdef bint diverged
    cdef double *noise  # (p)
    cdef double *process  # (q, q)
    cdef double *unknown  # (q, q) what a blind step adds

    # What lasts from row to row, all in one array.
    cdef readonly object _lasting
    cdef double *x  # (size), and then P (size, size)
    cdef double *gates  # (p)
    cdef double *innovations  # (p), and then their variances (p)
    cdef double *bias  # (p) the running mean of each output's innovation without the offsets
    cdef double *pushes  # (p, size) that of the correction that it causes
    cdef double *missed  # (p) rows since the output was last taken in

    # Scratch memory.
    cdef double *ahead  # as x
    cdef double *z  # (d)
    cdef double *slopes  # (q, d)
    cdef double *added  # (q, q)
    cdef double *variances  # (q)
    cdef double *cross  # (q, size)
    cdef double *readout  # (p, q) the sensor's slopes
    cdef double *measured  # (p)
    cdef double *moved  # (size)
    cdef double *work

    def __init__(self, host, mean, covariance, earlier, fgp_int blind, bint tracks_offset=False,
                 bint exact=False):
        self.wire(host, earlier)
        system = host.system
        cdef fgp_int i, j, n = self.size, q = self.q, p = self.p
        self.predictor = <Predictor?>system.posterior.predictor
        self.d, self._blind, self._row, self._is_current = self.predictor.model.d, blind, 0, True
        self._tracks_offset, self._exact, self.is_ready = tracks_offset, exact, False
        self._lasting = np.zeros(n + n * n + 5 * p + p * n)
        self.x = doubles(self._lasting, self._lasting.size)
        self.gates = self.x + n + n * n
        self.innovations, self.bias = self.gates + p, self.gates + 3 * p
        self.missed, self.pushes = self.gates + 4 * p, self.gates + 5 * p
        memcpy(self.x, doubles(mean, n), n * sizeof(double))
        memcpy(self.x + n, doubles(covariance, n * n), n * n * sizeof(double))

        self.noise, self.measured = new_doubles(self.memory, p), new_doubles(self.memory, p)
        self.process = new_doubles(self.memory, q * q)
        self.unknown, self.added = new_doubles(self.memory, q * q), new_doubles(self.memory, q * q)
        self.ahead, self.z = new_doubles(self.memory, n + n * n), new_doubles(self.memory, self.d)
        self.slopes = new_doubles(self.memory, q * self.d)
        self.variances, self.moved = new_doubles(self.memory, q), new_doubles(self.memory, n)
        self.cross, self.readout = new_doubles(self.memory, q * n), new_doubles(self.memory, p * q)
        self.work = new_doubles(self.memory, self.predictor.work_size(True, 1))
        memcpy(self.noise, doubles(system.noise_variance, p), p * sizeof(double))
        memcpy(self.process, doubles(system.process_covariance, q * q), q * q * sizeof(double))
        for i in range(q):
            memcpy(self.unknown + i * q, self.x + n + (n - q + i) * n + n - q, q * sizeof(double))
        for i in range(p):
            self.gates[i], self.innovations[i], self.innovations[p + i] = gate, NAN, NAN
            for j in range(q):
                self.readout[i * q + j] = self.matrix[i * q + j] if self.matrix else i == j
        for i in range(min(p, q) if exact else 0):
            self.process[i * q + i] += self.noise[i]
            self.noise[i] = 0

    def __getstate__(self):
        unknown = new_vector(self.unknown, self.q * self.q)
        flags = self._row, self._has_inputs, self._is_current
        settings = self._blind, self._tracks_offset, self._exact
        return self._host, self._lasting.copy(), self._inputs.copy(), unknown, flags, settings

    def __setstate__(self, state):
        host, lasting, inputs, unknown, flags, settings = state
        size = host.system.n_out * host.system.q
        KalmanFilter.__init__(self, host, np.zeros(size), np.zeros((size, size)), None, *settings)
        self._lasting[:], self._inputs[:], unknown = lasting, inputs, np.array(unknown)
        memcpy(self.unknown, doubles(unknown, self.q * self.q), self.q * self.q * sizeof(double))
        self._row, self._has_inputs, self._is_current = flags

    cdef int check_started(self) except -1:
        if not self.work:
            raise ValueError("A filter comes from a fitted model: call its filter().")
        return 0

    cdef int predict(self) except -1 nogil:
        """Set `ahead` to the belief about the present row, before its outputs are seen."""
        cdef const fgp_model *model = &self.predictor.model
        cdef fgp_int i, n = self.size, q = self.q, d = self.d
        cdef double *value = self.ahead + n - q
        cdef double *P = self.ahead + n
        if self.is_ready and not self.acts_at_once:
            return 0
        self.is_ready = self.diverged = False
        memcpy(self.ahead, self.x, (n + n * n) * sizeof(double))
        if self._is_current:
            return 0
        memcpy(self.z, self.x, n * sizeof(double))
        self.gather(self.z + n)
        memcpy(self.ahead, self.x + q, (n - q) * sizeof(double))
        loops().mean(model, self.z, 1, value, self.work)
        if self._row < self._blind:
            # Measured values walk at random, so that a gap is bridged. Hidden ones start afresh.
            memset(self.slopes, 0, q * d * sizeof(double))
            for i in range(0 if self.matrix or self.calls_back else q):
                self.slopes[i * d + n - q + i] = 1
            memcpy(self.added, self.unknown, q * q * sizeof(double))
        else:
            loops().jacobian(model, self.z, 1, self.slopes, self.work)
            loops().variance(model, self.z, 1, self.variances, NULL, self.work)
            memcpy(self.added, self.process, q * q * sizeof(double))
            for i in range(q):
                self.added[i * q + i] += self.variances[i]
        advance(P, n, q, self.slopes, d, self.added, self.cross)
        for i in range(n - q, n):
            if not (fabs(self.ahead[i]) <= LARGEST and P[i * n + i] <= LARGEST * LARGEST):
                self.diverged = True
                with gil:
                    raise FloatingPointError
        self.is_ready = True
        return 0

    cdef int tick(self) except -1 nogil:
        """Take in `own` and `measured`, and leave the estimate of the outputs in `outputs`."""
        cdef fgp_int i, n = self.size, q = self.q, p = self.p
        self.predict()
        self.sense(self.ahead + n - q, self.outputs)
        if self.calls_back:
            with gil:
                slopes = self._host.slopes(new_vector(self.ahead + n - q, q))
                memcpy(self.readout, doubles(slopes, p * q), p * q * sizeof(double))

        # Nothing fails from here on.
        memcpy(self.x, self.ahead, (n + n * n) * sizeof(double))
        memset(self.moved, 0, n * sizeof(double))
        for i in range(p):
            self.weigh(i)
        self.add_pushes(self.z, -1)
        for i in range(p):
            self.outputs[i] += self.bias[i] + dot(self.readout + i * q, self.z + n - q, q)
        for i in range(n):
            self.x[i] += self.moved[i]
        self.is_ready = False
        self.move_on()
        return 0

    cdef void weigh(self, fgp_int i) noexcept nogil:
        """Add output i's correction to `moved` and take it from P, unless it is to be left out."""
        cdef fgp_int j, n = self.size, q = self.q
        cdef const double *h = self.readout + i * q
        cdef double *P = self.x + n
        cdef double *push = self.pushes + i * n
        cdef double error = self.measured[i] - self.outputs[i] - self.bias[i]
        cdef double variance = fmax(project(self.ahead + n, n, h, q, self.cross), 0) + self.noise[i]
        if not isnan(self.floors[i]):
            error -= 2 * M_PI * floor(error / (2 * M_PI) + 0.5)
        self.innovations[i], self.innovations[self.p + i] = error, variance

        cdef double surprise = fabs(error) / sqrt(variance) if error != 0 else 0
        cdef bint counts = surprise <= self.gates[i] or (self._exact and not isnan(error))
        if not isnan(error):
            self.gates[i] = fmax(gate, widening * fmin(surprise, self.gates[i]))
        if not counts:
            self.missed[i] += 1
            for j in range(n):
                self.moved[j] += push[j]
            return

        if i:  # The outputs before it have changed P.
            variance = fmax(project(P, n, h, q, self.cross), 0) + self.noise[i]
        cdef double left = error + self.bias[i] - dot(h, self.moved + n - q, q)
        correct(self.moved, P, n, self.cross, left, variance)
        if self.noise[i] == 0 and not (self.matrix or self.calls_back):
            for j in range(n):  # Rounding would leave P indefinite.
                P[(n - q + i) * n + j] = P[j * n + n - q + i] = 0

        # The first corrections are of the start, and no sign of a disturbance.
        cdef double rate = 1 / (offset_rows + self.missed[i])
        self.missed[i] = 0
        if self._tracks_offset and self._row >= self._blind + n:
            self.bias[i] += rate * error
            for j in range(n if variance > 0 else 0):
                push[j] += rate * (self.cross[j] / variance * left - push[j])

    cdef void add_pushes(self, double *out, double sign) noexcept nogil:
        """out (size) = `moved` + sign times the state's offset."""
        cdef fgp_int i, j
        memcpy(out, self.moved, self.size * sizeof(double))
        for i in range(self.p if self._tracks_offset else 0):
            for j in range(self.size):
                out[j] += sign * self.pushes[i * self.size + j]

    cdef int explain(self, error) except -1:
        self._host.explain(error, 0 if self.diverged else -1, self._row, " of the filter")
        return 0

    def step(self, u=None, y=None):
        """Take in row t, and return the estimate of y[t] without its sensor noise.

        Parameters
        ----------
        u : float or array_like of shape (inputs,)
            The input u[t]; None for a model without input.
        y : float or array_like of shape (outputs,)
            The measured y[t]. NaN or None stands for an output that is missing.

        Returns
        -------
        float or ndarray of shape (outputs,)
            A float if the model was fitted on a 1-D y.

        Examples
        --------
        >>> import fastgp, numpy as np
        >>> u = np.sin(np.arange(60.0) ** 2)
        >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> f = fastgp.GPNOE(1, 1, training="one-step").fit(u, y).filter()
        >>> round(f.step(1.0, 0.2), 1), round(f.step(1.0, np.nan), 1)
        (0.2, 1.1)
        """
        self.check_started()
        if not copy_row(y, self.p, self.measured, True):
            copy_row(self._host.read_output(y), self.p, self.measured, True)
        self.take(u)
        try:
            self.tick()
        except Exception as error:
            self.explain(error)
            raise
        return self.report(self.outputs)

    def _run(self, u, y, fgp_int kept, bint with_covariances):
        """Take in many rows. Returns the last `kept` numbers of the register after each, and their
        covariances or None."""
        self.check_started()
        cdef fgp_int t, i, steps = len(y), n = self.size, skipped = n - kept
        if not 0 <= kept <= n:
            raise ValueError(f"The register has {n} numbers, not {kept}.")
        states = np.empty((steps, kept))
        covariances = np.empty((steps, kept, kept)) if with_covariances else None
        cdef double *x = doubles(states, steps * kept)
        cdef double *P = doubles(covariances, steps * kept * kept) if with_covariances else NULL
        cdef const double *inputs = doubles(u, steps * self.width)
        cdef const double *measured = doubles(y, steps * self.p)
        try:
            with nogil:
                for t in range(steps):
                    memcpy(self.own, inputs + t * self.width, self.width * sizeof(double))
                    memcpy(self.measured, measured + t * self.p, self.p * sizeof(double))
                    self.fill_history()
                    self.tick()
                    memcpy(x + t * kept, self.x + skipped, kept * sizeof(double))
                    for i in range(kept if P else 0):
                        memcpy(P + (t * kept + i) * kept, self.x + n + (skipped + i) * n + skipped,
                               kept * sizeof(double))
        except Exception as error:
            self.explain(error)
            raise
        return states, covariances

    def _belief(self):
        """The register and its covariance after the last row, or at row 0 before any."""
        self.check_started()
        cdef fgp_int n = self.size
        return new_vector(self.x, n), new_vector(self.x + n, n * n).reshape(n, n)

    cdef int look_ahead(self) except -1:
        """Predict the next row with the input held, and leave its state with the offset in `z`."""
        self.check_started()
        memcpy(self.own, self.latest, self.width * sizeof(double))
        try:
            self.predict()
        except Exception as error:
            self.explain(error)
            raise
        memcpy(self.moved, self.ahead, self.size * sizeof(double))
        self.add_pushes(self.z, 1)
        return 0

    cdef object shaped(self, const double *values):
        self.check_started()
        return values[0] if self.flat else new_vector(values, self.p)

    @property
    def output(self):
        """The prediction of the next row's outputs.

        Where they depend on that row's own input, it is taken to equal the last one.
        """
        cdef fgp_int i
        self.look_ahead()
        self.sense(self.ahead + self.size - self.q, self.outputs)
        for i in range(self.p):
            self.outputs[i] += self.bias[i]
        return self.report(self.outputs)

    @property
    def state(self):
        """The state that `output` belongs to, in the form that ``x0`` takes."""
        self.look_ahead()
        return new_vector(self.z, self.size)

    @property
    def covariance(self):
        """The covariance of `state`, in the form that ``x0_cov`` takes."""
        cdef fgp_int n = self.size
        self.look_ahead()
        return new_vector(self.ahead + n, n * n).reshape(n, n)

    @property
    def innovation(self):
        """The last row's measured outputs less their prediction; NaN where one was missing."""
        return self.shaped(self.innovations)

    @property
    def innovation_variance(self):
        """The variance that the filter expected of each `innovation`."""
        self.check_started()
        return self.shaped(self.innovations + self.p)

    @property
    def state_offset(self):
        """What ``offset=True`` adds to the state at every step, shaped like `state`."""
        self.check_started()
        memset(self.moved, 0, self.size * sizeof(double))
        self.add_pushes(self.z, 1)
        return new_vector(self.z, self.size)

    @property
    def output_offset(self):
        """What ``offset=True`` adds to the outputs of a state, shaped like `output`."""
        cdef fgp_int i
        self.look_ahead()
        self.sense(self.ahead + self.size - self.q, self.outputs)
        self.sense(self.z + self.size - self.q, self.measured)
        for i in range(self.p):
            self.outputs[i] = self.bias[i] + (self.outputs[i] - self.measured[i])
        return self.shaped(self.outputs)
