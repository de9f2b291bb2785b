import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastgp
from fastgp import kernels as k
from fastgp import reference
from fastgp._core._cholesky import cholesky
from fastgp._gp.posterior import Expansion
from tests.common import KERNELS, assert_close, central_differences, fixed_gp
from tests.dynamics.systems import hidden_model, inputs, model_of, stable_gp

P0 = np.array([[0.09, 0.03], [0.03, 0.05]])
SE = k.SquaredExponential(0.6, [1.1, 1.6, 0.9])
EXACT = {
    "se": SE,
    "linear": k.Linear([0.6, 1.1, 0.3], 0.2, center=[0.1, -0.2, 0.3]),
    "default": k.Linear(0.3, 0.2) + SE + k.Constant(0.3),
    "two-se": SE + 0.5 * k.SquaredExponential(0.4, 0.7, dims=[1]) + k.Linear(0.2, 0.0, dims=[2, 0]),
    "product": SE * k.SquaredExponential(0.9, [2.0, 1.2], dims=[2, 0]) * k.Constant(0.8),
}


def gaussian_run(step, x0, P, u, q):
    """Means and stds (T, q) of a register, where step(m, P, u) -> mean, covariance, cross."""
    m, means, variances = np.array(x0), [], []
    for row in u:
        means.append(m[-q:])
        variances.append(P.diagonal()[-q:])
        mean, own, cross = step(m, P, row)
        m, P = np.r_[m, mean][q:], np.block([[P, cross.T], [cross, own]])[q:, q:]
    return np.array(means), np.sqrt(variances)


def by_points(predictor, normal, weights):
    """A step that matches the moments of weighted standard normal points."""

    def step(m, P, u):
        gaps = normal @ np.linalg.cholesky(P).T
        f, variance = predictor.mean_var(np.column_stack([m + gaps, np.full(len(gaps), u)]))
        mean = weights @ f
        weighted = weights * (f - mean).T
        return mean, weighted @ (f - mean) + np.diag(weights @ variance), weighted @ gaps

    return step


def hermite(n=32):
    nodes, weights = np.polynomial.hermite_e.hermegauss(n)
    grid = np.array(list(itertools.product(nodes, repeat=2)))
    return grid, np.outer(weights, weights).ravel() / (2 * np.pi)


def with_correction(gp):
    """The regressor's posterior in the form of inducing points, with other variances."""
    posterior, expansions = gp._fitted.posterior, []
    for e in posterior.expansions:
        root = inputs(len(e.centers), 50, seed=5)
        factor = cholesky(e.kernel(e.centers) + 1e-6 * np.eye(len(root)))
        correction = cholesky(np.eye(len(root)) + root @ root.T)
        expansions.append(Expansion(e.kernel, e.centers, e.weights, e.outputs, factor, correction))
    return dataclasses.replace(posterior, expansions=tuple(expansions))


