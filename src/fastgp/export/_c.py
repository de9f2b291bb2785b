"""Writes a fitted model as one C source file and its header."""

import os
from importlib.resources import files
from pathlib import Path
from typing import Any

from fastgp._util.files import replacing
from fastgp.dynamics._models.verbs import DynamicalModel
from fastgp.export._c_dynamics import system_code
from fastgp.export._c_names import check_name
from fastgp.export._c_posterior import posterior_code
from fastgp.export._c_precision import DOUBLE
from fastgp.export._c_text import Code, comment, define
from fastgp.export._parts import posterior_of

_INLINE = """\
#if defined(__GNUC__) || defined(__clang__)
#define INLINE static inline __attribute__((unused, always_inline))
#else
#define INLINE static inline
#endif"""


def to_c(
    model: Any, directory: str | os.PathLike[str], name: str = "plant", *, mean_only: bool = False
) -> tuple[Path, Path]:
    """Write a model as C99 that needs only libm, allocates nothing and is re-entrant.

    The header declares ``<name>_mean``, ``<name>_jacobian`` and ``<name>_variance``, and for a
    dynamical model also ``<name>_init`` and ``<name>_step``. It compiles as C++ too.

    Parameters
    ----------
    model : GPRegressor, SparseGPRegressor, GPNOE, GPSSM or Predictor
        Fitted, and without a Python callable.
    directory : path
        It is created if need be. Files of the same name are replaced.
    name : str
        A C identifier: the name of the files and the prefix of all that they declare.
    mean_only : bool
        Leave out the variance, whose tables grow with the square of the number of centres.

    Returns
    -------
    source, header : pathlib.Path
    """
    check_name(name)
    code = posterior_code(posterior_of(model), name, mean_only)
    if isinstance(model, DynamicalModel):
        code = code.joined(system_code(model._fitted, name))

    folder = Path(directory)
    folder.mkdir(parents=True, exist_ok=True)
    source, header = folder / f"{name}.c", folder / f"{name}.h"
    with replacing(source) as source_file, replacing(header) as header_file:
        source_file.write(_source(name, code).encode())
        header_file.write(_header(name, code).encode())
    return source, header


def _header(name: str, code: Code) -> str:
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
        '#ifdef __cplusplus\nextern "C" {\n#endif',
        *code.types,
        *(f"{comment(function.comment)}\n{function.signature};" for function in code.functions),
        "#ifdef __cplusplus\n}\n#endif",
        "#endif",
    ]
    return "\n\n".join(parts) + "\n"


def _source(name: str, code: Code) -> str:
    parts = [
        comment(f"Written by fastgp.export.to_c; see {name}.h. Do not compile it with -ffast-math.")
        + f'\n#include "{name}.h"',
        _INLINE,
        read("portable.h"),
        DOUBLE.decay(),
        read("profiles.h"),
        read("_runtime.h"),
        *code.definitions,
        comment("---- The interface ----"),
        *(define(function.signature, function.body) for function in code.functions),
    ]
    return "\n\n".join(parts) + "\n"


def read(file: str) -> str:
    return files("fastgp.export").joinpath(file).read_text("utf-8").strip()
