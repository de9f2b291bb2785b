"""A compressed dynamical model keeps its free run, and has every verb of the original."""

import functools
import pickle

import numpy as np
import pytest

import fastgp
from fastgp import kernels as k
from fastgp._compress.spread import responses, sampled_std
from tests.dynamics.plants import closed_loop, logged_spring, noisy, pendulum
from tests.dynamics.systems import linear_model
from tests.export.compiler import CPlant, library

TOLERANCE = 0.3
U, Y = logged_spring(400)
NEW_U, NEW_Y = logged_spring(400, seed=1)


@functools.cache
def pair(name):
    """A trained model, its compressed twin, and a record that neither has seen."""
    u, y, record = U, noisy(Y), (NEW_U, NEW_Y)
    if name == "noe":
        model = fastgp.GPNOE(2, 2, n_inducing=24)
    elif name == "ssm":
        model = fastgp.GPSSM(2, n_inducing=24, feedthrough=True)
    elif name == "one-step":
        model = fastgp.GPNOE(2, 1, delay=2, training="one-step")
    elif name == "prediction":
        model = fastgp.GPNOE(2, 1, n_inducing=24, training="prediction")
    else:
        (u, y), record = pendulum(300), pendulum(400, seed=1)
        model, y = fastgp.GPNOE(1, 1, angles=[0], training="one-step"), noisy(y, 0.01)
    model.set_params(progress=False).fit(u, y)
    return model, fastgp.compress(model, TOLERANCE), record


every_model = pytest.mark.parametrize("name", ["noe", "ssm", "one-step", "prediction", "angle"])


def run_errors(model, small, u, y):
    old, new = (m.simulate(u, y[:20], method="linear", include_noise=True) for m in (model, small))
    change = (new.mean - old.mean + np.pi)[20:] % (2 * np.pi) - np.pi
    ratios = change / old.std[20:], new.std[20:] / old.std[20:] - 1
    return [np.sqrt(np.mean(ratio**2, axis=0)).max() for ratio in ratios]


def centers_of_the_mean(model):
    return sum(e.weights.any(axis=0).sum() for e in model._fitted.posterior.expansions)


@every_model
def test_the_free_run_holds_on_a_new_record(name):
    model, small, record = pair(name)
    assert max(small.compression_.mean_error, small.compression_.std_error) <= TOLERANCE
    assert max(run_errors(model, small, *record)) <= 1.1 * TOLERANCE
    assert centers_of_the_mean(small) < 0.85 * centers_of_the_mean(model)
    assert type(small) is type(model)
    assert model.compression_ is None


@every_model
@pytest.mark.parametrize("method", ["mean", "linear", "moments", "sample"])
def test_every_method_follows_the_original(name, method):
    model, small, (u, y) = pair(name)
    options = {"include_noise": method != "mean", "n_samples": 150, "random_state": 0}
    old, new = (m.simulate(u[:100], y[:20], method=method, **options) for m in (model, small))
    std = model.simulate(u[:100], y[:20], method="linear", include_noise=True).std[20:]
    assert np.sqrt(np.mean(((new.mean - old.mean)[20:] / std) ** 2)) < 2 * TOLERANCE
    if method != "mean":
        assert np.sqrt(np.mean((new.std[20:] / old.std[20:] - 1) ** 2)) < 1.5 * TOLERANCE


@every_model
def test_a_batch_a_run_and_a_stepper_have_the_same_digits(name, isa):
    _, small, (u, y) = pair(name)
    inputs = np.random.default_rng(0).uniform(-1, 1, (37, 30, 1))
    inputs[:, :20, 0] = u[:20]
    batch = small.simulate(inputs, y[:20]).mean
    for run in 0, 31, 36:
        np.testing.assert_array_equal(small.simulate(inputs[run], y[:20]).mean, batch[run])
    plant = small.stepper(y[:20], u[:20])
    np.testing.assert_allclose([plant.step(row) for row in inputs[0, 20:]], batch[0, 20:], 1e-12)


@every_model
def test_it_filters_predicts_and_scores_as_the_original(name):
    model, small, (u, y) = pair(name)
    u, y, column = u[:100], y[:100], (..., -1) if y.ndim == 2 else ...
    estimates = [
        np.array([f.step(*row) for row in zip(u[20:], y[20:], strict=True)])[column]
        for f in (m.filter(y[:20], u[:20]) for m in (model, small))
    ]
    ahead = [m.predict(u, y, horizon=3)[20:][column] for m in (model, small)]
    for old, new in estimates, ahead:
        assert np.std(new - old) < 0.03 * y[column].std()
    assert small.score(u, y) == pytest.approx(model.score(u, y), abs=0.02)


