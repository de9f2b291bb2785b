"""Compiles an FMU's sources for the platform that Python runs on."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

_SUFFIXES = {"windows": ".dll", "darwin": ".dylib"}
_ARCHITECTURES = {"amd64": "x86_64", "arm64": "aarch64", "win32": "x86", "i686": "x86"}


class NoBinary(Exception):
    """Why the sources could not be compiled."""


def binary_path(identifier: str, major: int) -> str:
    """Where in the FMU an importer on this platform looks for the library."""
    system, bits = platform.system().lower(), 64 if sys.maxsize > 2**32 else 32
    if major == 2:
        folder = f"{'win' if system == 'windows' else system}{bits}"
    else:
        # On Windows, `machine` names the CPU even under an emulated or a 32-bit Python.
        found = sysconfig.get_platform() if system == "windows" else platform.machine()
        machine = found.lower().removeprefix("win-")
        folder = f"{_ARCHITECTURES.get(machine, machine)}-{system}"
    return f"binaries/{folder}/{identifier}{_SUFFIXES.get(system, '.so')}"


def compile_library(sources: dict[str, str]) -> bytes:
    """The shared library of these files, given by name."""
    compiler = _find_compiler()
    output = "library" + _SUFFIXES.get(platform.system().lower(), ".so")
    units = [name for name in sources if name.endswith(".c")]
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_bytes(text.encode())
        command = [*compiler, *_options(compiler, units, output)]
        try:
            done = subprocess.run(
                command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, check=False
            )
        except OSError as error:
            raise NoBinary(f"{compiler[0]} could not be started ({error})") from None
        if done.returncode or not Path(folder, output).exists():
            said = (done.stdout + done.stderr).decode(errors="replace").strip()[-500:]
            raise NoBinary(f"{compiler[0]} failed ({said or 'it gave no message'})")
        return Path(folder, output).read_bytes()


def _find_compiler() -> list[str]:
    is_windows, given = platform.system() == "Windows", os.environ.get("CC", "").strip()
    if not given:
        commands = [[name] for name in ["cl"] * is_windows + ["cc", "gcc", "clang"]]
    elif shutil.which(given):  # a path, which may have spaces
        commands = [[given]]
    else:
        commands = [[word.strip('"') for word in shlex.split(given, posix=not is_windows)]]
    for program, *options in commands:
        if found := shutil.which(program):
            return [os.path.abspath(found), *options]
    tried = ", ".join(command[0] for command in commands)
    raise NoBinary(f"no C compiler was found (tried {tried})")


def _options(compiler: list[str], units: list[str], output: str) -> list[str]:
    """The library exports only the FMI functions, and needs no runtime of the compiler's."""
    if any(Path(word).stem.lower() in ("cl", "clang-cl") for word in compiler):
        return ["/nologo", "/O2", "/LD", "/MT", *units, f"/Fe{output}"]
    options = ["-std=c99", "-O2", "-shared", *units, "-o", output]
    if platform.system() == "Windows":
        return [*options, "-static-libgcc"]
    options += ["-fPIC", "-fvisibility=hidden", "-lm"]
    return [*options, "-arch", platform.machine()] if platform.system() == "Darwin" else options
