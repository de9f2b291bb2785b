import json

import pytest

import fastgp
from tests.common import assert_close
from tests.storage.fixtures import FOLDER, saved
from tests.storage.models import (
    NAMES,
    contents,
    from_bytes,
    functions_of,
    results,
    to_bytes,
    unpack,
)

FILES = sorted(FOLDER.glob("*/*.zip"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_file_of_any_version_gives_the_results_that_it_gave_when_written(path):
    found = results(fastgp.load(path, **functions_of(path.stem)))
    tolerance = 1e-3 if "compressed" in path.stem else 1e-6  # Other CPUs round in other places.
    for key, expected in json.loads(path.with_suffix(".json").read_text()).items():
        assert_close(found[key], expected, tolerance)


@pytest.mark.parametrize("name", NAMES)
def test_a_file_of_this_version_loses_nothing_when_loaded_and_saved(name):
    header, members = unpack(saved(name))
    again, members_again = unpack(to_bytes(from_bytes(saved(name), **functions_of(name))))
    assert (again["model"], again["fitted"]) == (header["model"], header["fitted"])
    assert again["arguments"].items() >= header["arguments"].items()
    probes = {"mean/values.npy", "observation/values.npy"}  # They are computed anew.
    assert all(members_again[member] == members[member] for member in members.keys() - probes)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("v1/*.zip")), ids=lambda path: path.stem)
def test_a_file_of_version_1_loses_nothing_in_this_version(path):
    model = fastgp.load(path, **functions_of(path.stem))
    assert contents(from_bytes(to_bytes(model), **functions_of(path.stem))) == contents(model)
