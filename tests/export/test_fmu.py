import dataclasses
import os
import platform
import zipfile
from pathlib import Path

import numpy as np
import pytest

import fastgp
from fastgp import kernels as k
from fastgp.export import to_fmu
from fastgp.export._fmi import binary
from tests.common import assert_close, fixed_gp
from tests.dynamics.systems import hidden_model, inputs, model_of, stable_gp
from tests.export.compiler import compile_c
from tests.export.plants import plant, run_of

fmpy = pytest.importorskip("fmpy")
validate_fmu = pytest.importorskip("fmpy.validation").validate_fmu
CallFailed = pytest.importorskip("fmpy.fmi1").FMICallException

DT = 0.1
MODELS = {
    "late": lambda: model_of(
        stable_gp(8, 2, n=12),
        n_out=2,
        n_in=2,
        delay=[3, 1],
        input_names=("valve", "Öl °C"),
        output_names=("low", "high"),
    ),
    "direct": lambda: hidden_model(
        np.array([[1.0, 0.5]]), feedthrough=np.array([[0.7]]), input_mean=np.array([0.2])
    ),
}


class Unit:
    """One instance, with the same calls for both versions."""

    def __init__(self, folder, x0=None, start=0.0):
        self.description = fmpy.read_model_description(folder)
        self.messages = []
        self.fmu = fmpy.instantiate_fmu(
            folder, self.description, logger=lambda *line: self.messages.append(line[-1])
        )
        self.is_2 = self.description.fmiVersion == "2.0"
        self.initialize(x0, start)

    def initialize(self, x0=None, start=0.0):
        self.time = start
        if x0 is not None:
            self.set("parameter", x0)
        if self.is_2:
            self.fmu.setupExperiment(startTime=start)
            self.fmu.enterInitializationMode()
        else:
            self.fmu.enterInitializationMode(startTime=start)
        self.fmu.exitInitializationMode()

    def references(self, kind):
        return [v.valueReference for v in self.description.modelVariables if v.causality == kind]

    def set(self, kind, values):
        (self.fmu.setReal if self.is_2 else self.fmu.setFloat64)(self.references(kind), values)

    def get(self, kind="output"):
        return (self.fmu.getReal if self.is_2 else self.fmu.getFloat64)(self.references(kind))

    def step(self, u, h=DT):
        self.set("input", u)
        y = self.get()
        self.fmu.doStep(self.time, h)
        self.time += h
        return y

    def run(self, u, h=DT):
        return np.array([self.step(row, h) for row in u])


def unpacked(model, path, **options):
    compile_c("--version")
    to_fmu(model, path, **options)
    return fmpy.extract(path, path.with_suffix(""))


@pytest.fixture(scope="module", params=["2.0", "3.0"])
def version(request):
    return request.param


@pytest.fixture(scope="module")
def units(version, tmp_path_factory):
    """Each model, and the folder of its FMU."""
    root, models = tmp_path_factory.mktemp("fmu"), {name: make() for name, make in MODELS.items()}
    return {
        name: (model, str(unpacked(model, root / f"{name}_plant.fmu", dt=DT, fmi_version=version)))
        for name, model in models.items()
    }


