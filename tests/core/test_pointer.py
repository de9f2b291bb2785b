import gc
import importlib.util
import pickle
import subprocess
import sys
import sysconfig
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fastgp
from tests.common import KERNELS, assert_close, fixed_gp, problem
from tests.export.compiler import compile_c

Z = problem(50, seed=1)[0]


def call(function, Z, shape):
    out = np.full(shape, -7.0)
    return function.ctypes(function.context, Z.ctypes.data, len(Z), out.ctypes.data), out


@pytest.fixture(scope="module")
def predictor():
    return fixed_gp(KERNELS["sum"], *problem(40)).predictor()


@pytest.mark.parametrize("m", [0, 1, 50])
@pytest.mark.parametrize("quantity", ["mean", "variance", "jacobian", "hessian"])
def test_ctypes_gives_the_predictors_own_numbers(quantity, m):
    X, y = problem(150)  # The scratch memory of a batch's variance is then past the stack's.
    p = fixed_gp([KERNELS["nested"], KERNELS["se"]], X, np.column_stack([y, -y])).predictor()
    expected = p.mean_var(Z[:m])[1] if quantity == "variance" else getattr(p, quantity)(Z[:m])
    function = p.c_function(quantity)
    status, found = call(function, Z[:m], expected.shape)
    assert (status, function.n_inputs, function.n_outputs) == (0, 3, 2)
    np.testing.assert_array_equal(found, expected)


def test_bad_arguments_get_a_status_and_leave_the_output_alone(predictor):
    function = predictor.c_function()
    status, out = call(function, np.array([[0, 0, 0], [0, np.nan, 0]]), 2)
    assert status == 1
    good = [function.context, Z.ctypes.data, 1, out.ctypes.data]
    for place, bad in [(0, None), (1, None), (2, -1), (3, None), (3, Z.ctypes.data + 8)]:
        assert function.ctypes(*good[:place], bad, *good[place + 1 :]) == 2
    assert (out == -7).all()


def test_the_function_keeps_the_model_alive_and_then_lets_it_go():
    model = fixed_gp(KERNELS["se"], *problem(40))
    expected, watched, out = model.predict(Z), weakref.ref(model.predictor()), np.empty(len(Z))
    owner = model.predictor().c_function()
    function, context = owner.ctypes, owner.context
    del model, owner
    gc.collect()
    assert watched() is not None
    function(context, Z.ctypes.data, len(Z), out.ctypes.data)
    np.testing.assert_array_equal(out, expected)
    del function
    gc.collect()
    assert watched() is None


def test_eight_threads_give_the_serial_answers(predictor):
    function, batches = (
        predictor.c_function("variance"),
        [problem(500, seed=i)[0] for i in range(32)],
    )
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda batch: call(function, batch, 500)[1], batches))
    np.testing.assert_array_equal(found, [call(function, batch, 500)[1] for batch in batches])


def test_a_python_mean_and_an_unknown_quantity_are_refused():
    p = fixed_gp(KERNELS["se"], *problem(5, d=1), mean=np.sin).predictor()
    with pytest.raises(ValueError, match=r"Python callable .*sin"):
        p.c_function("jacobian")
    with pytest.raises(ValueError, match="quantity is 'std'"):
        p.c_function("std")
    assert call(p.c_function("variance"), np.zeros((1, 1)), 1)[1] == p.mean_var([0.0])[1]


def test_a_numba_loop_calls_it(predictor):
    numba = pytest.importorskip("numba")

    @numba.njit(nogil=True)
    def iterate(mean, context, z, steps):
        out = np.empty(1)
        for _ in range(steps):
            if mean(context, z.ctypes.data, 1, out.ctypes.data) != 0:
                return
            z[0] = out[0] / 2

    function, found, expected = predictor.c_function(), Z[0].copy(), Z[0].copy()
    iterate(function.ctypes, function.context, found, 20)
    for _ in range(20):
        expected[0] = predictor.mean(expected) / 2
    np.testing.assert_array_equal(found, expected)


CYTHON = """
from libc.stdint cimport uintptr_t
from fastgp cimport FASTGP_OK, fastgp_function

def mean_at(owner, double a, double b, double c):
    cdef fastgp_function mean = <fastgp_function><uintptr_t>owner.address
    cdef void *context = <void *><uintptr_t>owner.context
    cdef double[3] z = [a, b, c]
    cdef double out
    with nogil:
        status = mean(context, z, 1, &out)
    return status == FASTGP_OK, out
"""


def test_cython_calls_it_through_the_shipped_declarations(predictor, tmp_path):
    pytest.importorskip("Cython")
    (tmp_path / "user.pyx").write_text(CYTHON)
    include = f"-I{fastgp.get_include()}"
    subprocess.run([sys.executable, "-m", "cython", include, "user.pyx"], cwd=tmp_path, check=True)
    flags = ["-std=c11", "-shared", "-fPIC", include, f"-I{sysconfig.get_path('include')}"]
    flags += ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
    if sys.platform == "win32":
        flags += [f"-L{sys.base_prefix}/libs", f"-lpython{sysconfig.get_config_var('VERSION')}"]
    built = tmp_path / f"user{sysconfig.get_config_var('EXT_SUFFIX')}"
    compile_c(tmp_path / "user.c", *flags, "-o", built, warnings=["-w"])
    spec = importlib.util.spec_from_file_location("user", built)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    assert module.mean_at(predictor.c_function(), *Z[0]) == (True, predictor.mean(Z[0]))


FOREIGN_THREAD = """
#include <pthread.h>
#include "fastgp.h"

typedef struct { fastgp_function function; void *context; double out; } job;
double on_new_thread(fastgp_function function, void *context);

static void *run(void *argument)
{
    job *mine = (job *)argument;
    const double z[3] = {0.1, 0.2, 0.3};
    return mine->function(mine->context, z, 1, &mine->out) == FASTGP_OK ? argument : 0;
}

double on_new_thread(fastgp_function function, void *context)
{
    job mine = {function, context, 0};
    pthread_t thread;
    pthread_create(&thread, 0, run, &mine);
    pthread_join(thread, 0);
    return mine.out;
}
"""

# PyDLL keeps the GIL through the call, so a thread that asked for it would wait for ever.
HOLD_THE_GIL = """
import ctypes, pickle, sys
call = ctypes.PyDLL(sys.argv[1]).on_new_thread
call.argtypes, call.restype = [ctypes.c_void_p] * 2, ctypes.c_double
print(*[call(f.address, f.context) for f in pickle.load(sys.stdin.buffer)])
"""


def test_a_foreign_thread_calls_it_while_python_holds_the_gil(predictor, tmp_path):
    source, built = tmp_path / "thread.c", tmp_path / "thread.so"
    source.write_text(FOREIGN_THREAD)
    compile_c("-shared", "-fPIC", "-pthread", f"-I{fastgp.get_include()}", source, "-o", built)
    functions = pickle.dumps([predictor.c_function("mean"), predictor.c_function("variance")])
    command = [sys.executable, "-c", HOLD_THE_GIL, built]
    printed = subprocess.check_output(command, input=functions, timeout=120).split()
    assert_close(list(map(float, printed)), predictor.mean_var([0.1, 0.2, 0.3]), 1e-12)
