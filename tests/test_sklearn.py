import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError, UndefinedMetricWarning, UnsetMetadataPassedError
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, LeaveOneOut, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from fastgp import FastGPWarning, GPRegressor, SparseGPRegressor
from fastgp import kernels as k
from tests.common import assert_close, problem

pytestmark = pytest.mark.filterwarnings(
    "ignore::fastgp.FastGPWarning", "ignore:.*does not inherit from"
)

X, y = problem(90)


@pytest.fixture(params=[GPRegressor(), SparseGPRegressor(25, max_moves=10)], ids=repr)
def model(request):
    return clone(request.param)


@parametrize_with_checks([GPRegressor(), SparseGPRegressor(15, max_moves=10)])
def test_the_estimator_checks_pass(estimator, check):
    check(estimator)


def test_a_pipeline_passes_the_standard_deviation_through(model):
    pipeline = make_pipeline(StandardScaler(), model).fit(X, y)
    expected = clone(model).fit(X, y).predict(X[:5], return_std=True)
    assert_close(pipeline.predict(X[:5], return_std=True), expected, 1e-3)


def test_cross_validation_scores_as_by_hand(model):
    expected = [
        r2_score(y[test], clone(model).fit(X[train], y[train]).predict(X[test]))
        for train, test in KFold(3).split(X)
    ]
    assert_close(cross_val_score(model, X, y, cv=3), expected)
    assert min(expected) > 0.9


def test_a_grid_search_reaches_kernels_and_their_arguments(model):
    model.set_params(optimize=None, noise_variance=0.01)
    grid = [
        {"kernel": [k.Linear() + k.Constant()]},
        {"kernel": [k.Matern(variance=1.0)], "kernel__lengthscale": [0.01, 2.0]},
    ]
    search = GridSearchCV(model, grid, cv=3, error_score="raise").fit(X, y)
    assert search.best_estimator_.kernel_ == k.Matern(variance=1.0, lengthscale=2.0)


def test_a_clone_has_the_arguments_and_no_fit(model):
    model.set_params(kernel=[k.Matern(1.5), k.Linear() + k.Constant()], noise_variance=[0.1, 0.2])
    copy = clone(model.fit(X, np.c_[y, y]))
    assert is_regressor(copy)
    assert copy.get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        copy.predict(X)


def test_the_score_is_scikit_learns_for_weights_and_many_outputs(model):
    Y, weights = np.c_[y, y**2], np.arange(len(y))
    model.set_params(optimize=None).fit(X, Y)
    expected = r2_score(Y, model.predict(X), sample_weight=weights)
    assert model.score(X, Y, weights) == pytest.approx(expected)
    for unfit in weights[1:], 0 * weights:
        with pytest.raises(ValueError, match="sample_weight has shape"):
            model.score(X, Y, unfit)


def test_one_row_has_no_score(model):
    model.set_params(optimize=None).fit(X, y)
    for category in UndefinedMetricWarning, FastGPWarning:
        with pytest.warns(category, match="two rows"):
            assert np.isnan(model.score(X[:1], y[:1]))
    with pytest.warns(FastGPWarning, match="two rows") as caught:
        assert np.isnan(model.score(X[:3], y[:3], sample_weight=[0, 2, 0]))
    assert isinstance(pickle.loads(pickle.dumps(caught[0].message)), FastGPWarning)
    with pytest.warns(UndefinedMetricWarning):
        assert np.isnan(cross_val_score(model, X[:4], y[:4], cv=LeaveOneOut())).all()


def test_a_target_that_does_not_vary_scores_as_in_scikit_learn():
    gp = GPRegressor(optimize=None).fit(X, np.full(len(X), 0.1))
    assert (gp.score(X[:3], [0.1] * 3), gp.score(X[:3], [0.7] * 3)) == (1, 0)


def test_routing_metadata_changes_no_score(model):
    pipeline = make_pipeline(StandardScaler(), model.set_params(optimize=None))
    expected = cross_val_score(pipeline, X, y, cv=3)
    with config_context(enable_metadata_routing=True):
        assert_close(cross_val_score(pipeline, X, y, cv=3, error_score="raise"), expected)


def test_metadata_reach_the_methods_that_ask_for_them(model):
    weights = np.linspace(0, 1, len(y))
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(model.set_params(optimize=None)).fit(X, y)
        with pytest.raises(UnsetMetadataPassedError, match="set_score_request"):
            pipeline.score(X, y, sample_weight=weights)
        model.set_score_request(sample_weight=True).set_predict_request(return_std="spread")
        copy = pickle.loads(pickle.dumps(clone(pipeline).fit(X, y)))
        assert copy.score(X, y, sample_weight=weights) == model.score(X, y, weights)
        assert_close(copy.predict(X, spread=True), model.predict(X, return_std=True))
        with pytest.raises(TypeError, match="score takes no 'groups'"):
            model.set_score_request(groups=True)


def test_column_names_are_kept(model):
    model.set_params(optimize=None).fit(pd.DataFrame(X, columns=list("abc")), pd.Series(y))
    assert (list(model.feature_names_in_), model.n_features_in_) == (list("abc"), 3)


def test_a_repr_shows_what_differs_from_the_defaults():
    assert (repr(GPRegressor()), repr(SparseGPRegressor())) == (
        "GPRegressor()",
        "SparseGPRegressor()",
    )
    sparse = SparseGPRegressor(64, 2.0 * k.Matern(1.5) + k.Linear(), mean="zero")
    assert repr(sparse) == (
        "SparseGPRegressor(n_inducing=64, kernel=2 * Matern(nu=1.5) + Linear(), mean='zero')"
    )
    assert len(repr(GPRegressor(noise_variance=np.ones(10_000)))) < 100


def test_the_import_is_light_and_fitting_loads_neither_scikit_learn_nor_matplotlib():
    script = """
import sys, fastgp
assert not {"scipy.optimize", "scipy.ndimage", "scipy.special"} & set(sys.modules)
from fastgp import bounds, plot, rkhs
for model in fastgp.GPRegressor(), fastgp.SparseGPRegressor(2):
    repr(model.fit([[0], [1], [2]], [0, 1, 0]).score([[0], [1]], [0, 1]))
print(sorted({"sklearn", "matplotlib"} & set(sys.modules)))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr
