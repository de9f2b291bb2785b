import pickle
import threading
import tracemalloc
from concurrent.futures import Executor, Future

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastgp
from fastgp import reference
from fastgp._util.progress import Progress
from fastgp.dynamics._run import simulation as _simulation
from tests.common import assert_close, every_kernel, fixed_gp
from tests.dynamics.systems import hidden_model, inputs, model_of, plain_run, stable_gp


@every_kernel
def test_mean_rollout_equals_the_reference(kernel, isa):
    X, u = inputs(37, 3, seed=2), inputs(25)
    Y = 0.5 * np.sin(X[:, :2] + X[:, 2:])
    gps = [reference.GP(kernel, X, y, 0.1) for y in Y.T]
    run = model_of(fixed_gp(kernel, X, Y)).simulate(u, x0=[0.3, -0.2])
    assert_close(run.mean, reference.rollout(gps, [0.3, -0.2], u))
    assert run.std is None
    assert run.samples is None


lags = {
    "n_out": st.integers(1, 3),
    "n_in": st.integers(1, 3),
    "delay": st.integers(0, 3),
    "q": st.integers(1, 2),
    "width": st.integers(0, 2),
}


@given(**lags, spare=st.integers(0, 2))
def test_lags_follow_their_definition(n_out, n_in, delay, q, width, spare):
    gp = stable_gp(n_out * q + n_in * width, q)
    model, u = model_of(gp, n_out, n_in, delay), inputs(20, width)
    k = model._system.history + spare
    y_init = inputs(k, q, seed=3)[:, 0] if q == 1 else inputs(k, q, seed=3)
    expected = plain_run(gp.predict, u, y_init, n_out, n_in, delay)
    assert_close(model.simulate(u if width else None, y_init, steps=20).mean, expected)
    stepper = model.stepper(y_init, u[:k] if width else None)
    assert_close(np.array([stepper.step(row if width else None) for row in u[k:]]), expected[k:])


@given(**lags, given_earlier=st.booleans())
def test_x0_is_the_register_at_row_0(n_out, n_in, delay, q, width, given_earlier):
    gp = stable_gp(n_out * q + n_in * width, q)
    model, u = model_of(gp, n_out, n_in, delay), inputs(20, width)
    if not given_earlier:
        u[:6] = u[6]
    past = inputs(7, q, seed=3)[:, 0] if q == 1 else inputs(7, q, seed=3)
    expected = plain_run(gp.predict, u, past, n_out, n_in, delay)[6:]
    start = {"x0": past[-n_out:].ravel(), "u_init": u[:6] if given_earlier else None}
    assert_close(model.simulate(u[6:], **start).mean, expected)
    stepper = model.stepper(**start)
    assert_close(np.array([stepper.step(row) for row in u[6:]]), expected)


@pytest.mark.parametrize("rows", [0, 1, 2])
def test_the_shortest_runs_have_their_rows(rows):
    run = model_of(stable_gp(4), 2, 2).simulate(inputs(rows), x0=[0.1, 0.2])
    assert run.mean.shape == (rows,)
    assert list(run.mean[:1]) == [0.2][:rows]


METHODS = ["mean", "linear", "moments", "sample"]
every_method = pytest.mark.parametrize("method", METHODS)


def arrays_of(run):
    return {name: array for name, array in vars(run).items() if isinstance(array, np.ndarray)}


@every_method
@pytest.mark.parametrize("batched", ["u", "x0", "x0_cov", "u_init", "y_init", "u x0 x0_cov"])
def test_a_batch_equals_its_runs(batched, method):
    model = model_of(stable_gp(5), 2, 3, noise=0.01, process=0.01)
    every = {"u": inputs(50, 8, 1), "y_init": inputs(50, 3, 1, seed=2)}
    if batched != "y_init":
        every = {"u": every["u"], "x0": inputs(50, 2), "u_init": inputs(50, 4, 1, seed=3)}
        every["x0_cov"] = abs(inputs(50, 1, 1)) * np.array([[0.02, 0.01], [0.01, 0.03]])
    common = {"method": method, "n_samples": 3, "random_state": 0, "include_noise": True}

    def run(index):
        chosen = {n: a[index if n in batched.split() else 0] for n, a in every.items()}
        return arrays_of(model.simulate(**chosen, **common))

    batch = run(slice(None))
    for index in 0, 49:
        for name, array in run(index).items():
            assert_close(batch[name][index], array, 1e-10)


@every_method
def test_results_are_shaped_like_the_fitted_y(method):
    y = inputs(30)
    for fitted, tail in (y, ()), (y[:, None], (1,)), (np.column_stack([y, y**2]), (2,)):
        model = fastgp.GPNOE(n_out=1, n_in=1, training="one-step", optimize=None)
        run = model.fit(inputs(30, seed=2), fitted).simulate(y[:7], fitted[:2], method=method)
        assert run.mean.shape == (7, *tail)
        assert np.array_equal(run.mean[:2], fitted[:2])
        assert run.states.shape[-2:] == (7, *(tail or [1]))
        if method != "mean":
            assert run.std.shape == run.mean.shape
            assert not run.std[:2].any()
            assert run.std[2:].all()
    assert "mean (7, 2)" in repr(run)


