"""Work that is handed to other processes gives the local results, bit for bit."""

import ctypes
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import fastgp
from tests.common import KERNELS, fixed_gp, problem
from tests.dynamics.systems import inputs, stable_gp

pytestmark = pytest.mark.filterwarnings("ignore::fastgp.FastGPWarning")


class Counted:
    """An executor that counts its tasks."""

    def __init__(self, executor):
        self.executor, self.tasks = executor, 0

    def submit(self, function, *arguments):
        self.tasks += 1
        return self.executor.submit(function, *arguments)


@pytest.fixture(scope="module", autouse=True)
def one_blas_thread():
    """Here and in the workers, as SciPy's L-BFGS-B rounds differently on more."""
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        patch.setenv("OPENBLAS_NUM_THREADS", "1")
        yield


@pytest.fixture(scope="module", params=["processes", "dask"])
def workers(request, tmp_path_factory):
    if request.param == "processes":
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool
        return
    distributed = pytest.importorskip("distributed")
    if sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version"):
        pytest.skip("Dask waits for ever for a clock as coarse as Windows', and Wine's is finer.")
    # The scheduler and the workers serve health checks over HTTP even without a dashboard.
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("dask")),
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        assert cluster.scheduler_address.startswith("tcp://127.0.0.1:")
        yield client.get_executor()


@pytest.fixture
def executor(workers):
    counted = Counted(workers)
    yield counted
    assert counted.tasks > 1, "the work was not spread"


@pytest.mark.parametrize(
    "make",
    [
        lambda: fastgp.GPRegressor(restarts=2),
        lambda: fastgp.GPRegressor(KERNELS["sum"], optimize="kfold", restarts=1),
        lambda: fastgp.SparseGPRegressor(8, restarts=2, max_moves=3),
    ],
    ids=["likelihood", "kfold", "sparse"],
)
def test_restarts_find_the_same_optima(executor, make):
    X, y = problem(30)
    local, remote = make().fit(X, y), make().fit(X, y, executor=executor)
    assert remote.tuning_ == local.tuning_
    np.testing.assert_array_equal(remote.predict(X), local.predict(X))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_large_batch_has_the_same_mean_and_std(executor, sparse):
    X, y = problem(20)
    Y, Z = np.column_stack([y, -(y**2)]), problem(25_001, seed=1)[0]
    model = fixed_gp(KERNELS["sum"], X, Y)
    if sparse:
        model = fastgp.SparseGPRegressor(8, KERNELS["sum"], 0.1, optimize=None).fit(X, Y)
    np.testing.assert_array_equal(model.predict(Z, executor=executor), model.predict(Z))
    np.testing.assert_array_equal(model.predict(Z, True, executor=executor), model.predict(Z, True))


@pytest.mark.parametrize(("method", "runs"), [("sample", 2), ("mean", 200), ("moments", 60)])
def test_an_ensemble_of_rollouts_is_the_same(executor, method, runs):
    model = fastgp.GPSSM.from_regressor(stable_gp(3, 2))
    options = {"x0": [0.1, 0.2], "method": method, "n_samples": 40, "random_state": 3}
    u = inputs(runs, 100, 1)
    local = model.simulate(u, include_noise=True, **options)
    remote = model.simulate(u, include_noise=True, executor=executor, **options)
    for field in ("mean", "std", "samples", "states"):
        np.testing.assert_array_equal(getattr(remote, field), getattr(local, field))


def test_a_workers_error_reaches_the_caller(workers):
    growing = fixed_gp(fastgp.kernels.Linear(1e9), [[0, 0], [1, 0]], [0, 1e3], 1e-6)
    with pytest.raises(FloatingPointError, match="step"):
        fastgp.GPSSM.from_regressor(growing).simulate(np.zeros(99), x0=[2.0], executor=workers)
