import itertools
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from fastgp import FastGPWarning, GPRegressor, NotFittedError, SparseGPRegressor, bounds, rkhs
from fastgp import kernels as k
from tests.common import KERNELS, assert_close, fixed_gp, problem

KERNEL = k.SquaredExponential(1.0, 0.2)
X, Z = np.linspace(0.05, 0.95, 12)[:, None], np.linspace(0, 1, 41)[:, None]
y = np.sin(6 * X[:, 0])
GP = fixed_gp(KERNEL, X, y, 0.01)

BOUNDS = {
    "robust": lambda gp, Z, box=None: bounds.robust(gp, Z),
    "scenario": lambda gp, Z, box=None: bounds.scenario(gp, Z),
    "information": lambda gp, Z, box=(0, 1): bounds.information_theoretic(gp, Z, 2, box),
    "self-normalized": lambda gp, Z, box=None: bounds.self_normalized(gp, Z, 2),
}
every_bound = pytest.mark.parametrize("bound", BOUNDS.values(), ids=BOUNDS)


def holds(band, values):
    return (band.lower <= values) & (values <= band.upper)


def gain_of(kernel, points, noise):
    return np.linalg.slogdet(np.eye(len(points)) + kernel(points) / noise)[1] / 2


@every_bound
def test_a_band_is_the_mean_and_beta_standard_deviations(bound):
    band, (mean, std) = bound(GP, Z), GP.predict(Z, return_std=True)
    assert_close(
        [band.lower, band.center, band.upper], mean + np.outer([-1, 0, 1], band.beta * std)
    )


def test_the_robust_band_uses_the_two_sided_quantile():
    assert bounds.robust(GP, Z).beta == pytest.approx(1.959963985)
    assert bounds.robust(GP, Z, 0.5).beta == pytest.approx(norm.ppf(0.75))


def test_the_robust_band_holds_posterior_draws_point_by_point_only():
    held = holds(bounds.robust(GP, Z), GP.sample(Z, 4000, random_state=0))
    assert abs(held.mean(axis=0) - 0.95).max() < 0.015
    assert held.all(axis=1).mean() < 0.8


@given(st.floats(1e-4, 0.9), st.floats(0.01, 0.9999))
def test_the_scenario_count_is_the_least_that_suffices(violation, confidence):
    count = bounds.scenario_count(violation, confidence)
    assert (1 - violation) ** count <= (1 - confidence) * (1 + 1e-9)
    assert (1 - violation) ** (count - 1) > 1 - confidence


def test_known_scenario_counts():
    assert [bounds.scenario_count(), bounds.scenario_count(0.5, 0.875)] == [59, 3]


@pytest.mark.parametrize("targets", [y, np.c_[y, -y, y**2]], ids=["one", "three"])
def test_a_scenario_band_is_violated_as_rarely_as_stated(targets):
    gp = fixed_gp(KERNEL, X, targets, 0.01)
    fresh = gp.sample(Z[::2], 2000, random_state=10**6)
    bands = (bounds.scenario(gp, Z[::2], 0.1, 0.8, seed) for seed in range(200))
    rates = [1 - holds(band, fresh).reshape(2000, -1).all(axis=1).mean() for band in bands]
    assert np.mean(np.less_equal(rates, 0.1)) == pytest.approx(1 - 0.9**16, abs=0.08)


def test_a_scenario_band_is_the_same_however_its_draws_are_batched(monkeypatch):
    whole = bounds.scenario(GP, Z).beta
    monkeypatch.setattr(bounds, "_DRAWN_AT_ONCE", 7 * len(Z))
    assert bounds.scenario(GP, Z).beta == pytest.approx(whole)


def test_a_scenario_band_pinches_at_noise_free_data_and_stays_narrow():
    gp = fixed_gp(k.SquaredExponential(1, 1), [[0], [1], [2]], [0, 1, 0], 0)
    band = bounds.scenario(gp, [0, 0.5, 0.5, 1])
    assert 1.5 < band.beta < 5
    assert (band.upper - band.lower)[[0, 3]].max() < 1e-5


def test_the_self_normalized_beta_has_its_known_value():
    gp = fixed_gp(k.SquaredExponential(1, 1), [[0]], [0.3], 0.01)
    for options in ({}, {"noise_std": 0.1}):
        beta = bounds.self_normalized(gp, [0], 1, 0.99, **options).beta
        assert beta == pytest.approx(4.71826, abs=1e-5)
    assert bounds.self_normalized(gp, [0], 1, 0.99, noise_std=0.2).beta == pytest.approx(8.43652)


