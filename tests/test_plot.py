import sys

import numpy as np
import pandas as pd
import pytest

import fastgp
from fastgp import Trajectory, bounds, plot
from fastgp import kernels as k
from tests.common import KERNELS, assert_close, fixed_gp, problem
from tests.dynamics.systems import inputs, linear_model, measured, model_of, rotor, stable_gp

pyplot = pytest.importorskip("matplotlib.pyplot")

X, y = problem(12, d=1)
Z = np.linspace(-2, 2, 9)[:, None]
KERNEL = k.SquaredExponential(1.0, 0.5)
GP = fixed_gp(KERNEL, X, y)
MEAN = np.arange(10.0).reshape(5, 2)
RUN = Trajectory(MEAN, 0.1 * MEAN, None, MEAN)
LAG, U = linear_model([[0.8, 0.2]], flat=True, noise=1e-4), np.repeat(inputs(50), 6)
STAMPS = pd.date_range("2024-03-31 01:00", periods=300, freq="min", tz="Europe/Oslo")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def curves(ax, label):
    return [line.get_xydata().T for line in ax.lines if line.get_label().lstrip("_") == label]


def edges(ax):
    """The lower and the upper edge of the first band."""
    x, height = ax.collections[0].get_paths()[0].vertices.T
    return np.array([[min(height[x == at]), max(height[x == at])] for at in np.unique(x)]).T


@pytest.mark.parametrize("noisy", [False, True])
def test_the_posterior_shows_mean_band_draws_and_data_on_the_given_axes(noisy):
    ax = pyplot.subplots()[1]
    assert plot.posterior(GP, Z[::-1], ax, n_samples=4, include_noise=noisy) is ax
    mean, std = GP.predict(Z, return_std=True, include_noise=noisy)
    assert_close(curves(ax, "mean"), [[Z[:, 0], mean]])
    assert_close(edges(ax), [mean - 1.959964 * std, mean + 1.959964 * std], 1e-6)
    assert_close([draw for _, draw in curves(ax, "draws")], GP.sample(Z, 4, 0))
    assert_close(curves(ax, "data"), [[X[:, 0], y]])


def test_the_default_range_holds_the_data_of_a_sparse_model_too():
    gp = fastgp.SparseGPRegressor(4, KERNEL, 0.1, optimize=None).fit(X, y)
    ((x, mean),) = curves(plot.posterior(gp), "mean")
    assert x[0] < X.min() < X.max() < x[-1]
    assert_close(mean, gp.predict(x))


def test_a_slice_holds_the_other_columns_at_their_average():
    X, y = problem(20)
    gp = fixed_gp(KERNELS["se-ard"], pd.DataFrame(X, columns=list("abc")), np.c_[y, -y])
    ax = plot.posterior(gp, [0.0, 1.0], column=2, output=1)
    points = [[*X.mean(axis=0)[:2], z] for z in (0, 1)]
    assert_close(curves(ax, "mean")[0][1], gp.predict(points)[:, 1])
    assert (ax.get_xlabel(), ax.get_ylabel(), curves(ax, "data")) == ("c", "y[1]", [])


@pytest.mark.parametrize("gp", [GP, fastgp.GPRegressor(KERNEL)], ids=["fitted", "not fitted"])
def test_the_prior_has_the_kernels_variance_and_no_data(gp):
    ax = plot.posterior(gp, Z, prior=gp is GP, confidence=0.6826895)
    assert_close(edges(ax), np.outer([-1, 1], np.ones(9)), 1e-6)
    assert not curves(ax, "data")


def test_bands_stand_side_by_side():
    bands = {"a": bounds.robust(GP, Z), "b": bounds.self_normalized(GP, Z, 2)}
    axes = plot.bounds(GP, Z, bands)
    for ax, band in zip(axes, bands.values(), strict=True):
        assert_close(edges(ax), [band.lower, band.upper])
    assert axes[0].get_title() == "a, β = 1.96"


def test_the_landscape_marks_the_tuned_optimum():
    gp = fastgp.GPRegressor(k.SquaredExponential()).fit(*problem(30, d=1))
    best = [gp.kernel_.lengthscale, gp.noise_variance_]
    grid = {
        "lengthscale": best[0] * np.r_[4, 2, 1, 0.5],
        "noise_variance": best[1] * np.r_[1, 3, 9],
    }
    ax = plot.landscape(gp, grid)
    assert_close(ax.lines[-1].get_xydata(), [best])
    assert (ax.get_xlabel(), ax.get_ylabel()) == tuple(grid)


