import functools
import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import fastgp
from tests.storage.fixtures import saved
from tests.storage.models import NAMES, contents, from_bytes, npy, pack, unpack

POSTERIOR = "fitted.posterior"
FIRST = f"{POSTERIOR}.expansions.0"
LEAF = f"{FIRST}.kernel.parts.0"
SE = {"type": "SquaredExponential"}
WIDE = {"type": "Product", "parts": [{"type": "Sum", "parts": [SE, SE]}] * 10 + [SE] * 200}


@pytest.fixture
def no_compiled_kernel(monkeypatch):
    def forbidden(*_):
        pytest.fail("A bad file has reached the compiled code.")

    for name in NAMES:
        saved(name)  # One that is not on disk is fitted, which needs the kernel.
    monkeypatch.setattr("fastgp.kernels._program.Basis", forbidden)


def edited(name, place, value, keep_checksum=False):
    header, members = unpack(saved(name))
    *parents, last = [int(key) if key.isdigit() else key for key in place.split(".")]
    functools.reduce(lambda node, key: node[key], parents, header)[last] = value
    if not keep_checksum:
        del header["checksum"]
    return pack(header, members)


def scaled(depth):
    return functools.reduce(
        lambda k, _: {"type": "Scaled", "scale": 2, "kernel": k}, range(depth), SE
    )


BAD_HEADERS = [
    ("exact", "format", "other", "format is 'other'"),
    ("exact", "version", 3, "format version 3.*newer fastgp"),
    ("exact", "version", "1", "version is '1', but must be a whole number"),
    ("exact", "model", "os.system", "must be one of"),
    ("exact", "model", "SparseGPRegressor", "has 'folds'"),
    ("exact", "arguments.restart", 3, "has 'restart'"),
    ("exact", "arguments.kernel", {"function": "eval"}, "no known kind"),
    ("exact", "fitted", {}, "fitted lacks the entry 'posterior'"),
    ("exact", f"{POSTERIOR}.inputs", 2**40, "origin has shape"),
    ("exact", f"{POSTERIOR}.input_names", ["a"], "a list of 3"),
    ("exact", f"{POSTERIOR}.expansions", [], "must serve each"),
    ("exact", f"{FIRST}.outputs", [1], "must serve each"),
    ("exact", f"{FIRST}.weights", {"array": "../x"}, "'../x' is missing"),
    ("exact", f"{FIRST}.kernel", scaled(40), "nests past the limit of 32"),
    ("exact", f"{FIRST}.kernel", {"type": "Product", "parts": [SE] * 5000}, "limit of 4096"),
    ("exact", f"{FIRST}.kernel", WIDE, "too large.*max_bytes"),
    ("exact", f"{LEAF}.type", "Kernel", "must be one of"),
    ("exact", f"{LEAF}.variance", -1, r"parts\[0\] is invalid: variance is -1"),
    ("exact", f"{LEAF}.variance", "1,5", "variance is '1,5'"),
    ("exact", f"{LEAF}.lengthscale", [1, 2], "2 values of lengthscale"),
    ("exact", f"{LEAF}.dims", [0, 1, 7], "have 3 columns"),
    ("exact", f"{LEAF}.length", 1, "length"),
    ("exact", "fitted.regression.jitter", [float("nan")], r"jitter\[0\] is nan"),
    ("every_kernel", f"{POSTERIOR}.output_axis", False, "there are 7 outputs"),
    ("every_kernel", "fitted.regression.noise_variance.0", 0.1, "only numbers, or only arrays"),
    ("sparse", f"{FIRST}.correction", None, "a correction per output"),
    ("noe", "fitted.dynamics.output_lags", 3, "do not add up"),
    ("noe", "fitted.dynamics.delays", [10**12], "too large"),
    ("noe", "fitted.dynamics.delays", [1, 1], "a list of 1"),
    ("hidden", "fitted.dynamics.state_mean", None, "observation needs state_mean"),
    ("every_field", "fitted.dynamics.input_mean", None, "feedthrough needs input_mean"),
    ("every_field", "fitted.dynamics.drift_pole", None, "needs drift_pole"),
    ("every_field", "fitted.dynamics.sample_time", 0, "positive number of seconds"),
    ("log", "fitted.report.ignored_y.0.shape", [2, 1], "ascending whole numbers from 0 to 1"),
    ("log", "fitted.report.ignored_u.0.shape", [10**6, 10**6], "too large"),
    ("log", "fitted.excerpt.u", {"array": "excerpt/y.npy"}, r"excerpt.u has shape"),
    ("robust", "fitted.regression.outliers", None, "must be the centres"),
    ("robust", "fitted.regression.missing", {"array": "data/targets.npy"}, "only 0 and 1"),
    ("compressed", f"{POSTERIOR}.compression.dtype", "float16", "must be one of"),
    ("compressed", f"{POSTERIOR}.compression", None, "must be the centres"),
    ("angle", "fitted.dynamics.angles", [1], "different outputs below 1"),
    ("angle", "fitted.dynamics.angle_floors", ["nan"], "must be finite"),
]


@pytest.mark.usefixtures("no_compiled_kernel")
@pytest.mark.parametrize("case", BAD_HEADERS, ids=lambda case: f"{case[0]}-{case[1]}")
def test_a_bad_header_gets_an_error_that_names_the_place(case):
    with pytest.raises(ValueError, match=f"Cannot load the file: .*{case[3]}"):
        from_bytes(edited(*case[:3]))


