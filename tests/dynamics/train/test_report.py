"""What a fit says of itself."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import fastgp
from fastgp import GPNOE, GPSSM, kernels
from tests.dynamics.plants import noisy

U = np.random.default_rng(0).normal(size=400)


def lag(u):
    return noisy(lfilter([0, 1], [1, -0.6], u), 0.1)


def linear(**more):
    return GPNOE(1, 1, kernel=kernels.Linear(ard=True), **more)


@pytest.mark.parametrize("training", ["simulation", "prediction", "one-step"])
def test_a_sound_fit_has_no_doubt_and_gives_no_warning(training):
    with warnings.catch_warnings(action="error"):
        report = linear(training=training).fit(U, lag(U)).report_
    assert report.doubts == report.findings == ()
    assert "400 rows" in str(report)


def test_the_errors_of_training_are_root_mean_squares_over_the_deviation():
    y = lag(U)
    assert linear().fit(U, y).training_.final_error == pytest.approx(0.1 / y.std(), rel=0.2)


@pytest.mark.parametrize(
    ("u", "words"),
    [
        (np.c_[U, np.ones(400)], "column 1 of u never changes"),
        (np.c_[U, 2 * U], "follows the other inputs"),
        (np.sign(U)[:, None], "two levels"),
        (np.repeat(U[:4], 100)[:, None], "changes only a few times"),
        (U[:40, None], "few rows"),
    ],
)
def test_a_weak_record_is_named(u, words):
    assert words in " ".join(linear().fit(u, lag(u[:, 0])).report_.doubts)


def test_a_model_without_skill_warns_and_a_raised_warning_leaves_the_model_as_it_was():
    model = linear().fit(U, lag(U))
    before = model.simulate(U, [0.0]).mean
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(fastgp.FastGPWarning, match="fit is poor"),
    ):
        model.fit(U, noisy(np.zeros(400), 1.0))
    assert (model.simulate(U, [0.0]).mean == before).all()


@pytest.mark.parametrize("training", ["simulation", "prediction", "one-step"])
def test_a_given_noise_far_below_the_records_warns(training):
    with pytest.warns(fastgp.FastGPWarning, match="noise_variance is 0.0001"):
        linear(noise_variance=1e-4, training=training).fit(U, lag(U))


def test_names_stay_text_in_html():
    u = pd.DataFrame({"<b>pump": U})
    model = GPSSM(delay=2, kernel=kernels.Linear()).fit(u, lag(np.roll(U, 1)))
    assert "&lt;b&gt;pump" in model.report_._repr_html_()
    assert "<b>pump" in str(model.report_)
