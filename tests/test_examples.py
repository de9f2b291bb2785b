"""Runs every script in examples/. One that lacks something exits with "This example needs"."""

import functools
import re
import runpy
import sys
from pathlib import Path

import pytest

from tests.common import data_folder

FOLDER = Path(__file__).parents[1] / "examples"
SCRIPTS = [path.relative_to(FOLDER).as_posix() for path in sorted(FOLDER.rglob("[!_]*.py"))]
OPTIONAL = {"casadi", "control", "dask", "gymnasium", "matplotlib", "numba"}
QUICK = {"pendulum.py": ["1"]}  # arguments


def number_after(label, text):
    return float(re.search(rf"{label}\D*(\d+\.?\d*)", text)[1])


def check_demo(text):
    assert number_after("new record", text) < 2 * number_after("sensor noise", text)
    assert 85 <= number_after("95% band", text) <= 99
    assert "steps per second" in text


def check_coverage(text):
    rows = [line.split("|") for line in text.splitlines() if re.search("self-|information", line)]
    assert [float(row[-2].strip(" %")) >= 95 for row in rows] == [True] * 4


def check_two_optima(text):
    short, long = sorted(map(float, re.findall(r"lengthscale ([\d.e+]+),", text)))
    assert long > 3 * short


def check_has(words, text):
    assert words in text


def check_mauna_loa(text):
    assert number_after("RMSE", text) < 5


def check_pendulum(text):
    assert number_after("noisy angle", text) < 1.2 * number_after("and state", text) < 200


def check_lqr(text):
    assert abs(number_after("hilltop is", text) - 1.15) < 0.03
    assert number_after("stays within", text) < 0.05


def check_leak(text):
    assert number_after("offset=False", text) < 0.95
    assert abs(number_after("offset=True", text) - 1) < 0.01
    assert number_after("peaks at", text) < number_after("limit is", text)


CHECKS = {
    "bounds_coverage.py": check_coverage,
    "casadi_mpc.py": check_leak,
    "demo.py": check_demo,
    "lqr.py": check_lqr,
    "mauna_loa.py": check_mauna_loa,
    "paper_regression.py": functools.partial(check_has, "mean 0.07213466, variance 0.00394873"),
    "paper_rkhs.py": functools.partial(check_has, "155.0 by the kernel, 155.0 by features"),
    "paper_tuning.py": check_two_optima,
    "pendulum.py": check_pendulum,
}


@pytest.mark.filterwarnings("error::fastgp.FastGPWarning", "ignore:.*but k3.alpha is at its")
@pytest.mark.parametrize("name", SCRIPTS)
def test_an_example_runs_and_reports(name, tmp_path, monkeypatch, capfd):
    script = FOLDER / name
    monkeypatch.setenv("FASTGP_DATA", str(data_folder().resolve()))
    monkeypatch.setattr(sys, "argv", [str(script), *QUICK.get(name, [])])
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.chdir(tmp_path)
    try:
        runpy.run_path(str(script), run_name="__main__")
    except ModuleNotFoundError as error:
        if error.name not in OPTIONAL:
            raise
        pytest.skip(f"{name} needs {error.name}")
    except SystemExit as stop:
        if not str(stop.code).startswith("This example needs"):
            raise
        pytest.skip(stop.code)
    finally:
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")

    text = capfd.readouterr().out
    assert text.strip()
    assert len(list(tmp_path.glob("*.png"))) >= script.read_text("utf-8").count(".savefig(")
    if name in CHECKS:
        CHECKS[name](text)
