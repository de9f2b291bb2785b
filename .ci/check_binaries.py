"""Check a macOS or Windows wheel's extensions against its tags and the interpreter's symbols.

Usage: check_binaries.py WHEEL INTERPRETER, the latter being the file that exports Python's C API.
"""

import re
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import lief

LINKERS_OWN = {"___dso_handle", "__mh_dylib_header"}
WINDOWS_ITSELF = re.compile(r"kernel32\.dll|api-ms-win-crt-.*", re.IGNORECASE)


def differs(what: str, found: object, expected: object) -> Iterator[str]:
    if found != expected:
        yield f"{what}: {found}, not {expected}"


def macos_faults(path: Path, abi: str, platform: str, interpreter: str) -> Iterator[str]:
    binary = lief.parse(path)
    module, suffix = path.name.split(".", 1)
    _, major, minor, cpu = platform.split("_", 3)
    oldest = binary.build_version.minos if binary.has_build_version else binary.version_min.version
    yield from differs("suffix", suffix, f"cpython-{abi.removeprefix('cp')}-darwin.so")
    yield from differs("CPU", binary.header.cpu_type.name.lower(), cpu)
    yield from differs("oldest macOS", list(oldest[:2]), [int(major), int(minor)])
    libraries = {library.name for library in binary.libraries if library.command.name != "ID_DYLIB"}
    yield from differs("libraries", libraries, {"/usr/lib/libSystem.B.dylib"})
    exported = {symbol.name for symbol in binary.exported_symbols} - LINKERS_OWN
    yield from differs("exports", exported, {f"_PyInit_{module}"})
    if cpu == "arm64" and not binary.has_code_signature:
        yield "no signature, without which Apple's CPUs load nothing"
    python = lief.parse(interpreter)
    # What the linker did not find in a library is looked up in the process, on import.
    unbound = {binding.symbol.name for binding in binary.bindings if binding.library_ordinal <= 0}
    if missing := unbound - {symbol.name for symbol in python.exported_symbols}:
        yield f"neither the system nor Python has {sorted(missing)}"


def windows_faults(path: Path, abi: str, platform: str, interpreter: str) -> Iterator[str]:
    binary = lief.parse(path)
    module, suffix = path.name.split(".", 1)
    yield from differs("suffix", suffix, f"{abi}-{platform}.pyd")
    yield from differs("CPU", f"win_{binary.header.machine.name.lower()}", platform)
    libraries = {name for name in binary.libraries if not WINDOWS_ITSELF.fullmatch(name)}
    yield from differs("libraries", libraries, {Path(interpreter).name})
    exported = {function.name for function in binary.exported_functions}
    yield from differs("exports", exported, {f"PyInit_{module}"})


def main(wheel: str, interpreter: str) -> None:
    lief.logging.disable()
    *_, python, abi, platform = Path(wheel).stem.split("-")
    faults_of = windows_faults if platform.startswith("win") else macos_faults
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder)
        metadata = next(Path(folder).glob("*.dist-info/WHEEL")).read_text("utf-8")
        tags = re.findall(r"^Tag: (\S+)", metadata, re.MULTILINE)
        faults = list(differs("tags", tags, [f"{python}-{abi}-{platform}"]))
        extensions = [path for path in Path(folder).rglob("*") if path.suffix in {".so", ".pyd"}]
        for path in extensions:
            faults += [f"{path.name}: {f}" for f in faults_of(path, abi, platform, interpreter)]
    if faults or not extensions:
        sys.exit("\n".join(faults) or "The wheel holds no extension.")
    print(f"The {len(extensions)} extensions fit {abi} on {platform}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
