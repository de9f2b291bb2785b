"""What a dynamical model tells of its fit: its training, its report and a piece of its record."""

import math
from typing import Any

import numpy as np

from fastgp._storage.header import Json, Node, Writer, number
from fastgp._util.typing import Array
from fastgp.dynamics._report import Report, Training
from fastgp.dynamics._system import System

_SENTENCES = ("summary", "findings", "doubts")
_MASKS = ("ignored_y", "ignored_u")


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


def write_report(writer: Writer, report: Report | None) -> Json:
    if report is None:
        return None
    return {
        **{key: list(getattr(report, key)) for key in _SENTENCES},
        "candidates": [{"name": name, "error": number(error)} for name, error in report.candidates],
        **{key: _write_masks(writer, f"report/{key}", getattr(report, key)) for key in _MASKS},
    }


def read_report(node: Node) -> Report:
    candidates = node["candidates"].items()
    fields: dict[str, Any] = {
        "candidates": tuple((item["name"].text(), item["error"].number()) for item in candidates),
        **{key: tuple(item.text() for item in node[key].items()) for key in _SENTENCES},
        **{key: node[key].optional(_read_masks) for key in _MASKS},
    }
    return Report(**fields)


def _write_masks(writer: Writer, name: str, masks: Any) -> Json:
    """A mask is kept as the places where it changes, in row-major order."""
    if isinstance(masks, list | tuple):
        return [_write_masks(writer, f"{name}{i}", mask) for i, mask in enumerate(masks)]
    if masks is None:
        return None
    changes = np.flatnonzero(np.diff(np.ravel(masks), prepend=False))
    return {"shape": list(np.shape(masks)), "changes": writer.array(name, changes)}


def _read_masks(node: Node) -> Any:
    return list(map(_read_mask, node.items())) if isinstance(node.value, list) else _read_mask(node)


def _read_mask(node: Node) -> np.ndarray:
    shape = tuple(item.count() for item in node["shape"].items())
    node["shape"].expect(1 <= len(shape) <= 3, "a list of one to three sizes")
    node.charge(2 * math.prod(max(size, 1) for size in shape))
    flips, changes = np.zeros(math.prod(shape), dtype=bool), node["changes"].array(None)
    if (changes % 1).any() or (np.diff(changes, prepend=-1, append=flips.size) <= 0).any():
        node["changes"].fail(f"must hold ascending whole numbers from 0 to {flips.size - 1}.")
    flips[changes.astype(np.intp)] = True
    return np.logical_xor.accumulate(flips).reshape(shape)


def write_excerpt(writer: Writer, excerpt: tuple[Array, Array] | None) -> Json:
    if excerpt is None:
        return None
    return {
        key: writer.array(f"excerpt/{key}", rows) for key, rows in zip("uy", excerpt, strict=True)
    }


def read_excerpt(node: Node, system: System) -> tuple[Array, Array]:
    u = node["u"].array(None, system.n_inputs)
    return u, node["y"].array(len(u), system.n_outputs, gaps=True)
