"""Check that a wheel holds the tracked files of the package, its extensions, and nothing else."""

import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import PurePosixPath

# Exported C is put together from these two headers of src/csrc.
FROM_CSRC = {"fastgp/export/profiles.h", "fastgp/export/portable.h"}


def expected_files() -> set[str]:
    """Return the paths in the wheel, with ".so" for the whole suffix of an extension."""
    listing = ["git", "ls-tree", "-r", "--name-only", "HEAD:src", "fastgp"]
    expected = set(FROM_CSRC)
    for path in map(PurePosixPath, subprocess.check_output(listing, text=True).splitlines()):
        only_for_building = path.parent.name == "_core" and path.suffix not in {".py", ".pyi"}
        if path.suffix == ".pyx":
            expected.add(str(path.with_suffix(".so")))
        elif not only_for_building and path.name != "meson.build":
            expected.add(str(path))
    return expected


def found_files(wheel: str) -> Counter[str]:
    with zipfile.ZipFile(wheel) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
    return Counter(
        name.split(".")[0] + ".so" if name.endswith((".so", ".pyd")) else name
        for name in names
        if ".dist-info/" not in name
    )


if __name__ == "__main__":
    expected, found = Counter(expected_files()), found_files(sys.argv[1])
    if found != expected:
        sys.exit(f"Stray: {sorted(found - expected)}\nMissing: {sorted(expected - found)}")
    print(f"The wheel holds the {len(found)} files that it should.")