HUGE = npy(np.zeros((1, 14))).replace(b"(1, 14), }" + b" " * 10, b"(99999999999, 14), }")
BAD_ARRAYS = [
    ("expansion0/weights.npy", npy(np.zeros((1, 13))), r"weights has shape \(1, 13\)"),
    ("expansion0/weights.npy", npy(np.full((1, 14), np.nan)), "NaN"),
    ("expansion0/weights.npy", npy(np.zeros((1, 14), "f4")), "little-endian float64"),
    ("expansion0/weights.npy", npy(np.array([print], object)), "little-endian float64"),
    ("expansion0/weights.npy", pickle.dumps([1.0]), "not a .npy file"),
    ("expansion0/weights.npy", HUGE, "but holds 112 bytes"),
    ("expansion0/factor.npy", npy(np.zeros(105)), "0.0 on its diagonal"),
    ("data/inputs.npy", npy(np.zeros((14, 3))), "must be the centres"),
    ("expansion0/weights.npy", npy(np.zeros((1, 14))), "do not match its checksum"),
]


@pytest.mark.usefixtures("no_compiled_kernel")
@pytest.mark.parametrize("case", BAD_ARRAYS, ids=lambda case: case[2])
def test_a_bad_array_gets_an_error_that_names_it(case):
    header, members = unpack(saved("exact"))
    with pytest.raises(ValueError, match=case[2]):
        from_bytes(pack(header, members | {case[0]: case[1]}))


@pytest.mark.usefixtures("no_compiled_kernel")
def test_factors_that_a_compressed_model_cannot_merge_are_refused():
    header, members = unpack(saved("compressed_noe"))
    name = header["fitted"]["posterior"]["expansions"][0]["correction"]["array"]
    members[name] = npy(1e-300 * np.load(io.BytesIO(members[name])))
    with pytest.raises(ValueError, match="compression is invalid"):
        from_bytes(pack(header, members))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"", "not valid JSON"),
        (b'{"format": "fastgp",}', "not valid JSON.*line 1"),
        (b'{"version": 1, "version": 2}', "'version' twice"),
        ('{"note": "Öl"}'.encode("cp1252"), "Save it as UTF-8"),
        (b"[" * 200_000, "nests too deep"),
        (b"[]", "must be an object"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_header_that_is_no_json_object_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        from_bytes(pack(text, {}))


def test_truncated_damaged_and_foreign_files_are_named(tmp_path):
    data, path = saved("exact"), tmp_path / "plant.zip"
    at = data.index(unpack(data)[1]["expansion0/factor.npy"]) + 200
    flipped = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
    np.savez(tmp_path / "other.npz", a=np.ones(3))
    for content, message in [
        (b"", "truncated"),
        (data[:-30], "truncated"),
        (pickle.dumps({}), "not a zip file"),
        ((tmp_path / "other.npz").read_bytes(), "0 files named header.json"),
        (flipped, "factor.npy is damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"Cannot load .*plant.zip: .*{message}"):
            fastgp.load(path)


def test_a_small_file_cannot_ask_for_much_memory():
    header, members = unpack(saved("exact"))
    padded = json.dumps(header).encode() + b" " * 12_000_000
    data = pack(padded, members, compression=zipfile.ZIP_DEFLATED)
    with pytest.raises(ValueError, match=r"header.json the model is too large"):
        from_bytes(data)
    assert contents(from_bytes(data, max_bytes=2**30)) == contents(from_bytes(saved("exact")))
    with pytest.raises(ValueError, match="limit of 1,000"):
        from_bytes(saved("exact"), max_bytes=1000)


def test_a_generators_position_cannot_point_outside_its_state():
    state = {"bit_generator": "MT19937", "state": {"key": ["1"] * 624, "pos": "99999999"}}
    with pytest.raises(ValueError, match=r"pos is '99999999', but must be between 0 and 624"):
        from_bytes(edited("exact", "arguments.random_state", {"generator": state}))


def test_an_edit_of_fitted_values_counts_only_without_the_checksum():
    with pytest.raises(ValueError, match="delete the header's checksum"):
        from_bytes(edited("exact", f"{LEAF}.variance", 3.0, keep_checksum=True))
    assert from_bytes(edited("exact", f"{LEAF}.variance", 3.0)).kernel_.parts[0].variance == 3
    assert from_bytes(edited("exact", "arguments.restarts", 7, keep_checksum=True)).restarts == 7


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_header_survives_editors_and_being_zipped_again(encoding):
    header, members = unpack(saved("exact"))
    text = json.dumps(header | {"note": "prüfen"}, indent="\t", sort_keys=True, ensure_ascii=False)
    members |= {".DS_Store": b"", "__MACOSX/._header.json": b""}
    data = pack(
        text.replace("\n", "\r\n").encode(encoding), members, "plant/", zipfile.ZIP_DEFLATED
    )
    assert contents(from_bytes(data)) == contents(from_bytes(saved("exact")))


def test_fitted_whole_numbers_may_be_spelled_as_floats():
    header, members = unpack(saved("every_kernel"))
    header["fitted"] = json.loads(json.dumps(header["fitted"]), parse_int=float)
    assert contents(from_bytes(pack(header, members))) == contents(
        from_bytes(saved("every_kernel"))
    )


def test_mutated_files_give_a_clear_error_or_a_correct_model():
    command = [sys.executable, "-m", "tests.storage.fuzz", "--seed", "0", "--cases", "240"]
    root = Path(__file__).parents[2]
    done = subprocess.run(
        command, cwd=root, capture_output=True, text=True, timeout=600, check=False
    )
    assert done.returncode == 0, done.stderr
    counts = json.loads(done.stdout)
    assert min(counts["refused"], counts["same"], counts["changed"]) > 5
