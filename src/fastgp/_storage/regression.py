"""What a regressor holds beside its posterior: its data, its noise and its tuning report."""

import numpy as np

from fastgp._gp.posterior import Posterior
from fastgp._storage.header import Json, Node, Writer, number
from fastgp._storage.kernels import read_kernel, write_kernel
from fastgp._tuning.search import Optimum, Tuning
from fastgp._tuning.space import Noise
from fastgp._util.typing import Array
from fastgp._util.validation import frozen
from fastgp.regression._conditioning import ExactFit
from fastgp.regression._sparse_fit import SparseFit


def write_fit(writer: Writer, fit: ExactFit | SparseFit) -> Json:
    return {
        "inputs": writer.array("data/inputs", fit.X),
        "targets": writer.array("data/targets", fit.targets),
        "residuals": writer.array("data/residuals", fit.residuals),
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
    return SparseFit(posterior=posterior, X=X, **_read_shared(node, len(X), posterior.n_outputs))


def read_exact_fit(node: Node, posterior: Posterior) -> ExactFit:
    X = _read_inputs(node["inputs"], posterior.d)
    fit = ExactFit(posterior=posterior, **_read_shared(node, len(X), posterior.n_outputs))
    for e in posterior.expansions:
        if e.correction is not None or not np.array_equal(e.centers, X):
            node["inputs"].fail("must be the centres of an exact GP, which has no correction.")
        if not all(np.array_equal(fit.noise[o], fit.noise[e.outputs[0]]) for o in e.outputs):
            node["noise_variance"].fail("differs between outputs that share a factor.")
    return fit


def _read_inputs(node: Node, d: int) -> Array:
    X = node.array(None, d)
    if len(X) == 0:
        node.fail("has no rows.")
    return X


def _read_shared(node: Node, n: int, q: int) -> dict[str, Json]:
    noise = tuple(_read_noise(item, n) for item in node["noise_variance"].items(q))
    if len(set(map(np.ndim, noise))) > 1:
        node["noise_variance"].fail("must hold only numbers, or only arrays.")
    return {
        "noise": noise,
        "jitter": tuple(item.variance() for item in node["jitter"].items(q)),
        "tuning": tuple(item.optional(_read_tuning) for item in node["tuning"].items(q)),
        "targets": node["targets"].array(q, n),
        "residuals": node["residuals"].array(q, n),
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
