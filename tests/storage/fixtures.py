"""Files that every later release must open, each with the results that it gave when written.

``python -m tests.storage.fixtures`` writes those that the current format version lacks. It never
replaces one.
"""

import json
from pathlib import Path

import numpy as np

from fastgp._storage.models import VERSION
from tests.storage.models import NAMES, fitted, results, to_bytes

FOLDER = Path(__file__).with_name("saved")


def path_of(name):
    return FOLDER / f"v{VERSION}" / f"{name}.zip"


def saved(name):
    return path_of(name).read_bytes()


def main():
    for name in NAMES:
        path = path_of(name)
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(to_bytes(fitted(name)))
            expected = {key: np.asarray(v).tolist() for key, v in results(fitted(name)).items()}
            path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
