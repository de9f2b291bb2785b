"""A small fitted model of each kind, and ways to compare and to edit saved ones."""

import copy
import dataclasses
import functools
import io
import json
import warnings
import zipfile

import numpy as np
import pandas as pd

import fastgp
from fastgp import kernels as k
from fastgp._core._triangular import Triangular
from tests.common import KERNELS, problem


def nominal(Z):
    return 0.5 * Z[:, 0]


def sensor(states):
    return states[:, 0] + 0.1 * states[:, 0] ** 3


def record(steps=90):
    """The input and the two noisy states of a mildly nonlinear plant."""
    rng = np.random.default_rng(0)
    u, x = rng.uniform(-1, 1, steps // 3).repeat(3), np.zeros((steps, 2))
    for t in range(steps - 1):
        x[t + 1] = 0.6 * x[t, 0] + 0.4 * np.tanh(2 * x[t, 1]), 0.5 * x[t, 1] + 0.5 * u[t]
    return u, x + 0.01 * rng.standard_normal(x.shape)


def _exact():
    X, y = problem(14)
    kernel = k.Matern(1.5, ard=True, limits={"lengthscale": (0.1, np.inf)}) + k.Constant(
        0.5, fixed="variance"
    )
    frame = pd.DataFrame(X, columns=["speed", "Öl °C", 'a "b"\n'])
    return fastgp.GPRegressor(kernel, mean="linear", restarts=1).fit(frame, y)


def _every_kernel():
    X, y = problem(6)
    kernels = [KERNELS[name] for name in ("nested", "product", "polynomial", "linear-ard")]
    kernels += [KERNELS["se-dims"], k.Matern(np.inf, 1.0, 2.0), KERNELS["nested"]]
    Y = y[:, None] * np.arange(1, 8)
    noise = np.linspace(0.1, 0.2, 6)
    return fastgp.GPRegressor(tuple(kernels), noise, optimize=None).fit(X, Y)


def _sparse():
    X, y = problem(30)
    return fastgp.SparseGPRegressor(6, max_moves=3).fit(X, np.column_stack([y, X[:, 1] * y]))


def _spoiled(model):
    """Weights, one of them 0, a missing value and an outlier."""
    X, noise = problem(24, 1)[0], np.random.default_rng(0).normal(0, 0.02, (24, 2))
    Y, weights = np.column_stack([np.sin(X), np.cos(X)]) + noise, np.linspace(1, 2, 24)
    Y[3, 0], Y[8, 1], weights[5] = np.nan, 9.0, 0.0
    return model.set_params(robust=True, missing="skip").fit(X, Y, sample_weight=weights)


def _log():
    """Two records with a clock, gaps, and inputs that act at different times."""
    u, x = record(120)
    times = pd.to_timedelta(0.25 * np.arange(120), unit="s")
    log = pd.DataFrame({"valve": u, "fan": np.roll(u, 40), "Öl °C": x[:, 0]}, times)
    log.iloc[20:23, 2] = log.iloc[90, 1] = np.nan
    parts = log.iloc[:70], log.iloc[70:]
    model = fastgp.GPNOE(2, 1, n_inducing=5, delay=[2, 0], training="prediction")
    return model.fit([part.iloc[:, :2] for part in parts], [part.iloc[:, 2:] for part in parts])


def _noe():
    u, x = record()
    return fastgp.GPNOE(2, 2, n_inducing=6).fit(pd.DataFrame({"valve": u}), x[:, 0])


def _ssm():
    u, x = record(24)
    return fastgp.GPSSM(training="one-step").fit(u, pd.DataFrame(x, columns=["low", "high"]))


def _hidden():
    u, x = record()
    return fastgp.GPSSM(2, np.array([[1.0, 0.2]]), n_inducing=5).fit(u, x @ [1.0, 0.2])


def _callables():
    u, x = record()
    return fastgp.GPSSM(1, sensor, mean=nominal, n_inducing=4).fit(u, sensor(x[:, 1:]))


def _updated():
    """The first record is too small to show the bend, so the second adds a term to the kernel."""
    u = np.random.default_rng(0).uniform(-1, 1, (2, 60)) * [[0.05], [3.0]]
    y = [np.convolve(np.tanh(row), [0, *0.5 ** np.arange(20)])[:60] for row in u]
    y += 0.003 * np.random.default_rng(1).standard_normal(u.shape)
    model = fastgp.GPNOE(1, 1, n_inducing=5).fit(u[0], y[0]).update(u[1], y[1], max_centers=10)
    assert model._fitted.has_added_terms
    return model


def _with_fields(name, **fields):
    model = copy.copy(fitted(name))
    model._system = dataclasses.replace(model._system, **fields)
    return model


def _every_field():
    """Each field of a system that version 1 lacks has a value of its own."""
    return _with_fields(
        "hidden",
        delays=(3,),
        process_covariance=np.array([[2e-4, 1e-4], [1e-4, 3e-4]]),
        feedthrough=np.array([[0.3]]),
        input_mean=np.array([0.1]),
        drift_variance=np.array([0.01]),
        drift_pole=np.array([0.9]),
        dt=0.25,
    )


def _angle():
    return _with_fields(
        "noe",
        angles=(0,),
        angle_floors=(-np.pi,),
        state_mean=np.array([0.1, 0.2]),
        state_covariance=np.array([[0.2, 0.1], [0.1, 0.3]]),
    )


def without_centres():
    """The kernel is 0 on all rows, so no row becomes an inducing point."""
    model = fastgp.SparseGPRegressor(3, k.Polynomial(2, 1.0, 0.0), 0.1, optimize=None)
    assert model.fit(np.zeros((4, 3)), np.arange(4.0)).inducing_points_.size == 0
    return model


_MAKERS = {
    "exact": _exact,
    "every_kernel": _every_kernel,
    "sparse": _sparse,
    "robust": lambda: _spoiled(fastgp.GPRegressor(restarts=1)),
    "robust_sparse": lambda: _spoiled(fastgp.SparseGPRegressor(5, max_moves=0)),
    "noe": _noe,
    "log": _log,
    "ssm": _ssm,
    "hidden": _hidden,
    "callables": _callables,
    "every_field": _every_field,
    "angle": _angle,
    "updated": _updated,
    "compressed": lambda: fastgp.compress(fitted("robust"), 0.3),
    "compressed_noe": lambda: fastgp.compress(fitted("noe"), 0.3),
    "predictor": lambda: fitted("exact").predictor(),
}
NAMES = list(_MAKERS)


@functools.cache
def fitted(name):
    """Shared between tests, which must not change it."""
    with warnings.catch_warnings(action="ignore", category=fastgp.FastGPWarning):
        return _MAKERS[name]()


def functions_of(name):
    return {"mean": nominal, "observation": sensor} if name == "callables" else {}


def to_bytes(model):
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore", category=fastgp.FastGPWarning):
        fastgp.save(model, file)
    return file.getvalue()


def from_bytes(data, **options):
    return fastgp.load(io.BytesIO(data), **options)


def results(model):
    """What a model computes without random numbers, by name."""
    predictor = model if isinstance(model, fastgp.Predictor) else model.predictor()
    d = predictor.c_function("variance").n_inputs
    Z = np.sin(np.arange(4.0 * d).reshape(4, d))
    found = dict(zip(["mean", "variance", "jacobian"], predictor.linearize(Z), strict=False))
    if hasattr(model, "simulate"):
        system = model._fitted
        u = np.cos(np.arange(8.0 * system.n_inputs)).reshape(8, -1)
        found["run"] = np.asarray(model.simulate(u, x0=np.full(system.n_out * system.q, 0.1)).mean)
    elif hasattr(model, "predict") and not model.compression_:
        found["log_likelihood"] = model.log_marginal_likelihood()
    return found


def contents(value):
    """Everything that an object holds, private fields included, in a form that == compares."""
    if isinstance(value, fastgp.Predictor):
        return contents(value._posterior)
    if isinstance(value, Triangular):
        return contents(value.dense())
    if isinstance(value, np.ndarray):
        return "array", value.shape, repr(value.tolist())
    if isinstance(value, list | tuple):
        return type(value), *map(contents, value)
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return type(value), {f.name: contents(getattr(value, f.name)) for f in fields}
    if hasattr(value, "get_params"):
        held = {name: item for name, item in vars(value).items() if item is not None}
        return type(value), {name: contents(item) for name, item in held.items()}
    return value


def unpack(data):
    """The parsed header, and the other members' bytes by name."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    return json.loads(members.pop("header.json")), members


def pack(header, members, folder="", compression=zipfile.ZIP_STORED):
    text = header if isinstance(header, bytes) else json.dumps(header)
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", compression) as archive:
        for name, data in (members | {"header.json": text}).items():
            archive.writestr(folder + name, data)
    return file.getvalue()


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()
