import ctypes
import re
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastgp
from fastgp import kernels as k
from fastgp.export import to_c
from fastgp.export._c_names import clash
from tests.common import KERNELS, assert_close, fixed_gp, problem
from tests.export.compiler import Exported, compile_c, library
from tests.storage.models import fitted, without_centres


def exported(model, directory, **options):
    source, header = to_c(model, directory, **options)
    return Exported(library(source, options=["-O2"]), header)


def assert_matches(code, model, Z, tolerance=1e-10):
    predictor, shape = model.predictor(), (len(Z), code.sizes["OUTPUTS"])
    mean, variance = predictor.mean_var(Z)
    assert_close(code.mean(Z), mean.reshape(shape), tolerance)
    assert_close(code.jacobian(Z), predictor.jacobian(Z).reshape(*shape, -1), tolerance)
    if "WORK" in code.sizes:
        np.testing.assert_allclose(
            code.variance(Z), variance.reshape(shape), rtol=tolerance, atol=1e-12 * mean.var()
        )


@pytest.fixture(scope="module")
def gp():
    return fixed_gp(KERNELS["matern-5/2"], *problem(20))


@pytest.fixture(scope="module", params=["c", "c++"])
def all_kernels(request, tmp_path_factory):
    """A model with an output for each kernel, and its code."""
    X, y = problem(37)
    Y = y[:, None] * np.linspace(1, 2, len(KERNELS))
    model = fixed_gp(list(KERNELS.values()), X, Y, mean="linear")
    source, header = to_c(model, tmp_path_factory.mktemp("all"))
    return model, Exported(library(source, language=request.param, options=["-O1"]), header)


@pytest.mark.parametrize("output", range(len(KERNELS)), ids=KERNELS)
def test_every_kernel_matches_python_also_at_its_centres(all_kernels, output):
    model, code = all_kernels
    Z = np.concatenate([2 * problem(10, seed=1)[0], model.X_train_[:3]])
    mean, variance, jacobian, _ = model.predictor().linearize(Z)
    assert_close(code.mean(Z)[:, output], mean[:, output], 1e-10)
    assert_close(code.variance(Z)[:, output], variance[:, output], 1e-10)
    assert_close(code.jacobian(Z)[:, output], jacobian[:, output], 1e-10)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_broken_input_never_gives_a_finite_result(all_kernels, bad):
    code, Z = all_kernels[1], [[0.1, bad, 0.2]]
    for result in (code.mean(Z), code.variance(Z), code.jacobian(Z)):
        assert not np.isfinite(result).any()


def test_each_kernel_alone_leaves_nothing_unused(tmp_path):
    sources = [
        to_c(fixed_gp(KERNELS[name], *problem(5)), tmp_path, f"m{i}_{only}", mean_only=only)[0]
        for i, name in enumerate(["constant", "linear", "se", "periodic", "sum", "nested"])
        for only in (False, True)
    ]
    assert library(*sources).m5_True_mean


def test_mean_only_code_grows_linearly_and_has_no_variance(tmp_path):
    model = fixed_gp(KERNELS["sum"], *problem(200))
    code = exported(model, tmp_path, mean_only=True)
    assert_matches(code, model, problem(5, seed=1)[0])
    assert not hasattr(code.library, "plant_variance")
    assert (tmp_path / "plant.c").stat().st_size < 20_000 + 200 * 4 * 30


def test_outputs_that_share_a_factor_store_it_once(tmp_path):
    X, y = problem(15)
    se, matern = KERNELS["se"], KERNELS["matern-3/2"]
    model = fixed_gp([se, matern, se], X, np.column_stack([y, y**2, -3 * y]))
    assert_matches(exported(model, tmp_path), model, problem(5, seed=1)[0])
    assert (tmp_path / "plant.c").read_text().count("static const double factor_") == 2


@pytest.mark.parametrize("name", ["exact", "sparse", "noe", "hidden", "no centres"])
def test_tuned_models_of_every_kind_match_python(name, tmp_path):
    model = without_centres() if name == "no centres" else fitted(name)
    code = exported(model, tmp_path)
    Z = problem(6, code.sizes["INPUTS"], seed=1)[0]
    assert_matches(code, model, Z)


