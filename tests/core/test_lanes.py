"""Runs that share the vector lanes have the digits, and the failures, that each has alone."""

import numpy as np
import pytest

from tests.common import KERNELS, assert_close
from tests.dynamics.systems import inputs, linear_model, model_of, plain_run, stable_gp


@pytest.mark.parametrize("name", ["se-ard", "se-dims", "matern-5/2", "periodic", "sum", "nested"])
@pytest.mark.parametrize("n", [1, 45])
def test_a_run_has_the_same_digits_alone_and_in_the_lanes(name, n, isa):
    gp = stable_gp(3, kernel=KERNELS[name], n=n, noise=0.1)
    model, u, past = model_of(gp, 1, 2), inputs(53, 12, 1), np.array([0.2, -0.1])
    batch = model.simulate(u, past).mean
    for run in 0, 17, 31, 52:
        np.testing.assert_array_equal(batch[run], model.simulate(u[run], past).mean)
    assert_close(batch[17], plain_run(gp.predict, u[17], past, 1, 2))


def test_a_run_that_diverges_in_the_lanes_is_named_with_its_step(isa):
    model, u = linear_model([[1e10, 1.0]]), np.zeros((32, 40, 1))
    u[21, 3] = 2.0  # Row 4 is 2, so row 19 is the first beyond 1e150.
    with pytest.raises(FloatingPointError, match="step 19 of run 21"):
        model.simulate(u, x0=[0.0])
