import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastgp import reference
from tests.common import assert_close, every_kernel, fixed_gp
from tests.dynamics.systems import inputs, model_of, plain_run, stable_gp


@every_kernel
def test_mean_rollout_equals_the_reference(kernel, isa):
    X, u = inputs(37, 3, seed=2), inputs(25)
    Y = 0.5 * np.sin(X[:, :2] + X[:, 2:])
    gps = [reference.GP(kernel, X, y, 0.1) for y in Y.T]
    run = model_of(fixed_gp(kernel, X, Y)).simulate(u, x0=[0.3, -0.2])
    assert_close(run.mean, reference.rollout(gps, [0.3, -0.2], u))
    assert run.std is None
    assert run.samples is None


lags = {
    "n_out": st.integers(1, 3),
    "n_in": st.integers(1, 3),
    "delay": st.integers(0, 3),
    "q": st.integers(1, 2),
    "width": st.integers(0, 2),
}


@given(**lags, spare=st.integers(0, 2))
def test_lags_follow_their_definition(n_out, n_in, delay, q, width, spare):
    gp = stable_gp(n_out * q + n_in * width, q)
    model, u = model_of(gp, n_out, n_in, delay), inputs(20, width)
    k = model._system.history + spare
    y_init = inputs(k, q, seed=3)[:, 0] if q == 1 else inputs(k, q, seed=3)
    expected = plain_run(gp.predict, u, y_init, n_out, n_in, delay)
    assert_close(model.simulate(u if width else None, y_init, steps=20).mean, expected)
    stepper = model.stepper(y_init, u[:k] if width else None)
    assert_close(np.array([stepper.step(row if width else None) for row in u[k:]]), expected[k:])


@given(**lags, given_earlier=st.booleans())
def test_x0_is_the_register_at_row_0(n_out, n_in, delay, q, width, given_earlier):
    gp = stable_gp(n_out * q + n_in * width, q)
    model, u = model_of(gp, n_out, n_in, delay), inputs(20, width)
    if not given_earlier:
        u[:6] = u[6]
    past = inputs(7, q, seed=3)[:, 0] if q == 1 else inputs(7, q, seed=3)
    expected = plain_run(gp.predict, u, past, n_out, n_in, delay)[6:]
    start = {"x0": past[-n_out:].ravel(), "u_init": u[:6] if given_earlier else None}
    assert_close(model.simulate(u[6:], **start).mean, expected)
    stepper = model.stepper(**start)
    assert_close(np.array([stepper.step(row) for row in u[6:]]), expected)


@pytest.mark.parametrize("rows", [0, 1, 2])
def test_the_shortest_runs_have_their_rows(rows):
    run = model_of(stable_gp(4), 2, 2).simulate(inputs(rows), x0=[0.1, 0.2])
    assert run.mean.shape == (rows,)
    assert list(run.mean[:1]) == [0.2][:rows]
