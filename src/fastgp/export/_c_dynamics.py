"""A dynamical model's ``init`` and ``step`` as C. They mirror its stepper."""

import numpy as np

from fastgp.dynamics._system import System
from fastgp.export._c_text import Code, Function, comment, define, indent, number, table
from fastgp.export._parts import reads_own_input


def system_code(system: System, name: str) -> Code:
    """What goes on top of the code of the system's posterior."""
    sizes = {
        "NX": (system.n_out * system.q, "numbers in the state: for a GPNOE its latest outputs"),
        "NU": (system.n_inputs, "numbers in an input u"),
        "NY": (system.n_outputs, "numbers in an output y"),
        "PAST_U": (system.input_history, "earlier rows of u that a step reads"),
    }
    definitions = [comment("---- The dynamics ----")]
    functions = [_init(system, name), _step(name)]
    if system.state_mean is not None:
        definitions.append(table("usual_start", system.state_mean))
    if system.observation is None:
        sizes["PAST"] = (system.history, f"measured rows that {name}_init_measured reads")
        functions.insert(1, _init_measured(system, name))
    if not reads_own_input(system):
        functions.append(_output(name))
    definitions += [_gather(system, name), _catch_up(name), *_sensor(system, name)]
    return Code(sizes, [_state_type(name)], definitions, functions)


def _state_type(name: str) -> str:
    fields = [
        f"double x[{name}_NX];",
        f"double u[({name}_PAST_U + 1) * {name}_NU + 1]; /* oldest first; never of size 0 */",
        "int is_current; /* whether x is that of the next step, or still of the last one */",
        "int has_inputs; /* whether the earlier inputs are known */",
    ]
    head = comment("A running simulation. It holds no pointer, so an assignment copies it.")
    return "\n".join([head, "typedef struct {", *indent(fields), f"}} {name}_state;"])


def _init(system: System, name: str) -> Function:
    hidden = system.state_mean is not None
    return Function(
        f"Starts from the state x0 ({name}_NX, oldest first), whose output the first step gives. "
        + ("If x0 is NULL, the states start as training found them. " if hidden else "")
        + f"u_init holds the {name}_PAST_U rows of input before that step; if it is NULL they "
        "equal the first input.",
        f"void {name}_init({name}_state *state, const double *x0, const double *u_init)",
        [
            f"{name}_state fresh = {{{{0}}, {{0}}, 1, 0}}; /* x0 may point into *state */",
            f"copy(fresh.x, {'x0 ? x0 : usual_start' if hidden else 'x0'}, {name}_NX);",
            "if (u_init) {",
            f"    copy(fresh.u, u_init, {name}_PAST_U * {name}_NU);",
            "    fresh.has_inputs = 1;",
            "}",
            "*state = fresh;",
        ],
    )


def _init_measured(system: System, name: str) -> Function:
    skipped_inputs = (system.history - system.input_history) * system.n_inputs
    inputs = f"u_init ? u_init + {skipped_inputs} : u_init" if skipped_inputs else "u_init"
    lags = [[f"state->x[{i} * {system.q} + {o}]" for i in ("i", "(i - 1)")] for o in system.angles]
    unwraps = [f"{new} = wrap({new}, {old} - {number(np.pi)});" for new, old in lags]
    return Function(
        f"Starts after {name}_PAST measured rows of y and the same rows of u, oldest first. The "
        f"first step is the row that follows them. u_init may be NULL only if {name}_PAST_U is "
        "0; otherwise every step returns 1.",
        f"void {name}_init_measured({name}_state *state, const double *y_init,\n"
        "    const double *u_init)",
        [
            f"{name}_init(state, y_init + ({name}_PAST * {name}_NY - {name}_NX), {inputs});",
            "state->is_current = 0;",
            *(
                [f"for (int i = 1; i < {system.n_out}; i++) {{", *indent(unwraps), "}"]
                if unwraps
                else []
            ),
        ],
    )


