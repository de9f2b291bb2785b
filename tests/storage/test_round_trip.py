import copy
import inspect
import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastgp
from fastgp import kernels as k
from tests.common import KERNELS, every_kernel, fixed_gp, problem
from tests.storage.models import (
    NAMES,
    contents,
    fitted,
    from_bytes,
    functions_of,
    nominal,
    record,
    results,
    sensor,
    to_bytes,
    unpack,
    without_centres,
)

COPIES = {
    "file": lambda model, name="": from_bytes(to_bytes(model), **functions_of(name)),
    "pickle": lambda model, name="": pickle.loads(pickle.dumps(model)),
    "deepcopy": lambda model, name="": copy.deepcopy(model),
}
reloaded = COPIES["file"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", COPIES)
@pytest.mark.parametrize("name", NAMES)
def test_a_copy_holds_every_field_and_computes_the_same_bits(name, way):
    model = fitted(name)
    twin = COPIES[way](model, name)
    assert contents(twin) == contents(model)
    np.testing.assert_equal(results(twin), results(model))
    assert repr(twin) == repr(model)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "predictor"])
def test_every_argument_and_fitted_attribute_comes_back(name):
    model = fitted(name)
    twin = reloaded(model, name)
    learned = [a for a in dir(model) if a.endswith("_") and a[0] != "_" and hasattr(model, a)]
    assert "kernel_" in learned
    for attribute in [*inspect.signature(type(model)).parameters, *learned]:
        assert contents(getattr(twin, attribute)) == contents(getattr(model, attribute)), attribute


def test_every_public_model_class_is_among_the_tested():
    public = [getattr(fastgp, name) for name in fastgp.__all__]
    classes = {kind for kind in public if isinstance(kind, type) and hasattr(kind, "fit")}
    assert {type(fitted(name)) for name in NAMES} == classes | {fastgp.Predictor}


@pytest.mark.parametrize("name", ["noe", "ssm", "hidden"])
def test_a_loaded_model_draws_the_same_trajectories(name):
    u, x = record()
    y_init = x[:9] if name == "ssm" else x[:9, 0]
    first, second = (
        model.simulate(u, y_init, method="sample", n_samples=3, random_state=1, include_noise=True)
        for model in (fitted(name), reloaded(fitted(name)))
    )
    np.testing.assert_array_equal(first.samples, second.samples)


@every_kernel
def test_every_kernel_comes_back(kernel):
    assert reloaded(fixed_gp(kernel, *problem(3))).kernel_ == kernel


@pytest.mark.parametrize("way", COPIES)
def test_a_copy_goes_on_adding_and_removing_as_the_original_does(way, isa):
    X, y = problem(60)
    model = fixed_gp(KERNELS["sum"], X[:40], y[:40], mean="linear").add(X[40:50], y[40:50])
    twin = COPIES[way](model.remove([3, 17]))
    np.testing.assert_equal(results(twin), results(model))
    for gp in (model, twin):
        gp.add(X[50:], y[50:]).remove(0)
    np.testing.assert_equal(results(twin), results(model))


def test_a_loaded_sparse_model_goes_on_adding_and_removing():
    X, y = problem(4, seed=2)
    model, twin = copy.copy(fitted("sparse")), reloaded(fitted("sparse"))
    for gp in (model, twin):
        gp.remove([0, 5]).add(X, np.column_stack([y, -y]))
    assert contents(twin) == contents(model) != contents(fitted("sparse"))


@pytest.mark.filterwarnings("ignore::fastgp.FastGPWarning")
@pytest.mark.parametrize("name", ["hidden", "updated"])
def test_a_loaded_plant_is_updated_and_compressed_as_the_original_is(name):
    u, x = record(45)
    first, second = (
        fastgp.compress(model.update(-u, -x[:, 0], max_centers=10), 0.3)
        for model in (copy.copy(fitted(name)), reloaded(fitted(name)))
    )
    assert contents(first) == contents(second)


