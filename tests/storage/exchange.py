"""Carries models between two systems.

``python -m tests.storage.exchange write FOLDER`` on one saves every kind of model with its results,
and ``... read FOLDER`` on the other checks that it gets the same.
"""

import sys
from pathlib import Path

import numpy as np

import fastgp
from tests.common import assert_close
from tests.storage.models import NAMES, fitted, functions_of, results, to_bytes


def write(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name in NAMES:
        (folder / f"{name}.zip").write_bytes(to_bytes(fitted(name)))
        np.savez(folder / f"{name}.npz", **results(fitted(name)))
    print(f"Saved {len(NAMES)} models on {sys.platform}.")


def read(folder):
    for name in NAMES:
        found = results(fastgp.load(folder / f"{name}.zip", **functions_of(name)))
        with np.load(folder / f"{name}.npz") as expected:
            assert found.keys() == set(expected)
            for key in found:
                assert_close(found[key], expected[key], 1e-9)
    print(f"{len(NAMES)} models give the same results on {sys.platform}.")


if __name__ == "__main__":
    {"write": write, "read": read}[sys.argv[1]](Path(sys.argv[2]))
