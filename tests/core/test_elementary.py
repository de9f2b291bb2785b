import mpmath
import numpy as np
import pytest

from fastgp._core import _loops

rng = np.random.default_rng(0)
CASES = {
    "decay": (
        lambda x: mpmath.power(2, -x),
        [rng.uniform(0, 2, 1500), rng.uniform(0, 1022, 500), 10 ** rng.uniform(-20, 0, 200)],
    ),
    "log1p": (mpmath.log1p, [rng.uniform(0, 4, 1500), 10 ** rng.uniform(-300, 300, 700)]),
    "sinpi": (
        mpmath.sinpi,
        [rng.uniform(-2, 2, 1500), rng.uniform(-1e9, 1e9, 400), 10 ** rng.uniform(-200, 0, 300)],
    ),
    "sqrt": (mpmath.sqrt, [rng.uniform(1, 4, 1500), 10 ** rng.uniform(-60, 60, 700)]),
}


def worst_ulps(name, x):
    with mpmath.workdps(40):
        exact = [CASES[name][0](mpmath.mpf(value)) for value in x]
        found = _loops.elementary(name, x)
        return max(
            abs(f - e) / np.spacing(abs(float(e))) for f, e in zip(found, exact, strict=True)
        )


@pytest.mark.parametrize("name", CASES)
def test_vector_functions_stay_within_two_ulps(isa, name):
    assert worst_ulps(name, np.concatenate(CASES[name][1])) <= 2


def test_decay_underflows_gradually_to_zero(isa):
    assert worst_ulps("decay", np.linspace(1020, 1080, 601)) <= 2
    assert not _loops.elementary("decay", [1076, 1e4, 2.0**47, 2.0**60, 1e300, np.inf]).any()


def test_special_values_are_exact(isa):
    assert _loops.elementary("decay", [0, 1, 10]).tolist() == [1, 0.5, 2**-10]
    assert _loops.elementary("log1p", [0]).tolist() == [0]
    assert not _loops.elementary("sinpi", [0, 1, -3, 2.0**52, 1e300]).any()


def test_an_instruction_set_that_cannot_run_is_refused():
    with pytest.raises(ValueError, match=r"FASTGP_ISA.*portable"):
        _loops.activate("mmx")