@pytest.mark.filterwarnings("ignore::fastgp.FastGPWarning")
@pytest.mark.parametrize("n", [60, 300])
def test_a_fit_whose_sum_cancels_matches_to_the_rounding_of_its_terms(n, tmp_path):
    rng = np.random.default_rng(0)
    X, Z = rng.uniform(-1, 1, (n, 3)), rng.uniform(-1, 1, (50, 3))
    y = np.sin(3 * X[:, 0]) + X[:, 1] * X[:, 2] + rng.normal(0, 0.02, n)
    model = fastgp.GPRegressor().fit(X, y)
    code, (mean, variance) = exported(model, tmp_path), model.predictor().mean_var(Z)
    ulp = np.finfo(float).eps * model.kernel_.variance
    assert np.abs(code.mean(Z)[:, 0] - mean).max() < ulp * np.abs(model.alpha_).sum()
    assert np.abs(code.variance(Z)[:, 0] - variance).max() < 50 * ulp


def test_a_kernel_times_itself_has_the_right_jacobian(tmp_path):
    model = fixed_gp(KERNELS["sum"] * KERNELS["sum"], *problem(15))
    assert_matches(exported(model, tmp_path), model, problem(5, seed=1)[0])


trees = st.recursive(
    st.sampled_from(list(KERNELS.values())),
    lambda tree: (
        st.builds(k.Sum, tree, tree)
        | st.builds(k.Product, tree, tree)
        | st.builds(k.Scaled, st.floats(0.5, 2), tree)
    ),
    max_leaves=3,
)


@settings(max_examples=4)
@given(st.lists(trees, min_size=4, max_size=4))
def test_random_combinations_of_kernels_match_python(tmp_path_factory, kernels):
    X, y = problem(8)
    model = fixed_gp(kernels, X, np.tile(y[:, None], 4))
    source, header = to_c(model, tmp_path_factory.mktemp("trees"))
    assert_matches(Exported(library(source), header), model, problem(5, seed=1)[0])


def test_a_large_offset_costs_no_accuracy(tmp_path):
    t, Z = np.arange(50.0)[:, None], np.arange(0.5, 49)[:, None]
    y = np.sin(t[:, 0] / 4)

    def fit(offset):
        kernel = k.SquaredExponential(1.0, 3.0) + k.Periodic(7.3, 0.5, 1.0)
        return fixed_gp(kernel + k.Linear(0.01, 1.0, center=offset), t + offset, y, 0.01, "linear")

    code, near = exported(fit(1.7e9), tmp_path), fit(0.0).predictor()
    assert_close(code.mean(Z + 1.7e9)[:, 0], near.mean(Z), 1e-10)
    assert_close(code.variance(Z + 1.7e9)[:, 0], near.mean_var(Z)[1], 1e-10)
    assert_close(code.jacobian(Z + 1.7e9)[:, 0], near.jacobian(Z), 1e-10)


def test_the_variance_of_an_ill_conditioned_model_stays_tame(tmp_path):
    X = np.linspace(0, 1, 40)[:, None]
    model, Z = fixed_gp(k.SquaredExponential(100.0, 5.0), X, X[:, 0], 1e-10), (X[1:] + X[:-1]) / 2
    variance = exported(model, tmp_path).variance(Z)[:, 0]
    assert variance.min() > 0
    np.testing.assert_allclose(variance, model.predictor().mean_var(Z)[1], rtol=0, atol=1e-12)


def test_one_point_of_one_column_may_be_overwritten_by_its_mean(tmp_path):
    model = fixed_gp(KERNELS["se"], [[0.3]], [2.0])
    code, z = exported(model.predictor(), tmp_path), np.array([0.7])
    code.call("mean", z, z)
    assert_close(z, model.predict([[0.7]]), 1e-14)


def test_two_models_in_c_link_into_one_cpp_program(gp, tmp_path):
    other = fixed_gp(KERNELS["periodic"], *problem(9))
    for model, name in [(gp, "first"), (other, "second")]:
        compile_c("-c", to_c(model, tmp_path, name)[0], "-o", tmp_path / f"{name}.o")
    (tmp_path / "main.cpp").write_text(
        '#include <cstdio>\n#include "first.h"\n#include "second.h"\n#include "first.h"\n'
        "int main() { first_real z[first_INPUTS] = {0.1, 0.2, 0.3}, a[1], b[1];\n"
        'first_mean(z, a); second_mean(z, b); std::printf("%.17g %.17g", *a, *b); }\n'
    )
    objects = ["-x", "none", tmp_path / "first.o", tmp_path / "second.o"]
    compile_c(tmp_path / "main.cpp", *objects, "-o", tmp_path / "main", language="c++")
    printed = subprocess.check_output([tmp_path / "main"], text=True).split()
    expected = [model.predictor().mean([0.1, 0.2, 0.3]) for model in (gp, other)]
    assert_close(np.array(printed, dtype=float), expected, 1e-10)


