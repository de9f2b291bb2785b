"""Simulation training, from records to free runs on new inputs."""

import pickle

import numpy as np
import pytest

import fastgp
from fastgp import GPNOE, GPSSM, kernels
from tests.common import assert_close
from tests.dynamics.plants import error, held, iterate, noisy, spring, spring_step

U, X = spring(300)
Y = noisy(X[:, 0])
NEW_U, NEW_X = spring(300, seed=1, size=1.3)
NEW_Y = NEW_X[:, 0]


@pytest.fixture(scope="module", params=[GPNOE(2, 2), GPSSM(2)], ids=repr)
def model(request):
    return request.param.fit(U, Y)


def test_a_new_record_is_simulated_far_better_than_by_a_linear_model(model):
    linear = type(model)(**model.get_params(deep=False) | {"kernel": kernels.Linear()}).fit(U, Y)
    assert error(model, NEW_U, NEW_Y) < min(0.05, error(linear, NEW_U, NEW_Y) / 4)


def test_the_report_shows_a_gain_on_the_validation_rows(model):
    report = model.training_
    assert max(report.validation_error, report.final_error) < report.start_error / 2


def test_the_noise_is_the_sensors_and_the_band_covers_new_measurements(model):
    assert model.noise_variance_ == pytest.approx(0.02**2, rel=0.3)
    y = noisy(NEW_Y, seed=1)
    run = model.simulate(NEW_U, y[:20], method="sample", include_noise=True, random_state=0)
    assert 0.88 < np.mean(abs(y - run.mean)[20:] < 1.96 * run.std[20:]) < 0.998


def test_the_variance_grows_away_from_the_data(model):
    center = model._system.posterior.mean.origin
    near, far = (model.predictor().mean_var(center + shift)[1] for shift in (0, 10))
    assert (far > 30 * near).all()
    assert (near > 0).all()


def test_no_input_makes_the_model_run_away(model):
    """Ten times the steps of a huge input do not take it much further."""
    u = held(np.random.default_rng(0), 20_000, 1e3)
    run = abs(model.simulate(u, Y[:20]).mean)
    assert run.max() < 10 * run[:2000].max()


def test_a_pickled_or_saved_model_simulates_the_same(model, tmp_path):
    fastgp.save(model, tmp_path / "model")
    for copy in pickle.loads(pickle.dumps(model)), fastgp.load(tmp_path / "model"):
        assert_close(copy.simulate(U, Y[:20]).mean, model.simulate(U, Y[:20]).mean)
        assert copy.training_ == model.training_


def test_other_units_and_offsets_give_the_same_fit(model):
    scaled = type(model)(**model.get_params(deep=False)).fit(1e-6 * U - 3e-5, 1e5 * Y + 1e8)
    found = scaled.simulate(1e-6 * NEW_U - 3e-5, 1e5 * NEW_Y[:20] + 1e8).mean
    assert_close((found - 1e8) / 1e5, model.simulate(NEW_U, NEW_Y[:20]).mean, 0.03)


def test_a_seed_repeats_a_fit():
    runs = [GPSSM().fit(U[:60], Y[:60]).simulate(U, Y[:1]).mean for _ in range(2)]
    assert (runs[0] == runs[1]).all()


def test_with_a_noisy_sensor_simulation_training_beats_one_step_training():
    y = noisy(X[:, 0], 0.15)
    errors = [
        error(GPNOE(2, 1, training=t).fit(U, y), NEW_U, NEW_Y) for t in ("simulation", "one-step")
    ]
    assert errors[0] < errors[1] / 2


def test_measured_states_are_learned_from_several_records_with_a_kernel_each():
    records = [spring(length, seed) for seed, length in enumerate((150, 90, 12), start=2)]
    given = [
        kernels.Linear() + kernels.Matern(2.5),
        kernels.Linear() + kernels.SquaredExponential(None, 2.0, dims=[0], fixed="lengthscale"),
    ]
    model = GPSSM(kernel=given).fit([u for u, _ in records], [noisy(x) for _, x in records])
    assert error(model, NEW_U, NEW_X, 1) < 0.1
    assert isinstance(model.kernel_[0].parts[1], kernels.Matern)
    assert model.kernel_[1].parts[1].lengthscale == 2.0


@pytest.mark.parametrize(
    "sensor", [np.array([[2.0, -1.0]]), lambda x: np.exp(x[:, 1])], ids=["matrix", "callable"]
)
def test_the_outputs_are_the_known_map_of_the_hidden_states(sensor):
    def measure(x):
        return sensor(x[:, ::-1]) if callable(sensor) else x @ sensor[0]

    model = GPSSM(2, sensor).fit(U, noisy(measure(X)))
    assert error(model, NEW_U, measure(NEW_X)) < 0.1
    run = model.simulate(NEW_U, measure(NEW_X)[:20])
    assert_close(run.mean, sensor(run.states) if callable(sensor) else run.states @ sensor[0])