def test_a_loaded_model_fits_again_as_the_original_did():
    X, y = problem(20)
    model = fastgp.GPRegressor(optimize="kfold", folds=np.arange(20) % 3, restarts=1).fit(X, y)
    assert contents(reloaded(model).fit(X, y)) == contents(model)


def test_a_model_from_a_regressor_comes_back():
    model = fastgp.GPNOE.from_regressor(fitted("sparse"), n_out=1, n_in=1, delay=2)
    assert contents(reloaded(model)) == contents(model)


leaves = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text('a"\\\né\0inf')
)
nested = st.recursive(leaves, lambda inner: st.lists(inner) | st.tuples(inner, inner), max_leaves=5)


@given(nested)
def test_plain_arguments_keep_their_values_and_types(value):
    model = copy.copy(fitted("exact")).set_params(folds=value)
    assert repr(reloaded(model).folds) == repr(value)


@pytest.mark.parametrize(
    "value",
    [
        np.float32(0.25),
        np.int8(3),
        np.array(0.5),
        np.array([[1, 2], [3, 4]], dtype=">u2"),
        np.asfortranarray(np.eye(3)[:2], dtype=np.float32),
        np.array(["a", "ß"]),
        np.array([True, False]),
        pd.Series([0.1, 0.2]),
        pd.Series(["x", "y"], dtype="category"),
        range(3),
    ],
    ids=lambda value: type(value).__name__,
)
def test_array_arguments_keep_their_values(value):
    found = reloaded(copy.copy(fitted("exact")).set_params(folds=value)).folds
    assert np.asarray(found).tolist() == np.asarray(value).tolist()


@pytest.mark.parametrize("bits", ["PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64", None])
def test_a_generator_goes_on_where_it_was(bits):
    rng = np.random.Generator(getattr(np.random, bits)(5)) if bits else np.random.RandomState(5)
    rng.standard_normal(3)
    twin = reloaded(copy.copy(fitted("exact")).set_params(random_state=rng)).random_state
    assert type(twin) is type(rng)
    np.testing.assert_array_equal(twin.standard_normal(700), rng.standard_normal(700))


def test_a_model_with_callables_says_so_and_takes_them_again(tmp_path):
    path = tmp_path / "model.zip"
    with pytest.warns(fastgp.FastGPWarning, match=r"load\(path, mean=..., observation=...\)"):
        fastgp.save(fitted("callables"), path)
    with pytest.raises(ValueError, match=r"callable 'nominal'.*load\(path, mean=...\)"):
        fastgp.load(path, observation=sensor)
    with pytest.raises(ValueError, match=r"callable 'sensor'.*observation=..."):
        fastgp.load(path, mean=nominal)
    with pytest.warns(fastgp.FastGPWarning, match="mean passed to load differs"):
        fastgp.load(path, mean=lambda Z: Z[:, 0], observation=sensor)
    with pytest.warns(fastgp.FastGPWarning, match="observation passed to load differs"):
        fastgp.load(path, mean=nominal, observation=lambda x: x[:, 0])


def test_a_callable_that_the_model_does_not_have_is_refused():
    with pytest.raises(ValueError, match="has no callable mean"):
        from_bytes(to_bytes(fitted("exact")), mean=nominal)
    with pytest.raises(TypeError, match="mean is 'linear'"):
        from_bytes(to_bytes(fitted("exact")), mean="linear")


def test_what_cannot_be_saved_is_refused_and_the_old_file_stays(tmp_path):
    class Custom(k.Matern):
        pass

    path, (X, y) = tmp_path / "model", problem(5)
    path.write_bytes(b"old")
    refusals = [
        (fastgp.GPSSM(), fastgp.NotFittedError, "not fitted"),
        ("model.zip", TypeError, "model is a str"),
        (fixed_gp(Custom(), X, y), TypeError, "Custom is not one of"),
        (fixed_gp(None, X, y).set_params(folds={1}), TypeError, "folds holds a set"),
        (
            fixed_gp(None, X, y, mean=nominal).set_params(mean=sensor),
            ValueError,
            "another callable",
        ),
    ]
    for model, error, message in refusals:
        with pytest.raises(error, match=message):
            fastgp.save(model, path)
    assert (os.listdir(tmp_path), path.read_bytes()) == (["model"], b"old")


