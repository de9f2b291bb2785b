"""The part of a file that every model has: a mean function and kernel expansions."""

import dataclasses
from collections.abc import Callable

import numpy as np

from fastgp._core._triangular import Triangular, from_dense
from fastgp._gp.compressed import DOUBLE, CompressedPosterior, Compression, allows_single
from fastgp._gp.mean import Mean
from fastgp._gp.posterior import Expansion, Posterior
from fastgp._storage.header import Function, Json, Node, Writer
from fastgp._storage.kernels import read_fitted_kernel, write_kernel
from fastgp._util.errors import warn
from fastgp._util.typing import Array

_PROBES = 8  # points at which a callable's values are kept, to know it again
_SAME_VALUES = 1e-6  # as a share of their size


def write_posterior(writer: Writer, posterior: Posterior) -> Json:
    mean, function = posterior.mean, None
    if mean.function is not None:
        centers = posterior.expansions[0].centers
        points = centers[:: 1 + len(centers) // _PROBES] if len(centers) else mean.origin[None]
        function = write_function(writer, "mean", mean.function, points, _evaluator(mean))
    return {
        "inputs": posterior.d,
        "outputs": posterior.n_outputs,
        "output_axis": not posterior.flat,
        "input_names": write_names(posterior.feature_names),
        "mean": {
            "origin": writer.array("mean/origin", mean.origin),
            "offset": writer.array("mean/offset", mean.offset),
            "slope": writer.array("mean/slope", mean.slope),
            "spread": writer.array("mean/spread", mean.spread),
            "callable": function,
        },
        "expansions": [
            {
                "outputs": list(map(int, expansion.outputs)),
                "kernel": write_kernel(expansion.kernel),
                "centers": writer.array(f"expansion{i}/centers", expansion.centers),
                "weights": writer.array(f"expansion{i}/weights", expansion.weights),
                "factor": _write_factor(writer, f"expansion{i}/factor", expansion.factor),
                "correction": _write_factor(
                    writer, f"expansion{i}/correction", expansion.correction
                ),
            }
            for i, expansion in enumerate(posterior.expansions)
        ],
        "coupling": _write_factor(writer, "coupling", posterior.coupling),
        "compression": _write_compression(posterior),
    }


def read_posterior(node: Node) -> Posterior:
    d, q = node["inputs"].count(1), node["outputs"].count(1)
    flat = not node["output_axis"].flag()
    node["output_axis"].expect(q == 1 or not flat, f"true, since there are {q} outputs")
    mean = _read_mean(node["mean"], d, q)
    expansions = tuple(_read_expansion(item, d) for item in node["expansions"].items())
    served = sorted(output for expansion in expansions for output in expansion.outputs)
    if served != list(range(q)):
        node["expansions"].fail(
            f"serve the outputs {served[:20]}, but must serve each of {q} once."
        )
    coupling = node["coupling"].optional(_read_factor, sum(e.weights.size for e in expansions))
    posterior = Posterior(mean, expansions, flat, node["input_names"].names(d), coupling)
    return node.get("compression").optional(_read_compressed, posterior) or posterior


def write_names(names: tuple[str, ...] | None) -> Json:
    return None if names is None else list(names)


def write_function(
    writer: Writer,
    argument: str,
    function: Function,
    points: Array,
    evaluate: Callable[[Function, Array], Array],
) -> Json:
    """A callable's name, and its values at those of some points where it is finite."""
    values = evaluate(function, points)
    finite = np.isfinite(values).all(axis=1)
    return writer.function(argument, function) | {
        "points": writer.array(f"{argument}/points", points[finite]),
        "values": writer.array(f"{argument}/values", values[finite]),
    }


def read_function(
    node: Node, argument: str, d: int, q: int, evaluate: Callable[[Function, Array], Array]
) -> Function:
    """The callable that the user has passed again. It is tried once the file has passed."""
    function, count = node.function(argument), node["points"].any_array().size // d
    points, values = node["points"].array(count, d), node["values"].array(count, q)

    def compare() -> None:
        found = evaluate(function, points)
        with np.errstate(all="ignore"):
            gap = abs(found - values)
        if not (gap <= _SAME_VALUES * abs(values).max(axis=0)).all():
            warn(
                f"The {argument} passed to load differs by up to {gap.max():.3g} from "
                f"{node['function'].text()!r}, with which the model was fitted. The model is "
                "only right with that function."
            )

    if count:
        node.reader.last_steps.append(compare)
    return function


def _evaluator(mean: Mean) -> Callable[[Function, Array], Array]:
    def evaluate(function: Function, points: Array) -> Array:
        return dataclasses.replace(mean, function=function).call_function(points, 0)

    return evaluate


def _read_mean(node: Node, d: int, q: int) -> Mean:
    spread = node["spread"].optional(Node.array, d)
    if spread is not None and spread.min() <= 0:
        node["spread"].fail(f"holds {spread.min()}, but must be positive.")
    origin, offset = node["origin"].array(d), node["offset"].array(q)
    mean = Mean(origin, offset, node["slope"].array(q, d), None, spread)
    function = node["callable"].optional(read_function, "mean", d, q, _evaluator(mean))
    return dataclasses.replace(mean, function=function)


def _read_expansion(node: Node, d: int) -> Expansion:
    outputs = tuple(item.count() for item in node["outputs"].items())
    node["outputs"].expect(bool(outputs), "a list of at least one output")
    centers = node["centers"].array(None, d)
    n = len(centers)
    return Expansion(
        read_fitted_kernel(node["kernel"], n, d),
        centers,
        node["weights"].array(len(outputs), n),
        outputs,
        _read_factor(node["factor"], n),
        node["correction"].optional(_read_factor, n),
    )


def _write_compression(posterior: Posterior) -> Json:
    if not isinstance(posterior, CompressedPosterior):
        return None
    return {
        "dtype": posterior.compression.dtype.name,
        "variance_dtype": posterior.variance_dtype.name,
        "mean_error": float(posterior.compression.mean_error),
        "std_error": float(posterior.compression.std_error),
    }


def _read_compressed(node: Node, plain: Posterior) -> CompressedPosterior:
    dtype = _read_dtype(node["dtype"], allows_single(plain))
    report = Compression(
        max(len(expansion.centers) for expansion in plain.expansions),
        dtype,
        node["mean_error"].variance(),
        node["std_error"].variance(),
    )
    variance_dtype = _read_dtype(node["variance_dtype"], dtype != DOUBLE)
    posterior = CompressedPosterior.of(plain, report, variance_dtype)
    node.charge(sum(48 * e.factor.n**2 for e in plain.expansions if e.correction is not None))
    with node.checking(), np.errstate(all="ignore"):
        _ = posterior.for_variance  # It merges the two factors, which absurd ones do not survive.
    return posterior


def _read_dtype(node: Node, may_be_single: bool) -> np.dtype:
    names = ["float64", "float32"] if may_be_single else ["float64"]
    node.expect(node.text() in names, f"one of {names} in this model")
    return np.dtype(node.text())


def _write_factor(writer: Writer, name: str, factor: Triangular | None) -> Json:
    if factor is None:
        return None
    return writer.array(name, factor.dense()[np.tri(factor.n, dtype=bool)])


def _read_factor(node: Node, n: int) -> Triangular:
    """From its lower triangle, row after row."""
    lower = node.array(n * (n + 1) // 2)
    least = lower[np.arange(1, n + 1).cumsum() - 1].min(initial=1.0)
    if least < np.finfo(float).tiny:
        node.fail(f"has {least} on its diagonal, but a Cholesky factor's is positive.")
    node.charge(3 * lower.nbytes)
    matrix = np.zeros((n, n))
    matrix[np.tri(n, dtype=bool)] = lower
    return from_dense(matrix)
