"""Compiles C with warnings as errors, and calls exported models through ctypes."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

_WARNINGS = ["-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Wconversion", "-Wvla", "-Werror"]
_LANGUAGES = {
    "c": ("CC", "cc", ["-std=c99", "-Wmissing-prototypes"]),
    "c++": ("CXX", "c++", ["-std=c++11", "-x", "c++"]),
}


def compile_c(*arguments, language="c", warnings=_WARNINGS):
    """Run the compiler; the test is skipped if there is none with GCC's options."""
    variable, default, flags = _LANGUAGES[language]
    command = shlex.split(os.environ.get(variable, default), posix=sys.platform != "win32")
    if not shutil.which(command[0]):
        pytest.skip(f"there is no {language} compiler with GCC's options; set {variable}")
    if sys.platform == "win32":
        # ctypes does not look for MinGW's own libraries, and its isnan narrows in a dead branch.
        command += ["-static", "-Wno-float-conversion"]
    command += [*flags, *warnings, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def library(*sources, language="c", options=()):
    """The sources as one shared library, beside the first."""
    path = sources[0].with_suffix(f".{language}.so")
    compile_c("-shared", "-fPIC", *options, *sources, "-o", path, "-lm", language=language)
    return ctypes.CDLL(str(path))


def pointer(array):
    return array.ctypes.data_as(ctypes.c_void_p)


class Exported:
    """One exported model in a library. Its methods take rows of points."""

    def __init__(self, library, header):
        self.library, self.header, self.name = library, header, header.stem
        found = re.findall(rf"#define {self.name}_(\w+) (\d+) ", header.read_text())
        self.sizes = {key: int(size) for key, size in found}
        self.dtype = np.dtype(float if "double" in header.read_text() else np.float32)

    def call(self, function, *arrays):
        pointers = [pointer(a) if isinstance(a, np.ndarray) else a for a in arrays]
        return getattr(self.library, f"{self.name}_{function}")(*pointers)

    def _rows(self, function, Z, shape, *more):
        out = np.full((len(Z), self.sizes["OUTPUTS"], *shape), -7.0, self.dtype)
        for z, row in zip(np.ascontiguousarray(Z, self.dtype), out, strict=True):
            self.call(function, z, row, *more)
        return out

    def mean(self, Z):
        return self._rows("mean", Z, ())

    def jacobian(self, Z):
        return self._rows("jacobian", Z, (self.sizes["INPUTS"],))

    def variance(self, Z):
        return self._rows("variance", Z, (), np.full(self.sizes["WORK"], np.nan, self.dtype))

    def array(self, values):
        is_empty = values is None or not np.size(values)
        return None if is_empty else np.array(values, self.dtype, order="C")

    def garbage(self):
        """More memory than any struct of a small model needs."""
        return np.full(2000, np.nan, self.dtype)


class CPlant(Exported):
    """Drives the exported init and step."""

    def start(self, function, first, u_init=None):
        self.state = self.garbage()
        self.call(function, self.state, self.array(first), self.array(u_init))
        return self

    def step(self, u):
        y = np.full(self.sizes["NY"], -7.0, self.dtype)
        return self.call("step", self.state, self.array(u), y), y

    def run(self, u):
        statuses, rows = zip(*map(self.step, u), strict=True)
        assert not any(statuses)
        return np.array(rows)


class CFilter(Exported):
    """Drives the exported filter, and reads the fields at the start of its struct."""

    def start(self, x0=None, x0_cov=None, u_init=None, offset=False):
        self.struct = self.garbage()
        self.call("filter_init", self.struct, *map(self.array, (x0, x0_cov, u_init)), int(offset))
        return self

    def step(self, u, y):
        estimate = np.full(self.sizes["NY"], -7.0, self.dtype)
        status = self.call("filter_step", self.struct, self.array(u), self.array(y), estimate)
        return status, estimate

    def predict(self):
        return self.call("filter_predict", self.struct)

    def field(self, name):
        p, n = self.sizes["NY"], self.sizes["NX"]
        sizes = {"innovation": p, "innovation_variance": p, "output": p, "state": n}
        sizes |= {"covariance": n * n, "output_offset": p, "state_offset": n}
        sizes["u"] = self.sizes["PAST_U"] * self.sizes["NU"]
        parts = np.split(self.struct, np.cumsum(list(sizes.values())))
        return parts[list(sizes).index(name)]