@pytest.mark.parametrize("error", [OSError("No space left on device"), KeyboardInterrupt()])
def test_a_failure_while_writing_leaves_the_old_file_and_no_other(tmp_path, monkeypatch, error):
    def fail(*_, **__):
        raise error

    path = tmp_path / "model"
    path.write_bytes(b"old")
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(type(error)):
        fastgp.save(fitted("exact"), path)
    assert (os.listdir(tmp_path), path.read_bytes()) == (["model"], b"old")


@pytest.mark.skipif(sys.platform != "win32", reason="Only Windows locks a file that is open.")
def test_saving_over_an_open_file_is_refused_and_leaves_it_whole(tmp_path):
    path = tmp_path / "model.zip"
    path.write_bytes(b"old")
    with path.open("rb"), pytest.raises(PermissionError, match=r"model\.zip: .* has it open"):
        fastgp.save(fitted("exact"), path)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == {path: b"old"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs links and POSIX modes")
def test_saving_over_a_link_keeps_the_link_and_the_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    fastgp.save(fitted("exact"), str(link))
    assert (link.is_symlink(), target.stat().st_mode & 0o777) == (True, 0o600)
    assert target.read_bytes() == to_bytes(fitted("exact"))


def test_members_too_large_for_a_plain_zip_are_written_as_zip64(monkeypatch):
    monkeypatch.setattr("zipfile.ZIP64_LIMIT", 500)
    data = to_bytes(fitted("exact"))
    assert b"PK\6\6" in data
    assert contents(from_bytes(data)) == contents(fitted("exact"))


def test_a_bad_path_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no directory .*missing"):
        fastgp.save(fitted("exact"), tmp_path / "missing" / "model")
    with pytest.raises(IsADirectoryError, match="Pass the path of a file"):
        fastgp.save(fitted("exact"), tmp_path)
    with pytest.raises(FileNotFoundError):
        fastgp.load(tmp_path / "model")
    with pytest.raises(TypeError, match="path is 0"):
        fastgp.load(0)


def test_a_file_holds_only_json_and_plain_arrays_and_no_private_name(tmp_path):
    fastgp.save(fitted("hidden"), tmp_path / "model.zip")
    header, members = unpack((tmp_path / "model.zip").read_bytes())
    with np.load(tmp_path / "model.zip", allow_pickle=False) as arrays:
        assert {arrays[name].dtype.str for name in members} == {"<f8"}
    assert "'_" not in repr(header)
    assert "._" not in repr(header)


NEW_PROCESS = """
import pickle, sys, fastgp
models = [*pickle.load(sys.stdin.buffer), fastgp.load(sys.argv[1])]
pickle.dump([model.predictor().mean_var([0.1, 0.2, 0.3]) for model in models], sys.stdout.buffer)
"""


def test_pickles_and_files_work_in_a_new_process(tmp_path):
    models = [fitted(name) for name in ("exact", "sparse", "ssm", "hidden")]
    fastgp.save(models[-1], tmp_path / "model")
    command = [sys.executable, "-c", NEW_PROCESS, tmp_path / "model"]
    found = pickle.loads(subprocess.check_output(command, input=pickle.dumps(models[:-1])))
    np.testing.assert_equal(found, [m.predictor().mean_var([0.1, 0.2, 0.3]) for m in models])


@pytest.mark.parametrize("name", ["exact", "sparse", "hidden"])
def test_a_model_outlives_joblibs_read_only_memory_map(name, tmp_path):
    joblib = pytest.importorskip("joblib")
    joblib.dump(fitted(name), tmp_path / "model")
    twin = joblib.load(tmp_path / "model", mmap_mode="r")
    np.testing.assert_equal(results(twin), results(fitted(name)))


def test_a_sparse_model_without_inducing_points_comes_back():
    model = without_centres()
    assert contents(reloaded(model)) == contents(model)
