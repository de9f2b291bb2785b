import pickle
import sys

import numpy as np
import pytest

from fastgp import kernels as k
from fastgp.export import to_casadi
from tests.common import KERNELS, assert_close, every_kernel, fixed_gp, problem
from tests.dynamics.systems import hidden_model
from tests.export.plants import NAMES, plant, run_of
from tests.storage.models import fitted, without_centres

casadi = pytest.importorskip("casadi")


def assert_matches(model, Z, symbol=casadi.MX, tolerance=1e-10):
    """Values, Jacobians and the mean's Hessian, for each output."""
    mean, variance = to_casadi(model)
    z, predictor = symbol.sym("z", Z.shape[1]), model.predictor()
    values = [mean(z), variance(z)]
    hessians = casadi.vcat([casadi.hessian(m, z)[0] for m in casadi.vertsplit(mean(z))])
    everything = casadi.Function(
        "f", [z], [*values, *(casadi.jacobian(value, z) for value in values), hessians]
    )
    found = zip(*([part.full() for part in everything(point)] for point in Z), strict=True)
    for ours, theirs in zip([*predictor.linearize(Z), predictor.hessian(Z)], found, strict=True):
        assert_close(np.reshape(theirs, ours.shape), ours, tolerance)


@every_kernel
def test_values_and_derivatives_equal_ours_also_at_the_centres(kernel):
    X, y = problem(12)
    Z = np.concatenate([2 * problem(4, seed=1)[0], X[:2]])
    assert_matches(fixed_gp(kernel, X, y, mean="linear"), Z)


@pytest.mark.parametrize("name", ["se", "matern-1/2", "matern-3/2", "periodic"])
def test_a_nan_gives_no_plausible_number(name):
    for function in to_casadi(fixed_gp(KERNELS[name], *problem(12))):
        assert np.isnan(float(function([np.nan, 0.0, 0.0])))


@pytest.mark.parametrize("nu", [1.5, 2.5, 3.5, 50.5])
def test_matern_derivatives_hold_at_every_distance_from_a_centre(nu):
    Z = np.geomspace(1e-14, 10, 60)[:, None] * [1.0, -0.5]
    assert_matches(fixed_gp(k.Matern(nu, 1.0, 1.0), [[0.0, 0.0], [1.0, 1.0]], [1.0, 2.0]), Z)


def test_many_outputs_work_with_sx_symbols():
    X, y = problem(9)
    kernels = [KERNELS["nested"], KERNELS["matern-5/2"], KERNELS["nested"]]
    model = fixed_gp(kernels, X, np.column_stack([y, y**2, -y]), mean="constant")
    assert_matches(model, problem(3, seed=1)[0], casadi.SX)


@pytest.mark.parametrize("name", ["sparse", "hidden", "no centres"])
def test_sparse_and_dynamical_models_equal_their_predictors(name):
    model = without_centres() if name == "no centres" else fitted(name)
    assert_matches(model, problem(3, seed=1)[0], tolerance=1e-8)


def test_a_large_offset_costs_no_accuracy():
    t = np.arange(50.0)[:, None]
    far, near = (fixed_gp(k.Matern(2.5, 1.0, 3.0), t + c, np.sin(t[:, 0])) for c in (1.7e9, 0))
    for function, expected in zip(to_casadi(far), near.predictor().mean_var(t + 0.5), strict=True):
        assert_close(function(t.T + 0.5 + 1.7e9).full()[0], expected, 1e-10)


def test_the_variance_of_an_ill_conditioned_model_stays_tame():
    X = np.linspace(0, 1, 40)[:, None]
    model, Z = fixed_gp(k.SquaredExponential(100.0, 5.0), X, X[:, 0], 1e-10), (X[1:] + X[:-1]) / 2
    variance = to_casadi(model).variance(Z.T).full()[0]
    np.testing.assert_allclose(variance, model.predictor().mean_var(Z)[1], rtol=0, atol=1e-12)


def test_the_functions_of_one_centre_can_be_pickled():
    model = fixed_gp(k.SquaredExponential(1.0, 1.0), [[0.0]], [1.0], noise=0.25)
    mean, variance = pickle.loads(pickle.dumps(to_casadi(model.predictor())))
    assert (float(mean(0)), float(variance(0))) == pytest.approx((0.8, 0.2))


def test_a_python_mean_is_refused_by_name():
    with pytest.raises(ValueError, match=r"mean is the Python callable .*sin"):
        to_casadi(fixed_gp(KERNELS["se"], *problem(5, d=1), mean=np.sin))


def test_without_casadi_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match="pip install casadi"):
        to_casadi(fixed_gp(KERNELS["se"], *problem(5)))


@pytest.mark.parametrize("name", NAMES)
def test_the_step_goes_on_from_a_filter_as_the_filter_simulates(name):
    model, exported = plant(name), to_casadi(plant(name))
    (_, u, y), running = run_of(model), model.filter()
    for row in zip(u[:10], y[:10], strict=True):
        running.step(row[0] if u.size else None, row[1])
    expected = running.simulate(u[10:] if u.size else None, steps=30).mean.reshape(30, -1)
    _, found = exported.step.expand().mapaccum(30)(exported.state_of(running), u[10:].T)
    assert_close(found.full().T, expected, 1e-10)


@pytest.mark.parametrize("name", ["lagged", "late", "through", "angle_lags"])
def test_the_step_goes_on_from_a_stepper(name):
    model, exported = plant(name), pickle.loads(pickle.dumps(to_casadi(plant(name))))
    x0, u, y = run_of(model)
    stepper = model.stepper(x0=x0)
    for row in u[:10]:
        stepper.step(row)
    _, found = exported.step.mapaccum(30)(exported.state_of(stepper), u[10:].T)
    assert_close(found.full().T, y[10:], 1e-10)


@pytest.mark.parametrize("name", ["late", "at_once", "through"])
def test_the_steps_derivatives_give_the_impulse_response_of_the_linearisation(name):
    model, step = plant(name), to_casadi(plant(name)).step
    x, u = np.zeros(step.size1_in(0)), np.full(step.size1_in(1), 0.3)
    x = step.mapaccum(300)(x, u)[0][:, -1]
    derivatives = ["jac:x_next:x", "jac:x_next:u", "jac:y:x", "jac:y:u"]
    A, B, C, D = (part.full() for part in step.factory("f", ["x", "u"], derivatives)(x, u))
    lin, power = model.linearize(u), np.linalg.matrix_power
    expected = [lin.D, *(lin.C @ power(lin.A, t) @ lin.B for t in range(9))]
    assert_close([D, *(C @ power(A, t) @ B for t in range(9))], np.array(expected), 1e-6)


def test_a_model_without_a_step_says_why():
    for model, reason in [
        (fitted("exact"), "Only a GPNOE"),
        (hidden_model(np.tanh, 2), "callable"),
    ]:
        with pytest.raises(AttributeError, match=reason):
            _ = to_casadi(model).step


def test_a_state_that_the_step_cannot_take_is_refused():
    for name, running, error, message in [
        ("late", plant("late"), TypeError, "must be the model's filter"),
        ("late", plant("lagged").filter(), ValueError, "other lags"),
        ("late", plant("late").filter(), ValueError, "Start with u_init"),
        ("no_past", plant("no_past").stepper(x0=[0.0]), ValueError, "dead time of 0"),
    ]:
        with pytest.raises(error, match=message):
            to_casadi(plant(name)).state_of(running)
