"""Writes a fitted model as one C source file and its header."""

import os
import re
from importlib.resources import files
from pathlib import Path
from typing import Any

from fastgp._util.files import replacing
from fastgp.dynamics._models.verbs import DynamicalModel
from fastgp.export._c_dynamics import system_code
from fastgp.export._c_posterior import posterior_code
from fastgp.export._c_text import Code, comment, define
from fastgp.export._parts import posterior_of

_KEYWORDS = re.compile(
    "auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|"
    "inline|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef|"
    "union|unsigned|void|volatile|while|_Bool|_Complex|_Imaginary"
)
# With the directory on the include path, a header of such a name would hide the system's.
_SYSTEM_HEADERS = re.compile(
    "alloca|assert|complex|ctype|endian|errno|fcntl|features|fenv|float|inttypes|limits|locale|"
    "malloc|math|pthread|sched|semaphore|setjmp|signal|stdarg|stdatomic|stdbool|stddef|stdint|"
    "stdio|stdlib|string|strings|tgmath|threads|time|unistd|wchar|wctype|windows",
    re.IGNORECASE,
)
# The C library has a <name>_init of these, which the linker would replace without a warning.
_SYSTEM_PREFIXES = re.compile(r"aio|atomic|cnd|mtx|res|sem|pthread_\w+")

_INLINE = """\
#if defined(__GNUC__) || defined(__clang__)
#define INLINE static inline __attribute__((unused))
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
    _check_name(name)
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


def _check_name(name: Any) -> None:
    if (
        not isinstance(name, str)
        or not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", name)
        or _KEYWORDS.fullmatch(name)
    ):
        raise ValueError(
            f"name is {name!r}, but must be a C identifier: ASCII letters, digits and "
            "underscores, with no digit first, and no keyword."
        )
    if _SYSTEM_HEADERS.fullmatch(name):
        raise ValueError(f"name is {name!r}, but {name}.h is a system header. Pick another.")
    if _SYSTEM_PREFIXES.fullmatch(name):
        raise ValueError(f"name is {name!r}, but the C library uses that prefix. Pick another.")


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
        *(
            files("fastgp.export").joinpath(part).read_text("utf-8").strip()
            for part in ("portable.h", "profiles.h", "_runtime.h")
        ),
        *code.definitions,
        comment("---- The interface ----"),
        *(define(function.signature, function.body) for function in code.functions),
    ]
    return "\n\n".join(parts) + "\n"
