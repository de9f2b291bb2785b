import sys

import numpy as np
import pytest

from tests.common import assert_close
from tests.dynamics.systems import hidden_model, inputs, model_of, stable_gp


@pytest.mark.parametrize("method", ["mean", "sample"])
@pytest.mark.parametrize("observation", [np.array([[1.0, 0.5]]), lambda x: np.tanh(x[:, 1])])
def test_hidden_steps_continue_the_simulation(observation, method):
    model, u, y = hidden_model(observation, noise=0.01), inputs(15), 0.3 * inputs(4, seed=2)
    run = model.simulate(u, y, method=method, n_samples=1, random_state=0)
    stepper = model.stepper(y, u[:4], method=method, random_state=0)
    assert_close(stepper.state, run.states[..., 4, :].ravel())
    assert_close(np.array([stepper.step(row) for row in u[4:]]), run.mean[4:])


def test_a_closed_loop_equals_the_simulation_of_its_inputs(isa):
    model = model_of(stable_gp(4), 2, 2)
    stepper, u, y = model.stepper(x0=[0.1, 0.2]), [], []
    for _ in range(10):
        seen = stepper.output
        u.append(1 - 2 * seen)
        y.append(stepper.step(u[-1]))
        assert y[-1] == seen
    assert np.array_equal(y, model.simulate(u, x0=[0.1, 0.2]).mean)


def test_a_state_restarts_the_run():
    model, u = model_of(stable_gp(6, 2), 2, 2), inputs(12)
    first = model.stepper(x0=inputs(2, 2))
    for row in u[:6]:
        first.step(row)
    second = model.stepper(x0=first.state, u_init=u[:6])
    assert np.array_equal([first.step(row) for row in u[6:]], [second.step(row) for row in u[6:]])


def test_there_is_no_looking_ahead_without_delay():
    stepper = model_of(stable_gp(2), delay=0).stepper([0.3])
    with pytest.raises(ValueError, match="delay=0"):
        _ = stepper.output


@pytest.mark.parametrize(
    "bad", [None, 1.0, [1.0], [1.0, np.nan], np.array([np.inf, 0]), "ab", [[1, 2]]]
)
def test_a_bad_input_leaves_the_stepper_where_it_was(bad):
    model, u = model_of(stable_gp(5), 1, 2), inputs(6, 2)
    stepper, found = model.stepper(x0=0.1), []
    for row in u:
        with pytest.raises(ValueError, match=r"^u"):
            stepper.step(bad)
        found.append(stepper.step(row))
    assert np.array_equal(found, model.simulate(u, x0=0.1).mean)


def test_every_form_of_input_gives_the_same_step():
    model = model_of(stable_gp(2), delay=0)
    forms = [1.0, 1, True, [1.0], (1,), np.ones(1), np.float32(1), np.ones(()), np.ones(4)[::4]]
    assert len({model.stepper([0.3]).step(form) for form in forms}) == 1


def test_a_step_runs_no_python():
    stepper, row, frames = hidden_model(np.eye(2), 2).stepper(), np.ones(1), []
    sys.setprofile(lambda frame, event, _: event == "call" and frames.append(frame))
    try:
        outputs = stepper.step(row), stepper.step(0.5), stepper.step([0.2])
    finally:
        sys.setprofile(None)
    assert frames == []
    assert np.shape(outputs) == (3, 2)