def test_a_trajectory_has_a_panel_for_each_output():
    axes = plot.trajectory(RUN, MEAN + 1, time=0.5 * np.arange(5))
    for output, ax in enumerate(axes):
        assert_close(curves(ax, "mean"), [[0.5 * np.arange(5), MEAN[:, output]]])
        assert_close(curves(ax, "measured")[0][1], MEAN[:, output] + 1)
        assert_close(edges(ax), np.outer([0.8040036, 1.1959964], MEAN[:, output]), 1e-6)
    assert len(axes) == 2
    assert plot.trajectory(RUN, ax=axes[0], output=1) is axes[0]


def test_the_band_of_samples_lies_between_their_quantiles():
    samples = np.outer(np.linspace(0, 1, 101) ** 2, [1, 2, 3])
    run = Trajectory(samples.mean(axis=0), samples.std(axis=0), samples, samples[..., None])
    ax = plot.trajectory(run, confidence=0.8, n_samples=2)
    assert_close(edges(ax), samples[[10, 90]])
    assert len(curves(ax, "draws")) == 2


def test_a_simulated_mean_is_drawn_without_a_band_and_a_batch_is_refused():
    model = fastgp.GPSSM.from_regressor(GP)
    run = model.simulate(x0=[0.5], steps=6)
    ax = plot.trajectory(run)
    assert_close(curves(ax, "mean")[0][1], run.mean)
    assert not ax.collections
    with pytest.raises(ValueError, match="batch"):
        plot.trajectory(model.simulate(x0=[[0.5], [0.1]], steps=6))


def test_a_trajectory_takes_names_and_stamps_from_frames_and_allows_gaps():
    model = linear_model([[0.8, 0.2]], flat=True, output_names=("$ a_b_c $",))
    u = pd.Series(U, pd.to_timedelta(2 * np.arange(300), "s"))
    y = np.where(np.arange(300) % 2, np.nan, U)
    ax = plot.trajectory(model.simulate(u, x0=0.0), y)
    ax.figure.canvas.draw()  # As a formula, the name would not parse.
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (s)", "$ a_b_c $")
    assert np.array_equal(curves(ax, "measured")[0], [2 * np.arange(300), y], equal_nan=True)


@pytest.mark.parametrize("floor", [-np.pi, 0.0])
def test_lines_and_bands_of_an_angle_do_not_cross_the_picture_where_it_wraps(floor):
    model, u = rotor(floor, noise=0.01), 0.3 + 0.1 * inputs(200)
    start = {"x0": [0.0, 0.3]}
    run = model.simulate(u, **start, method="sample", include_noise=True, random_state=0)
    validation = plot.validation(model, u, measured(model, u, **start))
    for ax in plot.trajectory(run), validation:
        ((_, mean),) = curves(ax, "mean")
        assert np.isnan(mean).sum() >= 7
        assert np.nanmax(abs(np.diff(mean))) < 1
        for x, height in (path.vertices.T for path in ax.collections[0].get_paths()[1:]):
            assert max(np.ptp(height[x == at]) for at in x) < 1
    assert 0.08 < float(validation.get_title().split()[1].rstrip(",")) < 0.15


def test_a_validation_shows_the_scored_run_and_its_band():
    y = measured(LAG, U, x0=0.0)
    ax, run = plot.validation(LAG, U, y), LAG.simulate(U, y[:50]).mean
    drawn = LAG.simulate(U, y[:50], method="sample", include_noise=True, random_state=0)
    assert_close(curves(ax, "mean"), [[np.arange(300), run]])
    assert_close(edges(ax), drawn.mean + np.outer([-1.959964, 1.959964], drawn.std), 1e-6)
    error = np.sqrt((1 - LAG.score(U, y)) * y[50:].var())
    inside = np.mean(abs(y - drawn.mean)[50:] <= 1.959964 * drawn.std[50:])
    assert ax.get_title() == f"RMSE {error:.3g}, {inside:.0%} in the band"
    assert not curves(ax, "set aside")


