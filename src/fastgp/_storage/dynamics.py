"""What a dynamical model holds beside its posterior: lags, noise and observation."""

import math
from typing import Any

import numpy as np

from fastgp._gp.posterior import Posterior
from fastgp._storage.header import Function, Json, Node, Writer
from fastgp._storage.posterior import read_function, write_function, write_names
from fastgp._util.typing import Array
from fastgp.dynamics._run.observation import Observation
from fastgp.dynamics._system import System

_ARRAYS = (
    "noise_variance",
    "process_covariance",
    "state_mean",
    "state_covariance",
    "feedthrough",
    "input_mean",
    "drift_variance",
    "drift_pole",
)


def write_system(writer: Writer, system: System) -> Json:
    return {
        "output_lags": int(system.n_out),
        "input_lags": int(system.n_in),
        "delays": list(map(int, system.delays)),
        "inputs": system.n_inputs,
        "outputs": system.n_outputs,
        "output_axis": not system.flat,
        "input_names": write_names(system.input_names),
        "output_names": write_names(system.output_names),
        "observation": _write_observation(writer, system),
        **{name: writer.array(f"dynamics/{name}", getattr(system, name)) for name in _ARRAYS},
        "angles": list(map(int, system.angles)),
        "angle_floors": list(map(float, system.angle_floors)),
        "sample_time": None if system.dt is None else float(system.dt),
        "has_added_terms": bool(system.has_added_terms),
    }


def read_system(node: Node, posterior: Posterior, is_state_space: bool) -> System:
    n_out, n_in = node["output_lags"].count(1), node["input_lags"].count()
    n_inputs, n_outputs, q = node["inputs"].count(), node["outputs"].count(1), posterior.n_outputs
    flat, is_hidden = not node["output_axis"].flag(), node["observation"].value is not None
    if n_out * q + n_in * n_inputs != posterior.d or (n_inputs and not n_in):
        node.fail(f"has lags and inputs that do not add up to the {posterior.d} of the posterior.")
    if posterior.flat or (flat and n_outputs > 1):
        node["output_axis"].fail("may be false only for one output, and never in the posterior.")
    if (n_out, n_in) != (1, 1) if is_state_space else is_hidden:
        node.fail("must have lags of 1 in a GPSSM, and no observation in a GPNOE.")
    node["outputs"].expect(is_hidden or n_outputs == q, f"{q}, as in the posterior")
    _check_companions(node)

    if node.reader.version == 1:
        delays = (node["delay"].count(),) * n_inputs
        process = np.diag(node["process_variance"].variances(q))
    else:
        delays = tuple(item.count() for item in node["delays"].items(n_inputs))
        process = node["process_covariance"].covariance(q)
    node.charge(8 * max(delays, default=0) * n_inputs)
    angles = _read_angles(node.get("angles", []), min(q, n_outputs))
    return System(
        posterior,
        n_out,
        n_in,
        delays,
        flat,
        noise_variance=node["noise_variance"].variances(n_outputs),
        process_covariance=process,
        observation=node["observation"].optional(_read_observation, q, n_outputs),
        state_mean=node["state_mean"].optional(Node.array, n_out * q),
        state_covariance=node["state_covariance"].optional(Node.covariance, n_out * q),
        input_names=node["input_names"].names(n_inputs),
        output_names=node["output_names"].names(n_outputs),
        feedthrough=node.get("feedthrough").optional(Node.array, n_outputs, n_inputs),
        input_mean=node.get("input_mean").optional(Node.array, n_inputs),
        drift_variance=node.get("drift_variance").optional(Node.variances, n_outputs),
        drift_pole=node.get("drift_pole").optional(_read_poles, n_outputs),
        angles=angles,
        angle_floors=tuple(map(_read_floor, node.get("angle_floors", []).items(len(angles)))),
        dt=node.get("sample_time").optional(_read_sample_time),
        has_added_terms=node.get("has_added_terms", False).flag(),
    )


_NEEDS = {
    "observation": ("state_mean",),
    "state_mean": ("state_covariance",),
    "state_covariance": ("state_mean",),
    "feedthrough": ("observation", "input_mean"),
    "drift_variance": ("drift_pole",),
    "drift_pole": ("drift_variance",),
}


def _check_companions(node: Node) -> None:
    for key, companions in _NEEDS.items():
        for companion in companions:
            if node.get(key).value is not None and node.get(companion).value is None:
                node[key].fail(f"needs {companion} beside it.")


def _read_angles(node: Node, count: int) -> tuple[int, ...]:
    angles = tuple(item.count() for item in node.items())
    is_valid = len(set(angles)) == len(angles) and max(angles, default=-1) < count
    node.expect(is_valid, f"a list of different outputs below {count}")
    return angles


def _read_floor(node: Node) -> float:
    node.expect(math.isfinite(node.number()), "finite")
    return node.number()


def _read_poles(node: Node, size: int) -> Array:
    poles = node.array(size)
    if abs(poles).max() > 1:
        node.fail(f"holds {poles[abs(poles).argmax()]}, but a correlation lies in [-1, 1].")
    return poles


def _read_sample_time(node: Node) -> float:
    node.expect(0 < node.number() < math.inf, "a positive number of seconds")
    return node.number()


def _evaluator(n_outputs: int) -> Any:
    def evaluate(function: Function, states: Array) -> Array:
        return Observation(function, n_outputs, np.ones(states.shape[1]))(states)

    return evaluate


def _write_observation(writer: Writer, system: System) -> Json:
    if not callable(system.observation):
        return writer.array("dynamics/observation", system.observation)
    assert system.state_mean is not None
    assert system.state_covariance is not None
    steps = np.diag(np.sqrt(system.state_covariance.diagonal()))
    states = system.state_mean + np.vstack([0 * system.state_mean, steps])
    evaluate = _evaluator(system.n_outputs)
    return write_function(writer, "observation", system.observation, states, evaluate)


def _read_observation(node: Node, q: int, n_outputs: int) -> Array | Function:
    if node.has("function"):
        return read_function(node, "observation", q, n_outputs, _evaluator(n_outputs))
    return node.array(n_outputs, q)
