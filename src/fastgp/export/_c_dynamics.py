"""A dynamical model's ``init`` and ``step`` as C. They mirror its stepper."""

from fastgp.dynamics._system import System
from fastgp.export._c_text import Code, Function, comment, define, indent, table
from fastgp.export._parts import refuse_callable

_LARGEST_STATE = "1e150"  # beyond it a run has diverged, as in Python


def system_code(system: System, name: str) -> Code:
    """What goes on top of the code of the system's posterior."""
    if callable(system.observation):
        cure = "Fit the model with an observation matrix, or export its predictor()."
        refuse_callable("observation", system.observation, cure)
    sizes = {
        "NX": (system.n_out * system.q, "numbers in the state: for a GPNOE its latest outputs"),
        "NU": (system.n_inputs, "numbers in an input u"),
        "NY": (system.n_outputs, "numbers in an output y"),
        "PAST_U": (system.input_history, "earlier rows of u that a step reads"),
    }
    definitions = [comment("---- The dynamics ----")]
    functions = [_init(system, name), _step(name)]
    if system.observation is not None:
        definitions.append(table("observation", system.observation))
    if system.state_mean is not None:
        definitions.append(table("usual_start", system.state_mean))
    else:
        sizes["PAST"] = (system.history, f"measured rows that {name}_init_measured reads")
        functions.insert(1, _init_measured(system, name))
    if system.delay or not system.n_inputs:
        functions.append(_output(name))
    definitions += [_COPY, _catch_up(name), _observe(system, name)]
    return Code(sizes, [_state_type(name)], definitions, functions)


_COPY = define(
    "static void copy(double *to, const double *from, int count)",
    ["for (int i = 0; i < count; i++) to[i] = from[i];"],
)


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
    return Function(
        f"Starts after {name}_PAST measured rows of y and the same rows of u, oldest first. The "
        f"first step is the row that follows them. u_init may be NULL only if {name}_PAST_U is "
        "0; otherwise every step returns 1.",
        f"void {name}_init_measured({name}_state *state, const double *y_init,\n"
        "    const double *u_init)",
        [
            f"{name}_init(state, y_init + ({name}_PAST * {name}_NY - {name}_NX), {inputs});",
            "state->is_current = 0;",
        ],
    )


def _catch_up(name: str) -> str:
    older = f"{name}_NX - {name}_OUTPUTS"
    body = [
        f"double z[{name}_INPUTS], next[{name}_OUTPUTS];",
        f"if (state->is_current) return taint(state->x, {name}_NX) < 1 ? 0 : 1;",
        f"if (!state->has_inputs && {name}_PAST_U > 0) return 1; /* a past without its u */",
        f"copy(z, state->x, {name}_NX);",
        f"copy(z + {name}_NX, state->u, {name}_INPUTS - {name}_NX);",
        f"{name}_mean(z, next);",
        f"for (int o = 0; o < {name}_OUTPUTS; o++) {{",
        f"    if (!(fabs(next[o]) <= {_LARGEST_STATE})) return 1;",
        "}",
        f"copy(state->x, z + {name}_OUTPUTS, {older});",
        f"copy(state->x + ({older}), next, {name}_OUTPUTS);",
        "state->is_current = 1;",
        "return 0;",
    ]
    head = comment("Makes x end with the value of the next step. Returns 1 if that diverges.")
    return f"{head}\n" + define(f"static int catch_up({name}_state *state)", body)


def _observe(system: System, name: str) -> str:
    body = [f"copy(y, state->x + ({name}_NX - {name}_NY), {name}_NY);"]
    if system.observation is not None:
        body = [
            f"for (int o = 0; o < {name}_NY; o++) {{",
            "    y[o] = 0;",
            f"    for (int i = 0; i < {name}_NX; i++) y[o] += observation[o][i] * state->x[i];",
            "}",
        ]
    return define(f"static void observe(const {name}_state *state, double *y)", body)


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
            "observe(state, y);",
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
        ["if (catch_up(state)) return 1;", "observe(state, y);", "return 0;"],
    )
