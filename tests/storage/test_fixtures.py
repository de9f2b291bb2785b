import json

import numpy as np
import pytest

import fastgp
from tests.common import assert_close
from tests.storage.fixtures import FOLDER, saved
from tests.storage.models import (
    NAMES,
    contents,
    from_bytes,
    functions_of,
    record,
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


@pytest.mark.filterwarnings("ignore::fastgp.FastGPWarning")
@pytest.mark.parametrize("name", ["noe", "ssm", "hidden"])
def test_a_plant_of_version_1_takes_the_calls_that_came_later(name):
    model, (u, x) = from_bytes(saved(name, 1)), record(60)
    y = x if name == "ssm" else x @ [1.0, 0.2 * (name == "hidden")]
    assert (model.dt_, model.compression_, model.report_.ignored_y) == (None, None, None)
    assert_close(model.filter(y[:20], u[:20]).output, y[20], 0.3)
    assert abs(np.linalg.eigvals(model.linearize(0.1).A)).max() < 1
    assert fastgp.compress(model, 0.3).score(u, y) > 0.5
    assert model.update(u, y).score(u, y) > 0.9


@pytest.mark.parametrize("path", sorted(FOLDER.glob("v1/*.zip")), ids=lambda path: path.stem)
def test_a_file_of_version_1_loses_nothing_in_this_version(path):
    model = fastgp.load(path, **functions_of(path.stem))
    assert contents(from_bytes(to_bytes(model), **functions_of(path.stem))) == contents(model)