def _catch_up(name: str) -> str:
    older = f"{name}_NX - {name}_OUTPUTS"
    body = [
        f"double z[{name}_INPUTS], next[{name}_OUTPUTS];",
        f"if (state->is_current) return taint(state->x, {name}_NX) < 1 ? 0 : 1;",
        f"if (!state->has_inputs && {name}_PAST_U > 0) return 1; /* a past without its u */",
        "gather(state->x, state->u, z);",
        f"{name}_mean(z, next);",
        f"for (int o = 0; o < {name}_OUTPUTS; o++) {{",
        "    if (!(fabs(next[o]) <= LARGEST)) return 1;",
        "}",
        f"copy(state->x, z + {name}_OUTPUTS, {older});",
        f"copy(state->x + ({older}), next, {name}_OUTPUTS);",
        "state->is_current = 1;",
        "return 0;",
    ]
    head = comment("Makes x end with the value of the next step. Returns 1 if that diverges.")
    return f"{head}\n" + define(f"static int catch_up({name}_state *state)", body)


def _gather(system: System, name: str) -> str:
    """Row PAST_U of the stored inputs is the step's own, so the longest dead time reads row 0."""
    width = system.n_inputs
    reads = [
        f"z[{name}_NX + i * {width} + {j}] = u[(i + {max(system.delays) - delay}) * {width} + {j}];"
        for j, delay in enumerate(system.delays)
    ]
    body = [f"for (int i = 0; i < {system.n_in}; i++) {{", *indent(reads), "}"]
    head = comment("The point z of a step from the state x, with each input after its dead time.")
    signature = "static void gather(const double *x, const double *u, double *z)"
    body = [f"copy(z, x, {name}_NX);", *(body if reads else ["(void)u;"])]
    return f"{head}\n{define(signature, body)}"


def _sensor(system: System, name: str) -> list[str]:
    newest, tables = f"x + ({name}_NX - {name}_OUTPUTS)", []
    each_output = f"for (int o = 0; o < {name}_NY; o++)"
    body = [f"copy(y, {newest}, {name}_NY);"]
    if isinstance(system.observation, np.ndarray):
        tables.append(table("observation", system.observation))
        body = [f"{each_output} {{", f"    y[o] = inner(observation[o], x, {name}_NX);", "}"]
    if system.feedthrough is not None and system.input_mean is not None and system.n_inputs:
        tables += [table("feedthrough", system.feedthrough), table("usual_u", system.input_mean)]
        body += [
            f"{each_output} {{",
            f"    for (int j = 0; j < {name}_NU; j++) {{",
            "        y[o] += feedthrough[o][j] * (u[j] - usual_u[j]);",
            "    }",
            "}",
        ]
    else:
        body.append("(void)u;")
    wraps = [
        f"y[{o}] = wrap(y[{o}], {number(floor)});"
        for o, floor in zip(system.angles, system.angle_floors, strict=True)
    ]
    return [
        *tables,
        comment("The outputs of the state x and the same row's input. Angles run on unwrapped.")
        + f"\n{define('static void sense(const double *x, const double *u, double *y)', body)}",
        define("static void wrap_angles(double *y)", wraps or ["(void)y;"]),
    ]


def _step(name: str) -> Function:
    past = f"{name}_PAST_U * {name}_NU"
    return Function(
        f"Applies the input u[t] ({name}_NU; NULL if there is none) and writes the output y[t] "
        f"({name}_NY) of the same row. Returns 0; or 1 if u is not finite or the run has "
        "diverged, and then y is untouched and the run stays where it was.",
        f"int {name}_step({name}_state *state, const double *u, double *y)",
        [
            f"if (!(taint(u, {name}_NU) < 1)) return 1;",
            f"int first = state->has_inputs ? {name}_PAST_U : 0;",
            f"for (int row = first; row <= {name}_PAST_U; row++) {{",
            f"    copy(state->u + row * {name}_NU, u, {name}_NU);",
            "}",
            "if (catch_up(state)) return 1;",
            f"sense(state->x, state->u + {past}, y);",
            "wrap_angles(y);",
            f"copy(state->u, state->u + {name}_NU, {past});",
            "state->is_current = 0;",
            "state->has_inputs = 1;",
            "return 0;",
        ],
    )


def _output(name: str) -> Function:
    return Function(
        "The output that the next step will write, for a controller to choose u by. Afterwards "
        "state->x is the state behind it. Returns 0, or 1 if the run has diverged.",
        f"int {name}_output({name}_state *state, double *y)",
        [
            "if (catch_up(state)) return 1;",
            "sense(state->x, state->u, y);",
            "wrap_angles(y);",
            "return 0;",
        ],
    )
