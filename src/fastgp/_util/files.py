"""Writes files atomically."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is whole and on disk, or else vanishes."""
    target = Path(os.path.realpath(path))  # A link goes on pointing at the file.
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a directory. Pass the path of a file.")
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is not a regular file, and cannot be replaced by one.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no directory {target.parent}.")
    draft = target.with_name(f".fastgp-{os.urandom(8).hex()}.part")
    try:
        with draft.open("xb") as file:
            # Windows has only a read-only flag, with which the draft could not be deleted.
            if target.exists() and os.name != "nt":
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            os.replace(draft, target)
        except PermissionError as error:
            raise PermissionError(
                f"Cannot replace {path}: it is protected, or a program has it open. Close it, or "
                "pass another path."
            ) from error
    finally:
        draft.unlink(missing_ok=True)