@pytest.mark.parametrize("name", ["noe", "ssm", "one-step", "prediction"])
def test_it_linearises_at_about_the_same_steady_state(name):
    old, new = (m.linearize(0.5) for m in pair(name)[:2])
    np.testing.assert_allclose(new.y, old.y, atol=0.03)
    radii = [abs(np.linalg.eigvals(each.A)).max() for each in (old, new)]
    assert radii[1] == pytest.approx(radii[0], abs=0.1)


@every_model
def test_it_is_saved_and_pickled_to_the_last_digit(name, tmp_path):
    _, small, (u, y) = pair(name)
    fastgp.save(small, tmp_path / "small.zip")
    expected = small.simulate(u[:50], y[:20], method="linear")
    for twin in fastgp.load(tmp_path / "small.zip"), pickle.loads(pickle.dumps(small)):
        assert twin.compression_ == small.compression_
        run = twin.simulate(u[:50], y[:20], method="linear")
        np.testing.assert_array_equal([run.mean, run.std], [expected.mean, expected.std])


@pytest.mark.parametrize("name", ["noe", "ssm"])
def test_exported_float_code_follows_the_library(name, tmp_path):
    _, small, (u, _) = pair(name)
    assert small.compression_.dtype == np.float32
    fastgp.export.to_c(small, tmp_path, "plant")
    plant = CPlant(library(tmp_path / "plant.c"), tmp_path / "plant.h")
    assert plant.dtype == np.float32
    u = np.r_[0, u]
    start = np.zeros(2)
    found = plant.start("init", start, np.zeros(4)).run(u[:, None])[:, 0]
    expected = small.stepper(x0=start, u_init=np.zeros(2))
    np.testing.assert_allclose(found, [expected.step(row) for row in u], atol=2e-3)


def test_the_first_order_std_is_that_of_sampled_runs():
    model, _, (u, _) = pair("ssm")
    system, options = model._fitted, {"x0": np.zeros(2), "include_noise": True}
    states = model.simulate(u[:41], **options).states
    points = np.c_[states[:-1], u[:40]]
    found = sampled_std(system, system.posterior, points, responses(system, points, states[1:]))
    runs = model.simulate(u[:41], method="sample", n_samples=1000, random_state=0, **options)
    np.testing.assert_allclose(found[:, 0], runs.std[1:], rtol=0.12)


def test_at_narrows_the_region():
    model, small, _ = pair("one-step")
    quiet = 0.5 + 0.1 * NEW_U
    y = model.simulate(quiet, np.full(3, 0.7)).mean
    for at in quiet[:200], (quiet[:200], y[:200]):
        local = fastgp.compress(model, TOLERANCE, at)
        assert max(run_errors(model, local, quiet[200:], y[200:])) <= TOLERANCE
    assert local.compression_.n_centers <= small.compression_.n_centers


def test_an_unstable_plant_is_held_to_short_runs():
    u, y = closed_loop(1.08, 0.01, T=300)
    model = fastgp.GPNOE(2, 2, training="one-step", progress=False).fit(u, y)
    small = fastgp.compress(model, TOLERANCE)
    assert small.compression_.n_centers < 100
    assert max(run_errors(model, small, u[100:130], y[100:130])) <= 2 * TOLERANCE


def test_a_model_without_input_is_compressed():
    y = noisy(np.sin(0.4 * np.arange(200)) ** 3, 0.01)
    kernel = k.SquaredExponential()
    model = fastgp.GPNOE(3, kernel=kernel, training="one-step", progress=False).fit(None, y)
    small = fastgp.compress(model, TOLERANCE)
    old, new = (
        m.simulate(None, y[:3], steps=40, method="linear", include_noise=True)
        for m in (model, small)
    )
    assert centers_of_the_mean(small) < 150
    assert np.sqrt(np.mean(((new.mean - old.mean)[3:] / old.std[3:]) ** 2)) <= TOLERANCE


def test_a_linear_model_comes_back_as_it_is():
    model = fastgp.GPNOE(2, 2, kernel=k.Linear(), progress=False).fit(U, noisy(Y))
    with pytest.warns(fastgp.FastGPWarning, match="Its kernel is linear"):
        same = fastgp.compress(model)
    assert same.compression_.dtype == np.float64
    np.testing.assert_array_equal(*(m.simulate(U, Y[:2]).mean for m in (model, same)))


def test_a_model_that_always_diverges_is_refused():
    with pytest.raises(ValueError, match="diverges within"):
        fastgp.compress(linear_model([[1e60, 1.0]], noise=0.1))


@pytest.mark.parametrize("at", [U[:3], (U, Y, Y), np.zeros((50, 2)), np.full(50, np.nan), "u"])
def test_a_bad_at_is_named(at):
    with pytest.raises(ValueError, match=r"^at "):
        fastgp.compress(pair("noe")[0], at=at)
