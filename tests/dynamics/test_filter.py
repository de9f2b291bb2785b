import copy
import pickle
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastgp
from tests.common import assert_close, central_differences
from tests.dynamics.systems import (
    hidden_model,
    inputs,
    linear_model,
    measured,
    model_of,
    plain_kalman,
    rotor,
    stable_gp,
)
from tests.storage.fixtures import FOLDER
from tests.storage.models import functions_of

SENSOR = np.array([[1.0, 0.5]])
THROUGH = {"feedthrough": np.array([[0.8]]), "input_mean": np.array([0.25])}


def follow(f, u, y):
    return np.array([f.step(*row) for row in zip(u, y, strict=True)])


@given(seed=st.integers(0, 999), n_out=st.integers(1, 3), hidden=st.booleans(), lost=st.booleans())
def test_a_linear_model_gives_the_plain_kalman_filter(seed, n_out, hidden, lost):
    rng, n = np.random.default_rng(seed), 2 if hidden else 2 * n_out
    slope, root = rng.uniform(-1, 1, (2, n + 1)) / n, rng.uniform(-0.3, 0.3, (2, 2))
    sensor = rng.uniform(-1, 1, (3, 2)) if hidden else np.eye(2)
    fields = {"observation": sensor, "n_outputs": 3} if hidden else {}
    model = linear_model(slope, n // 2, noise=0.05, process=root @ root.T, **fields)
    u, x0 = inputs(30, 1), rng.uniform(-1, 1, n)
    y = measured(model, u, seed, x0=x0, x0_cov=0.3)
    y[rng.random(y.shape) < 0.3 * lost] = np.nan

    newest = np.eye(n)[-2:]
    A, B, H = np.vstack([np.eye(n)[2:], slope[:, :n]]), newest.T @ slope[:, n:], sensor @ newest
    Q, R = newest.T @ root @ root.T @ newest, np.full(len(H), 0.05)
    f = model.filter(x0=x0, x0_cov=0.3)
    for t, (x, P, after, _) in enumerate(
        zip(*plain_kalman(A, B, H, Q, R, x0, 0.3 * np.eye(n), u, y), strict=True)
    ):
        assert_close(f.state, x, 1e-10)
        assert_close(f.covariance, P, 1e-10)
        assert_close(f.output, H @ x, 1e-10)
        assert_close(f.step(u[t], y[t]), H @ after, 1e-10)
        np.testing.assert_allclose(f.innovation, y[t] - H @ x, atol=1e-10)
        assert_close(f.innovation_variance, np.diag(H @ P @ H.T) + R, 1e-10)


def test_the_variance_of_the_gp_is_process_noise(isa):
    model, P = hidden_model(SENSOR, noise=0.01, process=0.002), np.diag([0.1, 0.2])
    f = model.filter(x0=[1.9, -1.8], x0_cov=P)
    f.step(0.4, None)
    J = central_differences(lambda x: model.predictor().mean(np.r_[x, 0.4]), [1.9, -1.8])
    mean, variance = model.predictor().mean_var([1.9, -1.8, 0.4])
    assert variance.min() > 0.01
    assert_close(f.state, mean)
    assert_close(f.covariance, J @ P @ J.T + np.diag(variance + 0.002), 1e-8)


@pytest.mark.parametrize("sensor", [SENSOR, lambda x: np.sinh(2 * x[:, 0]) + x[:, 1]])
def test_the_normalised_innovations_of_a_nonlinear_plant_are_white(sensor):
    prior = {"state_mean": np.zeros(2), "state_covariance": 0.01 * np.eye(2)}
    fields = {"observation": sensor, "n_outputs": 1, "flat": True, **prior}
    model = model_of(stable_gp(3, 2, n=150, noise=1e-5), noise=0.003, process=0.004, **fields)
    u, f = inputs(1500), model.filter()
    scores = []
    for row in zip(u, measured(model, u), strict=True):
        f.step(*row)
        scores.append(f.innovation / np.sqrt(f.innovation_variance))
    assert np.var(scores) == pytest.approx(1, abs=0.1)
    assert abs(np.corrcoef(scores[1:], scores[:-1])[0, 1]) < 0.07


MODELS = {
    "lags": lambda: model_of(
        stable_gp(4), 2, 2, 3, 0.01, 0.01, state_mean=np.zeros(2), state_covariance=np.eye(2)
    ),
    "hidden": lambda: hidden_model(SENSOR, noise=0.01, process=0.01, delay=4),
    "at once": lambda: hidden_model(SENSOR, noise=0.01, process=0.01, delay=0, **THROUGH),
    "angle": lambda: rotor(noise=0.01, process=0.001),
}


@pytest.mark.parametrize("method", ["mean", "linear", "moments", "sample"])
@pytest.mark.parametrize("kind", MODELS)
def test_predict_and_the_start_of_a_run_use_this_filter(kind, method):
    model, u = MODELS[kind](), 0.5 + inputs(30)
    y = measured(model, u)
    y[7], y[11] = np.nan, y[11] + 3
    f, options = model.filter(), {"method": method, "n_samples": 5, "random_state": 0}
    ahead, estimates = [], []
    for t in range(20):
        ahead.append(f.simulate(u[t : t + 1]).mean[0])
        estimates.append(f.step(u[t], y[t]))
    assert_close(model.predict(u, y)[1:20], np.array(ahead[1:]))
    assert_close(model.simulate(u, y[:20]).mean[:20], np.array(estimates))
    run = model.simulate(u, y[:20], **options)
    for started in f, model.filter(y[:20], u[:20]):
        batch = started.simulate(np.stack([0 * u[20:], u[20:]])[..., None], **options)
        assert_close(batch.mean[1], run.mean[20:])
        if method != "mean":
            assert_close(batch.std[1], run.std[20:])


def test_an_output_that_needs_the_next_input_takes_it_as_held():
    model, u = MODELS["at once"](), inputs(9)
    f = model.filter(measured(model, u), u)
    untouched = copy.copy(f)
    assert f.output == pytest.approx(f.simulate(u[-1:]).mean[0], rel=1e-12)
    assert f.step(0.7, 0.5) == untouched.step(0.7, 0.5)


def test_spikes_count_as_missing_and_show_in_the_innovation():
    model, u = MODELS["hidden"](), inputs(40)
    y, rows = measured(model, u), [10, 20, 21, 22, 23]
    spoiled, gapped = y.copy(), y.copy()
    spoiled[rows], gapped[rows] = [y[10] + 2, -999, -999, -999, -999], np.nan
    assert_close(follow(model.filter(), u, spoiled), follow(model.filter(), u, gapped))
    f = model.filter(spoiled[:11], u[:11])
    assert f.innovation > 10 * np.sqrt(f.innovation_variance)


def test_a_lasting_jump_gets_through():
    f = linear_model([[1.0]], noise=1e-4, process=1e-4, flat=True).filter(np.zeros(9))
    found = follow(f, [None] * 15, np.ones(15))
    assert list(found[:3]) == [0, 0, found[2]]
    assert found[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("every", [1, 4])
@pytest.mark.parametrize("kind", ["stable", "integrating", "unstable", "lags", "sensor"])
def test_a_controller_with_an_offset_has_no_steady_error(kind, every):
    pole = {"integrating": 1.0, "unstable": 1.02}.get(kind, 0.8)
    if kind == "lags":
        model = linear_model([[-0.3, 1.2, 0.5]], 2, noise=1e-4, process=1e-5, flat=True)
    elif kind == "sensor":
        model = linear_model(
            [[pole, 0.5]], 1, 1, 1, 1e-4, 1e-5, flat=True, observation=lambda x: np.arcsinh(x)
        )
    else:
        model = linear_model([[pole, 0.5]], noise=1e-4, process=1e-5 * (pole >= 1), flat=True)
    errors = []
    for offset in False, True:
        plant, f = model.stepper(x0=model.filter().state), model.filter(offset=offset)
        for tick in range(250 * every):
            idle, pushed = f.simulate(np.arange(2.0)[:, None, None].repeat(5, 1)).mean[:, -1]
            command, reading = (0.5 - idle) / (pushed - idle), plant.output + 0.1
            f.step(command, reading if tick % every == 0 else None)
            plant.step(0.9 * command - 0.05)
        errors.append(abs(reading - f.simulate(np.full(5, command)).mean[-1]))
    assert errors[0] > 0.01
    assert errors[1] < 1e-4
    assert f.output == pytest.approx(reading, abs=1e-4)
    by_hand = model.simulate([command] * 2, x0=f.state)
    assert f.output == pytest.approx(by_hand.mean[0] + f.output_offset)
    assert_close(f.simulate([command] * 2).states[1], by_hand.states[1] + f.state_offset[-1:])


COPIES = [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]


@pytest.mark.parametrize("rows", [0, 2, 15])
@pytest.mark.parametrize("duplicate", COPIES)
@pytest.mark.parametrize("kind", MODELS)
def test_a_copy_goes_on_by_itself(kind, duplicate, rows):
    model, u = MODELS[kind](), inputs(25)
    y = measured(model, u) + 0.3
    f, plant = model.filter(offset=True), model.stepper(method="sample")
    for t in range(rows):
        f.step(u[t], y[t])
        plant.step(u[t])
    twin, other = duplicate(f), duplicate(plant)
    assert (type(twin), repr(twin)) == (fastgp.Filter, f"<Filter at row {rows}>")
    assert np.array_equal(follow(f, u[rows:], y[rows:]), follow(twin, u[rows:], y[rows:]))
    assert [plant.step(row) for row in u] == [other.step(row) for row in u]


@pytest.mark.parametrize("name", ["noe", "ssm", "hidden", "callables"])
def test_a_model_of_the_first_file_version_is_followed(name):
    model = fastgp.load(FOLDER / "v1" / f"{name}.zip", **functions_of(name))
    u = np.cos(np.arange(60.0))
    y = model.simulate(u, x0=np.full(len(model.filter().state), 0.1)).mean
    assert_close(follow(model.filter(), u, y)[40:], y[40:], 0.05)


def test_a_one_step_model_follows_its_measured_lags():
    model, u = model_of(stable_gp(4), 2, 2, process=0.01), inputs(12)
    y = measured(model, u, x0=[0.1, 0.2])
    f = model.filter(y[:8], u[:8])
    expected = model.simulate(u, y[:8], method="linear", include_noise=True)
    found = f.simulate(u[8:], "linear", include_noise=True)
    assert_close(found.mean, expected.mean[8:])
    assert_close(found.std, expected.std[8:])
    again = model.simulate(u[8:], x0=f.state, x0_cov=f.covariance, u_init=u[:8], method="linear")
    assert_close(again.std[0], expected.std[8])


@pytest.mark.parametrize(
    "row", [(np.nan, 0.0), (None, 0.0), (9.0, np.inf), (9.0, [0, 0]), (9.0, "a")]
)
def test_a_bad_row_leaves_the_filter_where_it_was(row):
    model, u = MODELS["at once"](), inputs(9)
    f = model.filter(measured(model, u), u)
    twin = copy.copy(f)
    with pytest.raises(ValueError, match=r"^[uy]"):
        f.step(*row)
    assert (f.output, f.step(0.1, 0.2)) == (twin.output, twin.step(0.1, 0.2))


def test_a_diverging_filter_names_its_step_and_stays_there():
    f = linear_model([[1e10]], flat=True).filter(x0=1.0)
    follow(f, [None] * 15, [None] * 15)
    for call in f.step, lambda: f.output:
        with pytest.raises(FloatingPointError, match=r"step 1[56] of the filter"):
            [call() for _ in range(2)]


def test_a_bad_start_is_named():
    model = MODELS["hidden"]()
    for words, arguments in [
        ("not both", {"y_init": [0.0], "x0": [0, 0]}),
        ("Pass x0 too", {"x0_cov": 1.0}),
        ("Pass u_init too", {"y_init": [0.0, 0.0]}),
        ("one run", {"x0": np.zeros((3, 2))}),
        ("u_init is too short", {"u_init": [0.0]}),
        ("offset is 0.1", {"offset": 0.1}),
    ]:
        with pytest.raises(ValueError, match=words):
            model.filter(**arguments)


def test_a_step_runs_no_python_and_allocates_nothing():
    f, frames = MODELS["hidden"]().filter(offset=True), []
    rows = iter([(0.5, 0.1), (np.ones(1), np.nan), ([0.2], [0.3])] * 9)
    sys.setprofile(lambda frame, event, _: event == "call" and frames.append(frame))
    try:
        for u, y in rows:
            f.step(u, y)
    finally:
        sys.setprofile(None)
    tracemalloc.start()
    try:
        f.step(0.5, 0.1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert frames == []
    assert peak < 100