def test_noise_per_point_whitens_the_determinant():
    noise = np.linspace(0.01, 0.2, len(X))
    volume = np.linalg.slogdet(np.eye(len(X)) + KERNEL(X) / noise)[1]
    beta = bounds.self_normalized(fixed_gp(KERNEL, X, y, noise), Z, 2).beta
    assert beta == pytest.approx(2 + math.sqrt(volume - 2 * math.log(0.05)))


def test_without_noise_the_norm_alone_bounds_the_error():
    f = rkhs.Function(KERNEL, [0.1, 0.37, 0.8], [1, -2, 1.5])
    band = bounds.self_normalized(fixed_gp(KERNEL, X[::3], f(X[::3]), 0), Z + 0.001, f.norm())
    assert band.beta == f.norm()
    assert holds(band, f(Z + 0.001)).all()


def test_jitter_counts_as_the_models_noise():
    with pytest.warns(FastGPWarning, match="jitter"):
        gp = fixed_gp(KERNEL, [[0], [0], [1]], [1, 1, 0], 0)
    assert bounds.self_normalized(gp, Z, 2).beta == 2
    assert np.isfinite(bounds.information_theoretic(gp, Z, 2, (0, 1)).beta)


@given(st.integers(0, 1000), st.sampled_from([0.01, 1.0]), st.sampled_from(["se", "sum"]))
def test_the_greedy_gain_brackets_the_best_choice(seed, noise, name):
    kernel, points = KERNELS[name], problem(5, seed=seed)[0] / 3
    choices = itertools.combinations_with_replacement(range(5), 4)
    best = max(gain_of(kernel, points[list(rows)], noise) for rows in choices)
    greedy = bounds.information_gain(kernel, points, 4, noise)
    assert greedy - 1e-9 <= best <= greedy / (1 - 1 / math.e)


def test_the_gain_repeats_a_point_when_there_is_no_other():
    assert bounds.information_gain(KERNEL, [0.3], 50, 0.1) == pytest.approx(math.log(501) / 2)


def test_the_gain_builds_no_matrix_of_all_candidates():
    tracemalloc.start()
    bounds.information_gain(KERNEL, np.linspace(0, 1, 50_000), 10, 0.01)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * 50_000 * 8


def test_the_information_theoretic_beta_follows_the_theorem():
    gp = fixed_gp(k.Linear(1.0, 0.0), X, y, 0.01)  # Its best points all lie at z = 2.
    gamma = math.log(1 + 13 * 4 / 0.01) / 2 / (1 - 1 / math.e)
    beta = bounds.information_theoretic(gp, Z, 3, (0, 2), 0.9).beta
    assert beta == pytest.approx(math.sqrt(18 + 300 * gamma * math.log(13 / 0.1) ** 3))


def test_training_points_outside_the_domain_count_towards_the_gain():
    narrow = bounds.information_theoretic(GP, [0.5], 0, (0.5, 0.5)).beta
    assert narrow**2 / 300 / math.log(13 / 0.05) ** 3 > gain_of(KERNEL, X, 0.01)


@pytest.mark.parametrize("size", [0.1, 3.0, 30.0])
def test_the_guarantees_hold_functions_of_known_norm_over_1000_noise_draws(size):
    rng = np.random.default_rng(0)
    f = rkhs.Function(KERNEL, rng.uniform(size=20), rng.standard_normal(20))
    f = f * (size / f.norm())
    noisy = f(X)[:, None] + 0.1 * rng.standard_normal((len(X), 1000))
    smoother = fixed_gp(KERNEL, X, np.eye(len(X)), 0.01).predict(Z)  # The mean is linear in y.
    errors = abs(smoother @ noisy - f(Z)[:, None])

    def coverage(band):  # A band's width does not depend on y.
        return (errors <= (band.upper - band.center)[:, None]).all(axis=0).mean()

    assert coverage(bounds.self_normalized(GP, Z, size)) >= 0.95
    assert coverage(bounds.information_theoretic(GP, Z, size, (0, 1))) >= 0.95
    assert coverage(bounds.robust(GP, Z)) < 0.95


