"""Writes a fitted model as one C source file and its header."""

import os
from pathlib import Path

from fastgp._util.files import replacing
from fastgp._util.validation import Names
from fastgp.dynamics._models.verbs import DynamicalModel
from fastgp.export._c_dynamics import system_code
from fastgp.export._c_filter import filter_code
from fastgp.export._c_names import check_name
from fastgp.export._c_posterior import posterior_code
from fastgp.export._c_precision import FLOAT, Precision, precision_of
from fastgp.export._c_text import Code, comment, define, number, packaged, string
from fastgp.export._parts import Exportable, posterior_of, system_of

_INLINE = """\
#if defined(__GNUC__) || defined(__clang__)
#define INLINE static inline __attribute__((unused, always_inline))
#else
#define INLINE static inline
#endif"""

_WHOLE_ORDERS = """\
#if defined(__GNUC__) || defined(__clang__) /* A kernel's order is exact as a float. */
#pragma GCC diagnostic ignored "-Wconversion"
#endif"""


def to_c(
    model: Exportable,
    directory: str | os.PathLike[str],
    name: str = "plant",
    *,
    mean_only: bool = False,
) -> tuple[Path, Path]:
    """Write a model as C99 that needs only libm, allocates nothing and is re-entrant.

    The header declares ``<name>_mean``, ``<name>_jacobian`` and ``<name>_variance``. For a
    dynamical model it adds ``<name>_init`` and ``<name>_step``, which simulate, and
    ``<name>_filter_init`` and ``<name>_filter_step``, which estimate its state. It compiles as C++
    too. All numbers are ``double``, or ``float`` for a model that was compressed to float32.

    Parameters
    ----------
    model : GPRegressor, SparseGPRegressor, GPNOE, GPSSM or Predictor
        Fitted, and without a Python callable.
    directory : path
        It is created if need be. Files of the same name are replaced.
    name : str
        A C identifier of at most 200 characters: the name of the files and the prefix of all that
        they declare. It cannot be that of a system header or of a Windows device.
    mean_only : bool
        Leave out the variance, whose tables grow with the square of the number of centres, and the
        filter, which reads it.

    Returns
    -------
    source, header : pathlib.Path
        The two files.

    Examples
    --------
    >>> import tempfile, numpy as np, fastgp
    >>> X = np.linspace(0, 6, 20)[:, None]
    >>> gp = fastgp.GPRegressor(noise_variance=0.01).fit(X, np.sin(X[:, 0]))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [path.name for path in fastgp.export.to_c(gp, folder, name="friction")]
    ['friction.c', 'friction.h']
    """
    check_name(name)
    texts = c_files(model, name, precision_of(posterior_of(model), mean_only), mean_only)
    folder = Path(directory)
    folder.mkdir(parents=True, exist_ok=True)
    source, header = folder / f"{name}.c", folder / f"{name}.h"
    with replacing(source) as source_file, replacing(header) as header_file:
        source_file.write(texts[0].encode())
        header_file.write(texts[1].encode())
    return source, header


def c_files(model: Exportable, name: str, precision: Precision, mean_only: bool) -> tuple[str, str]:
    """The text of the source and of the header."""
    posterior = posterior_of(model)
    code = posterior_code(posterior, name, mean_only)
    facts = _names(name, "INPUT", posterior.feature_names, "a point z")
    if isinstance(model, DynamicalModel):
        system = system_of(model)
        code = code.joined(system_code(system, name))
        if not mean_only:
            code = code.joined(filter_code(system, name))
        facts += _names(name, "U", system.input_names, "u")
        facts += _names(name, "Y", system.output_names, "y")
        if system.dt is not None:
            facts.append(
                precision.text(f"#define {name}_DT {number(system.dt)} /* seconds a step */")
            )
    return _source(name, code, precision), _header(name, code, facts, precision)


def _names(name: str, key: str, names: Names, what: str) -> list[str]:
    """The only place where the user's column names appear."""
    if not names:
        return []
    head = comment(f"The columns of {what}, to initialise an array of strings with.")
    listed = ", \\\n    ".join(map(string, names))
    return [f"{head}\n#define {name}_{key}_NAMES {{ \\\n    {listed}}}"]


def _header(name: str, code: Code, facts: list[str], precision: Precision) -> str:
    declarations = [f"{comment(f.comment)}\n{f.signature};" for f in code.functions]
    parts = [
        comment(
            "A Gaussian-process model, written by fastgp.export.to_c. The functions allocate "
            "nothing and keep no state of their own. A NaN or an infinity in z gives results that "
            "are not finite."
        )
        + f"\n#ifndef {name}_FASTGP_H\n#define {name}_FASTGP_H",
        "\n".join(
            f"#define {name}_{key} {n} /* {what} */" for key, (n, what) in code.sizes.items()
        ),
        f"typedef {precision.type} {name}_real; /* the type of all numbers below */",
        *facts,
        '#ifdef __cplusplus\nextern "C" {\n#endif',
        *map(precision.text, code.types + declarations),
        "#ifdef __cplusplus\n}\n#endif",
        "#endif",
    ]
    return "\n\n".join(parts) + "\n"


def _source(name: str, code: Code, precision: Precision) -> str:
    shared = [
        packaged("portable.h"),
        precision.decay(),
        *map(packaged, ("profiles.h", "_runtime.h")),
    ]
    own = [
        *code.definitions,
        comment("---- The interface ----"),
        *(define(function.signature, function.body) for function in code.functions),
    ]
    parts = [
        comment(f"Written by fastgp.export.to_c; see {name}.h. Do not compile it with -ffast-math.")
        + f'\n#include "{name}.h"',
        _INLINE,
        *([_WHOLE_ORDERS] if precision is FLOAT else []),
        *(precision.text(text, guards=True) for text in shared),
        *map(precision.text, own),
    ]
    return "\n\n".join(parts) + "\n"