@pytest.mark.parametrize("columns", [[0, 1], 0], ids=["measured", "hidden"])
def test_a_nominal_model_is_corrected_by_the_gp(columns):
    def nominal(z):
        return spring_step(z * [1, 1, 0.7])

    model = GPSSM(2, mean=nominal).fit(U[:100], noisy(X[:100, columns], 0.005))
    assert error(model, NEW_U, NEW_X[:, columns]) < 0.05
    assert model.training_.start_error > 0.1
    assert model._system.posterior.mean.function is nominal


def test_given_hyperparameters_noise_and_mean_are_kept():
    kernel = kernels.SquaredExponential(4.0, 2.0)
    model = GPNOE(
        2, 1, kernel=kernel, mean="zero", noise_variance=4e-4, optimize=None, n_inducing=30
    )
    model.fit(U, Y)
    assert (model.kernel_, model.noise_variance_) == (kernel, 4e-4)
    assert len(model._system.posterior.expansions[0].centers) == 30
    assert model.predictor().mean(np.full(3, 1e3)) == 0
    assert error(model, NEW_U, NEW_Y) < 0.1


def test_a_limit_cycle_is_learned_without_an_input():
    def step(z):
        speed = z[1] + 0.3 * ((1 - z[0] ** 2) * z[1] - z[0])
        return np.array([z[0] + 0.3 * speed, speed])

    y, new = (iterate(step, x0, np.empty((200, 0)))[:, 0] for x0 in ([0.1, 0], [2, 0]))
    assert error(GPSSM(2).fit(None, noisy(y)), None, new[10:], 30) < 0.15


def test_a_chaotic_plant_is_validated_over_the_horizon_that_it_allows():
    y = iterate(lambda z: 3.9 * z * (1 - z), [0.3], np.empty((300, 0)))[:, 0]
    model = GPNOE(1).fit(None, noisy(y, 1e-3))
    assert model.training_.horizon <= 8
    assert_close(model.predictor().mean(y[:-1, None])[:, 0], y[1:], 0.01)
    assert model.simulate(y_init=y[:1], steps=2000).mean.std() == pytest.approx(y.std(), rel=0.2)


def test_an_integrator_holds_its_level_outside_the_training_range():
    u = held(np.random.default_rng(0), 300)
    model = GPSSM().fit(u, noisy(np.cumsum(u) - u, 0.05))
    level = model.simulate(np.r_[np.ones(100), np.zeros(100)], [0.0]).mean[-1]
    assert level == pytest.approx(100, rel=0.05)


def test_a_plant_that_plainly_grows_may_be_unstable():
    y = 1.05 ** np.arange(80)
    assert GPSSM().fit(None, y).simulate(x0=[y[-1]], steps=21).mean[-1] == pytest.approx(
        1.05**99, rel=0.01
    )


def test_constant_signals_stay_constant_and_harm_no_other():
    def widen(u, y):
        return np.c_[u, np.full(len(u), 7.0)], np.c_[y, np.full(len(u), -3.0)]

    u, y = widen(NEW_U, NEW_Y)
    run = GPNOE(2, 1).fit(*widen(U, Y)).simulate(u, y[:2], method="linear")
    assert_close(run.mean[:, 1], y[:, 1], 1e-5)
    assert np.std(run.mean[:, 0] - NEW_Y) < 0.06 * NEW_Y.std()
    assert np.isfinite(run.std).all()


@pytest.mark.parametrize("model", [GPNOE(), GPSSM(2)], ids=repr)
@pytest.mark.parametrize(
    "y", [Y[:12], np.full(40, 0.1), noisy(np.zeros(60), 1.0)], ids=["tiny", "constant", "noise"]
)
def test_a_record_that_tells_little_gives_a_model_that_stays_near_it(model, y):
    u = np.resize(U[: len(y)], 500)
    run = model.fit(U[: len(y)], y).simulate(u, y[:10], method="linear")
    assert abs(run.mean - y.mean()).max() <= 10 * np.ptp(y) + 1e-6
    assert np.isfinite(run.std).all()


def test_the_selected_order_is_the_plants():
    given = GPSSM(n_inducing=20)
    choice = fastgp.select_order(given, U, Y, orders=[1, 2])
    assert (choice.order, choice.model.n_states, choice.model.n_inducing) == (2, 2, 20)
    assert choice.errors[2] < choice.errors[1] / 2
    assert given.n_states is None


def test_the_selection_of_lags_stops_when_more_gain_nothing():
    choice = fastgp.select_order(
        GPNOE(training="one-step", kernel=kernels.Linear()),
        U,
        noisy(iterate(lambda z: [0.8 * z[0] + z[1]], [0], U), 1e-3),
    )
    assert (choice.order, choice.model.n_out, choice.model.n_in) == (1, 1, 1)
    assert list(choice.errors) == [1, 2, 4]


def test_a_selection_that_has_no_choice_is_refused():
    with pytest.raises(ValueError, match="no choice"):
        fastgp.select_order(GPSSM(observation=[[1, 0]]), U, Y)
    with pytest.raises(ValueError, match="orders is empty"):
        fastgp.select_order(GPNOE(), U, Y, orders=[])
    with pytest.raises(TypeError, match="GPNOE or a GPSSM"):
        fastgp.select_order(fastgp.GPRegressor(), U, Y)