def test_spoiled_samples_are_marked_and_change_neither_the_start_nor_the_range():
    u, y = U.copy(), measured(LAG, U, x0=0.0)
    y[[49, 200]], y[100], u[[13, 14]] = -999, np.nan, np.nan
    ax = plot.validation(LAG, u, y, n_samples=0)
    ((rows, heights),) = curves(ax, "set aside")
    assert list(rows) == [49, 200]
    assert -2 < ax.get_ylim()[0] < heights[0] < -0.5
    assert list(curves(ax, "gap in u")[0][0]) == [13, 14]
    assert float(ax.get_title().removeprefix("RMSE ")) < 0.015


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_validation_of_frames_has_their_names_and_their_local_time(library):
    model = model_of(stable_gp(3, 2), noise=1e-4)
    values = np.c_[U, measured(model, U, x0=[0.0, 0.0])]
    log = pd.DataFrame(values, STAMPS.rename("at"), ["valve", "level", "flow"]).drop(STAMPS[70])
    u, y = log[["valve"]], log[["level", "flow"]]
    if library == "polars":
        pl = pytest.importorskip("polars")
        table = pl.DataFrame({name: list(column) for name, column in log.reset_index().items()})
        u, y = table["at", "valve"], table["at", "level", "flow"]
    axes = plot.validation(model, u, y, n_samples=0)
    axes[0].figure.canvas.draw()
    assert [ax.get_ylabel() for ax in axes] == ["level", "flow"]
    assert axes[1].get_xlabel() == "at (Europe/Oslo)"
    ticks = [label.get_text() for label in axes[1].get_xticklabels()]
    assert "06:00" in ticks  # The log ends before 05:00 in UTC.
    assert np.array_equal(curves(axes[1], "measured")[0][1], log["flow"])


def test_each_record_and_each_stretch_after_a_long_gap_has_its_own_start():
    u, y = U.copy(), LAG.simulate(U, x0=0.0).mean
    u[100:150] = np.nan
    ax = plot.validation(LAG, [u, U[:60]], [y, y[:60]], n_samples=0)
    ((x, mean),) = curves(ax, "mean")
    drawn = ~np.isnan(mean)
    assert list(x[drawn]) == [*range(100), *range(150, 360)]
    assert_close(mean[drawn], np.r_[y[:100], y[150:], y[:60]])
    assert np.isnan(mean[x == 300][0])
    assert [patch.get_x() for patch in ax.patches] == [0, 150, 300]


def test_a_model_without_input_is_validated_over_its_sample_time():
    model = linear_model([[0.9]], flat=True, dt=0.5)
    ax = plot.validation(model, None, 0.9 ** np.arange(20), n_samples=0)
    assert_close(curves(ax, "mean"), [[0.5 * np.arange(20), 0.9 ** np.arange(20)]])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: plot.posterior(fastgp.GPRegressor()), fastgp.NotFittedError, "not fitted"),
        (lambda: plot.posterior(RUN), TypeError, "must be a GPRegressor"),
        (lambda: plot.posterior(GP, column=1), ValueError, "column is 1"),
        (lambda: plot.posterior(GP, output=1), ValueError, "output is 1"),
        (lambda: plot.bounds(GP, Z, {"a": bounds.robust(GP, X)}), ValueError, "9 rows of Z"),
        (lambda: plot.landscape(GP, {"lengthscale": [1, 2]}), ValueError, "two hyperparameters"),
        (lambda: plot.trajectory(MEAN), TypeError, "Trajectory"),
        (lambda: plot.trajectory(RUN, MEAN[1:]), ValueError, "y has shape"),
        (lambda: plot.trajectory(RUN, ax=[None] * 3), ValueError, "3 axes, but 2 panels"),
        (lambda: plot.trajectory(RUN, time=STAMPS), ValueError, "time has shape"),
        (lambda: plot.validation(GP, U, U), TypeError, "fitted GPNOE or GPSSM"),
        (lambda: plot.validation(fastgp.GPNOE(), U, U), fastgp.NotFittedError, "not fitted"),
        (lambda: plot.validation(LAG, U, None), ValueError, "y is None"),
        (lambda: plot.validation(LAG, U, np.c_[U, U]), ValueError, "y has 2 column"),
        (lambda: plot.validation(LAG, U, U, output=1), ValueError, "output is 1"),
    ],
)
def test_bad_arguments_are_named_before_a_figure_is_made(call, error, message):
    with pytest.raises(error, match=message):
        call()
    assert not pyplot.get_fignums()


def test_a_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="needs matplotlib"):
        plot.posterior(GP)
