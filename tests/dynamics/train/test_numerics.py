"""The loss, the evidence and the state estimate, against dense formulas and finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from fastgp import kernels
from fastgp._core._basis import Basis
from fastgp._core._cholesky import cholesky
from fastgp._gp.mean import Mean
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._records.spans import Lags, Span
from fastgp.dynamics._run.observation import Observation
from fastgp.dynamics._train.evidence import Evidence
from fastgp.dynamics._train.gauss_newton import Quadratic, descend
from fastgp.dynamics._train.inversion import invert
from fastgp.dynamics._train.problem import Problem, Structure
from fastgp.dynamics._train.shooting import InitialPrior, Segments
from fastgp.dynamics._train.stability import damped, radius, stabilized
from fastgp.dynamics._train.tangent import Loss
from fastgp.dynamics._train.transition import Features, Transition
from fastgp.kernels._program import flatten
from tests.common import assert_close, central_differences
from tests.dynamics.plants import spring

SLOPE = np.array([[0.8, 0.3, 0.1], [-0.3, 0.6, 0.4]])
KERNELS = (
    kernels.Linear([0.01, 0.02, 0.01], 0.01) + kernels.SquaredExponential(0.05, [1.0, 1.5, 2.0]),
    kernels.Matern(2.5, 0.03, 1.2),
)


def small_transition(seed=0, direct=0):
    rng = np.random.default_rng(seed)
    features = tuple(
        Features(k, rng.normal(size=(m, 3))) for k, m in zip(KERNELS, (7, 5), strict=True)
    )
    mean, weights = Mean(np.zeros(3), np.zeros(2), SLOPE), 0.3 * rng.normal(size=12 + direct)
    return Transition(mean, features, weights, np.full((1, direct), 0.7))


def small_problem(free_initial, feedthrough=False):
    """Two unequal segments with a nonlinear sensor, a gap and some validation steps."""
    u, states = spring(30)
    records = read_records(u, np.where(np.arange(30) == 20, np.nan, states[:, 0]))
    structure = Structure(Lags(1, 1, (1,)), 2, lambda x: x[:, 0] + 0.2 * x[:, 1] ** 2, feedthrough)
    problem = Problem(records, structure, np.zeros(2), np.ones(2), (Span(4, 3),))
    segments = Segments.of(problem, [Span(0, 16), Span(16, 11)])
    prior = InitialPrior(np.zeros((2, 2)), np.tile([0.5, 0.7], (2, 1))) if free_initial else None
    return segments, Loss(5 * segments.counted, prior), states[[0, 16]]


@pytest.mark.parametrize("direct", [0, 1])
def test_the_quadratic_model_has_the_gradient_and_curvature_of_the_errors(direct):
    (segments, loss, initial), transition = (
        small_problem(False, bool(direct)),
        small_transition(0, direct),
    )

    def errors(weights):
        return 5 * segments.run(transition.with_weights(weights), initial).errors.ravel()

    model = Quadratic(loss, segments.run(transition, initial))
    J = central_differences(errors, transition.weights)
    assert_close(model.descent, -J.T @ errors(transition.weights) - transition.weights, 1e-6)
    assert_close(model.curvature, J.T @ J + np.eye(12 + direct), 1e-6)


def test_descent_reaches_scipys_minimum_over_weights_and_initial_states():
    (segments, loss, initial), transition = small_problem(True), small_transition()

    def value(x):
        return loss(segments.run(transition.with_weights(x[:12]), x[12:].reshape(2, 2)))

    values = [loss(run) for run in descend(loss, segments.run(transition, initial), 1e-10)]
    assert (np.diff(values) < 0).all()
    assert values[-1] == pytest.approx(
        minimize(value, np.r_[transition.weights, initial.ravel()]).fun, 1e-6
    )


@pytest.mark.parametrize("free", [0, 1])
def test_the_gradient_of_the_evidence_equals_finite_differences(free):
    (segments, loss, initial), transition = (
        small_problem(free, bool(free)),
        small_transition(0, free),
    )
    evidence = Evidence(
        segments.run(transition, initial), loss, transition.mean, np.random.default_rng(0)
    )
    programs, values = zip(*(flatten(kernel, 3) for kernel in KERNELS), strict=True)

    def bound(logs):
        parts = np.split(np.exp(logs), [len(values[0])])
        return evidence(list(map(Basis, programs, parts, [f.centers for f in transition.features])))

    logs = np.log(np.concatenate(values))
    assert_close(
        np.concatenate(bound(logs)[1]), central_differences(lambda x: bound(x)[0], logs), 1e-6
    )


def test_with_a_centre_on_every_point_the_evidence_is_that_of_an_exact_gp():
    u, states = spring(20)
    problem = Problem.measured(read_records(u, states[:, 0]), Lags(1, 1, (1,)))
    X, y, kernel = np.c_[states[:-1, 0], u[:-1]], states[1:, 0], kernels.Matern(1.5, 0.4, 0.8)
    mean = Mean(np.zeros(2), np.zeros(1), np.zeros((1, 2)))
    transition = Transition.of(mean, (Features(kernel, X),), np.zeros((1, 0)))
    segments = Segments.of(problem, [Span(t, 1) for t in range(19)])
    loss, rng = Loss(10 * segments.counted, None), np.random.default_rng(0)
    evidence = Evidence(segments.run(transition, X[:, :1]), loss, mean, rng)
    A = 100 * kernel(X) + np.eye(19)
    expected = (100 * y @ np.linalg.solve(A, y) + np.linalg.slogdet(A)[1]) / 2
    assert evidence([transition.features[0].basis])[0] == pytest.approx(expected, 1e-7)


def test_the_laplace_variance_is_that_of_the_marginal_weights():
    transition, rng = small_transition(), np.random.default_rng(1)
    root, Z = rng.normal(size=(12, 12)), rng.normal(size=(6, 3))
    precision = root @ root.T + np.eye(12)
    variance = transition.posterior(cholesky(precision)).predictor.mean_var(Z)[1]
    for i, (part, block) in enumerate(zip(transition.features, transition.blocks, strict=True)):
        spread = np.linalg.inv(precision)[block, block] - np.eye(len(part.centers))
        assert_close(variance[:, i], part.kernel.diag(Z) + np.diag(part(Z) @ spread @ part(Z).T))


def test_the_far_slope_is_the_jacobian_far_from_the_centres():
    transition = small_transition()
    assert_close(transition.far_slope, transition.predictor.jacobian(np.full(3, 1e3)))


@given(st.integers(0, 10_000))
def test_stabilizing_draws_the_poles_within_the_limit(seed):
    transition = small_transition(seed)
    transition = transition.with_weights(30 * transition.weights)
    stable = stabilized(transition, 2, 0.95, cholesky(np.eye(12)))
    assert radius(stable.far_slope, 2) <= 0.95
    assert (stable is transition) == (radius(transition.far_slope, 2) <= 0.95)


@given(st.integers(1, 3), st.integers(1, 4), st.integers(0, 100))
def test_damping_scales_the_largest_pole_to_the_limit(q, n_out, seed):
    slope = np.random.default_rng(seed).normal(size=(q, q * n_out + 1))
    expected = min(0.9, radius(slope, q * n_out))
    assert radius(damped(slope, q * n_out, 0.9), q * n_out) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("sensor", "level"),
    [(lambda x: np.log(x[:, 0] - 300), 303), (lambda x: np.tanh((x[:, 0] - 1e5) / 1e3), 1e5)],
)
def test_a_sensor_in_real_units_is_inverted(sensor, level):
    states = level + np.linspace(-1, 1, 9)[:, None] * [1, 0]
    found, _, rank = invert(Observation(sensor, 1, np.ones(2)), sensor(states)[:, None])
    assert rank == 1
    np.testing.assert_allclose(found[:, 0], states[:, 0], atol=0.03)
