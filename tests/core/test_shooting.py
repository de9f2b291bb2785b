"""Runs over segments and their derivatives, against plain loops and finite differences."""

import itertools
import signal
import traceback

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastgp import kernels
from fastgp._core import _shooting
from tests.common import assert_close, central_differences, fixed_gp

FORMS = pytest.mark.parametrize(("q", "n_out", "n_u"), [(1, 1, 0), (1, 3, 2), (3, 1, 1), (2, 2, 1)])
LENGTH = 9


def setup(q, n_out, n_u):
    rng, d = np.random.default_rng(0), q * n_out + n_u
    kernel = kernels.Linear(0.1, 0.1) + kernels.SquaredExponential(1.0, 1.5)
    gp = fixed_gp(kernel, rng.normal(size=(20, d)), rng.normal(size=(20, q)))
    return gp.predictor(), rng.normal(size=(2, q * n_out)), rng.normal(size=(2, LENGTH, n_u))


def loop(predictor, state, inputs, nudges=None):
    values = []
    for t, u in enumerate(inputs):
        values.append(predictor.mean(np.r_[state, u]) + (0 if nudges is None else nudges[t]))
        state = np.r_[state[len(values[-1]) :], values[-1]]
    return np.array(values)


def run(predictor, initial, inputs, q, lengths=(LENGTH, LENGTH), bound=1e9):
    box = np.full(q, bound)
    return _shooting.run(predictor, initial, inputs, np.array(lengths), -box, box)


@FORMS
def test_a_run_equals_a_plain_loop_and_stands_still_after_its_length(q, n_out, n_u):
    predictor, initial, inputs = setup(q, n_out, n_u)
    inputs[1, 4:] = inputs[1, 3]
    points, values = run(predictor, initial, inputs, q, (LENGTH, 4))
    assert_close(values[0], loop(predictor, initial[0], inputs[0]))
    assert_close(values[1, :4], loop(predictor, initial[1], inputs[1, :4]))
    assert (values[1, 4:] == values[1, 3]).all()
    assert_close(predictor.mean(points[0]), values[0])


def test_a_run_is_held_inside_its_box():
    predictor, initial, inputs = setup(1, 3, 2)
    assert abs(run(predictor, initial, inputs, 1, bound=0.01)[1]).max() == 0.01


@FORMS
def test_sensitivities_equal_finite_differences(q, n_out, n_u):
    predictor, initial, inputs = setup(q, n_out, n_u)
    points, _ = run(predictor, initial, inputs, q)
    slopes = np.array([predictor.jacobian(z)[..., : q * n_out] for z in points])
    rng, widths = np.random.default_rng(1), [2, 1, 3][:q]
    readout, forcing = rng.normal(size=(2, LENGTH, 2, q)), rng.normal(size=(2, LENGTH, sum(widths)))
    owner = np.repeat(np.eye(q), widths, axis=0)

    def outputs(state, weights):
        values = loop(predictor, state, inputs[1], forcing[1] * weights @ owner)
        return np.einsum("tpq,tq->tp", readout[1], values).ravel()

    sensitivity, zero = _shooting.Sensitivity(slopes, readout), np.zeros(sum(widths))
    by_state = central_differences(lambda x: outputs(x, zero), initial[1])
    by_weight = central_differences(lambda w: outputs(initial[1], w), zero)
    assert_close(sensitivity.to_initial()[1], by_state, 1e-6)
    assert_close(sensitivity.forward(forcing, widths)[1], by_weight, 1e-6)


@given(
    widths=st.lists(st.integers(0, 3), min_size=1, max_size=3),
    n_out=st.integers(1, 4),
    p=st.integers(1, 3),
    length=st.integers(1, 14),
)
def test_backward_is_the_adjoint_of_forward(widths, n_out, p, length):
    rng, q, width = np.random.default_rng(0), len(widths), sum(widths)
    slopes = rng.normal(size=(2, length, q, q * n_out)) / (q * n_out)
    sensitivity = _shooting.Sensitivity(slopes, rng.normal(size=(2, length, p, q)))
    forcing, weights = rng.normal(size=(2, length, width)), rng.normal(size=(2, length * p, width))
    ahead = (sensitivity.forward(forcing, widths) * weights).sum(axis=1)
    assert_close((sensitivity.backward(weights, widths) * forcing).sum(axis=1), ahead)


def test_deflate_and_gram_equal_their_formulas():
    rng = np.random.default_rng(0)
    blocks, U, shares = rng.normal(size=(3, 7, 4)), rng.normal(size=(3, 7, 2)), rng.random((3, 2))
    along = U.swapaxes(1, 2) @ blocks
    expected = blocks - U @ (shares[..., None] * along)
    assert_close(_shooting.deflate(blocks, U, shares), along)
    assert_close(blocks, expected)


def test_arrays_of_the_wrong_size_are_refused():
    predictor, initial, inputs = setup(1, 3, 2)
    with pytest.raises(ValueError, match="Expected"):
        run(predictor, initial[:1], inputs, 1)
    with pytest.raises(ValueError, match="not in"):
        run(predictor, initial, inputs, 1, (LENGTH + 1, 1))
    with pytest.raises(ValueError, match="Expected"):
        _shooting.Sensitivity(np.zeros((1, 2, 1, 1)), np.zeros((1, 2, 1, 1))).forward(inputs, [3])


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that sends signals")
@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_ctrl_c_is_seen_within_one_segment_of_many_states(direction):
    q, length, calls = 40, 1600, itertools.count()
    sensitivity = _shooting.Sensitivity(np.zeros((1, length, q, q)), np.ones((1, length, 1, q)))
    columns = np.zeros((1, length, 20 * q))

    def interrupt(*_):
        if next(calls) == 20:
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 5e-4, 5e-4)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            getattr(sensitivity, direction)(columns, [20] * q)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert traceback.extract_tb(caught.tb)[-2].name.endswith("check_signals")
