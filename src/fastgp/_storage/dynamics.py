"""What a dynamical model holds beside its posterior: lags, noise, observation and its report."""

from typing import Any

import numpy as np

from fastgp._gp.posterior import Posterior
from fastgp._storage.header import Function, Json, Node, Writer, number
from fastgp._storage.posterior import read_function, write_function, write_names
from fastgp._util.typing import Array
from fastgp.dynamics._run.observation import Observation
from fastgp.dynamics._system import System
from fastgp.dynamics._train.report import Training


def write_system(writer: Writer, system: System) -> Json:
    return {
        "output_lags": int(system.n_out),
        "input_lags": int(system.n_in),
        "delay": int(system.delay),
        "inputs": int(system.n_inputs),
        "outputs": system.n_outputs,
        "output_axis": not system.flat,
        "input_names": write_names(system.input_names),
        "output_names": write_names(system.output_names),
        "noise_variance": writer.array("dynamics/noise_variance", system.noise_variance),
        "process_variance": writer.array("dynamics/process_variance", system.process_variance),
        "observation": _write_observation(writer, system),
        "state_mean": writer.array("dynamics/state_mean", system.state_mean),
        "state_covariance": writer.array("dynamics/state_covariance", system.state_covariance),
    }


def read_system(node: Node, posterior: Posterior, is_state_space: bool) -> System:
    lags = node["output_lags"].count(1), node["input_lags"].count(), node["delay"].count()
    n_inputs, n_outputs, q = node["inputs"].count(), node["outputs"].count(1), posterior.n_outputs
    flat = not node["output_axis"].flag()
    if lags[0] * q + lags[1] * n_inputs != posterior.d or (n_inputs and not lags[1]):
        node.fail(f"has lags and inputs that do not add up to the {posterior.d} of the posterior.")
    if posterior.flat or (flat and n_outputs > 1):
        node["output_axis"].fail("may be false only for one output, and never in the posterior.")
    node["delay"].charge(8 * lags[2] * n_inputs)

    hidden = [
        node[key].value is not None for key in ("observation", "state_mean", "state_covariance")
    ]
    if any(hidden) and not all(hidden):
        node.fail("needs all or none of observation, state_mean and state_covariance.")
    if (lags != (1, 1, 1)) if is_state_space else any(hidden):
        node.fail("must have lags and a delay of 1 in a GPSSM, and no observation in a GPNOE.")
    node["outputs"].expect(any(hidden) or n_outputs == q, f"{q}, as in the posterior")
    covariance = node["state_covariance"].optional(Node.array, q, q)
    if covariance is not None and covariance.diagonal().min() < 0:
        node["state_covariance"].fail("has a negative variance.")
    return System(
        posterior,
        *lags[:2],
        (lags[2],) * n_inputs,
        flat,
        noise_variance=node["noise_variance"].variances(n_outputs),
        process_covariance=np.diag(node["process_variance"].variances(q)),
        observation=node["observation"].optional(_read_observation, q, n_outputs),
        state_mean=node["state_mean"].optional(Node.array, q),
        state_covariance=covariance,
        input_names=node["input_names"].names(n_inputs),
        output_names=node["output_names"].names(n_outputs),
    )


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


def write_training(training: Training | None) -> Json:
    if training is None:
        return None
    return {
        "start_error": number(training.start_error),
        "validation_error": number(training.validation_error),
        "final_error": number(training.final_error),
        "horizon": int(training.horizon),
        "iterations": int(training.iterations),
    }


def read_training(node: Node) -> Training:
    return Training(
        start_error=node["start_error"].number(),
        validation_error=node["validation_error"].number(),
        final_error=node["final_error"].number(),
        horizon=node["horizon"].count(),
        iterations=node["iterations"].count(),
    )
