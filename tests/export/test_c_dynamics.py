import numpy as np
import pytest

from fastgp import kernels as k
from fastgp.export import to_c
from tests.common import assert_close, fixed_gp
from tests.dynamics.systems import hidden_model, inputs, model_of, stable_gp
from tests.export.compiler import Exported, library

MATRIX = np.array([[1.0, 0.5], [0.0, -2.0], [0.3, 0.3]])
MEASURED = {
    "ssm": lambda: model_of(stable_gp(4, 2, n=12)),
    "noe": lambda: model_of(stable_gp(6, 1, n=12), n_out=4, n_in=2),
    "late": lambda: model_of(stable_gp(8, 2, n=12), n_out=2, n_in=2, delay=3),
    "at_once": lambda: model_of(stable_gp(3, 1, n=12), n_out=1, n_in=2, delay=0),
    "no_past": lambda: model_of(stable_gp(3, 1, n=12), n_out=2, n_in=1, delay=0),
    "no_input": lambda: model_of(stable_gp(2, 1, n=12), n_out=2),
}
OTHERS = {
    "hidden": lambda: hidden_model(MATRIX, 3),
    "unstable": lambda: model_of(fixed_gp(k.Linear(1e9), [[0, 0], [1, 0]], [0, 1e3], 1e-6)),
}


class Plant(Exported):
    """Drives the exported init and step on a state that starts as garbage."""

    def start(self, function, first, u_init=None):
        size = self.sizes["NX"] + (self.sizes["PAST_U"] + 1) * self.sizes["NU"] + 2
        self.state = np.full(size, np.nan)
        arrays = [None if a is None else np.array(a, dtype=float) for a in (first, u_init)]
        self.call(function, self.state, *arrays)
        return self

    def step(self, u):
        y = np.full(self.sizes["NY"], -7.0)
        return self.call("step", self.state, np.array(u) if len(u) else None, y), y

    def run(self, u):
        statuses, rows = zip(*map(self.step, u), strict=True)
        assert not any(statuses)
        return np.array(rows)


@pytest.fixture(scope="module", params=["c", "c++"])
def plants(request, tmp_path_factory):
    """All models, linked into one library."""
    folder = tmp_path_factory.mktemp("plants")
    models = {name: make() for name, make in (MEASURED | OTHERS).items()}
    files = [to_c(model, folder, name, mean_only=name != "ssm") for name, model in models.items()]
    built = library(*[source for source, _ in files], language=request.param)
    return {header.stem: (models[header.stem], Plant(built, header)) for _, header in files}


def simulated(model, u, **start):
    run = model.simulate(u if u.size else None, steps=len(u), **start)
    return run.mean.reshape(len(u), -1)


@pytest.mark.parametrize("name", MEASURED)
def test_steps_from_a_state_equal_the_simulation(plants, name):
    model, plant = plants[name]
    u, x0 = inputs(30, plant.sizes["NU"]), inputs(plant.sizes["NX"], seed=2)
    assert_close(plant.start("init", x0).run(u), simulated(model, u, x0=x0), 1e-10)
    if plant.sizes["PAST_U"]:
        before = inputs(plant.sizes["PAST_U"], plant.sizes["NU"], seed=3)
        expected = simulated(model, u, x0=x0, u_init=before)
        assert_close(plant.start("init", x0, before).run(u), expected, 1e-10)


@pytest.mark.parametrize("name", MEASURED)
def test_steps_after_a_measured_past_equal_the_simulation(plants, name):
    model, plant = plants[name]
    past = plant.sizes["PAST"]
    u, y = inputs(30, plant.sizes["NU"]), inputs(past, plant.sizes["NY"], seed=2)
    plant.start("init_measured", y, u[:past] if plant.sizes["PAST_U"] else None)
    assert_close(plant.run(u[past:]), simulated(model, u, y_init=y)[past:], 1e-10)


def test_a_measured_past_without_its_inputs_is_refused(plants):
    plant = plants["noe"][1].start("init_measured", inputs(4, 1))
    assert plant.call("output", plant.state, np.empty(1)) == 1
    assert [plant.step([0.5])[0] for _ in range(2)] == [1, 1]


@pytest.mark.parametrize("x0", [None, [0.4, -0.9]])
def test_hidden_states_are_seen_through_the_matrix(plants, x0):
    (model, plant), u = plants["hidden"], inputs(30, 1)
    assert_close(plant.start("init", x0).run(u), simulated(model, u, x0=x0), 1e-10)


def test_a_controller_can_read_the_output_before_it_steps(plants):
    (model, plant), seen = plants["noe"], np.empty(1)
    stepper = model.stepper(x0=[0.1, 0.2, 0.3, 0.4])
    plant.start("init", [0.1, 0.2, 0.3, 0.4])
    for _ in range(10):
        assert plant.call("output", plant.state, seen) == 0
        assert_close(plant.state[:4], stepper.state, 1e-10)
        assert_close(plant.step(-seen)[1][0], stepper.step(-stepper.output), 1e-10)
    assert not hasattr(plant.library, "at_once_output")


def test_a_bad_input_is_refused_and_the_run_goes_on(plants):
    (model, plant), u, x0 = plants["late"], inputs(8, 2), np.zeros(4)
    first = plant.start("init", x0).run(u[:4])
    status, y = plant.step([0.0, np.nan])
    assert (status, y.tolist()) == (1, [-7, -7])
    assert_close(np.vstack([first, plant.run(u[4:])]), simulated(model, u, x0=x0), 1e-10)
    assert plant.start("init", [0, np.inf, 0, 0]).step(u[0])[0] == 1


def test_a_run_diverges_at_the_same_step_as_in_python(plants):
    model, plant = plants["unstable"]
    plant.start("init", [2.0])
    step = [plant.step([0.0])[0] for _ in range(100)].index(1)
    with pytest.raises(FloatingPointError, match=rf"step {step}\b"):
        model.simulate(np.zeros(100), x0=[2.0])


def test_a_callable_observation_is_refused_by_name(tmp_path):
    with pytest.raises(ValueError, match=r"observation is the Python callable .*tanh"):
        to_c(hidden_model(np.tanh, 2), tmp_path)
    assert not any(tmp_path.iterdir())
