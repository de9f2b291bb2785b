"""The linear state-space model of a system at one point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from fastgp._util.resources import check_memory
from fastgp._util.typing import Array
from fastgp._util.validation import Names, as_floats
from fastgp.dynamics._run.divergence import check_observed
from fastgp.dynamics._run.outputs import fed_through, observation_of, observed, wrap_angles
from fastgp.dynamics._run.signals import read_row
from fastgp.dynamics._run.start import as_registers
from fastgp.dynamics._run.steady import steady_state
from fastgp.dynamics._system import System, companion

if TYPE_CHECKING:
    import control


@dataclass(frozen=True, eq=False, repr=False)
class Linearization:
    """What ``linearize`` returns: a discrete-time model of the deviations from a point,

        dx[t + 1] = A dx[t] + B du[t],    dy[t] = C dx[t] + D du[t].

    Its state is the model's own, as ``x0`` takes it, followed by the earlier inputs that lags and
    dead times still hold: row after row, oldest first, each with the inputs that reach back so far.
    Where an input has a dead time of 0, its effect on its own row is in D and not in the state.

    Attributes
    ----------
    A, B, C, D : ndarray
        Two-dimensional, also for one input or output.
    x, u, y : ndarray of shapes (states,), (inputs,) and (outputs,)
        The point.
    dt : float or None
        The sample time in seconds, if the model knows it.
    input_names, output_names : tuple of str, or None
        Those of the training record's columns.

    Examples
    --------
    >>> import fastgp, numpy as np
    >>> u = np.sin(np.arange(60.0) ** 2)
    >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
    >>> fastgp.GPNOE(1, 1, training="one-step").fit(u, y).linearize(0.0)
    <Linearization: 1 state(s), 1 input(s), 1 output(s)>
    """

    A: Array
    B: Array
    C: Array
    D: Array
    x: Array
    u: Array
    y: Array
    dt: float | None = None
    input_names: Names = None
    output_names: Names = None

    def __repr__(self) -> str:
        sizes = f"{len(self.x)} state(s), {len(self.u)} input(s), {len(self.y)} output(s)"
        return f"<Linearization: {sizes}>"

    def to_scipy(self) -> scipy.signal.StateSpace:
        """The model for ``scipy.signal``.

        Returns
        -------
        scipy.signal.StateSpace
            In discrete time. Its `dt` is True if the sample time is unknown.

        Examples
        --------
        >>> import fastgp, numpy as np
        >>> u = np.sin(np.arange(60.0) ** 2)
        >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> linear = fastgp.GPNOE(1, 1, training="one-step").fit(u, y).linearize(0.0)
        >>> linear.to_scipy().step(n=3)[1][0].ravel().round(1)
        array([0. , 1. , 1.5])
        """
        return scipy.signal.StateSpace(self.A, self.B, self.C, self.D, dt=self.dt or True)

    def to_control(self) -> control.StateSpace:
        """The model for python-control, with the names of its signals.

        Returns
        -------
        control.StateSpace
            In discrete time. Its `dt` is True if the sample time is unknown. Dots in names, which
            python-control reserves, become underscores.

        Examples
        --------
        >>> import fastgp, numpy as np
        >>> u = np.sin(np.arange(60.0) ** 2)
        >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
        >>> linear = fastgp.GPNOE(1, 1, training="one-step").fit(u, y).linearize(0.0)
        >>> linear.to_control().poles().real.round(1)
        array([0.5])
        """
        try:
            import control
        except ImportError:
            raise ImportError("to_control needs python-control. Run: pip install control") from None

        labels = {
            key: [name.replace(".", "_") for name in names]
            for key, names in (("inputs", self.input_names), ("outputs", self.output_names))
            if names
        }
        return control.StateSpace(self.A, self.B, self.C, self.D, self.dt or True, **labels)


def linearize_at(system: System, u: Any, x: Any) -> Linearization:
    """At the steady state for u, or at x."""
    if u is None and system.n_inputs:
        raise ValueError(f"u is None, but this model has {system.n_inputs} input(s). Pass u.")
    u = read_row(np.empty(0) if u is None else u, "u", system.n_inputs, system.input_names, False)
    most = system.n_out * system.q + sum(system.delays) + system.n_in * system.n_inputs
    what = f"A linear model with about {most:,} states, one for each row of a lag or dead time,"
    check_memory(24 * most**2, what, "Leave the dead time out of the model, and add it later.")
    n, q, held = system.n_out * system.q, system.q, _held_inputs(system)
    line = u[[j for _, j in held]]
    if x is None:
        x = np.concatenate([steady_state(system, u), line])
    elif held and as_floats(x, "x").shape == (n + len(held),):
        x = as_floats(x, "x").copy()
    else:
        registers, batched = as_registers(system, x, "x")
        if batched:
            raise ValueError(f"x is a batch. Pass one state, with shape ({n},).")
        x = np.concatenate([registers[0], line])

    # Columns of [x, u[t], u[t + 1]], by the age of an input at row t.
    size, width = len(x), len(u)
    column = {key: n + index for index, key in enumerate(held)}
    column |= {(age, j): size - age * width + j for age in (0, -1) for j in range(width)}
    read = [
        column[delay + lag - 1, j]
        for lag in reversed(range(system.input_lags))
        for j, delay in enumerate(system.delays)
    ]
    slopes = system.posterior.predictor.jacobian(np.concatenate([x, u, u])[[*range(n), *read]])
    step = np.zeros((size, size + 2 * width))
    step[:n, :n], step[n - q : n, read] = companion(slopes, n), slopes[:, n:]
    step[np.arange(n, size), [column[age - 1, j] for age, j in held]] = 1
    A, B, at_once = np.split(step, [size, size + width], axis=1)

    w, C = x[n - q : n], np.zeros((system.n_outputs, size))
    C[:, n - q : n] = np.eye(q) if system.observation is None else observation_of(system).slopes(w)
    y = observed(system, w) + fed_through(system, u)
    check_observed(y[None], lambda *_: "x")
    wrap_angles(system, y)
    D = C @ at_once + (0 if system.feedthrough is None else system.feedthrough)
    names = system.input_names, system.output_names
    return Linearization(A.copy(), B + A @ at_once, C, D, x, u, y, system.dt, *names)


def _held_inputs(system: System) -> list[tuple[int, int]]:
    """The age and the column of each earlier input that a later step still reads, oldest first."""
    return [
        (age, j)
        for age in range(system.input_history - 1, 0, -1)
        for j, delay in enumerate(system.delays)
        if age < delay + system.n_in - 1
    ]
