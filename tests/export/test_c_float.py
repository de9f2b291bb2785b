"""Compressed models, which are written in float where they were measured to hold in it."""

import copy
import dataclasses
import re
import shutil

import numpy as np
import pytest

import fastgp
from bench.exported import cortex_m4
from fastgp import kernels as k
from fastgp._gp.compressed import DOUBLE, SINGLE, CompressedPosterior, Compression
from fastgp.export import to_c, to_casadi
from tests.common import assert_close, fixed_gp, problem
from tests.export.compiler import CFilter, CPlant, Exported, library
from tests.export.plants import plant, run_of
from tests.storage.models import fitted, record

NO_DOUBLE = ["-Wdouble-promotion", "-Wfloat-conversion"]


def marked(posterior, dtype=SINGLE, variance_dtype=SINGLE):
    return CompressedPosterior.of(posterior, Compression(0, dtype, 0.0, 0.0), variance_dtype)


def built(model, folder, kind=Exported, language="c"):
    source, header = to_c(model, folder)
    assert "double" not in source.read_text() + header.read_text()
    assert "typedef float plant_real;" in header.read_text()
    return kind(library(source, language=language, options=NO_DOUBLE), header)


@pytest.mark.parametrize("language", ["c", "c++"])
def test_every_radial_kernel_holds_in_float_near_and_far(tmp_path, language):
    (X, y), Z = problem(11), problem(6, seed=1)[0]
    kernels = [k.Matern(nu, 1.0, 1.5) for nu in (0.5, 1.5, 2.5, 4.5, np.inf)]
    kernels.append(k.RationalQuadratic(1.0, 1.5, 2.0) + k.Linear(0.1))
    exact = fixed_gp(kernels, X, np.tile(y[:, None], len(kernels)), 0.1).predictor()
    code = built(fastgp.Predictor(marked(exact._posterior)), tmp_path, language=language)
    for points in (Z, 1e3 * Z):
        mean, variance, jacobian, _ = exact.linearize(points)
        assert_close(code.mean(points), mean, 1e-5)
        assert_close(code.variance(points), variance, 1e-5)
        assert_close(code.jacobian(points), jacobian, 1e-5)
    assert not np.isfinite(code.mean([[np.nan, 0, 0]])).any()


@pytest.mark.parametrize("name", ["at_once", "through"])
def test_the_step_and_the_filter_hold_in_float(tmp_path, name):
    exact, small = plant(name), copy.copy(plant(name))
    small._system = dataclasses.replace(exact._system, posterior=marked(exact._system.posterior))
    (x0, u, y), code = run_of(exact), built(small, tmp_path, CPlant)
    assert_close(code.start("init", x0).run(u), y, 1e-4)

    running, twin = CFilter(code.library, code.header).start(), exact.filter()
    y += 0.03 * np.random.default_rng(0).standard_normal(y.shape)
    rows = list(zip(u, y, strict=True))
    expected = np.reshape([twin.step(*row) for row in rows], y.shape)
    assert_close(np.array([running.step(*row)[1] for row in rows]), expected, 1e-3)


@pytest.mark.filterwarnings("error")
def test_a_compressed_plant_exports_as_it_simulates(tmp_path):
    small, u, x0 = fitted("compressed_noe"), record()[0], np.zeros(2)
    assert small.compression_.dtype == SINGLE
    expected = small.simulate(u, x0=x0).mean
    found = built(small, tmp_path, CPlant).start("init", x0).run(u[:, None])
    assert_close(found[:, 0], expected, 1e-4)
    pytest.importorskip("casadi")
    found = to_casadi(small).step.mapaccum(len(u))([*x0, u[0]], u[None])[1]
    assert_close(found.full()[0], expected, 1e-4)


def test_a_model_that_needs_float64_stays_double_and_its_mean_skips_idle_centres(tmp_path):
    posterior = fixed_gp(k.Matern(2.5, 1.0, 1.0), *problem(20)).predictor()._posterior
    weights = posterior.expansions[0].weights * (np.arange(20) % 4 == 0)
    idle = (dataclasses.replace(posterior.expansions[0], weights=weights),)
    plain = dataclasses.replace(posterior, expansions=idle)
    source, header = to_c(fastgp.Predictor(marked(plain, DOUBLE, DOUBLE)), tmp_path)
    code, Z = Exported(library(source), header), problem(5, seed=1)[0]
    mean, variance = plain.predictor.mean_var(Z)
    assert_close(code.mean(Z)[:, 0], mean, 1e-10)
    assert_close(code.variance(Z)[:, 0], variance, 1e-10)
    assert re.findall(r"double weights_\d\[1\]\[(\d+)\]", source.read_text()) == ["8"]


def test_what_float_cannot_hold_is_named(tmp_path):
    X, y = problem(8)

    def export(X, variance=1.0, **dtypes):
        gp = fixed_gp(k.Matern(2.5, variance, 1.0), X, y * variance**0.5, 0.1 * variance)
        to_c(fastgp.Predictor(marked(gp.predictor()._posterior, **dtypes)), tmp_path)

    with pytest.warns(fastgp.FastGPWarning, match="Subtract that offset"):
        export(X + 1e6)
    with pytest.warns(fastgp.FastGPWarning, match="mean_only=True"):
        export(X, variance_dtype=DOUBLE)
    for variance in (1e-50, 1e50):
        with pytest.raises(ValueError, match="which a float cannot hold"):
            export(X, variance)


@pytest.mark.skipif(
    not all(map(shutil.which, cortex_m4.PROGRAMS)), reason="needs GCC for Arm, and QEMU"
)
def test_a_cortex_m4f_runs_it_without_software_doubles(tmp_path):
    small, u, x0 = fitted("compressed_noe"), record()[0], np.zeros(2)
    to_c(small, tmp_path, mean_only=True)
    assert cortex_m4.flash_bytes(tmp_path) < 2000
    assert_close(cortex_m4.emulate(u, x0, tmp_path)[0], small.simulate(u, x0=x0).mean, 1e-4)
