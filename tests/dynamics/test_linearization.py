import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import dlsim

import fastgp
from fastgp import kernels as k
from tests.common import assert_close, central_differences, fixed_gp
from tests.dynamics.systems import hidden_model, inputs, linear_model, model_of, rotor, stable_gp


def assert_follows_small_inputs(model, u):
    linear = model.linearize(u)
    system, change = model._system, inputs(25, len(u))
    change[0] = 0
    x0 = linear.x[: system.n_out * system.q]
    assert_close(model.simulate(np.tile(u, (9, 1)), x0=x0).mean[-1].ravel(), linear.y)
    found = central_differences(lambda s: model.simulate(u + s * change, x0=x0).mean, [0.0])
    assert_close(dlsim(linear.to_scipy(), change)[1], found.reshape(25, -1), 1e-6)
    again = model.linearize(u, linear.x)
    assert_close(again.A, linear.A)
    assert_close(model.linearize(u, x0).B, linear.B)


@given(
    n_out=st.integers(1, 3),
    n_in=st.integers(1, 3),
    q=st.integers(1, 2),
    delays=st.lists(st.integers(0, 4), min_size=1, max_size=2),
)
def test_the_linear_model_follows_small_inputs_around_the_steady_state(n_out, n_in, q, delays):
    gp = stable_gp(n_out * q + n_in * len(delays), q, k.SquaredExponential(0.01, 2.0), noise=0.1)
    assert_follows_small_inputs(model_of(gp, n_out, n_in, delays), inputs(len(delays)))


@pytest.mark.parametrize("observation", [np.array([[1.0, 0.5]]), lambda x: np.sin(x.sum(axis=1))])
@pytest.mark.parametrize("delay", [0, 1, 3])
def test_hidden_states_are_read_through_the_sensor_and_the_feedthrough(observation, delay):
    through = {"feedthrough": np.array([[0.8]]), "input_mean": np.array([0.25])}
    assert_follows_small_inputs(hidden_model(observation, delay=delay, **through), np.r_[0.3])


def test_a_given_state_need_not_be_steady():
    model = model_of(stable_gp(3, 2))
    linear = model.linearize(0.2, x=[0.9, -0.7])
    slopes = central_differences(model.predictor().mean, [0.9, -0.7, 0.2])
    assert_close(np.hstack([linear.A, linear.B]), slopes, 1e-7)
    assert list(linear.y) == list(linear.x) == [0.9, -0.7]


def mapping(function, **fields):
    X = np.linspace(-1.5, 1.5, 9)[:, None]
    gp = fixed_gp(k.Constant(1e-20), X, function(X[:, 0]), 1e-6, lambda Z: function(Z[:, 0]))
    return model_of(gp, **fields)


def test_several_steady_states_are_listed():
    with pytest.raises(ValueError, match=r"several.*not stable.*0\.9949.*\(stable.*0\.9949"):
        mapping(lambda x: np.tanh(3 * x)).linearize()


def test_the_one_stable_steady_state_is_taken_with_a_warning():
    pendulum = mapping(lambda a: a - 0.1 * np.sin(a - 1), angles=(0,), angle_floors=(-np.pi,))
    with pytest.warns(
        fastgp.FastGPWarning, match=r"x = \[1\] \(stable\); x = \[-2.14\d+\] \(not stable\)\."
    ):
        linear = pendulum.linearize()
    assert_close(np.r_[linear.x, linear.A[0]], np.r_[1, 0.9], 1e-7)


def test_an_unstable_steady_state_is_found_also_where_some_starts_are_undefined():
    model = mapping(lambda x: np.where(x > -1.6, 2 * x - 0.5, np.nan))
    assert_close(model.linearize().x, np.r_[0.5])


def test_an_integrator_has_no_steady_state_or_many():
    with pytest.raises(ValueError, match=r"No steady state .* u = \[0.5\]"):
        rotor().linearize(0.5)
    with pytest.raises(ValueError, match=r"several.*and more"):
        rotor().linearize(0.0)
    assert_close(rotor().linearize(0.0, [7.0, 0.0]).y, np.r_[7 - 2 * np.pi])


def test_a_steady_state_far_from_the_data_gives_a_warning():
    with pytest.warns(fastgp.FastGPWarning, match="1e\\+04 standard deviations"):
        assert_close(linear_model([[0.9999, 1.0]]).linearize(1.0).x, np.r_[1e4])


def test_python_control_gets_the_sample_time_and_the_names():
    pytest.importorskip("control")
    names = {"input_names": ("valve.1",), "output_names": ("level",)}
    linear = linear_model([[0.5, 2.0]], dt=0.25, **names).linearize(0.1)
    plant = linear.to_control()
    assert (plant.input_labels, plant.output_labels) == (["valve_1"], ["level"])
    assert plant.dt == linear.to_scipy().dt == 0.25
    assert plant.dcgain() == pytest.approx(4)


@pytest.mark.parametrize(
    ("words", "arguments"),
    [
        ("u is None", ()),
        (r"u has shape \(2,\)", ([0, 0],)),
        ("u is NaN", (np.nan,)),
        (r"x has shape \(3,\)", (0, [0, 0, 0])),
        ("x is a batch", (0, np.zeros((3, 2)))),
    ],
)
def test_a_bad_argument_is_named(words, arguments):
    with pytest.raises(ValueError, match=words):
        model_of(stable_gp(3, 2)).linearize(*arguments)


def test_a_dead_time_too_long_for_the_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match="dead time"):
        linear_model([[0.5, 1.0]], 1, 1, 10**7).linearize(0.0)
