"""What a regressor holds beside its posterior: its data, its noise and its tuning report."""

import numpy as np

from fastgp._gp.posterior import Posterior
from fastgp._storage.header import Json, Node, Writer, number
from fastgp._storage.kernels import read_kernel, write_kernel
from fastgp._tuning.search import Optimum, Tuning
from fastgp._tuning.space import Noise
from fastgp._util.typing import Array
from fastgp._util.validation import frozen
from fastgp.regression._arguments import as_weights
from fastgp.regression._compressed import CompressedFit
from fastgp.regression._conditioning import ExactFit
from fastgp.regression._sparse_fit import SparseFit
from fastgp.regression._state import Fit


def write_fit(writer: Writer, fit: Fit) -> Json:
    missing = np.isnan(fit.targets)
    return {
        "inputs": writer.array("data/inputs", fit.X),
        "targets": writer.array("data/targets", np.nan_to_num(fit.targets)),
        "residuals": writer.array("data/residuals", np.nan_to_num(fit.residuals)),
        "missing": writer.array("data/missing", missing.astype(float) if missing.any() else None),
        "weights": writer.array("data/weights", fit.weights),
        "outliers": writer.array("data/outliers", fit.outliers),
        "noise_was_learned": bool(fit.learned_noise),
        "noise_variance": [
            writer.array(f"data/noise{output}", noise) if np.ndim(noise) else float(noise)
            for output, noise in enumerate(fit.noise)
        ],
        "jitter": list(map(float, fit.jitter)),
        "tuning": [None if tuning is None else _write_tuning(tuning) for tuning in fit.tuning],
    }


def read_sparse_fit(node: Node, posterior: Posterior) -> SparseFit:
    X = _read_inputs(node["inputs"], posterior.d)
    if any(e.correction is None or e.outputs != (o,) for o, e in enumerate(posterior.expansions)):
        node.fail("is that of a sparse GP: an expansion and a correction per output, in order.")
    fit = SparseFit(posterior=posterior, X=X, **_read_shared(node, len(X), posterior.n_outputs))
    _check_rows(node, fit)
    return fit


def read_compressed_fit(node: Node, posterior: Posterior) -> CompressedFit:
    X = _read_inputs(node["inputs"], posterior.d)
    return CompressedFit(
        posterior=posterior, X=X, **_read_shared(node, len(X), posterior.n_outputs)
    )


def read_exact_fit(node: Node, posterior: Posterior) -> ExactFit:
    X = _read_inputs(node["inputs"], posterior.d)
    fit = ExactFit(posterior=posterior, X=X, **_read_shared(node, len(X), posterior.n_outputs))
    _check_rows(node, fit)
    for e in posterior.expansions:
        first, *others = map(fit.data.observed, e.outputs)
        if e.correction is not None or not np.array_equal(e.centers, first.X):
            node["inputs"].fail("must be the centres of an exact GP, which has no correction.")
        if any(other.key != first.key for other in others):
            node["noise_variance"].fail(
                "differs between outputs that share a factor, or their rows do."
            )
    return fit


def _check_rows(node: Node, fit: Fit) -> None:
    if not all(fit.data.used(output).any() for output in range(len(fit.noise))):
        node.fail("leaves an output no row that has a value and a weight, and is no outlier.")


def _read_mask(node: Node, q: int, n: int) -> Array:
    mask = node.array(q, n)
    if not np.isin(mask, (0, 1)).all():
        node.fail("must hold only 0 and 1.")
    return mask


def _read_weights(node: Node, n: int) -> Array | None:
    weights = node.array(n)
    with node.checking():
        return as_weights(weights, n)


def _read_inputs(node: Node, d: int) -> Array:
    X = node.array(None, d)
    if len(X) == 0:
        node.fail("has no rows.")
    return X


def _read_shared(node: Node, n: int, q: int) -> dict[str, Json]:
    noise = tuple(_read_noise(item, n) for item in node["noise_variance"].items(q))
    if len(set(map(np.ndim, noise))) > 1:
        node["noise_variance"].fail("must hold only numbers, or only arrays.")
    missing = node.get("missing").optional(_read_mask, q, n)
    targets, residuals = node["targets"].array(q, n), node["residuals"].array(q, n)
    if missing is not None:
        targets, residuals = (np.where(missing, np.nan, held) for held in (targets, residuals))
    return {
        "noise": noise,
        "jitter": tuple(item.variance() for item in node["jitter"].items(q)),
        "tuning": tuple(item.optional(_read_tuning) for item in node["tuning"].items(q)),
        "targets": targets,
        "residuals": residuals,
        "weights": node.get("weights").optional(_read_weights, n),
        "outliers": node.get("outliers").optional(_read_mask, q, n),
        "learned_noise": node["noise_was_learned"].flag(),
    }


def _read_noise(node: Node, n: int) -> Noise:
    return frozen(node.variances(n)) if node.has("array") else node.variance()


def _write_tuning(tuning: Tuning) -> Json:
    return {
        "objective": tuning.objective,
        "optima": [
            {
                "kernel": write_kernel(optimum.kernel),
                "noise_variance": optimum.noise_variance,
                "value": number(optimum.value),
                "count": int(optimum.count),
            }
            for optimum in tuning.optima
        ],
        "evaluations": int(tuning.evaluations),
        "at_limit": list(tuning.at_limit),
        "converged": bool(tuning.converged),
    }


def _read_tuning(node: Node) -> Tuning:
    optima = tuple(
        Optimum(
            read_kernel(item["kernel"]),
            item["noise_variance"].optional(Node.variance),
            item["value"].number(),
            item["count"].count(),
        )
        for item in node["optima"].items()
    )
    return Tuning(
        node["objective"].text(),
        optima,
        node["evaluations"].count(),
        tuple(item.text() for item in node["at_limit"].items()),
        node["converged"].flag(),
    )
