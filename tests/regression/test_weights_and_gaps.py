"""Weights and gaps, against plain fits on the rows and the noise that they stand for."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import config_context
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_score

import fastgp
from fastgp import GPRegressor, SparseGPRegressor, bounds, reference
from fastgp import kernels as k
from tests.common import KERNELS, assert_close, central_differences, fixed_gp, problem

pytestmark = pytest.mark.filterwarnings("error::fastgp.FastGPWarning")

X, y = problem(60)
Z = problem(7, seed=1)[0]
SE = KERNELS["se-ard"]
WEIGHTS = np.random.default_rng(2).lognormal(size=60)
Y = np.c_[y, y**2]
Y[1::2, 1] = np.nan


def sparse(*arguments, **keywords):
    return SparseGPRegressor(20, *arguments, max_moves=5, **keywords)


both_models = pytest.mark.parametrize("make", [GPRegressor, sparse], ids=["exact", "sparse"])


def uneven(n):
    """Noise of variance 0.01 over the weight."""
    rng = np.random.default_rng(0)
    x, weights = rng.uniform(-3, 3, (n, 1)), rng.choice([0.02, 1.0, 25.0], n)
    return x, np.sin(2 * x[:, 0]) + 0.1 * rng.standard_normal(n) / np.sqrt(weights), weights


def assert_draws_follow(model, other):
    """At the rows, where the noise of each decides the spread."""
    draws, (mean, std) = model.sample_functions(300, 0)(X[:20]), other.predict(X[:20], True)
    assert abs((draws.mean(axis=0) - mean) / std).max() < 0.25
    assert abs(draws.std(axis=0) / std - 1).max() < 0.2


@both_models
def test_a_weight_divides_a_given_noise_variance(make):
    weighted = make(SE, 0.1, "zero", None).fit(X, y, WEIGHTS)
    divided = make(SE, 0.1 / WEIGHTS, "zero", None).fit(X, y)
    assert_close(weighted.predict(Z, True), divided.predict(Z, True))
    assert_close(weighted.leave_one_out()[:2], divided.leave_one_out()[:2])
    assert_close(weighted.log_marginal_likelihood(), divided.log_marginal_likelihood())
    assert_close(bounds.scenario(weighted, Z).upper, bounds.scenario(divided, Z).upper, 1e-6)
    assert_draws_follow(weighted, divided)
    noisy = weighted.predict(Z, True, include_noise=True)[1]
    assert_close(noisy**2, divided.predict(Z, True)[1] ** 2 + 0.1)


@pytest.mark.parametrize("make", [GPRegressor, lambda: SparseGPRegressor(30, max_moves=0)])
@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_a_learned_noise_variance_is_that_of_weight_one(make, unit):
    x, measured, weights = uneven(300)
    gp = make().fit(x, measured, unit * weights)
    assert gp.noise_variance_ == pytest.approx(0.01 * unit, rel=0.2)
    assert abs(gp.predict(x) - np.sin(2 * x[:, 0])).mean() < 0.012
    assert abs(gp.log_marginal_likelihood(eval_gradient=True)[1]).max() < 3


@pytest.mark.parametrize("optimize", ["likelihood", "loo", "kfold"])
def test_every_objective_is_at_its_best_in_a_weighted_noise(optimize):
    x, measured, weights = uneven(80)
    weights[:5] = 0
    gp = GPRegressor(optimize=optimize).fit(x, measured, weights)
    grid = gp.objective_grid({"noise_variance": gp.noise_variance_ * np.array([0.98, 1, 1.02])})
    assert grid.argmax() == 1
    assert grid[1] == pytest.approx(gp.tuning_.optima[0].value)


def test_the_gradient_in_a_weighted_noise_is_the_references():
    gp = GPRegressor(SE, mean="zero", optimize=None).fit(X, y, WEIGHTS)

    def likelihood(at):
        return reference.GP(SE, X, y, np.exp(at) / WEIGHTS).log_marginal_likelihood()

    expected = central_differences(likelihood, [np.log(gp.noise_variance_)])
    assert_close(gp.log_marginal_likelihood(True)[1][-1:], expected, 1e-6)


@both_models
@pytest.mark.parametrize("mean", ["constant", "linear"])
def test_whole_weights_are_copies_and_a_zero_is_no_row(make, mean):
    counts = np.random.default_rng(0).integers(0, 4, 60)
    spoiled = np.where(counts[:, None], np.c_[X, y], 1e30)
    weighted = make(mean=mean).fit(spoiled[:, :3], spoiled[:, 3], counts)
    copied = make(mean=mean).fit(X.repeat(counts, 0), y.repeat(counts))
    assert_close(weighted.predict(Z, True), copied.predict(Z, True), 1e-7)
    assert copied.noise_variance_ > 1e-3  # Copies are no sign that there is no noise.


def test_replicates_that_differ_tell_the_noise_even_where_some_agree():
    x = np.arange(8.0).repeat(20)[:, None]
    rounded = np.round(np.sin(x[:, 0]) + 0.3 * np.random.default_rng(0).standard_normal(160), 1)
    assert GPRegressor().fit(x, rounded).noise_variance_ == pytest.approx(0.09, rel=0.2)


@both_models
def test_cross_validation_splits_the_weights_with_the_rows(make):
    x, measured, weights = uneven(90)
    fits = [
        (make().fit(x[train], measured[train], weights[train]), test)
        for train, test in KFold(3).split(x)
    ]
    expected = [r2_score(measured[test], gp.predict(x[test])) for gp, test in fits]
    params = {"sample_weight": weights}
    assert_close(cross_val_score(make(), x, measured, cv=3, params=params), expected)
    with config_context(enable_metadata_routing=True):
        model = make().set_fit_request(sample_weight=True).set_score_request(sample_weight=False)
        assert_close(cross_val_score(model, x, measured, cv=3, params=params), expected)


@both_models
@pytest.mark.parametrize("mean", ["constant", "linear", lambda Z: Z[:, 0]])
def test_skipping_gaps_equals_separate_fits(make, mean):
    gp = make(mean=mean, missing="skip").fit(X, Y)
    parts = [make(mean=mean).fit(X, y), make(mean=mean).fit(X[::2], Y[::2, 1])]
    expected = np.stack([part.predict(Z, True) for part in parts], axis=-1)
    assert_close(gp.predict(Z, True), expected, 1e-5)
    assert_close(
        gp.predict(Z, return_cov=True)[1][..., 1], parts[1].predict(Z, False, True)[1], 1e-5
    )
    likelihoods = [part.log_marginal_likelihood() for part in parts]
    assert_close(gp.log_marginal_likelihood(), sum(likelihoods), 1e-5)
    assert_close(
        gp.score(X, Y), (parts[0].score(X, y) + parts[1].score(X[::2], Y[::2, 1])) / 2, 1e-5
    )
    held, own = gp.leave_one_out(), parts[1].leave_one_out()
    assert_close([held.mean[::2, 1], held.var[::2, 1]], own[:2], 1e-5)
    assert_close(held.log_probability[1], own.log_probability, 1e-5)
    unseen, std = parts[1].predict(X[1::2], True, include_noise=True)
    assert_close([held.mean[1::2, 1], held.var[1::2, 1]], [unseen, std**2], 1e-5)
    np.testing.assert_array_equal(gp.y_train_, Y)


def test_folds_bounds_and_draws_see_only_the_rows_that_count():
    gp = GPRegressor(SE, 0.1, "zero", None, missing="skip").fit(X, Y[:, 1], WEIGHTS)
    plain, labels = fixed_gp(SE, X[::2], Y[::2, 1], 0.1 / WEIGHTS[::2]), np.arange(60) % 6
    assert_close(gp.k_fold(labels).mean[::2], plain.k_fold(labels[::2]).mean)
    assert_draws_follow(gp, plain)
    assert_close(bounds.self_normalized(gp, Z, 2).upper, bounds.self_normalized(plain, Z, 2).upper)
    wide, narrow = (bounds.information_theoretic(m, Z, 2, (-2, 2)).beta for m in (gp, plain))
    assert narrow <= wide < 2 * narrow
    assert_close(SE(Z, X) @ gp.alpha_, plain.predict(Z))


@pytest.mark.parametrize(
    "gapped",
    [
        np.ma.masked_array(np.nan_to_num(Y, nan=np.inf), np.isnan(Y)),
        np.where(np.isnan(Y), None, Y).tolist(),
        pd.DataFrame(Y).astype("Float64"),
    ],
    ids=["masked", "None", "pd.NA"],
)
def test_every_kind_of_gap_is_skipped_on_request_and_else_refused(gapped):
    gp = GPRegressor(SE, 0.1, optimize=None)
    with pytest.raises(ValueError, match=r'y\[1, 1\] is .* missing="skip"'):
        gp.fit(X, gapped)
    np.testing.assert_array_equal(gp.set_params(missing="skip").fit(X, gapped).y_train_, Y)


@both_models
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((X, pd.DataFrame({"a": y, "b": np.nan})), "Column 'b' of y has no value"),
        ((X, Y, np.arange(60) % 2), "Column 1 of y has no row whose sample_weight"),
        ((X, np.where(y > 0, y, np.inf)), "is infinite"),
        ((X * np.nan, y), r"X\[0, 0\] is NaN"),
        ((X, y, -WEIGHTS), r"sample_weight\[0\] is -"),
        ((X, y, WEIGHTS[1:]), "sample_weight has shape"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(make, arguments, words):
    with pytest.raises(ValueError, match=words):
        make(missing="skip").fit(*arguments)


@both_models
@given(seed=st.integers(0, 1000))
def test_adding_and_removing_equal_a_refit(make, seed):
    rng = np.random.default_rng(seed)
    targets = np.c_[y, y**2, y**3][:18]
    targets[8:][rng.random((10, 3)) < 0.3] = np.nan
    weights = np.r_[np.ones(8), rng.choice([0, 1, 0.2, 5], 10)]
    settings = {"noise_variance": 0.1, "mean": "zero", "optimize": None, "missing": "skip"}
    kernel = KERNELS["linear"]  # Four points span it, so that the sparse model is exact.
    held = list(range(rng.integers(8, 13)))
    gp = make(kernel, **settings).fit(X[held], targets[held], weights[held])
    for new in (slice(13, 14), slice(14, 17), slice(17, 18)):
        gone = rng.choice(len(held), rng.integers(3), replace=False)
        gp.remove(gone).add(X[new], targets[new], sample_weight=weights[new])
        held = [*np.delete(held, gone), *range(18)[new]]
    refit = GPRegressor(kernel, **settings).fit(X[held], targets[held], weights[held])
    assert_close(gp.predict(Z, True), refit.predict(Z, True), 1e-7)
    assert_close(gp.leave_one_out().mean, refit.leave_one_out().mean, 1e-7)


@both_models
def test_the_last_row_of_an_output_cannot_be_removed(make):
    gp = make(SE, 0.1, optimize=None, missing="skip").fit(X[:2], Y[:2])
    with pytest.raises(ValueError, match="leave output 1 no point"):
        gp.remove(0)
    assert len(gp.remove(1).X_train_) == 1


@both_models
def test_weights_gaps_and_outliers_survive_a_file_and_a_pickle(make, tmp_path):
    spoiled = Y.copy()
    spoiled[4, 0] = 50
    gp = make(SE, 0.1, optimize=None, robust=True, missing="skip").fit(X, spoiled, WEIGHTS)
    fastgp.save(gp, tmp_path / "model.zip")
    copies = [fastgp.load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(gp))]
    for model in gp, *copies:
        model.remove(0).add(Z[:2], [[np.nan, 0.5], [70, np.nan]], sample_weight=2)
    assert gp.outliers_[[3, -1], 0].all()
    for copy in copies:
        np.testing.assert_array_equal(copy.y_train_, gp.y_train_)
        np.testing.assert_array_equal(copy.outliers_, gp.outliers_)
        assert_close(copy.leave_one_out()[:2], gp.leave_one_out()[:2])


def test_an_export_has_each_outputs_own_centres():
    pytest.importorskip("casadi")
    gp = GPRegressor(k.Matern(), missing="skip", robust=True).fit(X, Y, WEIGHTS)
    assert_close(fastgp.export.to_casadi(gp).mean(Z[0]).full()[:, 0], gp.predict(Z[:1])[0], 1e-8)