@pytest.mark.parametrize("form", ["shared", "own", "lags", "inducing"])
@pytest.mark.parametrize("kernel", EXACT.values(), ids=EXACT)
def test_moments_equal_quadrature(kernel, form, isa):
    q = 1 if form == "lags" else 2
    gp = stable_gp(3, q, kernel if form == "shared" else [kernel, SE][:q], mean="linear")
    model = model_of(with_correction(gp) if form == "inducing" else gp, 2 // q, flat=False)
    u = inputs(4)
    run = model.simulate(u, x0=[0.3, -0.2], x0_cov=P0, method="moments")
    mean, std = gaussian_run(by_points(model.predictor(), *hermite()), [0.3, -0.2], P0, u, q)
    assert_close(run.mean, mean, 1e-8)
    assert_close(run.std, std, 1e-7)


def test_moments_hold_for_an_input_wider_than_the_lengthscale(isa):
    model, u = model_of(stable_gp(3, 2, [SE, EXACT["default"]])), inputs(2)
    run = model.simulate(u, x0=[2.0, -1.0], x0_cov=20 * P0, method="moments")
    mean, std = gaussian_run(by_points(model.predictor(), *hermite(90)), [2.0, -1.0], 20 * P0, u, 2)
    assert_close(run.mean, mean, 1e-7)
    assert_close(run.std[1], std[1], 1e-6)


def test_moments_keep_a_tiny_variance_of_an_ill_conditioned_model():
    X = np.linspace(0, 1, 40)[:, None]
    model = model_of(fixed_gp(k.SquaredExponential(100.0, 5.0), X, 0.5 * X[:, 0] + 0.2, 1e-10))
    moments, linear = (model.simulate(x0=0.9, steps=20, method=m) for m in ("moments", "linear"))
    assert 1e-6 < linear.std[1] < 1e-5
    np.testing.assert_allclose(moments.std, linear.std, rtol=0.02)


@pytest.mark.parametrize("name", ["se-ard", "matern-5/2", "rational-quadratic", "polynomial"])
@pytest.mark.parametrize("n_out", [1, 2])
def test_moments_agree_with_monte_carlo_under_their_assumption(name, n_out):
    model, u = model_of(stable_gp(3, 2 // n_out, KERNELS[name]), n_out, flat=False), inputs(5)
    normal = np.random.default_rng(0).standard_normal((10_000, 2))
    step = by_points(model.predictor(), np.r_[normal, -normal], np.full(20_000, 1 / 20_000))
    mean, std = gaussian_run(step, [0.3, -0.2], P0, u, 2 // n_out)
    run = model.simulate(u, x0=[0.3, -0.2], x0_cov=P0, method="moments")
    np.testing.assert_allclose(run.mean, mean, atol=0.01)
    np.testing.assert_allclose(run.std, std, rtol=0.08)


@given(n_out=st.integers(1, 3), q=st.integers(1, 2), name=st.sampled_from(sorted(KERNELS)))
def test_linear_is_first_order_propagation_over_all_lags(n_out, q, name):
    size = n_out * q
    gp = stable_gp(size + 2, q, KERNELS[name] if size == 1 else None)
    model, u, x0 = model_of(gp, n_out, process=0.003, flat=False), inputs(8, 2), inputs(size)
    predictor, P = model.predictor(), 0.01 * np.eye(size) + 0.005

    def step(m, P, u):
        mean, variance = predictor.mean_var(np.r_[m, u])
        J = central_differences(lambda x: predictor.mean(np.r_[x, u]), m)
        return mean, J @ P @ J.T + np.diag(variance + 0.003), J @ P

    run = model.simulate(u, x0=x0, x0_cov=P, method="linear", include_noise=True)
    mean, std = gaussian_run(step, x0, P, u, q)
    assert_close(run.mean, mean)
    assert_close(run.std, std, 1e-7)


@pytest.mark.parametrize("method", ["linear", "moments"])
def test_gaussian_methods_agree_with_independent_random_steps(method):
    gp = stable_gp(3, n=150, noise=1e-3)
    u, rng = inputs(12), np.random.default_rng(0)
    y = [np.full(10_000, 0.2), np.full(10_000, -0.1)]
    for row in u[:-1]:
        mean, std = gp.predict(np.column_stack([*y[-2:], np.full(10_000, row)]), return_std=True)
        y.append(rng.normal(mean, std))
    run = model_of(gp, 2).simulate(u, x0=[0.2, -0.1], method=method)
    np.testing.assert_allclose(run.mean, np.mean(y[1:], axis=1), atol=1e-3)
    np.testing.assert_allclose(run.std, np.std(y[1:], axis=1), rtol=0.03, atol=1e-12)


@pytest.mark.parametrize("kernel", [k.SquaredExponential(0.5, 1.0), k.Matern(1.5, 0.5, 1.5)])
def test_samples_agree_with_exact_sequential_conditioning(kernel):
    X, u, count = inputs(5, 2, seed=4), 0.3 * inputs(6), 4000
    gp = fixed_gp(kernel, X, 0.7 * X[:, 0] + X[:, 1], 0.01)
    exact, rng = reference.GP(kernel, X, 0.7 * X[:, 0] + X[:, 1], 0.01), np.random.default_rng(1)
    x, normal = np.full((count, len(u)), 0.9), rng.standard_normal((count, len(u)))
    for t, part in itertools.product(range(1, len(u)), np.split(np.arange(count), 200)):
        Z = np.stack(np.broadcast_arrays(x[part, :t], u[:t]), axis=-1)
        joint = exact.covariance(Z.reshape(-1, 2)).reshape(len(part), t, len(part), t)
        root = np.linalg.cholesky(np.einsum("aiaj->aij", joint) + 1e-12 * np.eye(t))
        x[part, t] = exact.mean(Z[:, -1]) + (root[:, -1] * normal[part, :t]).sum(axis=1)

    run = model_of(gp).simulate(u, x0=0.9, method="sample", n_samples=count, random_state=0)
    assert (abs(run.mean - x.mean(axis=0)) <= 4 * run.std * np.sqrt(2 / count) + 1e-12).all()
    np.testing.assert_allclose(run.std[1:], x.std(axis=0)[1:], rtol=0.07)
    np.testing.assert_allclose(np.corrcoef(run.samples.T[1:]), np.corrcoef(x.T[1:]), atol=0.06)


@pytest.mark.parametrize(("method", "std"), [("sample", 10), ("linear", 1), ("moments", 1)])
def test_a_sampled_trajectory_keeps_one_function(method, std):
    gp = fixed_gp(k.SquaredExponential(0.01, 1e6), [[1e9]], [1e9], mean=lambda Z: Z[:, 0])
    model = fastgp.GPSSM.from_regressor(gp)
    run = model.simulate(x0=[0.0], steps=101, method=method, n_samples=1000, random_state=0)
    assert run.std[-1] == pytest.approx(std, rel=0.07)


@pytest.mark.parametrize("method", ["linear", "moments", "sample"])
def test_noise_and_the_initial_state_spread_as_in_a_linear_system(method):
    X = inputs(9, 1)
    gp = fixed_gp(k.Linear(1.0, 0.0), X, 0.8 * X[:, 0], 1e-12)
    model = model_of(gp, noise=0.02, process=0.01)
    common = {"x0": 1.0, "x0_cov": 0.04, "steps": 6, "n_samples": 6000, "random_state": 0}
    decay, tolerance = 0.64 ** np.arange(6), 0.03 if method == "sample" else 1e-9
    latent = model.simulate(method=method, **common)
    noisy = model.simulate(method=method, include_noise=True, **common)
    np.testing.assert_allclose(latent.std, np.sqrt(0.04 * decay), rtol=tolerance)
    expected = 0.04 * decay + 0.01 * (1 - decay) / 0.36 + 0.02
    np.testing.assert_allclose(noisy.std, np.sqrt(expected), rtol=tolerance)


def test_measurement_noise_is_not_fed_back():
    model = model_of(stable_gp(2), noise=0.5)
    common = {"x0": 0.1, "method": "sample", "n_samples": 50, "random_state": 0}
    latent, noisy = (model.simulate(inputs(40), include_noise=on, **common) for on in (False, True))
    assert np.array_equal(noisy.states[..., 0], latent.samples)
    assert np.var(noisy.samples - latent.samples) == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize("method", ["linear", "moments", "sample"])
def test_a_singular_initial_covariance_is_accepted(method):
    model, P = model_of(stable_gp(3, 2)), np.outer([0.1, -0.2], [0.1, -0.2])
    common = {"x0": [0.1, 0.2], "method": method, "n_samples": 20, "random_state": 0}
    singular, near = (
        model.simulate(inputs(5), x0_cov=P + e * np.eye(2), **common) for e in (0, 1e-13)
    )
    assert_close(singular.std, near.std, 1e-5)


@pytest.mark.parametrize("method", ["linear", "moments", "sample"])
def test_units_and_offsets_do_not_change_the_uncertainty(method):
    def run(scale, shift):
        X, units = inputs(30, 3, seed=2), np.r_[scale, 1.0]
        kernels = [k.SquaredExponential(0.6 * c**2, [1.1, 1.6, 0.9] * units) for c in scale]
        Y = 0.5 * np.sin(X[:, :2] + X[:, 2:]) * scale + shift
        gp = fixed_gp(kernels, X * units + np.r_[shift, 0], Y, 0.01 * scale**2, "constant")
        start = {"x0": shift, "x0_cov": P0 * np.outer(scale, scale), "random_state": 0}
        return model_of(gp).simulate(inputs(9), method=method, n_samples=5, **start).std / scale

    assert_close(
        run(np.array([1e-6, 1e6]), np.array([1.0, 1e12])), run(np.ones(2), np.zeros(2)), 1e-7
    )


@pytest.mark.parametrize("method", ["mean", "linear", "moments", "sample"])
def test_a_callable_observation_equals_its_matrix(method):
    H = np.array([[1.0, 0.5], [0.0, 2.0], [-1.0, 1.0]])
    common = {"method": method, "n_samples": 7, "random_state": 0, "include_noise": True}
    by_matrix, by_call = (
        hidden_model(observation, 3, noise=0.01).simulate(inputs(9), **common)
        for observation in (H, lambda x: x @ H.T)
    )
    assert_close(by_call.mean, by_matrix.mean)
    if method == "mean":
        assert_close(by_matrix.mean, by_matrix.states @ H.T)
    else:
        assert_close(by_call.std, by_matrix.std)
    if method in ("linear", "moments"):
        assert_close(by_matrix.std[0] ** 2, np.diag(H @ [[0.2, 0.05], [0.05, 0.1]] @ H.T) + 0.01)


def test_moments_see_the_curvature_of_an_observation():
    model = hidden_model(lambda x: x[:, 0] ** 2)
    run = model.simulate([0.0], x0=[0.5, 0.0], x0_cov=[0.04, 0.0], method="moments")
    assert run.mean[0] == pytest.approx(0.25 + 0.04)
    assert run.std[0] ** 2 == pytest.approx(4 * 0.25 * 0.04 + 2 * 0.04**2)


@pytest.mark.parametrize("method", ["mean", "linear", "moments", "sample"])
def test_a_callable_mean_equals_the_number_it_returns(method):
    common = {"x0": inputs(3, 2), "method": method, "n_samples": 4, "random_state": 0}
    by_number, by_call = (
        model_of(stable_gp(3, 2, KERNELS["matern-5/2"], mean=mean)).simulate(inputs(9), **common)
        for mean in (0.3, lambda Z: np.full((len(Z), 2), 0.3))
    )
    assert_close(by_call.states, by_number.states)
    if method != "mean":
        assert_close(by_call.std, by_number.std)


@pytest.mark.parametrize("method", ["linear", "moments", "sample"])
def test_a_model_without_centres_has_its_prior_variance(method):
    model = model_of(stable_gp(3, 2, EXACT["default"])._fitted.posterior.prior())
    run = model.simulate([0.5, 0, 0], x0=[0.3, -0.2], method=method, n_samples=800, random_state=0)
    expected = np.sqrt(EXACT["default"].diag([[0.3, -0.2, 0.5]])[0])
    np.testing.assert_allclose(run.std[1], expected, rtol=0.08 if method == "sample" else 1e-12)


def test_moments_pair_outputs_with_different_numbers_of_centres(isa):
    few, many = (stable_gp(3, 2, [SE, EXACT["two-se"]], n=n)._fitted.posterior for n in (5, 100))
    for first, second in (few, many), (many, few):
        mixed = dataclasses.replace(few, expansions=(first.expansions[0], second.expansions[1]))
        run = model_of(mixed).simulate(inputs(3), x0=[0.3, -0.2], x0_cov=P0, method="moments")
        step = by_points(mixed.predictor, *hermite())
        assert_close(run.std, gaussian_run(step, [0.3, -0.2], P0, inputs(3), 2)[1], 1e-7)
