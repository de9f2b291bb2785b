"""A dynamical model's filter as C: the constants and the interface around _filter.h."""

import numpy as np

from fastgp._core._filter import GATE, OFFSET_ROWS, WIDENING
from fastgp.dynamics._run.gaussian import prior_of
from fastgp.dynamics._run.kalman import blind_rows
from fastgp.dynamics._system import System
from fastgp.export._c_text import Code, Function, comment, indent, integers, number, packaged, table
from fastgp.export._parts import acts_at_once


def filter_code(system: System, name: str) -> Code:
    """What goes on top of the system's own code."""
    mean, covariance = prior_of(system)
    readout = np.eye(system.q) if system.observation is None else np.asarray(system.observation)
    held = np.zeros(system.n_inputs + 1)  # C has no empty arrays.
    if system.feedthrough is not None:
        held[:-1] = system.input_mean
    macros = {
        "MODEL(x)": f"{name}_##x",
        "IS_HIDDEN": int(system.observation is not None),
        "ACTS_AT_ONCE": int(acts_at_once(system)),
        "GATE": number(GATE),
        "WIDENING": number(WIDENING),
        "OFFSET_ROWS": number(OFFSET_ROWS),
    }
    definitions = [
        comment("---- The constants of the filter ----"),
        "\n".join(f"#define {macro} {value}" for macro, value in macros.items()),
        table("usual_x", mean),
        table("usual_spread", covariance.ravel()),
        table("first_input", held),
        table("readout", readout),
        table("noise", system.noise_variance),
        table("process", system.process_covariance.ravel()),
        integers("is_angle", (int(o in system.angles) for o in range(system.n_outputs))),
        integers("blind_rows", (blind_rows(system, is_known) for is_known in (False, True))),
        packaged("_filter.h"),
    ]
    return Code({}, [_filter_type(name)], definitions, _functions(name))


def _filter_type(name: str) -> str:
    nx, ny, q, d = (f"{name}_{size}" for size in ("NX", "NY", "OUTPUTS", "INPUTS"))
    fields = [
        "/* Of the last row: the measurement less its prediction, and the variance expected. */",
        f"double innovation[{ny}], innovation_variance[{ny}];",
        f"/* Of the next row, once {name}_filter_predict has run. */",
        f"double output[{ny}], state[{nx}], covariance[{nx} * {nx}];",
        f"double output_offset[{ny}], state_offset[{nx}];",
        f"/* It starts with the {name}_PAST_U rows of input before the next one. */",
        f"double u[({name}_PAST_U + 2) * {name}_NU + 1];",
        "",
        "/* Private: what lasts from row to row, and scratch memory. */",
        f"double x[{nx}], P[{nx} * {nx}], pushes[{ny} * {nx}];",
        f"double gates[{ny}], bias[{ny}], missed[{ny}];",
        f"double ahead[{nx}], moved[{nx}], z[{d}], work[{name}_WORK];",
        f"double slopes[{q} * {d}], cross[{q} * {nx}];",
        f"double added[{q} * {q}];",
        "int row, blind, tracks_offset, has_inputs, is_ready;",
    ]
    head = comment(
        "An estimate of a plant's state. It holds no pointer, so an assignment copies it."
    )
    return "\n".join([head, "typedef struct {", *indent(fields), f"}} {name}_filter;"])


def _functions(name: str) -> list[Function]:
    return [
        Function(
            f"Starts an extended Kalman filter at the state x0 with the covariance x0_cov "
            f"({name}_NX squared; NULL for none). If both are NULL, it finds the state from the "
            f"measurements. u_init holds the {name}_PAST_U earlier rows of input, or is NULL. If "
            "offset is not 0, the filter also tracks a slow disturbance.",
            f"void {name}_filter_init({name}_filter *filter, const double *x0, "
            "const double *x0_cov,\n    const double *u_init, int offset)",
            ["begin(filter, x0, x0_cov, u_init, offset);"],
        ),
        Function(
            "Takes in the input u[t] and the measurement y[t], and writes the estimate of y[t] "
            "unless that is NULL. A NaN in y is a missing output, and a NULL y a missing row. "
            "Returns 0; or 1 if u is not finite, y is infinite or the filter has diverged, and "
            "then it stays where it was.",
            f"int {name}_filter_step({name}_filter *filter, const double *u, const double *y,\n"
            "    double *estimate)",
            ["return take_in(filter, u, y, estimate);"],
        ),
        Function(
            "Sets the filter's output, state, covariance and offsets for the next row. Where they "
            "depend on that row's input, it is taken to equal the last one. Returns 0, or 1 if "
            "the filter has diverged.",
            f"int {name}_filter_predict({name}_filter *filter)",
            ["return predict(filter);"],
        ),
    ]
