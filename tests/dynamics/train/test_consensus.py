"""How `identify` ranks its candidates, and what the winner learns from the others."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from fastgp import GPNOE, GPSSM, kernels
from fastgp._gp.mean import Mean
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._select.candidates import Candidate, Contest, deepened, finished, screened
from fastgp.dynamics._select.consensus import Opinion, _answer, agreed, rearranged
from fastgp.dynamics._select.standings import Standings
from fastgp.dynamics._train.settings import do_nothing
from fastgp.dynamics._train.transition import Transition
from fastgp.dynamics._train.validation import hold_out
from tests.common import assert_close
from tests.dynamics.plants import logged_spring, noisy

LINEAR = {"kernel": kernels.Linear(ard=True), "optimize": None}


def contest_of(u, y, n_folds=4):
    records = read_records(u, y, (), "keep")
    return Contest(records, tuple(hold_out(records, 0.25, fold) for fold in range(n_folds)))


def trained(contest, model):
    return deepened(contest, screened(contest, Candidate(model)))


@pytest.fixture(scope="module")
def spring():
    """A contest on a short record, and a panel of both families."""
    u, y = logged_spring(160, 1)
    contest = contest_of(u, noisy(y, 0.03))
    return contest, [finished(contest, trained(contest, m)) for m in (GPNOE(3, 3), GPSSM(2))]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 30), min_size=1, max_size=3), st.integers(0, 10))
def test_the_new_input_has_each_records_first_rows_and_then_its_others_in_reverse(lengths, kept):
    inputs = [100.0 * at + np.arange(length) for at, length in enumerate(lengths)]
    found = rearranged(read_records(inputs, inputs, (), "keep"), kept, np.flipud)[:, 0].tolist()
    assert found == [value for u in inputs for value in [*u[:kept], *reversed(u[kept:])]]


def test_a_models_answer_to_the_new_input_is_the_plants():
    def plant(u):
        return lfilter([0.5, 1], [1, -0.6], u, axis=0) + 3

    u = np.random.default_rng(0).normal(1, 1, 100)
    contest = contest_of(u, plant(u), 1)
    (final,) = finished(contest, trained(contest, GPSSM(1, feedthrough=True, **LINEAR))).finals
    other = rearranged(contest.records, 1, np.flipud)
    assert_close(_answer(*final, other)[1:], plant(other)[1:], 1e-3)


def test_the_lesson_brings_the_winner_to_the_median_and_keeps_its_fit(spring):
    contest, panel = spring
    u, chosen = (
        rearranged(contest.records, 3, np.flipud),
        agreed(contest.records, panel, do_nothing),
    )
    answers = [_answer(*final, u)[3:] for each in panel for final in each.finals]
    median, ((judge, final),) = np.median(answers, axis=0), chosen.finals
    nearest = min(np.linalg.norm(answer - median) for answer in answers)
    assert chosen.is_taught
    assert np.linalg.norm(_answer(judge, final, u)[3:] - median) < 0.8 * nearest
    assert judge.throughout(final).rmse < chosen.error()


def test_a_lesson_that_spoils_the_fit_is_dropped_and_a_linear_winner_stays_linear(spring):
    contest, panel = spring
    linear = finished(contest, trained(contest, GPSSM(2, **LINEAR)))
    assert agreed(contest.records, [linear, *panel], do_nothing).is_linear

    mirrored = contest_of(contest.records.u, -contest.records.y, 1)
    wrong = [finished(mirrored, trained(mirrored, GPNOE(n, n, **LINEAR))) for n in range(1, 7)]
    chosen = agreed(contest.records, [panel[0], *wrong], do_nothing)
    assert chosen.name == panel[0].name
    assert not chosen.is_taught


def test_a_lesson_after_which_the_model_strays_on_a_slow_input_is_dropped(spring, monkeypatch):
    contest, panel = spring
    opinion = Opinion(contest.records, panel, lambda u: np.sort(u, axis=0))
    final = panel[0].finals[0][1]
    strayed = final.transition.with_weights(2 * final.transition.weights)
    assert opinion.admits((panel[0], 0), final)
    assert not opinion.admits((panel[0], 0), dataclasses.replace(final, transition=strayed))

    monkeypatch.setattr(Opinion, "admits", lambda *_: False)
    assert not agreed(contest.records, panel, do_nothing).is_taught


def test_only_candidates_near_the_best_have_a_say(spring):
    contest, panel = spring
    poor = trained(contest, GPNOE(1, 1, **LINEAR))
    standings = Standings(contest, (1,), tried=[poor, *panel])
    close = standings.panel(standings.winner())
    assert close[0] is standings.winner()
    assert poor not in close


def test_a_state_that_holds_each_runs_offset_does_not_pass_for_skill():
    """y is a lag of u, on a level that steps before the validation run starts."""
    u = np.random.default_rng(0).normal(size=2000)
    y = lfilter([0, 1], [1, -0.5], u) + 8 * (np.arange(2000) > 600)
    contest = contest_of(u, y, 1)
    ((judge, fit),) = screened(contest, Candidate(GPSSM(2, **LINEAR))).fits
    holding = Mean(np.zeros(3), np.zeros(2), np.array([[0.5, 0.5, 1], [0, 1, 0]]))
    states = np.c_[y, y]
    fit = dataclasses.replace(
        fit, transition=Transition.affine(holding), earlier_states=states, run=None
    )
    candidate = Candidate(GPSSM(2), fits=((judge, fit),))
    assert candidate.score().rmse < 0.5 < candidate.error()
