import _thread
import io
import itertools
import signal
import sys
import threading
import time
import weakref

import numpy as np
import pytest

import fastgp
from fastgp._util import progress as _progress
from fastgp._util._work import Work
from fastgp._util.threads import each, spread
from fastgp.dynamics._run import moments as _moments
from tests.common import KERNELS, fixed_gp, problem
from tests.dynamics.systems import inputs, model_of, stable_gp


@pytest.fixture(autouse=True)
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_the_number_of_threads_follows_the_call_and_then_the_environment(monkeypatch, set_threads):
    monkeypatch.delenv("FASTGP_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "5,2")
    assert fastgp.get_num_threads() == 5
    monkeypatch.setenv("FASTGP_NUM_THREADS", "7")
    assert fastgp.get_num_threads() == 7
    set_threads(3)
    with pytest.raises(ValueError, match="n_threads is 0"):
        set_threads(0)
    assert fastgp.get_num_threads() == 3


def test_a_small_job_stays_on_the_calling_thread_and_a_large_one_is_cut_evenly(set_threads):
    set_threads(4)
    assert spread(lambda *_: threading.current_thread(), 100, 1e-6) == [threading.current_thread()]
    pieces = spread(range, 10_001, 1e-5, multiple=24)
    assert len(pieces) > 4
    assert [row for piece in pieces for row in piece] == list(range(10_001))
    assert {piece.start % 24 for piece in pieces} == {0}


def test_a_helper_s_error_reaches_the_caller(set_threads):
    set_threads(2)
    both = threading.Barrier(2)

    def task(_):
        both.wait(30)
        return 1 / (threading.current_thread() is threading.main_thread())

    with pytest.raises(ZeroDivisionError):
        each(task, range(2))


def test_an_interrupted_job_returns_only_after_its_helpers(set_threads):
    set_threads(2)
    both, finished = threading.Barrier(2), []

    def task(_):
        both.wait(30)
        if threading.current_thread() is not threading.main_thread():
            _thread.interrupt_main()
            threading.Event().wait(0.1)
            finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        each(task, range(2))
    assert finished


def interrupt_at(moment):
    """A profiler that raises where a signal can: on entering a function, or after a C call."""
    moments = itertools.count()

    def profiler(frame, event, argument):
        if event in ("call", "c_return") and next(moments) == moment:
            time.sleep(0.002)  # lets a helper that has been called begin
            raise KeyboardInterrupt

    return profiler


def test_ctrl_c_at_any_moment_leaves_no_helper_at_work_and_the_pool_usable(set_threads):
    set_threads(3)
    working, all_three = set(), threading.Barrier(3)

    def task(item):
        if threading.current_thread() is threading.main_thread():
            return time.sleep(0.002)
        working.add(item)
        time.sleep(0.01)
        return working.remove(item)

    for moment in itertools.count():
        try:
            sys.setprofile(interrupt_at(moment))
            each(task, range(4))
            sys.setprofile(None)
            break
        except KeyboardInterrupt:
            assert not working
        assert sorted(each(lambda _: all_three.wait(30), range(3))) == [0, 1, 2]
    assert moment > 10


def test_a_call_for_help_that_waits_in_the_queue_keeps_no_data_alive():
    data, waiting = np.ones(3), []
    alive = weakref.ref(data)
    assert Work(np.sum, [data]).lead(waiting.append) == [3]
    del data
    assert alive() is None
    waiting[0]()


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("call", ["predict", "fit"])
def test_ctrl_c_stops_a_long_call_and_leaves_the_model_as_it_was(set_threads, threads, call):
    set_threads(threads)
    gp, (X, y) = fixed_gp(KERNELS["se"], *problem(1000)), problem(2_000_000)
    before = gp.predictor()
    gp.set_params(optimize="likelihood", restarts=1000)
    work = {"predict": lambda: gp.predict(X, True), "fit": lambda: gp.fit(X[:700], y[:700])}[call]
    timer = threading.Timer(0.2, _thread.interrupt_main)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            work()
    finally:
        timer.cancel()
    assert gp.predictor() is before


def test_a_batch_prepares_its_moments_once_and_on_the_thread_that_sees_ctrl_c(
    monkeypatch, set_threads
):
    set_threads(4)
    lay_out, threads = _moments._lay_out, []

    def watched(*arguments):
        threads.append(threading.current_thread())
        time.sleep(0.05)
        return lay_out(*arguments)

    monkeypatch.setattr(_moments, "_lay_out", watched)
    model_of(stable_gp(2)).simulate(inputs(100, 50, 1), x0=[0.0], method="moments")
    assert threads == [threading.current_thread()]


@pytest.mark.parametrize(("is_terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_a_slow_fit_shows_progress_only_on_a_terminal(monkeypatch, is_terminal, progress):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "_DELAY", -1)
    fastgp.GPRegressor(progress=progress).fit(*problem(30))
    assert ("Tuning" in stream.getvalue()) == (is_terminal and progress)


def test_show_config_names_the_instruction_set_and_the_threads(isa, set_threads, capsys):
    set_threads(3)
    fastgp.show_config()
    shown = capsys.readouterr().out
    assert f"Instruction set: {isa}" in shown
    assert "Threads: 3" in shown
