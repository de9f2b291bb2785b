import numpy as np
import pytest

from fastgp import kernels as k
from fastgp.export import to_c
from tests.common import assert_close, fixed_gp
from tests.dynamics.systems import hidden_model, inputs, model_of
from tests.export.compiler import CPlant, library
from tests.export.plants import NAMES, plant, run_of

UNSTABLE = model_of(fixed_gp(k.Linear(1e9), [[0, 0], [1, 0]], [0, 1e3], 1e-6))
MEASURED = [name for name in NAMES if plant(name)._fitted.observation is None]


@pytest.fixture(scope="module", params=["c", "c++"])
def plants(request, tmp_path_factory):
    """All models, linked into one library."""
    folder = tmp_path_factory.mktemp("plants")
    models = {name: plant(name) for name in NAMES} | {"unstable": UNSTABLE}
    files = [to_c(model, folder, name, mean_only=True) for name, model in models.items()]
    built = library(*[source for source, _ in files], language=request.param)
    return {header.stem: (models[header.stem], CPlant(built, header)) for _, header in files}


def simulated(model, u, **start):
    run = model.simulate(u if u.size else None, steps=len(u), **start)
    return run.mean.reshape(len(u), -1)


@pytest.mark.parametrize("name", NAMES)
def test_steps_from_a_state_equal_the_simulation(plants, name):
    model, code = plants[name]
    x0, u, y = run_of(model)
    assert_close(code.start("init", x0).run(u), y, 1e-10)
    if code.sizes["PAST_U"]:
        before = inputs(code.sizes["PAST_U"], code.sizes["NU"], seed=3)
        expected = simulated(model, u, x0=x0, u_init=before)
        assert_close(code.start("init", x0, before).run(u), expected, 1e-10)


@pytest.mark.parametrize("name", MEASURED)
def test_steps_after_a_measured_past_equal_the_simulation(plants, name):
    model, code = plants[name]
    past = code.sizes["PAST"]
    u, y = inputs(30, code.sizes["NU"]), 3 * inputs(past, code.sizes["NY"], seed=2)
    code.start("init_measured", y, u[:past] if code.sizes["PAST_U"] else None)
    assert_close(code.run(u[past:]), simulated(model, u, y_init=y)[past:], 1e-10)


def test_a_measured_past_without_its_inputs_is_refused(plants):
    code = plants["lagged"][1].start("init_measured", inputs(3, 1))
    assert code.call("output", code.state, np.empty(1)) == 1
    assert [code.step([0.5])[0] for _ in range(2)] == [1, 1]


@pytest.mark.parametrize("x0", [None, [0.4, -0.9]])
def test_hidden_states_are_seen_through_the_matrix(plants, x0):
    (model, code), u = plants["hidden"], inputs(30, 1)
    assert_close(code.start("init", x0).run(u), simulated(model, u, x0=x0), 1e-10)


def test_a_controller_can_read_the_output_before_it_steps(plants):
    (model, code), seen = plants["lagged"], np.empty(1)
    stepper = model.stepper(x0=[0.1, 0.2, 0.3])
    code.start("init", [0.1, 0.2, 0.3])
    for _ in range(10):
        assert code.call("output", code.state, seen) == 0
        assert_close(code.state[:3], stepper.state, 1e-10)
        assert_close(code.step(-seen)[1][0], stepper.step(-stepper.output), 1e-10)
    assert not hasattr(code.library, "at_once_output")


def test_a_bad_input_is_refused_and_the_run_goes_on(plants):
    (model, code), u, x0 = plants["late"], inputs(8, 2), np.zeros(4)
    first = code.start("init", x0).run(u[:4])
    status, y = code.step([0.0, np.nan])
    assert (status, y.tolist()) == (1, [-7, -7])
    assert_close(np.vstack([first, code.run(u[4:])]), simulated(model, u, x0=x0), 1e-10)
    assert code.start("init", [0, np.inf, 0, 0]).step(u[0])[0] == 1


def test_a_run_diverges_at_the_same_step_as_in_python(plants):
    model, code = plants["unstable"]
    code.start("init", [2.0])
    step = [code.step([0.0])[0] for _ in range(100)].index(1)
    with pytest.raises(FloatingPointError, match=rf"step {step}\b"):
        model.simulate(np.zeros(100), x0=[2.0])


def test_a_callable_observation_is_refused_by_name(tmp_path):
    with pytest.raises(ValueError, match=r"observation is the Python callable .*tanh"):
        to_c(hidden_model(np.tanh, 2), tmp_path)
    assert not any(tmp_path.iterdir())
