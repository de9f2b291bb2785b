"""A simulation that takes one step for each call."""

cimport cython
cimport numpy as cnp

from fastgp._core._c cimport fgp_int
from fastgp._core._rollout cimport Rollout
from fastgp._core._ticker cimport Ticker, new_vector

cnp.import_array()


@cython.final
@cython.auto_pickle(False)
cdef class Stepper(Ticker):
    """A running simulation for closed loops. Get one from a model's ``stepper()``.

    It belongs to one thread. A call that fails leaves it where it was. A copy, made by
    ``copy.copy`` or through pickle, goes on by itself from the same row.

    Examples
    --------
    >>> import copy, fastgp, numpy as np
    >>> u = np.sin(np.arange(60.0) ** 2)
    >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
    >>> plant = fastgp.GPNOE(1, 1, training="one-step").fit(u, y).stepper(x0=0.0)
    >>> twin = copy.copy(plant)
    >>> [plant.step(1.0) for _ in range(3)] == [twin.step(1.0) for _ in range(3)]
    True
    """

    cdef Rollout rollout

    def __cinit__(self, Rollout rollout not None, host, earlier, fgp_int row, bint is_current):
        self.wire(host, earlier)
        self.rollout, self._row, self._is_current = rollout, row, is_current
        if (
            rollout.n_rows != 1
            or (rollout.q, rollout.size) != (self.q, self.size)
            or rollout.d != self.size + self.n_in * self.width
        ):
            raise ValueError("A Stepper comes from a fitted model: call its stepper().")

    def __reduce__(self):
        earlier = self._inputs[:self.history].copy() if self._has_inputs else None
        register = new_vector(self.rollout.z, self.size)
        return self._host.new_stepper, (register, earlier, self._row, self._is_current)

    def __repr__(self):
        return f"<Stepper at row {self._row}>"

    cdef int catch_up(self) except -1:
        """Make the register end with the value of the present row."""
        cdef Rollout rollout = self.rollout
        if self._is_current:
            return 0
        self.gather(rollout.z + self.size)
        rollout.failed_row = -1
        try:
            rollout.evaluate(0, 1)
            rollout.shift(0)
        except Exception as error:
            self._host.explain(error, rollout.failed_row, self._row)
            raise
        self._is_current = True
        return 0

    cdef object observe(self):
        self.sense(self.rollout.z + self.size - self.q, self.outputs)
        return self.report(self.outputs)

    def step(self, u=None):
        """Apply the input u[t], and return the output y[t] of the same row.

        These are the rows that ``simulate`` gives. Unless the model has feedthrough or a dead time
        of 0, u[t] first shows in a later call's output.

        Parameters
        ----------
        u : float or array_like of shape (inputs,)
            None for a model without input.

        Returns
        -------
        float or ndarray of shape (outputs,)
            A float if the model was fitted on a 1-D y.

        Examples
        --------
        >>> import fastgp, numpy as np
        >>> u = np.sin(np.arange(60.0) ** 2)
        >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> plant = fastgp.GPNOE(1, 1, training="one-step").fit(u, y).stepper(x0=0.0)
        >>> [round(plant.step(1.0), 1) for _ in range(3)]
        [0.0, 1.0, 1.5]
        """
        self.take(u)
        self.catch_up()
        y = self.observe()
        self.move_on()
        return y

    cdef int look_ahead(self) except -1:
        if self.acts_at_once and not self._is_current:
            raise ValueError("With delay=0 the output depends on the tick's own input. Call step.")
        return self.catch_up()

    @property
    def output(self):
        """The output that the next `step` will return; a controller reads it to choose u."""
        if self.feedthrough:
            raise ValueError(
                "With feedthrough the output depends on the tick's own input. Call step."
            )
        self.look_ahead()
        return self.observe()

    @property
    def state(self):
        """The state that `output` belongs to, in the form that ``x0`` takes."""
        self.look_ahead()
        return new_vector(self.rollout.z, self.size)
