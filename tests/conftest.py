import os

import pytest
from hypothesis import settings

import fastgp
from fastgp._core import _loops
from fastgp.dynamics._train.constants import TUNED

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(params=_loops.supported())
def isa(request):
    """Runs a test on every instruction set that this CPU has."""
    before = _loops.active()
    _loops.activate(request.param)
    yield request.param
    _loops.activate(before)


@pytest.fixture
def set_threads():
    """`fastgp.set_num_threads`, undone after the test."""
    yield fastgp.set_num_threads
    fastgp.set_num_threads(None)


@pytest.fixture
def one_fold():
    """Lets `identify` split a short record once only, as it does a long one, to save time."""
    before = TUNED.validated_rows
    object.__setattr__(TUNED, "validated_rows", 1)
    yield
    object.__setattr__(TUNED, "validated_rows", before)
