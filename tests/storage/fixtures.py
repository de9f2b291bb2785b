"""Files that every later release must open, each with the results that it gave when written.

``python -m tests.storage.fixtures`` writes those that the current format version lacks. Until that
version is released, ``--replace`` writes them all anew. Earlier versions are never touched.
"""

import argparse
import functools
import json
from pathlib import Path

import numpy as np

from fastgp._storage.models import VERSION
from tests.storage.models import NAMES, fitted, results, to_bytes

FOLDER = Path(__file__).with_name("saved")


def path_of(name, version=VERSION):
    return FOLDER / f"v{version}" / f"{name}.zip"


@functools.cache
def saved(name, version=VERSION):
    """The bytes of a fixture, or of a fresh model where this version has none of that name."""
    path = path_of(name, version)
    return path.read_bytes() if path.exists() or version < VERSION else to_bytes(fitted(name))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replace", action="store_true")
    replace = parser.parse_args().replace
    for name in NAMES:
        path = path_of(name)
        if replace or not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(to_bytes(fitted(name)))
            expected = {key: np.asarray(v).tolist() for key, v in results(fitted(name)).items()}
            path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
