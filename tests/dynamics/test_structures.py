"""Dead times, feedthrough, correlated noise, drift and angles, in every way of running a model."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastgp.dynamics._run import simulation as _simulation
from tests.common import assert_close
from tests.dynamics.systems import hidden_model, inputs, linear_model, model_of, rotor, stable_gp

every_method = pytest.mark.parametrize("method", ["mean", "linear", "moments", "sample"])
SEEDED = {"n_samples": 3, "random_state": 0}
THROUGH = {"feedthrough": np.array([[0.8]]), "input_mean": np.array([0.25])}


def wrapped(angle, floor=-np.pi):
    return (angle - floor) % (2 * np.pi) + floor


@given(
    delays=st.lists(st.integers(0, 7), min_size=2, max_size=2),
    n_in=st.integers(1, 3),
    method=st.sampled_from(["mean", "linear", "moments", "sample"]),
)
def test_a_dead_time_for_each_input_equals_shifting_that_input(delays, n_in, method):
    gp, u = stable_gp(2 + 2 * n_in), inputs(3, 30, 2)
    shifted = np.stack([np.roll(u[..., j], delay, 1) for j, delay in enumerate(delays)], -1)
    common = {"x0": [0.1, 0.2], "method": method, **SEEDED}
    model = model_of(gp, 2, n_in, delays)
    found = model.simulate(u[:, 10:], u_init=u[:, :10], **common)
    expected = model_of(gp, 2, n_in, 0).simulate(shifted[:, 10:], u_init=shifted[:, :10], **common)
    assert_close(found.states, expected.states, 1e-12)
    if method == "mean":
        stepper = model.stepper(None, u[0, :10], x0=[0.1, 0.2])
        assert_close(np.array([stepper.step(row) for row in u[0, 10:]]), expected.mean[0])
        assert_close(model.predict(u[0, 10:], found.mean[0], 3), found.mean[0])


@every_method
def test_feedthrough_adds_to_the_outputs_of_its_own_row(method):
    u, sensor = inputs(2, 12, 1), np.array([[1.0, 0.5]])
    plain, through = (
        hidden_model(sensor, **fields).simulate(u, method=method, **SEEDED)
        for fields in ({}, THROUGH)
    )
    assert_close(through.mean, plain.mean + 0.8 * (u[..., 0] - 0.25))
    assert_close(through.states, plain.states)


@pytest.mark.parametrize("process", [0.0, 1e-10])
@pytest.mark.parametrize("delay", [0, 1, 9])
def test_a_hidden_start_is_not_spoiled_by_inputs_before_row_0(delay, process):
    slope, prior = [[0.9, 0.3, 0.1], [-0.3, 0.9, 0.4]], (np.zeros(2), np.eye(2))
    model = linear_model(
        *(slope, 1, 1, delay, 1e-8, process),
        **{"observation": np.eye(1, 2), "n_outputs": 1, "flat": True, **THROUGH},
        **dict(zip(["state_mean", "state_covariance"], prior, strict=True)),
    )
    u = inputs(60)
    u, y = u[20:], model.simulate(u, x0=[1.0, 0.0]).mean[20:]
    run = model.simulate(u, y[:14], method="linear")
    assert_close(run.mean, y, 1e-4)
    assert 0 < run.std.max() < 1e-3
    stepper = model.stepper(y[:14], u[:14])
    assert_close(np.array([stepper.step(row) for row in u[14:]]), run.mean[14:])
    assert_close(model.predict(u, y, 2)[14:], y[14:], 1e-4)
    with pytest.raises(ValueError, match="feedthrough"):
        _ = stepper.output


@pytest.mark.parametrize("method", ["linear", "moments", "sample"])
def test_process_noise_keeps_its_correlation(method):
    Q, sensor = np.array([[1.0, -0.9], [-0.9, 1.0]]), np.array([[1.0, 1.0]])
    model = linear_model(0.5 * np.eye(2), process=Q, observation=sensor, n_outputs=1, flat=True)
    common = {"x0": [0, 0], "steps": 3, "method": method, "n_samples": 4000, "random_state": 0}
    run = model.simulate(include_noise=True, **common)
    np.testing.assert_allclose(
        run.std**2, [0, 0.2, 0.25], rtol=0.06 if method == "sample" else 1e-9
    )
    assert model.simulate(**common).std.max() < 1e-12


@pytest.mark.parametrize("method", ["linear", "moments", "sample"])
def test_drift_widens_only_the_bands_of_measurements(method, monkeypatch):
    monkeypatch.setattr(_simulation, "_DOUBLES_AT_A_TIME", 100)
    drift = {"drift_variance": np.array([0.09]), "drift_pole": np.array([0.8])}
    model = linear_model([[0.5]], noise=0.01, flat=True, **drift)
    common = {"x0": 0.0, "steps": 8, "method": method, "n_samples": 3000, "random_state": 0}
    run = model.simulate(include_noise=True, **common)
    np.testing.assert_allclose(run.std**2, 0.1, rtol=0.08 if method == "sample" else 1e-9)
    assert abs(run.states).max() < 1e-12
    assert model.simulate(**common).std.max() < 1e-12
    if method == "sample":
        np.testing.assert_allclose(
            np.cov(run.samples.T)[0, 1:], 0.09 * 0.8 ** np.r_[1:8], atol=0.007
        )


@pytest.mark.parametrize("floor", [-np.pi, 0.0])
@pytest.mark.parametrize("kind", ["lags", "lags with gaps", "hidden", "disturbed"])
def test_angles_wrap_in_every_verb(kind, floor):
    model = rotor(floor, "lags" in kind, noise=1e-8, process=1e-9 * (kind == "disturbed"))
    u = 1 + 0.5 * inputs(60)
    truth = model.simulate(u, x0=[2.0, 3.0] if "lags" in kind else [3.0, 1.0])
    assert truth.states[-1, 0] > 50
    assert_close(truth.mean, wrapped(truth.states[:, 0], floor))
    y = truth.mean.copy()
    y[[5, 6] if kind != "lags" else []] = np.nan
    for k in range(9, 16):  # The wrap falls between the last two rows of one of them.
        assert_close(model.simulate(u, y[:k]).mean, truth.mean, 1e-4)
    for method in "linear", "moments", "sample":
        assert_close(model.simulate(u, y[:9], method=method, **SEEDED).mean, truth.mean, 1e-2)
    stepper = model.stepper(y[:9], u[:9])
    assert_close(np.array([stepper.step(row) for row in u[9:]]), truth.mean[9:], 1e-4)
    assert_close(model.predict(u, y, 4)[9:], truth.mean[9:], 1e-3)
    assert model.score(u, wrapped(y + 1e-5 * inputs(60), floor)) > 0.9999


def test_wrapped_lags_serve_as_a_state():
    model, u = rotor(lags=True), inputs(9)
    assert_close(
        model.simulate(u, x0=wrapped(np.array([3.0, 3.4]))).mean,
        model.simulate(u, x0=[3.0, 3.4]).mean,
    )


def test_sampled_angles_have_a_circular_mean_and_std():
    model = rotor(lags=True, noise=0.04)
    options = {"method": "sample", "n_samples": 2000, "include_noise": True, "random_state": 0}
    run = model.simulate(np.zeros(3), x0=[3.1, 3.1], **options)
    assert run.samples.min() < -3
    assert abs(run.samples).max() <= np.pi
    np.testing.assert_allclose(run.mean, 3.1, atol=0.02)
    np.testing.assert_allclose(run.std, 0.2, rtol=0.06)
    model._system = dataclasses.replace(model._system, angles=(), angle_floors=())
    assert_close(
        run.samples, wrapped(model.simulate(np.zeros(3), x0=[3.1, 3.1], **options).samples)
    )


@given(
    delays=st.lists(st.integers(0, 4), max_size=3),
    n_out=st.integers(1, 3),
    outputs=st.integers(1, 2),
    k=st.integers(1, 12),
    kind=st.sampled_from(["hidden", "disturbed", "lags", "measured"]),
    order=st.sampled_from("CF"),
)
def test_every_verb_agrees_on_every_structure(delays, n_out, outputs, k, kind, order):
    width, hidden = len(delays), kind in ("hidden", "disturbed")
    q, n_out, n_in = (3, 1, 1) if hidden else (outputs, n_out, 2)
    fields = {"state_mean": np.zeros(n_out * q), "state_covariance": 0.3 * np.eye(n_out * q)}
    if hidden:
        fields |= {"observation": inputs(outputs, 3), "n_outputs": outputs}
        fields |= {"feedthrough": inputs(outputs, width), "input_mean": inputs(width)}
    gp, process = stable_gp(n_out * q + n_in * width, q), 0.01 * (kind != "hidden")
    fields = {} if kind == "measured" else fields
    model = model_of(gp, n_out, n_in, delays or 1, 0.01, process, flat=False, **fields)
    u, k = np.asarray(inputs(16, width), order=order), max(k, model._system.least_past)
    y = np.asarray(model.simulate(u, x0=inputs(n_out * q)).mean + 0.01, order=order)
    y[1:3, 0] = np.nan

    run = model.simulate(u, y[:k], method="linear")
    assert_close(model.simulate(u, y[:k]).mean, run.mean)
    batch = model.simulate(np.stack([-u, u]), y[:k], method="linear")
    assert_close(batch.std[1], run.std)
    stepper = model.stepper(y[:k], u[:k])
    assert_close(np.array([stepper.step(row) for row in u[k:]]), run.mean[k:])
    if kind != "hidden":
        mean, std = model.predict(u, y, 16 - k, return_std=True)
        assert_close(mean[-1], run.mean[-1])
        assert_close(std[-1], run.std[-1])
    assert model.simulate(np.empty((0, 16, width)), y[:k], method="sample").std.shape[0] == 0


@pytest.mark.parametrize("steps", [1, 2, 30])
def test_any_layout_of_the_arrays_gives_the_same_run(steps):
    direct = {"feedthrough": np.array([[0.5, -0.2]]), "input_mean": np.array([0.1, 0.2])}
    prior = {"state_mean": np.zeros(2), "state_covariance": np.eye(2), "n_outputs": 1}
    hidden = model_of(
        stable_gp(4, 2), 1, 1, (0, 4), 0.01, observation=np.eye(1, 2), **prior, **direct
    )
    u, x0, y = inputs(steps, 2), inputs(2, seed=2), inputs(min(steps, 12), 1, seed=3)
    for model in hidden, model_of(stable_gp(8), 2, 3, (1, 3), 0.01):
        for name, start in ("x0", x0), ("y_init", y):
            if name == "y_init" and steps < 12:
                continue
            plain = model.simulate(u, **{name: start})
            for odd in np.ndarray.tolist, np.asfortranarray, lambda a: a[::-1].copy()[::-1]:
                run = model.simulate(odd(u), **{name: odd(start)})
                np.testing.assert_array_equal(run.mean, plain.mean, strict=True)
                np.testing.assert_array_equal(run.states, plain.states, strict=True)