@every_method
def test_an_empty_batch_gives_an_empty_result(method):
    run = model_of(stable_gp(2)).simulate(np.empty((0, 5, 1)), x0=0.1, method=method)
    assert run.mean.shape == (0, 5)


def test_a_list_of_records_is_a_batch():
    model, u = model_of(stable_gp(2)), inputs(3, 9)
    listed, stacked = (model.simulate(given, x0=0.1).mean for given in (list(u), u[..., None]))
    assert listed.shape == (3, 9)
    assert np.array_equal(listed, stacked)


@every_method
def test_the_cuts_in_time_do_not_show(method, monkeypatch):
    model = model_of(stable_gp(5), 2, 3, 2, noise=0.01, process=0.01)
    common = {"x0": [0.1, 0.2], "method": method, "random_state": 0, "include_noise": True}
    whole = model.simulate(inputs(12), u_init=inputs(4, seed=2), n_samples=3, **common)
    monkeypatch.setattr(_simulation, "_DOUBLES_AT_A_TIME", 1)
    stepwise = model.simulate(inputs(12), u_init=inputs(4, seed=2), n_samples=3, **common)
    for name, array in arrays_of(whole).items():
        assert_close(getattr(stepwise, name), array, 1e-12)


@every_method
def test_threads_and_executors_change_no_result(method, set_threads):
    model = hidden_model(np.array([[1.0, 0.5]]), noise=0.01, process=0.01)
    common = {"method": method, "n_samples": 9, "random_state": 0, "include_noise": True}
    u = inputs(3, 4000 if method == "mean" else 100, 1)
    set_threads(1)
    alone = vars(model.simulate(u, **common))
    set_threads(3)
    np.testing.assert_equal(vars(model.simulate(u, **common)), alone)
    np.testing.assert_equal(vars(model.simulate(u, executor=Pickling(), **common)), alone)


class Pickling(Executor):
    """Sends tasks and results through pickle, as a remote executor does."""

    def submit(self, task, /, *arguments):
        task, arguments = pickle.loads(pickle.dumps((task, arguments)))
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(task(*arguments))))
        return future


def test_seeds_decide_the_samples():
    model = model_of(stable_gp(2))
    first, again, other, fresh = (
        model.simulate(inputs(5), x0=0.1, method="sample", n_samples=40, random_state=seed).samples
        for seed in (0, np.random.default_rng(0), 1, None)
    )
    assert np.array_equal(first, again)
    assert len(np.unique([first[:, -1], other[:, -1], fresh[:, -1]])) == 120


@pytest.mark.parametrize("kind", ["lags", "hidden", "sample"])
def test_a_long_run_takes_the_memory_of_its_output(kind):
    model = (
        hidden_model(np.array([[1.0, 0.5]])) if kind == "hidden" else model_of(stable_gp(4), 2, 2)
    )
    options = {"method": "sample", "n_samples": 2} if kind == "sample" else {}
    u = inputs(400_000)
    model.simulate(u[:5], x0=[0.1, 0.2], **options)
    tracemalloc.start()
    try:
        run = model.simulate(u, x0=[0.1, 0.2], **options)
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept <= {"lags": 1, "hidden": 3, "sample": 4}[kind] * run.mean.nbytes + 1e5
    assert peak <= kept + 2.5e6  # One more array of this length would take 3.2e6.


def test_an_interrupt_stops_every_thread(set_threads, monkeypatch):
    taken = []

    def advance(self, steps):
        taken.append(steps)
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "advance", advance)
    set_threads(2)
    model = model_of(stable_gp(1, n=300))
    with pytest.raises(KeyboardInterrupt):
        model.simulate(x0=[[0.1], [0.2]], steps=10**7)
    assert sum(taken) < 5 * 10**6


def test_progress_counts_every_step(monkeypatch):
    taken = []
    monkeypatch.setattr(Progress, "advance", lambda self, steps: taken.append(steps))
    model_of(stable_gp(2)).simulate(inputs(3, 20, 1), x0=0.1, method="sample", n_samples=7)
    assert sum(taken) == 3 * 20 * 7


def test_y_init_sets_hidden_states():
    model, u = hidden_model(np.array([[1.0, 0.5]]), noise=1e-8), inputs(30)
    truth = model.simulate(u, x0=[0.4, -0.3])
    run = model.simulate(u, truth.mean[:6], method="linear")
    assert_close(run.states, truth.states, 1e-2)
    assert 0 < run.std[0] < 2e-4
    batch = model.simulate(np.stack([u, u])[..., None], truth.mean[:6])
    assert_close(batch.mean[1], run.mean)


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(np.int64),
        lambda a: np.asfortranarray(a),
        lambda a: a[::-1].copy()[::-1],
        pd.DataFrame,
    ],
)
def test_every_kind_of_array_gives_the_same_run(convert):
    model, u, y = model_of(stable_gp(4, 2)), np.rint(2 * inputs(9, 2)), np.rint(inputs(2, 2))
    assert np.array_equal(model.simulate(convert(u), convert(y)).mean, model.simulate(u, y).mean)
