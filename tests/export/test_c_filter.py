import numpy as np
import pytest

from fastgp.export import to_c
from tests.common import assert_close
from tests.dynamics.systems import inputs, linear_model, plain_kalman
from tests.export.compiler import CFilter, CPlant, compile_c, library
from tests.export.plants import NAMES, plant, run_of

UNSTABLE = linear_model([[1e20, 1.0]], noise=1.0, process=1.0)


@pytest.fixture(scope="module")
def filters(tmp_path_factory):
    """The filters of all plants, linked into one library."""
    folder = tmp_path_factory.mktemp("filters")
    models = {name: plant(name) for name in NAMES} | {"unstable": UNSTABLE}
    files = [to_c(model, folder, name) for name, model in models.items()]
    built = library(*[source for source, _ in files])
    return {header.stem: CFilter(built, header) for _, header in files}


def spoiled_record(model):
    """With noise, gaps, a spike, and from row 45 on a shift that is first taken for outliers."""
    x0, u, y = run_of(model, 70)
    rng = np.random.default_rng(2)
    y = y + 0.03 * rng.standard_normal(y.shape)
    y[rng.random(y.shape) < 0.15] = np.nan
    y[20:26], y[33, -1] = np.nan, 2.5 + np.nanmean(y[32:35, -1])
    y[45:] += 1.5
    return x0, u, y


def assert_follows(code, twin, u, y, tolerance=1e-10):
    def same(found, expected):
        np.testing.assert_allclose(found, np.ravel(expected), rtol=tolerance, atol=tolerance)

    for t, (u_t, y_t) in enumerate(zip(u, y, strict=True)):
        if t % 3 == 0:  # Looking ahead must change nothing, whether it is done or not.
            assert code.predict() == 0
            for field in ("output", "state", "covariance", "output_offset", "state_offset"):
                same(code.field(field), getattr(twin, field))
        status, estimate = code.step(u_t, None if np.isnan(y_t).all() else y_t)
        assert status == 0
        same(estimate, twin.step(u_t if u_t.size else None, y_t))
        same(code.field("innovation"), twin.innovation)
        same(code.field("innovation_variance"), twin.innovation_variance)


@pytest.mark.parametrize("offset", [False, True], ids=["plain", "offset"])
@pytest.mark.parametrize("start", ["", "u_init", "x0", "x0 x0_cov u_init"])
@pytest.mark.parametrize("name", NAMES)
def test_it_equals_the_models_filter_through_gaps_and_outliers(filters, name, start, offset):
    model, code = plant(name), filters[name]
    x0, u, y = spoiled_record(model)
    known = {"x0": x0, "x0_cov": 0.01 * (1 + np.eye(len(x0)))}
    known["u_init"] = inputs(code.sizes["PAST_U"], code.sizes["NU"])
    given = {key: known[key] for key in start.split() if known[key].size}
    assert_follows(
        code.start(**given, offset=offset), model.filter(**given, offset=offset), u, y, 1e-9
    )


@pytest.mark.parametrize("name", ["lagged", "late", "through", "angle_lags"])
def test_a_run_goes_on_from_its_belief_as_the_filter_simulates(filters, name):
    model, code = plant(name), filters[name].start()
    (_, u, y), twin = spoiled_record(model), model.filter()
    assert_follows(code, twin, u[:15], y[:15])
    assert code.predict() == 0
    run = CPlant(code.library, code.header).start("init", code.field("state"), code.field("u"))
    assert_close(run.run(u[15:]), twin.simulate(u[15:]).mean.reshape(55, -1), 1e-9)


def test_on_a_linear_model_it_is_the_plain_kalman_filter(filters):
    model = plant("linear")
    x0, u, y = (part[:33] if part.ndim > 1 else part for part in spoiled_record(model))
    A, B = np.hsplit(model._fitted.posterior.mean.slope, [2])
    noises = 1e-3 * np.eye(2), np.full(2, 1e-3)
    expected = plain_kalman(A, B, np.eye(2), *noises, x0, np.eye(2), u, y)[2]
    code = filters["linear"].start(x0, np.eye(2))
    assert_close(np.array([code.step(*row)[1] for row in zip(u, y, strict=True)]), expected, 1e-10)


def test_a_refused_row_leaves_it_where_it_was(filters):
    model, code = plant("at_once"), filters["at_once"].start(offset=True)
    (_, u, y), twin = spoiled_record(model), model.filter(offset=True)
    assert_follows(code, twin, u[:9], y[:9])
    for row in [([0.0, np.nan], [0.0]), ([np.inf, 0.0], None), ([0.0, 0.0], [-np.inf])]:
        status, estimate = code.step(*row)
        assert (status, estimate.tolist()) == (1, [-7])
    assert_follows(code, twin, u[9:], y[9:])


def test_it_diverges_at_the_same_row_as_in_python(filters):
    code, twin = filters["unstable"].start([1.0]), UNSTABLE.filter(x0=[1.0])
    row = [code.step([0.0], None)[0] for _ in range(20)].index(1)
    for _ in range(row):
        twin.step(0.0, None)
    with pytest.raises(FloatingPointError):
        twin.step(0.0, None)
    assert code.predict() == 1


@pytest.mark.parametrize("language", ["c", "c++"])
@pytest.mark.parametrize("name", ["no_input", "hidden_at_once"])
def test_it_compiles_without_a_warning_when_optimised(tmp_path, name, language):
    source, _ = to_c(plant(name), tmp_path)
    compile_c("-O2", "-c", source, "-o", tmp_path / "plant.o", language=language)
    assert "alloc(" not in source.read_text()
