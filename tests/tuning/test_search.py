import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from fastgp import FastGPWarning, GPRegressor, SparseGPRegressor
from fastgp import kernels as k
from fastgp._tuning.limits import doubts_of
from fastgp._tuning.objectives import ExactObjective
from fastgp._tuning.search import tune
from fastgp._tuning.space import Space
from tests.common import assert_close, every_kernel, fixed_gp, problem

X, y = problem(80)
SE = k.SquaredExponential


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_default_fit_is_as_likely_as_scikit_learn_with_restarts(seed):
    X, y = problem(50, d=2, seed=seed)
    kernel = 1.0 * sk.Matern([1, 1], nu=2.5) + sk.WhiteKernel()
    peer = GaussianProcessRegressor(kernel, n_restarts_optimizer=2, random_state=0).fit(
        X, y - y.mean()
    )
    gp = GPRegressor().fit(X, y)
    assert gp.log_marginal_likelihood() > peer.log_marginal_likelihood() - 1e-3
    assert abs(gp.log_marginal_likelihood(eval_gradient=True)[1]).max() < 0.05


@every_kernel
@pytest.mark.filterwarnings("ignore::fastgp.FastGPWarning")
def test_tuning_improves_every_kernel(kernel):
    start = fixed_gp(kernel, X, y, noise=None, mean="constant")
    gp = GPRegressor(kernel).fit(X, y)
    assert gp.log_marginal_likelihood() > start.log_marginal_likelihood() + 1
    assert gp.tuning_.optima[0].value == pytest.approx(gp.log_marginal_likelihood(), abs=1e-3)
    assert gp.tuning_.optima[0].kernel == gp.kernel_


def test_each_objective_is_best_by_its_own_measure():
    fits = [
        GPRegressor(SE(ard=True), optimize=name).fit(X, y)
        for name in ("likelihood", "loo", "kfold")
    ]
    scores = [
        [
            gp.log_marginal_likelihood(),
            gp.leave_one_out().log_probability,
            gp.k_fold().log_probability,
        ]
        for gp in fits
    ]
    assert np.argmax(scores, axis=0).tolist() == [0, 1, 2]
    assert_close([gp.tuning_.optima[0].value for gp in fits], np.diag(scores), 1e-6)


def test_restarts_are_seeded_and_list_the_distinct_optima():
    x = np.linspace(0, 10, 60)
    wavy = np.sin(x / 2) + 0.3 * np.sin(7 * x) + 0.02 * np.random.default_rng(0).standard_normal(60)
    first, second = (GPRegressor(SE(), restarts=12).fit(x[:, None], wavy) for _ in range(2))
    assert first.tuning_ == second.tuning_
    best, other, *rest = first.tuning_.optima
    assert best.value > other.value + 1
    assert (
        best.kernel.lengthscale < 1 < other.kernel.lengthscale
    )  # the ripple as signal, or as noise
    assert sum(optimum.count for optimum in (best, other, *rest)) == 13
    assert first.tuning_.evaluations > 13 * 5


def test_fixed_values_and_limits_are_honoured():
    kernel = SE(2.0, ard=True, fixed=("variance",), limits={"lengthscale": (3.0, 4.0)})
    with pytest.warns(FastGPWarning, match=r"lengthscale\[0\] is at its lower limit") as caught:
        gp = GPRegressor(kernel + k.Linear(offset=0), 0.02, restarts=2).fit(X, y)
    assert [warning.filename for warning in caught] == [__file__]
    se, linear = gp.kernel_.parts
    assert (se.variance, linear.offset, gp.noise_variance_) == (2.0, 0, 0.02)
    assert 3.0 <= se.lengthscale.min() <= se.lengthscale.max() <= 4.0
    assert "k0.lengthscale[0]" in gp.tuning_.at_limit


both_models = pytest.mark.parametrize(
    "make", [GPRegressor, lambda *given: SparseGPRegressor(20, *given)], ids=["exact", "sparse"]
)


@pytest.mark.filterwarnings("error")
def test_a_variance_at_its_limit_is_listed_without_a_warning():
    x = np.linspace(-1, 1, 150)
    measured = x + x**2 + 1e-2 * np.random.default_rng(0).standard_normal(150)
    gp = GPRegressor(SE(lengthscale=60.0, fixed=("lengthscale",))).fit(x[:, None], measured)
    assert gp.tuning_.at_limit == ("variance",)


@both_models
def test_the_jitter_of_the_search_does_not_hide_the_noise(make):
    x = np.linspace(-1, 1, 150)
    measured = x + x**2 + 1e-4 * np.random.default_rng(0).standard_normal(150)
    gp = make(k.Matern()).fit(x[:, None], measured)
    assert np.sqrt(gp.noise_variance_) == pytest.approx(1e-4, rel=0.3)
    assert gp.tuning_.optima[0].noise_variance == gp.noise_variance_