@pytest.fixture
def no_compiler(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")


@pytest.mark.parametrize("name", MODELS)
def test_fmpy_finds_no_fault(units, name, version):
    path = units[name][1] + ".fmu"
    assert validate_fmu(path) == []
    assert fmpy.read_model_description(path).fmiVersion == version
    assert {"c-code", fmpy.platform} <= set(fmpy.supported_platforms(path))


def test_fmpy_simulates_it_by_the_names_of_its_columns(units):
    (model, folder), u, x0 = units["late"], inputs(30, 2), inputs(4, seed=2)
    columns = [("time", float), ("valve", float), ("Öl °C", float)]
    signals = np.array([(DT * t, *row) for t, row in enumerate(u)], dtype=columns)
    starts = {f"x0_{i + 1}": value for i, value in enumerate(x0)}
    found = fmpy.simulate_fmu(
        folder + ".fmu", stop_time=29 * DT, output_interval=DT, input=signals, start_values=starts
    )
    expected = model.simulate(u, x0=x0).mean
    assert_close(np.column_stack([found["low"], found["high"]]), expected, 1e-10)


@pytest.mark.parametrize("name", ["at_once", "no_input", "through", "linear", "angle_lags"])
def test_every_structure_runs_as_it_simulates(name, tmp_path):
    x0, u, y = run_of(plant(name))
    folder = unpacked(plant(name), tmp_path / "plant.fmu", dt=DT)
    assert validate_fmu(str(tmp_path / "plant.fmu")) == []
    assert_close(Unit(str(folder), x0).run(u), y, 1e-10)


def test_only_a_feedthrough_is_declared_as_a_dependency_and_acts_at_once(units):
    (model, folder), u = units["direct"], inputs(20, 1)
    unit = Unit(folder)
    assert_close(unit.run(u)[:, 0], model.simulate(u).mean, 1e-10)
    assert [v.name for v in unit.description.outputs[0].dependencies] == ["u"]
    assert fmpy.read_model_description(units["late"][1]).outputs[0].dependencies == []


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("start", [0.0, -3.33, 1.7e9])
def test_a_communication_step_may_be_shorter_or_longer_than_a_sample(units, name, start):
    model, folder = units[name]
    u = inputs(10, model._fitted.n_inputs).repeat(3, axis=0)
    x0 = Unit(folder).get("parameter")
    expected = model.simulate(u, x0=x0).mean.reshape(30, -1)
    assert_close(Unit(folder, start=start).run(u[::3], 3 * DT), expected[::3], 1e-10)
    fine = u.repeat(4, axis=0)
    fine[1::4] = 9.0  # Between two instants, the input is not read and the output is held.
    found = Unit(folder, start=start).run(fine[:40], DT / 4)
    assert_close(found, expected[:10].repeat(4, axis=0), 1e-10)


def test_uneven_steps_sample_the_input_that_holds_at_each_instant(units):
    (model, folder), x0 = units["late"], np.zeros(4)
    h, u = np.random.default_rng(0).uniform(0.02, 0.3, 20), inputs(20, 2)
    unit, times = Unit(folder, x0), np.cumsum(h) - h
    found = np.array([unit.step(*pair) for pair in zip(u, h, strict=True)])
    sampled = u[np.searchsorted(times, DT * np.arange(50), "right") - 1]
    assert_close(found, model.simulate(sampled, x0=x0).mean[(times / DT).astype(int)], 1e-10)


def test_instances_run_side_by_side_and_can_be_reset(units):
    (model, folder), u, starts = units["late"], inputs(2, 12, 2), inputs(2, 4, seed=3)
    pair = [Unit(folder, x0) for x0 in starts]
    found = np.array([[unit.step(u[i, t]) for i, unit in enumerate(pair)] for t in range(12)])
    for i in range(2):
        assert_close(found[:, i], model.simulate(u[i], x0=starts[i]).mean, 1e-10)
    pair[0].fmu.reset()
    pair[0].initialize(starts[1])
    assert_close(pair[0].run(u[1]), found[:, 1], 0)


def test_a_saved_state_goes_on_in_its_own_instance_and_as_bytes_in_another(units):
    folder, u = units["late"][1], inputs(20, 2)
    first, second = Unit(folder), Unit(folder)
    first.run(u[:7], 0.7 * DT)
    saved, time = first.fmu.getFMUState(), first.time
    expected, data = first.run(u[7:]), first.fmu.serializeFMUState(saved)
    for unit, state in [(first, saved), (second, second.fmu.deserializeFMUState(data))]:
        unit.fmu.setFMUState(state)
        unit.fmu.freeFMUState(state)
        unit.time = time
        assert_close(unit.run(u[7:]), expected, 0)
    for other, bad in [(second, data[:-1]), (Unit(units["direct"][1]), data), (first, data[::-1])]:
        with pytest.raises(CallFailed):
            other.fmu.deserializeFMUState(bad)


def test_a_wrong_call_fails_with_a_message_and_changes_nothing(units):
    (model, folder), u, x0 = units["late"], inputs(8, 2), np.zeros(4)
    unit = Unit(folder, x0)
    before = unit.run(u[:4])
    for call, message in [
        (lambda: unit.set("input", [0.0, np.nan]), b"not finite"),
        (lambda: unit.set("parameter", x0), b"start state is fixed"),
        (lambda: unit.set("output", [0.0, 0.0]), b"Only inputs"),
        (lambda: unit.fmu.doStep(0.0, DT), b"in the past"),
        (lambda: unit.fmu.doStep(unit.time, np.nan), b"The step is"),
        (lambda: unit.fmu.getBoolean([0]), b"real numbers"),
    ]:
        with pytest.raises(CallFailed):
            call()
        assert message in unit.messages[-1]
    assert_close(np.vstack([before, unit.run(u[4:])]), model.simulate(u, x0=x0).mean, 1e-10)


def test_a_run_that_diverges_says_so(tmp_path):
    model = model_of(fixed_gp(k.Linear(1e9), [[0], [1]], [0, 1e3], 1e-6), dt=2.0)
    unit = Unit(str(unpacked(model, tmp_path / "unstable.fmu")), [2.0])
    assert float(unit.description.defaultExperiment.stepSize) == 2.0
    with pytest.raises(CallFailed):
        unit.fmu.doStep(0.0, 200.0)
    assert b"diverged" in unit.messages[-1]


@pytest.mark.parametrize("standard", [False, True], ids=["alone", "after the standard's header"])
def test_the_wrapper_compiles_without_a_warning(units, version, standard):
    source = Path(units["direct"][1], "sources", "direct_plant_fmi.c")
    header = Path(fmpy.__file__).with_name("c-code") / f"fmi{version[0]}Functions.h"
    # That header declares every function, so a missing prototype would be a misspelt name.
    more = ["-include", header]
    compile_c("-fsyntax-only", *(more if standard else ["-Wno-missing-prototypes"]), source)


@pytest.mark.usefixtures("no_compiler")
@pytest.mark.filterwarnings("ignore::fastgp.FastGPWarning")
def test_names_stay_text_and_distinct_whatever_they_hold(tmp_path, version):
    given = ('"/><x a="', "a&b <c>", "\0\n\ud800", "time", "x0_1", "", "same")
    model = model_of(stable_gp(8, 1, n=5), input_names=given, output_names=("same",))
    path = to_fmu(model, tmp_path / "2 tanks (é).fmu", 1.0, fmi_version=version)
    description = fmpy.read_model_description(path)
    assert validate_fmu(str(path)) == []
    assert description.coSimulation.modelIdentifier == "model_2_tanks"
    assert [variable.name for variable in description.modelVariables] == [
        *("x0_1_2", '"/><x a="', "a&b <c>", r"\x00\n\ud800", "time_2", "x0_1", "u6", "same"),
        *("same_2", "time"),
    ]


@pytest.mark.usefixtures("no_compiler")
def test_without_a_compiler_there_is_the_source_and_a_warning(tmp_path):
    with pytest.warns(fastgp.FastGPWarning, match="no binary.*no C compiler.*no-such-compiler"):
        path = to_fmu(MODELS["late"](), tmp_path / "math.fmu", DT)
    assert zipfile.ZipFile(path).namelist() == [
        "modelDescription.xml",
        *(f"sources/model_math{end}" for end in (".h", ".c", "_fmi.c")),
    ]


def test_a_failing_compiler_is_quoted(tmp_path, monkeypatch):
    compile_c("--version")
    monkeypatch.setenv("CC", os.environ.get("CC", "cc") + " --no-such-option")
    with pytest.warns(fastgp.FastGPWarning, match="(?s)failed.*no-such-option"):
        to_fmu(MODELS["late"](), tmp_path / "plant.fmu", DT)


@pytest.mark.parametrize(
    ("system", "machine", "folders"),
    [
        ("Windows", "win-amd64", ("win64/m.dll", "x86_64-windows/m.dll")),
        ("Darwin", "arm64", ("darwin64/m.dylib", "aarch64-darwin/m.dylib")),
        ("Linux", "x86_64", ("linux64/m.so", "x86_64-linux/m.so")),
    ],
)
def test_each_platform_has_the_standards_folder(monkeypatch, system, machine, folders):
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr("sysconfig.get_platform", lambda: machine)
    assert [binary.binary_path("m", major) for major in (2, 3)] == [
        f"binaries/{f}" for f in folders
    ]


def test_what_cannot_be_an_fmu_is_refused_and_nothing_is_written(tmp_path):
    model, timed = MODELS["late"](), MODELS["late"]()
    timed._system = dataclasses.replace(timed._system, dt=0.5)
    for subject, options, error, message in [
        (model, {}, ValueError, "Pass dt"),
        *((model, {"dt": dt}, ValueError, "positive number") for dt in (0, np.nan, "1", True)),
        (timed, {"dt": 1.0}, ValueError, "fitted at 0.5 s"),
        (timed, {"fmi_version": "1.0"}, ValueError, "fmi_version"),
        (stable_gp(2), {"dt": 1.0}, TypeError, "from_regressor"),
        (fastgp.GPNOE(), {"dt": 1.0}, fastgp.NotFittedError, "not fitted"),
        (hidden_model(np.tanh, 2), {"dt": 1.0}, ValueError, "Python callable"),
    ]:
        with pytest.raises(error, match=message):
            to_fmu(subject, tmp_path / "plant.fmu", **options)
    assert not any(tmp_path.iterdir())
