"""Packs a dynamical model's C, its FMI wrapper and their description into one file."""

import math
import numbers
import os
import re
import uuid
import zipfile
from pathlib import Path

import numpy as np

from fastgp._util.errors import warn
from fastgp._util.files import replacing
from fastgp._util.validation import check_choice
from fastgp.dynamics import GPNOE, GPSSM
from fastgp.dynamics._models.verbs import DynamicalModel
from fastgp.dynamics._system import System
from fastgp.export._c import c_files
from fastgp.export._c_names import clash
from fastgp.export._c_precision import DOUBLE
from fastgp.export._c_text import comment, number, packaged, table
from fastgp.export._fmi.binary import NoBinary, binary_path, compile_library
from fastgp.export._fmi.description import Description, variables_of
from fastgp.export._parts import reads_own_input

_SAME_TIME = 1e-6  # as a share of the sample time
_LONGEST_IDENTIFIER = 60


def to_fmu(
    model: GPNOE | GPSSM,
    path: str | os.PathLike[str],
    dt: float | None = None,
    *,
    fmi_version: str = "2.0",
) -> Path:
    """Write a dynamical model as a Functional Mock-up Unit for co-simulation.

    The FMU runs the mean, as ``simulate(u, x0=...)`` does. Its inputs and outputs have the names of
    the training columns, and its parameters ``x0_1``, ``x0_2``, ... are the start state. It holds
    C source, and a binary for this platform, built by the compiler in the variable ``CC`` or else
    by one on the path. If that fails, a warning says why, and the FMU holds only the source.

    Parameters
    ----------
    model : GPNOE or GPSSM
        Fitted, and without a Python callable.
    path : path
        The file, usually ending in ``.fmu``. It is replaced atomically, and names the model.
    dt : float, optional
        Seconds from one row to the next. It is needed unless the model has a ``dt_``.
    fmi_version : {"2.0", "3.0"}
        The version of the Functional Mock-up Interface. Most tools read 2.0.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import tempfile, numpy as np, fastgp
    >>> u = np.sin(np.arange(40.0))
    >>> model = fastgp.GPNOE(1, 1, training="one-step").fit(u, np.roll(np.tanh(u), 1))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fastgp.export.to_fmu(model, f"{folder}/valve.fmu", dt=0.1).name
    'valve.fmu'
    """
    if not isinstance(model, DynamicalModel):
        raise TypeError(
            f"model is a {type(model).__name__}, but an FMU needs a fitted GPNOE or GPSSM. A "
            "regressor becomes one through their from_regressor, or plain C through to_c."
        )
    check_choice(fmi_version, "fmi_version", ("2.0", "3.0"))
    system, major, target = model._fitted, int(fmi_version[0]), Path(path)
    dt, name = _sample_time(system, dt), _identifier(target.stem)
    source, header = c_files(model, name, DOUBLE, mean_only=True)
    variables = variables_of(system)
    token = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ascii((source, variables, dt, major)))}}}"
    units = [f"{name}.c", f"{name}_fmi.c"]
    description = Description(name, token, dt, variables, reads_own_input(system), units)
    sources = {f"{name}.h": header, units[0]: source, units[1]: _wrapper(description, major)}

    members = description.files(major)
    members |= {f"sources/{file}": text.encode() for file, text in sources.items()}
    with replacing(target) as file, zipfile.ZipFile(file, "w") as archive:
        try:
            members[binary_path(name, major)] = compile_library(sources)
        except NoBinary as reason:
            warn(
                f"{target.name} holds C source but no binary, since {reason}. Most importers need "
                "one: install a C compiler or name it in the variable CC, and export again."
            )
        for member, content in members.items():
            info = zipfile.ZipInfo(member)  # It has no date, so equal models give equal bytes.
            info.external_attr = (0o100755 if member.startswith("binaries") else 0o100644) << 16
            archive.writestr(info, content, zipfile.ZIP_DEFLATED)
    return target


def _sample_time(system: System, dt: float | None) -> float:
    if dt is None:
        if system.dt is None:
            raise ValueError(
                "An FMU runs in seconds, but this model was fitted without a time index. Pass dt, "
                "the seconds from one row of its record to the next."
            )
        return float(system.dt)
    if isinstance(dt, bool) or not isinstance(dt, numbers.Real) or not 0 < dt < math.inf:
        raise ValueError(f"dt is {dt!r}, but must be a positive number of seconds.")
    if system.dt is not None and not math.isclose(dt, system.dt, rel_tol=_SAME_TIME):
        raise ValueError(
            f"dt is {dt}, but the model was fitted at {system.dt} s a row, and holds only there. "
            "Leave dt out: the FMU takes communication steps of any length."
        )
    return float(dt)


def _identifier(stem: str) -> str:
    """A C identifier that is close to the file's name."""
    name = "_".join(re.findall("[A-Za-z0-9]+", stem))[:_LONGEST_IDENTIFIER]
    if not name:
        return "model"
    return f"model_{name}" if name[0].isdigit() or clash(name) else name


def _wrapper(description: Description, major: int) -> str:
    name = description.identifier
    starts = [variable.start for variable in description.variables if variable.start is not None]
    parts = [
        comment(f"Written by fastgp.export.to_fmu: FMI {major}.0 around {name}.c.")
        + f'\n#include <stdint.h>\n\n#include "{name}.h"',
        f"#define MODEL(x) {name}_##x\n"
        f'#define TOKEN "{description.token}"\n'
        f"#define SAMPLE_TIME {number(description.dt)}\n"
        f"#define READS_OWN_INPUT {description.reads_own_input:d}",
        f"typedef {'unsigned' if major == 2 else 'uint32_t'} reference;",
        table("start_values", np.array(starts)),
        packaged("_fmi/instance.h"),
        packaged(f"_fmi/fmi{major}.h"),
    ]
    return "\n\n".join(parts) + "\n"