@both_models
@pytest.mark.filterwarnings("error")
def test_a_users_limit_warns_only_if_it_costs_evidence(make):
    best = make(SE()).fit(X[:, :1], y).kernel_.variance
    gp = make(SE(limits={"variance": (0, best * 0.9)})).fit(X[:, :1], y)
    assert gp.tuning_.at_limit == ("variance",)
    with pytest.warns(FastGPWarning, match="variance is at its upper limit, and the data ask"):
        make(SE(limits={"variance": (0, best / 100)})).fit(X[:, :1], y)


def test_a_noise_that_few_rows_cannot_tell_from_none_warns():
    space = Space(SE(), X[:6], y[:6], None)
    objective = ExactObjective("likelihood", space.program, X[:6], y[:6])
    lowest = np.append(space.start[:-1], space.bounds[-1, 0])
    (doubt,) = doubts_of(objective, space, lowest)
    assert "too few to rule noise out" in doubt
    assert doubts_of(objective, space, space.bounds[:, 0] * [0, 1, 0]) == [
        "lengthscale is at its lower limit"
    ]


@both_models
@pytest.mark.filterwarnings("error")
def test_a_given_noise_far_below_the_real_one_warns(make):
    x = np.random.default_rng(0).uniform(-3, 3, (80, 1))
    exact = np.sin(x[:, 0])
    measured = exact + 0.1 * np.random.default_rng(1).standard_normal(80)
    with pytest.warns(FastGPWarning, match="far noisier than noise_variance"):
        make(SE(), 1e-6).fit(x, measured)
    make(SE(), 1e-6).fit(x, exact)
    make(SE(), 0.07**2).fit(x, measured)


def test_a_degenerate_part_warns_only_if_it_stands_out_of_the_noise():
    space = Space(SE() + SE(), X, y, None)
    objective = ExactObjective("likelihood", space.program, X, y)
    x = np.array([0, 0, 0, space.bounds[3, 0], 0])
    assert doubts_of(objective, space, x) == ["k1.lengthscale is at its lower limit"]
    x[2] = -10
    assert doubts_of(objective, space, x) == []


def test_nothing_is_searched_if_everything_is_fixed():
    kernel = SE(2.0, 1e9, fixed=("variance", "lengthscale"))
    gp = GPRegressor(kernel, 0.1).fit(X, y)
    assert (gp.kernel_, gp.tuning_) == (kernel, None)


@pytest.mark.parametrize("cycles", [1, 8, 30])
@pytest.mark.parametrize("noise", [0.02, 0.5])
def test_starts_from_the_data_find_slow_and_fast_signals(cycles, noise):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 1, 300)
    signal = np.sin(2 * np.pi * cycles * x)
    gp = GPRegressor(SE()).fit(x[:, None], signal + noise * rng.standard_normal(300))
    assert np.sqrt(gp.noise_variance_) == pytest.approx(noise, rel=0.2)


@pytest.mark.parametrize("kernel", [None, SE(), k.Linear() + SE(ard=True)])
def test_fine_detail_on_a_strong_trend_is_not_taken_for_noise(kernel):
    rng = np.random.default_rng(3)
    x = rng.uniform(0, 1, 200)
    measured = 100 * x + np.sin(90 * x) + 0.05 * rng.standard_normal(200)
    assert GPRegressor(kernel).fit(x[:, None], measured).noise_variance_ < 0.08**2


@pytest.mark.parametrize("period", [0.37, 2.9])
def test_an_open_period_is_found_beside_a_trend(period):
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 12, 200)
    measured = np.exp(np.sin(2 * np.pi * x / period)) + 0.3 * x + 0.1 * rng.standard_normal(200)
    gp = GPRegressor(k.Periodic() + SE()).fit(x[:, None] + 2000, measured)
    assert gp.kernel_.parts[0].period == pytest.approx(period, rel=0.01)


def test_a_failed_factorisation_is_a_bad_point():
    space = Space(SE(lengthscale=0.3), X, y, None)
    exact, failures = ExactObjective("likelihood", space.program, X, y), []

    def fragile(values, noise, with_gradient):
        failures.append(values[1] > 0.8)
        return None if failures[-1] else exact(values, noise, with_gradient)

    fragile.name, fragile.missed_detail = "fragile", exact.missed_detail
    tuned = tune(fragile, space, 3, np.random.default_rng(0))
    assert any(failures)
    assert 0.7 < tuned.kernel.lengthscale <= 0.8


def test_repeated_rows_without_noise_can_be_tuned():
    x = np.r_[np.linspace(0, 1, 15), 0.0, 1.0]
    with pytest.warns(FastGPWarning, match="jitter"):
        gp = GPRegressor(noise_variance=0).fit(x[:, None], np.sin(5 * x))
    assert gp.predict([0.33]) == pytest.approx(np.sin(1.65), abs=1e-3)
