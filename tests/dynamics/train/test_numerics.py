"""The loss, the evidence and the state estimate, against dense formulas and finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastgp import kernels
from fastgp._core._basis import Basis
from fastgp._core._cholesky import cholesky
from fastgp._gp.mean import Mean
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._records.spans import Lags, Span
from fastgp.dynamics._run.observation import Observation
from fastgp.dynamics._train.descent import Loss, Quadratic, descend
from fastgp.dynamics._train.draft import Draft, Features
from fastgp.dynamics._train.evidence import Evidence
from fastgp.dynamics._train.inversion import invert
from fastgp.dynamics._train.shooting import Belief, Plant
from fastgp.dynamics._train.stability import damped, radius, stabilized
from fastgp.kernels._program import flatten
from tests.common import assert_close, central_differences
from tests.dynamics.plants import spring

SLOPE = np.array([[0.8, 0.3, 0.1], [-0.3, 0.6, 0.4]])
KERNELS = (
    kernels.Linear([0.01, 0.02, 0.01], 0.01) + kernels.SquaredExponential(0.05, [1.0, 1.5, 2.0]),
    kernels.Matern(2.5, 0.03, 1.2),
)


def small_draft(seed=0):
    rng = np.random.default_rng(seed)
    features = tuple(
        Features(k, rng.normal(size=(m, 3))) for k, m in zip(KERNELS, (7, 5), strict=True)
    )
    return Draft(Mean(np.zeros(3), np.zeros(2), SLOPE), features, 0.3 * rng.normal(size=12))


def small_problem(free_initial):
    """Two unequal segments with a nonlinear sensor and some ignored steps."""
    u, states = spring(30)
    observation = Observation(lambda x: x[:, 0] + 0.2 * x[:, 1] ** 2, 1, np.ones(2))
    records = read_records(u, states[:, 0])
    plant = Plant(records, Lags(), observation, True, np.zeros(2), np.ones(2), (Span(4, 3),))
    belief = Belief(np.zeros((2, 2)), np.array([[0.5, 0], [0.2, 0.7]])) if free_initial else None
    segments = plant.segments([Span(0, 16), Span(16, 11)])
    return segments, Loss(np.array([5.0]), belief, np.inf), states[[0, 16]]


def test_the_quadratic_model_has_the_gradient_and_curvature_of_the_errors():
    (segments, loss, initial), draft = small_problem(False), small_draft()

    def errors(weights):
        return 5 * segments.run(draft.with_weights(weights).predictor, initial).errors.ravel()

    model = Quadratic(loss, draft, segments.run(draft.predictor, initial))
    J = central_differences(errors, draft.weights)
    assert_close(model.descent, -J.T @ errors(draft.weights) - draft.weights, 1e-6)
    assert_close(model.curvature, J.T @ J + np.eye(12), 1e-6)


def test_descent_reaches_scipys_minimum_over_weights_and_initial_states(monkeypatch):
    from scipy.optimize import minimize

    monkeypatch.setattr("fastgp.dynamics._train.descent._TOLERANCE", 1e-10)
    (segments, loss, initial), draft = small_problem(True), small_draft()

    def value(x):
        trial = draft.with_weights(x[:12])
        return loss(trial, segments.run(trial.predictor, x[12:].reshape(2, 2)))

    values = [loss(*step) for step in descend(loss, draft, segments.run(draft.predictor, initial))]
    assert (np.diff(values) < 0).all()
    assert values[-1] == pytest.approx(
        minimize(value, np.r_[draft.weights, initial.ravel()]).fun, 1e-6
    )


@pytest.mark.parametrize("free_initial", [False, True])
def test_the_gradient_of_the_evidence_equals_finite_differences(free_initial):
    (segments, loss, initial), draft = small_problem(free_initial), small_draft()
    run = segments.run(draft.predictor, initial)
    evidence = Evidence(run, loss, draft.mean, np.random.default_rng(0))
    programs, values = zip(*(flatten(kernel, 3) for kernel in KERNELS), strict=True)

    def bound(logs):
        parts = np.split(np.exp(logs), [len(values[0])])
        return evidence(list(map(Basis, programs, parts, [f.centers for f in draft.features])))

    logs = np.log(np.concatenate(values))
    assert_close(
        np.concatenate(bound(logs)[1]), central_differences(lambda x: bound(x)[0], logs), 1e-6
    )


def test_with_a_centre_on_every_point_the_evidence_is_that_of_an_exact_gp():
    u, states = spring(20)
    records, kernel = read_records(u, states[:, 0]), kernels.Matern(1.5, 0.4, 0.8)
    plant = Plant(
        records, Lags(), Observation(np.eye(1), 1, np.ones(1)), False, np.zeros(1), np.ones(1)
    )
    X, y = np.c_[states[:-1, 0], u[:-1]], states[1:, 0]
    draft = Draft.of(Mean(np.zeros(2), np.zeros(1), np.zeros((1, 2))), (Features(kernel, X),))
    run = plant.segments([Span(t, 1) for t in range(19)]).run(draft.predictor, X[:, :1])
    evidence = Evidence(
        run, Loss(np.array([10.0]), None, np.inf), draft.mean, np.random.default_rng(0)
    )
    A = 100 * kernel(X) + np.eye(19)
    expected = (100 * y @ np.linalg.solve(A, y) + np.linalg.slogdet(A)[1]) / 2
    assert evidence([draft.features[0].basis])[0] == pytest.approx(expected, 1e-7)


def test_the_laplace_variance_is_that_of_the_marginal_weights():
    draft, rng = small_draft(), np.random.default_rng(1)
    root, Z = rng.normal(size=(12, 12)), rng.normal(size=(6, 3))
    precision = root @ root.T + np.eye(12)
    variance = draft.posterior(cholesky(precision)).predictor.mean_var(Z)[1]
    for i, (part, block) in enumerate(zip(draft.features, draft.blocks, strict=True)):
        spread = np.linalg.inv(precision)[block, block] - np.eye(len(part.centers))
        assert_close(variance[:, i], part.kernel.diag(Z) + np.diag(part(Z) @ spread @ part(Z).T))


def test_the_far_slope_is_the_jacobian_far_from_the_centres():
    draft = small_draft()
    assert_close(draft.far_slope(), draft.predictor.jacobian(np.full(3, 1e3)))


@given(st.integers(0, 10_000))
def test_stabilizing_draws_the_poles_within_the_limit(seed):
    draft = small_draft(seed)
    draft = draft.with_weights(30 * draft.weights)
    stable = stabilized(draft, 2, 0.95, cholesky(np.eye(12)))
    assert radius(stable.far_slope(), 2) <= 0.95
    assert (stable is draft) == (radius(draft.far_slope(), 2) <= 0.95)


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