def test_the_self_normalized_band_needs_the_norm_for_the_worst_function():
    gp = fixed_gp(KERNEL, X[:6], y[:6], 0.01)
    weights = np.linalg.solve(KERNEL(X[:6]) + 0.01 * np.eye(6), KERNEL(X[:6], [1.0])[:, 0])
    f = rkhs.Function(KERNEL, np.r_[X[:6, 0], 1.0], 50 * np.r_[-weights, 1])
    gp.fit(X[:6], f(X[:6]))
    assert holds(bounds.self_normalized(gp, Z, f.norm()), f(Z)).all()
    assert not holds(bounds.self_normalized(gp, Z, 0.8 * f.norm()), f(Z)).all()


def test_the_risk_is_split_over_the_outputs():
    kernels, noises, norms = [KERNEL, k.Matern(1.5, 4.0, 0.3)], [0.01, 0.5], [1.0, 2.0]
    both = fixed_gp(kernels, X, np.c_[y, -y], noises)
    for o, targets in enumerate([y, -y]):
        one = fixed_gp(kernels[o], X, targets, noises[o])
        for bound, alone, together in [
            (bounds.robust, (), ()),
            (bounds.self_normalized, (norms[o],), (norms,)),
            (bounds.information_theoretic, (norms[o], (0, 1)), (norms, (0, 1))),
        ]:
            expected = bound(one, Z, *alone, confidence=0.95).upper
            assert_close(bound(both, Z, *together, confidence=0.9).upper[:, o], expected)


@every_bound
@pytest.mark.parametrize("targets", [y, y[:, None], np.c_[y, 1000 * y]], ids=["flat", "one", "two"])
def test_bands_have_the_shape_of_the_mean(bound, targets):
    gp = fixed_gp(KERNEL, X, targets, 0.01)
    for m in (0, 1, 2, 5):
        band = bound(gp, Z[:m])
        assert band.lower.shape == band.upper.shape == (m, *targets.shape[1:])
        assert np.shape(band.beta) == targets.shape[1:]


@every_bound
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_bands_follow_the_units(bound, scale):
    t = np.linspace(0, 1, 30)[:, None]
    values = np.sin(6 * t[:, 0]) + 0.05 * np.random.default_rng(0).standard_normal(30)
    points = np.sqrt(Z[::4])
    plain = bound(GPRegressor().fit(t, values), points)
    scaled = bound(GPRegressor().fit(scale * t, 1000 * values), scale * points, (0, scale))
    assert_close(scaled.upper / 1000, plain.upper, 1e-5)


def test_a_sparse_model_has_the_bayesian_bands_only():
    gp = SparseGPRegressor(12, KERNEL, 0.01, "zero", None).fit(X, y)
    assert_close(bounds.robust(gp, Z).upper, bounds.robust(GP, Z).upper, 1e-7)
    assert 2 < bounds.scenario(gp, Z).beta < 5
    for name in ("information", "self-normalized"):
        with pytest.raises(TypeError, match="robust or scenario"):
            BOUNDS[name](gp, Z)


@every_bound
def test_bad_models_and_points_are_refused(bound):
    with pytest.raises(NotFittedError):
        bound(GPRegressor(), Z)
    with pytest.raises(TypeError, match="GPRegressor"):
        bound(GP.predictor(), Z)
    with pytest.raises(ValueError, match="NaN"):
        bound(GP, [[np.nan]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounds.robust(GP, Z, 95), "confidence is 95"),
        (lambda: bounds.scenario(GP, Z, violation=0), "violation is 0"),
        (lambda: bounds.scenario(GP, np.zeros(10**6)), "coarser grid"),
        (lambda: bounds.self_normalized(GP, Z, -1), "rkhs_norm is -1"),
        (lambda: bounds.self_normalized(GP, Z, [1, 2]), "each of the 1 outputs"),
        (lambda: bounds.self_normalized(GP, Z, None), "rkhs_norm is None"),
        (lambda: bounds.information_theoretic(GP, Z, 1, (1, 0)), "low <= high"),
        (lambda: bounds.information_theoretic(GP, Z, 1, 1.0), "low <= high"),
        (lambda: bounds.information_theoretic(GP, Z, 1, (0, 0.5)), r"Z\[21\].*outside"),
        (lambda: bounds.information_gain(KERNEL, [], 3, 0.1), "0 rows"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_model_without_noise_is_refused_where_beta_would_be_infinite():
    gp = fixed_gp(KERNEL, X[::4], y[::4], 0)
    with pytest.raises(ValueError, match="infinite"):
        bounds.information_theoretic(gp, Z, 1, (0, 1))
    with pytest.raises(ValueError, match="infinite"):
        bounds.self_normalized(gp, Z, 1, noise_std=0.1)
