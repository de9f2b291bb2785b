"""A whole header: the format's version, the kind of model, its arguments and its fitted values."""

from typing import Any, get_args

from fastgp._core._predictor import Predictor
from fastgp._core.config import version
from fastgp._gp.compressed import compression_of
from fastgp._storage.archive import BadFile
from fastgp._storage.arguments import read_argument, write_argument
from fastgp._storage.dynamics import read_system, write_system
from fastgp._storage.header import Json, Node, Reader, Writer, checksum
from fastgp._storage.posterior import read_posterior, write_posterior
from fastgp._storage.regression import (
    read_compressed_fit,
    read_exact_fit,
    read_sparse_fit,
    write_fit,
)
from fastgp._storage.reports import (
    read_excerpt,
    read_report,
    read_training,
    write_excerpt,
    write_report,
    write_training,
)
from fastgp.dynamics import GPNOE, GPSSM
from fastgp.regression import GPRegressor, SparseGPRegressor

VERSION = 2
Model = GPRegressor | SparseGPRegressor | GPNOE | GPSSM | Predictor
MODELS: dict[str, Any] = {kind.__name__: kind for kind in get_args(Model)}


def write_model(writer: Writer, model: Any) -> Json:
    name = type(model).__name__
    if MODELS.get(name) is not type(model):
        raise TypeError(f"model is a {name}, but must be exactly one of {', '.join(MODELS)}.")
    if isinstance(model, Predictor):
        given, fitted = {}, {"posterior": write_posterior(writer, model._posterior)}
    else:
        given = model.get_params(deep=False)
        fitted = {"posterior": write_posterior(writer, model._fitted.posterior)}
    if isinstance(model, GPNOE | GPSSM):
        fitted["dynamics"] = write_system(writer, model._fitted)
        fitted["training"] = write_training(model.training_)
        fitted["report"] = write_report(writer, model._page)
        fitted["excerpt"] = write_excerpt(writer, model._excerpt)
    elif isinstance(model, GPRegressor | SparseGPRegressor):
        fitted["regression"] = write_fit(writer, model._fitted)
    return {
        "format": "fastgp",
        "version": VERSION,
        "written_by": f"fastgp {version()}",
        "model": name,
        "arguments": {key: write_argument(writer, key, value) for key, value in given.items()},
        "fitted": fitted,
        "checksum": checksum(fitted, writer.arrays),
    }


def read_model(reader: Reader) -> Model:
    """No kernel is bound and no callable is called before every check has passed."""
    header = Node(reader, reader.archive.header())
    header["format"].expect(header["format"].value == "fastgp", "'fastgp'")
    reader.version = header["version"].count(1)
    if reader.version > VERSION:
        raise BadFile(
            f"it has format version {reader.version}, but fastgp {version()} reads up to version "
            f"{VERSION}. Install a newer fastgp."
        )
    header["model"].expect(header["model"].text() in MODELS, f"one of {list(MODELS)}")
    kind, fitted = MODELS[header["model"].text()], header["fitted"]
    posterior = read_posterior(fitted["posterior"])
    model = None if kind is Predictor else _construct(kind, header["arguments"])
    if isinstance(model, GPNOE | GPSSM):
        model._system = read_system(fitted["dynamics"], posterior, kind is GPSSM)
        model._report = fitted["training"].optional(read_training)
        model._page = fitted.get("report").optional(read_report)
        model._excerpt = fitted.get("excerpt").optional(read_excerpt, model._system)
    elif model is not None and compression_of(posterior):
        model._fit = read_compressed_fit(fitted["regression"], posterior)
    elif model is not None:
        read_fit = read_exact_fit if kind is GPRegressor else read_sparse_fit
        model._fit = read_fit(fitted["regression"], posterior)

    if header.has("checksum"):
        with fitted.checking():
            unchanged = checksum(fitted.value, reader.arrays) == header["checksum"].count()
        if not unchanged:
            raise BadFile(
                "its fitted values do not match its checksum: they were damaged or edited, and "
                "may be inconsistent. If the edit is meant, delete the header's checksum entry."
            )
    for argument in reader.functions.keys() - reader.used_functions:
        raise BadFile(f"the model has no callable {argument}. Leave {argument}= out.")
    for step in reader.last_steps:
        step()
    return Predictor(posterior) if model is None else model


def _construct(kind: Any, node: Node) -> Any:
    """An argument that a later release adds is missing from older files, and takes its default."""
    known = list(kind().get_params(deep=False))
    for name in node.entries().keys() - known:
        node.fail(f"has {name[:100]!r}, but this fastgp's {kind.__name__} takes {known}.")
    return kind(**{name: read_argument(item, name) for name, item in node.entries().items()})