def test_the_source_includes_only_math_and_has_no_writable_static(gp, tmp_path):
    text = to_c(gp, tmp_path)[0].read_text()
    assert re.findall("#include (.*)", text) == ['"plant.h"', "<math.h>"]
    assert not re.search(r"alloc|static (?!const|inline|\w+ \w+\()", text)
    assert max(map(len, text.splitlines())) <= 100


@pytest.mark.parametrize("language", ["c", "c++"])
def test_column_names_are_text_in_the_header_and_do_not_reach_the_source(tmp_path, language):
    names = ["*/ speed", "??/", "é\n#error", '"\\', "", "\x017 double 1.5", "°" * 70, "%s // \\"]
    X, y = problem(6, len(names))
    plain, _ = to_c(fixed_gp(KERNELS["se"], X, y), tmp_path / "plain")
    source, header = to_c(fixed_gp(KERNELS["se"], pd.DataFrame(X, columns=names), y), tmp_path)
    assert source.read_bytes() == plain.read_bytes()
    assert max(map(len, header.read_text("ascii").splitlines())) <= 100
    user = tmp_path / "user.c"
    user.write_text('#include "plant.h"\nconst char *names[plant_INPUTS] = plant_INPUT_NAMES;\n')
    found = (ctypes.c_char_p * len(names)).in_dll(library(user, language=language), "names")
    assert [name.decode() for name in found] == names


@pytest.mark.parametrize(
    "name",
    [
        *("", "2x", "a-b", "../a", "a\n", "é", "int", "Math", "unistd", "sem", None, b"a"),
        *("uchar", "syscall", "process", "_ansi", "immintrin", "fileapi", "winuser", "rpcsal"),
        *("aux", "CON", "Nul", "prn", "com1", "LPT9", pytest.param("x" * 300, id="long")),
    ],
)
def test_a_bad_name_is_refused_before_anything_is_written(gp, tmp_path, name):
    with pytest.raises(ValueError, match="name is"):
        to_c(gp, tmp_path / "out", name)
    assert not any(tmp_path.iterdir())


def test_every_header_that_the_standard_ones_include_is_a_refused_name(tmp_path):
    standard = "assert ctype errno fenv float inttypes limits locale math signal stdio stdlib wchar"
    (tmp_path / "all.c").write_text("".join(f"#include <{h}.h>\n" for h in standard.split()))
    compile_c("-D_GNU_SOURCE", "-M", "-MF", tmp_path / "all.d", tmp_path / "all.c")
    found = re.findall(r"/include/(\w+)\.h", (tmp_path / "all.d").read_text())
    assert len(found) > 10
    assert [name for name in found if not clash(name)] == []


def test_ordinary_names_are_free():
    names = ["motor", "wind", "winch", "model", "console", "com", "filter", "types", "_plant"]
    assert not any(map(clash, names))


@pytest.mark.parametrize("options", [["-O0"], ["-O3"], ["-O2", "-ffast-math"]], ids=str)
def test_the_exponential_is_right_to_two_ulp_down_to_underflow(tmp_path, options):
    model = fixed_gp(k.SquaredExponential(1.0, 1.0), [[0.0]], [1.0], noise=0.0)
    source, header = to_c(model, tmp_path)
    built = tmp_path / "plant.o"  # Linking with -ffast-math would change this process's rounding.
    compile_c("-c", "-fPIC", *options, source, "-o", built)
    code, z = Exported(library(built), header), np.linspace(0, 37, 3001)
    expected = np.exp2(-(z * z * (np.log2(np.e) / 2)))
    slack = 1 + z * z * ("-ffast-math" in options)  # It may round the argument otherwise.
    assert (abs(code.mean(z[:, None])[:, 0] / expected - 1) <= 2 * 2.0**-52 * slack).all()
    assert code.mean([[37.7], [1e5], [1e200]]).tolist() == [[0], [0], [0]]


def test_what_cannot_be_exported_is_refused_by_name(tmp_path):
    def nominal(X):
        return X[:, 0]

    with pytest.raises(ValueError, match=r"mean is the Python callable .*nominal"):
        to_c(fixed_gp(KERNELS["se"], *problem(5), mean=nominal), tmp_path)
    with pytest.raises(fastgp.NotFittedError):
        to_c(fastgp.GPRegressor(), tmp_path)
    with pytest.raises(TypeError, match="model is a Matern"):
        to_c(k.Matern(), tmp_path)
    assert not any(tmp_path.iterdir())
