"""Saves and loads models. docs/file-format.md is the specification."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, BinaryIO

from fastgp._storage.archive import Archive, BadFile, write_archive
from fastgp._storage.header import Reader, Writer
from fastgp._storage.models import Model, read_model, write_model
from fastgp._util.errors import warn
from fastgp._util.files import replacing
from fastgp._util.validation import as_count


def save(model: Model, path: str | os.PathLike[str] | BinaryIO) -> None:
    """Write a fitted model to a file that every later release can open.

    The file is a zip of a JSON header and plain arrays. A Python callable cannot be stored: a
    warning says so, and `load` takes it again.

    Parameters
    ----------
    model : GPRegressor, SparseGPRegressor, GPNOE, GPSSM or Predictor
        Fitted, and perhaps compressed.
    path : path or binary file
        A path is used as it is, and replaced atomically: a failure leaves the old file whole.

    Examples
    --------
    >>> import os, tempfile, fastgp
    >>> gp = fastgp.GPRegressor(optimize=None).fit([[0.0], [1.0]], [1.0, 2.0])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fastgp.save(gp, os.path.join(folder, "model.zip"))
    ...     os.listdir(folder)
    ['model.zip']
    """
    writer = Writer()
    header = write_model(writer, model)
    if isinstance(path, str | os.PathLike):
        with replacing(path) as file:
            write_archive(file, header, writer.arrays)
    else:
        write_archive(_as_file(path, "write"), header, writer.arrays)
    if writer.functions:
        again = ", ".join(f"{argument}=..." for argument in writer.functions)
        warn(
            f"The model is saved, but without its {' and '.join(writer.functions)}: a Python "
            f"callable cannot be stored. Pass it again, as in fastgp.load(path, {again})."
        )


def load(
    path: str | os.PathLike[str] | BinaryIO,
    *,
    mean: Callable[..., Any] | None = None,
    observation: Callable[..., Any] | None = None,
    max_bytes: int | None = None,
) -> Model:
    """Read a model that `save` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path : path or binary file
        Of this release or any earlier one.
    mean, observation : callable, optional
        The model's own Python callables, if it had any. A warning says if one does not give the
        values that it gave when the model was saved.
    max_bytes : int, optional
        The most memory that the model may ask for; by default 256 MiB plus 32 times the file's
        size.

    Returns
    -------
    GPRegressor, SparseGPRegressor, GPNOE, GPSSM or Predictor
        The model, of the class that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, inconsistent, too large or of a newer format, or if a callable is
        missing. The message names the place.

    Examples
    --------
    >>> import io, fastgp
    >>> gp = fastgp.GPRegressor(optimize=None).fit([[0.0], [1.0]], [1.0, 2.0])
    >>> file = io.BytesIO()
    >>> fastgp.save(gp, file)
    >>> bool(fastgp.load(file).predict([[0.5]]) == gp.predict([[0.5]]))
    True
    """
    given = {"mean": mean, "observation": observation}
    functions = {name: function for name, function in given.items() if function is not None}
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} is {function!r}, but must be the model's own callable.")
    limit = None if max_bytes is None else as_count(max_bytes, "max_bytes")

    def read(file: BinaryIO, label: str) -> Model:
        try:
            return read_model(Reader(Archive(file, limit), functions))
        except BadFile as error:
            raise ValueError(f"Cannot load {label}: {error}") from None

    if not isinstance(path, str | os.PathLike):
        return read(_as_file(path, "read"), "the file")
    with open(path, "rb") as file:
        return read(file, os.fspath(path))


def _as_file(file: Any, verb: str) -> Any:
    if not hasattr(file, verb) or hasattr(file, "encoding"):
        raise TypeError(f"path is {file!r}, but must be a path or a file opened in binary mode.")
    return file
