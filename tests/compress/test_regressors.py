"""A compressed regressor keeps its tolerance on new data, and does what the original does."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastgp
from fastgp import kernels as k
from tests.common import KERNELS, assert_close, central_differences, fixed_gp, problem

SMOOTH = k.SquaredExponential(1.3, [0.9, 2.5])
NOISE = 0.01


def errors(gp, small, Z):
    """The two figures of the tolerance, through the public methods."""
    mean, std = gp.predict(Z, return_std=True, include_noise=True)
    new_mean, new_std = small.predict(Z, return_std=True, include_noise=True)
    ratios = (new_mean - mean) / std, new_std / std - 1
    return [np.sqrt(np.mean(ratio**2, axis=0)).max() for ratio in ratios]


def quietly(gp, *arguments):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This model cannot be compressed")
        return fastgp.compress(gp, *arguments)


def new_points(d=2, m=1000):
    return problem(m, d, seed=7)[0]


@pytest.fixture(scope="module")
def gp():
    return fixed_gp(SMOOTH, *problem(300, 2), NOISE, "constant")


@pytest.fixture(scope="module")
def small(gp):
    return fastgp.compress(gp)


def test_the_report_is_what_new_data_show(gp, small):
    report = small.compression_
    assert gp.compression_ is None
    assert type(small) is type(gp)
    assert report.n_centers < 40
    assert report.dtype == np.float32
    found = errors(gp, small, new_points())
    assert max(found) <= 0.1
    np.testing.assert_allclose(found, [report.mean_error, report.std_error], atol=0.03)
    assert min(report.mean_error, report.std_error) > 0


def test_a_tighter_tolerance_takes_more_centres(gp, small):
    tight = fastgp.compress(gp, 0.002)
    assert small.compression_.n_centers < tight.compression_.n_centers < 150
    assert max(errors(gp, tight, new_points())) <= 0.0024


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_keeps_the_tolerance(name):
    gp = fixed_gp(KERNELS[name], *problem(120), 0.3)
    assert max(errors(gp, quietly(gp, 0.2), new_points(3))) <= 0.22


def _two_outputs(X, y):
    return np.c_[y, 1000 * np.cos(X[:, 0])]


def _gappy(X, y):
    return np.c_[y, np.where(np.arange(len(y)) % 2, np.nan, -y)]


def _exact(noise=NOISE, kernel=SMOOTH, **options):
    return fastgp.GPRegressor(kernel, noise, optimize=None, **options)


FITS = {
    "sparse": lambda X, y: fastgp.SparseGPRegressor(80, SMOOTH, NOISE, optimize=None).fit(X, y),
    "own kernels": lambda X, y: _exact([NOISE, 1e4], [SMOOTH, 1e6 * SMOOTH]).fit(
        X, _two_outputs(X, y)
    ),
    "one kernel": lambda X, y: _exact().fit(X, np.c_[y, np.cos(X[:, 0])]),
    "gaps": lambda X, y: _exact(missing="skip").fit(X, _gappy(X, y)),
    "weights": lambda X, y: _exact().fit(X, y, sample_weight=2 + X[:, 0]),
    "robust": lambda X, y: _exact(robust=True).fit(X, y + 5 * (np.arange(len(y)) % 50 == 0)),
    "linear mean": lambda X, y: _exact(mean="linear").fit(X, y + 30 * X[:, 1]),
    "mean function": lambda X, y: _exact(mean=lambda Z: Z[:, 0] ** 3).fit(X, y + X[:, 0] ** 3),
    "grown": lambda X, y: _exact().fit(X[:150], y[:150]).add(X[150:], y[150:]),
}


@pytest.mark.parametrize("name", FITS)
def test_every_kind_of_fit_is_compressed(name):
    gp = FITS[name](*problem(200, 2))
    small = fastgp.compress(gp)
    assert small.compression_.n_centers < 60
    assert max(errors(gp, small, new_points())) <= 0.11


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([1e-25, 1, 1e25]), st.sampled_from([1e-30, 1, 1e30]))
def test_the_tolerance_holds_in_any_units(seed, x_unit, y_unit):
    X, y = problem(100, 1, seed)
    kernel = k.SquaredExponential(y_unit**2, 0.7 * x_unit)
    gp = fixed_gp(kernel, X * x_unit, y * y_unit, NOISE * y_unit**2)
    small = fastgp.compress(gp)
    assert small.compression_.n_centers < 20
    assert max(errors(gp, small, X * x_unit * 0.98)) <= 0.11


def test_far_from_the_data_it_is_the_prior(gp, small, isa):
    far = np.array([[40.0, 0.0], [0.0, -90.0], [1e20, 1e20], [1e200, 0.0]] * 9)
    for Z in far, far[:1], far[3:4]:
        mean, std = small.predict(Z, return_std=True)
        np.testing.assert_allclose(mean, gp.predict(Z), atol=1e-6)
        np.testing.assert_allclose(std, np.sqrt(1.3), rtol=1e-6)


def test_float32_is_not_used_where_the_weights_cancel():
    X = np.linspace(0, 6, 200)[:, None]
    gp = fixed_gp(k.SquaredExponential(100.0, 2.5), X, np.sin(X[:, 0]), 1e-10)
    small = fastgp.compress(gp)
    assert small.compression_.dtype == np.float64
    assert small.compression_.n_centers < 30
    assert max(errors(gp, small, X[:-1] + 0.013)) <= 0.1


def test_a_model_of_clean_data_is_compressed():
    X, Z = problem(300, 2)[0], new_points()
    y = np.sin(2 * X[:, 0]) + np.cos(X).prod(axis=1)
    with warnings.catch_warnings(action="ignore", category=fastgp.FastGPWarning):
        gp = fastgp.GPRegressor(k.SquaredExponential()).fit(X, y)
    small = fastgp.compress(gp)
    assert small.compression_.n_centers < 150
    assert max(errors(gp, small, Z)) <= 0.1


def test_outputs_that_share_a_kernel_share_their_centres():
    small = fastgp.compress(FITS["one kernel"](*problem(200, 2)))
    assert [part.outputs for part in small._fitted.posterior.expansions] == [(0, 1)]


def test_float32_is_not_used_for_points_that_it_cannot_tell_apart():
    X, y = problem(200, 1)
    gp = fixed_gp(k.SquaredExponential(1.0, 0.7), X + 1.7e9, y, NOISE)
    small = fastgp.compress(gp)
    assert small.compression_.dtype == np.float64
    assert max(errors(gp, small, new_points(1) + 1.7e9)) <= 0.11


def test_a_column_that_does_not_matter_is_dropped_from_the_mean():
    X, y = problem(300, 3)
    gp = fixed_gp(k.SquaredExponential(1.3, [0.9, 300.0, 2.5]), X, y, NOISE)
    small = fastgp.compress(gp)
    spans = np.ptp(small._fitted.posterior.for_mean.expansions[0].centers, axis=0)
    assert list(spans > 0) == [True, False, True]
    assert small.predict([[0, 1e5, 0]], return_std=True)[1] == pytest.approx(np.sqrt(1.3))


def test_at_narrows_the_region(gp, small):
    corner = 1 + 0.2 * new_points()
    local = fastgp.compress(gp, at=corner[:300])
    assert local.compression_.n_centers < small.compression_.n_centers / 2
    assert max(errors(gp, local, corner[300:])) <= 0.1


def test_a_model_that_cannot_be_compressed_says_so_and_keeps_its_digits():
    X, y = problem(40)
    gp = fixed_gp(k.Matern(0.5, 1.0, 0.5), X, y, 1e-6)
    with pytest.warns(fastgp.FastGPWarning, match="cannot be compressed at a tolerance of 1e-09"):
        same = fastgp.compress(gp, 1e-9)
    assert same.compression_ == fastgp.Compression(40, np.dtype(float), 0.0, 0.0)
    assert max(errors(gp, same, new_points(3))) < 1e-12


def test_the_original_is_untouched_and_the_result_repeats_on_any_threads(gp, small, set_threads):
    set_threads(3)
    before, Z = pickle.dumps(gp), new_points()
    np.testing.assert_array_equal(fastgp.compress(gp).predict(Z), small.predict(Z))
    assert pickle.dumps(gp) == before


def test_a_point_has_the_same_digits_alone_and_in_a_batch(small, isa):
    predictor, Z = small.predictor(), new_points(m=71)
    np.testing.assert_array_equal(
        np.transpose([predictor.mean_var(z) for z in Z]), predictor.mean_var(Z)
    )


def test_float32_agrees_with_the_expansion_that_it_stands_for(small, isa):
    posterior, Z = small._fitted.posterior, new_points(m=71)
    (part,), (mean, std) = posterior.expansions, small.predict(Z, return_std=True)
    cross = SMOOTH(part.centers, Z)
    whitened = np.linalg.solve(part.factor.dense(), cross)
    kept = np.linalg.solve(part.correction.dense(), whitened)
    assert_close(mean, (posterior.mean.offset + part.weights @ cross)[0], 1e-3)
    np.testing.assert_allclose(std**2, 1.3 - (whitened**2 - kept**2).sum(axis=0), atol=2e-4)


def test_derivatives_are_those_of_the_compressed_model(gp):
    X, y = problem(200, 2)
    predictor = fastgp.compress(FITS["mean function"](X, y)).predictor()  # so in float64
    z = np.array([0.3, -0.4])
    _, _, slope, variance_slope = predictor.linearize(z)
    expected = central_differences(predictor.mean_var, z, 1e-4)
    assert_close(slope, expected[0], 1e-5)
    assert_close(variance_slope, expected[1], 1e-4)


def test_draws_and_covariances_follow_the_std(small):
    Z = new_points(m=5) * 1.3
    mean, std = small.predict(Z, return_std=True)
    covariance = small.predict(Z, return_cov=True)[1]
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), std, rtol=0.02)
    for draws in small.sample(Z, 500, 0), small.sample_functions(500, 0)(Z):
        assert (abs(draws.mean(axis=0) - mean) < 0.25 * std).all()
        np.testing.assert_allclose(draws.std(axis=0), std, rtol=0.25)


def test_it_is_saved_and_pickled_to_the_last_digit(small, tmp_path):
    fastgp.save(small, tmp_path / "small.zip")
    Z = new_points(m=50)
    for twin in fastgp.load(tmp_path / "small.zip"), pickle.loads(pickle.dumps(small)):
        assert twin.compression_ == small.compression_
        np.testing.assert_array_equal(twin.predictor().mean_var(Z), small.predictor().mean_var(Z))


def test_what_needs_the_exact_posterior_is_refused_by_name(small):
    calls = {
        "add": lambda: small.add([[0.0, 0.0]], [1.0]),
        "remove": lambda: small.remove(0),
        "leave_one_out": small.leave_one_out,
        "log_marginal_likelihood": small.log_marginal_likelihood,
        "compress": lambda: fastgp.compress(small),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"{name} does not work on a compressed model"):
            call()


def test_fitting_again_gives_an_exact_model(small):
    assert pickle.loads(pickle.dumps(small)).fit(*problem(30, 2)).compression_ is None


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        *(({"tolerance": bad}, "tolerance") for bad in (0, -1, np.nan, np.inf, "small", None)),
        ({"at": np.zeros((0, 2))}, "at has no rows"),
        ({"at": np.zeros((5, 3))}, "at has 3 "),
        ({"at": [[0, np.nan]]}, "at"),
    ],
)
def test_bad_arguments_are_named(gp, arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fastgp.compress(gp, **arguments)


def test_only_fitted_models_are_taken(gp):
    with pytest.raises(TypeError, match="model is a Predictor"):
        fastgp.compress(gp.predictor())
    with pytest.raises(fastgp.NotFittedError):
        fastgp.compress(fastgp.GPRegressor())
