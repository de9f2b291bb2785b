"""The memory and the CPUs that this process may use, and the refusal of work that needs more.

On Linux, containers, systemd and Slurm set their limits through control groups. A process is
bound by its own group and by every group above it, in version 1 as in version 2.
"""

import ctypes
import functools
import math
import mmap
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_ALWAYS_FITS = 2**26  # bytes; less is not worth reading the limits for


def check_memory(n_bytes: float, what: str, cure: str) -> None:
    """Raise "<what> needs 9 GB, but this process has 2 GB to spare. <cure>", if that is so."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (spare := spare_memory()):
        raise MemoryError(
            f"{what} needs {_gigabytes(n_bytes)}, but this process has {_gigabytes(spare)} "
            f"to spare. {cure}"
        )


def spare_memory() -> float:
    """Bytes that the machine and the control groups allow, less what this process holds."""
    limits = [_physical_memory()]
    for group in _groups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    # Pages that are backed by a file can be dropped, so they do not count as held.
    resident, backed = _numbers(_PROCESS / "statm")[1:3] or (0, 0)
    return max(min(limits) - (resident - backed) * mmap.PAGESIZE, 0)


def usable_cpus() -> int:
    """The CPUs that this process may run on, or its quota of CPU time if that is less."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, _cpu_quota())


@functools.cache
def _cpu_quota() -> int:
    """In CPUs, rounded up. It is read once, since every threaded call asks for it."""
    quotas = [sys.maxsize]
    for group in _groups("cpu"):
        first = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for pair in (first, _numbers(group / "cpu.max")):
            if len(pair) == 2 and all(pair):  # "-1" and "max" stand for no quota.
                quotas.append(math.ceil(pair[0] / pair[1]))
    return min(quotas)


def _physical_memory() -> float:
    if sys.platform == "win32":
        kibibytes = ctypes.c_ulonglong()
        known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes))
        return 1024 * kibibytes.value if known else sys.maxsize
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups, and of all that are visible above them."""
    paths: dict[str, PurePosixPath] = {}  # by controller; version 2 names none
    for controllers, path in re.findall(r"^\d+:(.*?):(.*)$", _text(_PROCESS / "cgroup"), re.M):
        paths |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - cgroup(2?) \S* (\S+)$"
    for root, folder, second, options in re.findall(mounts, _text(_PROCESS / "mountinfo"), re.M):
        own = paths.get("" if second else controller)
        if own is None or not (second or controller in options.split(",")):
            continue
        # A container mounts only its own part of the tree, which then starts at `root`.
        root = _unescape(root)
        below = own.relative_to(root).parts if own.is_relative_to(root) else ()
        for depth in range(len(below) + 1):
            yield Path(_unescape(folder), *below[:depth])


def _unescape(path: str) -> str:
    """The table of mounts writes blanks and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _numbers(path: Path) -> list[int]:
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _gigabytes(n_bytes: float) -> str:
    size = min(n_bytes, 1e300) / 1e9  # Python's whole numbers outgrow a float.
    return f"{size:.3g} GB" if size < 100 or size >= 1e9 else f"{size:,.0f} GB"
