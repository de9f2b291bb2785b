"""The limits of control groups, read from made-up copies of /proc/self and /sys/fs/cgroup."""

import mmap
import os

import pytest

import fastgp
from fastgp._util import resources
from fastgp._util.validation import as_count

GB = 10**9
LAYOUTS = {  # the process's groups, the mounts as (root, folder, type, options), and the files
    "version 2, limited above its own group": (
        "0::/slurm/job/step",
        [("/", "cg", "cgroup2", "rw")],
        {
            "cg/slurm/memory.max": 3 * GB,
            "cg/slurm/cpu.max": "800000 100000",
            "cg/slurm/job/memory.max": GB,
            "cg/slurm/job/cpu.max": "250000 100000",
            "cg/slurm/job/step/memory.max": "max",
            "cg/slurm/job/step/cpu.max": "max 100000",
            "cg/slurm/other/memory.max": 1,
        },
    ),
    "version 2, in a container": (
        "0::/",
        [("/", "cg", "cgroup2", "rw,nsdelegate")],
        {"cg/memory.max": GB, "cg/cpu.max": "150000 50000"},
    ),
    "version 1, nested, beside an empty version 2": (
        "4:memory:/a:b/c\n2:cpu,cpuacct:/d\n1:cpuset:/e\n0::/",
        [
            ("/", "cg/memory", "cgroup", "rw,memory"),
            ("/", "cg/cpu,cpuacct", "cgroup", "rw,cpu,cpuacct"),
            ("/", "cg/unified", "cgroup2", "rw"),
        ],
        {
            "cg/memory/memory.limit_in_bytes": 2**63 - 4096,
            "cg/memory/a:b/c/memory.limit_in_bytes": GB,
            "cg/cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cg/cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cg/cpu,cpuacct/d/cpu.cfs_quota_us": 300000,
            "cg/cpu,cpuacct/d/cpu.cfs_period_us": 100000,
        },
    ),
    "version 1, in a container that mounts its own part": (
        "4:memory:/docker/1 a/in\n2:cpu:/elsewhere",
        [
            (r"/docker/1\040a", "cg/memory", "cgroup", "rw,memory"),
            ("/docker/1", "cg/cpu", "cgroup", "rw,cpu"),
        ],
        {
            "cg/memory/in/memory.limit_in_bytes": GB,
            "cg/cpu/cpu.cfs_quota_us": 300000,
            "cg/cpu/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 CPUs and 100 GB, with an empty /proc/self."""
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
    monkeypatch.setattr(resources, "_physical_memory", lambda: 100 * GB)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("FASTGP_NUM_THREADS", raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    resources._cpu_quota.cache_clear()
    yield tmp_path
    resources._cpu_quota.cache_clear()


@pytest.mark.skipif(os.name == "nt", reason="The folders' names are not valid on Windows.")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_group_limits_memory_and_threads(machine, layout):
    groups, mounts, files = LAYOUTS[layout]
    folder = str(machine).replace(" ", r"\040")
    table = [
        f"3 2 0:3 {root} {folder}/{at} rw shared:9 - {kind} cgroup {options}"
        for root, at, kind, options in mounts
    ]
    for name, text in {**files, "cgroup": groups, "mountinfo": "\n".join(table)}.items():
        (machine / name).parent.mkdir(parents=True, exist_ok=True)
        (machine / name).write_text(f"{text}\n")
    assert fastgp.get_num_threads() == 3
    resources.check_memory(0.9 * GB, "This", "Ask for less.")
    with pytest.raises(MemoryError, match=r"This needs 1\.1 GB, but .* 1 GB .* Ask for less"):
        resources.check_memory(1.1 * GB, "This", "Ask for less.")


def test_without_groups_the_machine_is_the_limit(machine):
    assert (fastgp.get_num_threads(), resources.spare_memory()) == (64, 100 * GB)
    with pytest.raises(MemoryError):
        resources.check_memory(10**400, "This", "")


def test_memory_that_the_process_holds_is_not_spare(machine):
    (machine / "statm").write_text("9000 5000 1000 1 0 7 0\n")
    assert resources.spare_memory() == 100 * GB - 4000 * mmap.PAGESIZE


def test_a_count_over_its_limit_is_refused_with_the_limit():
    assert as_count(1000, "restarts", most=1000) == 1000
    with pytest.raises(ValueError, match="restarts is 1001, but must be at most 1,000"):
        as_count(1001, "restarts", most=1000)


def test_the_configuration_names_a_blas_that_threadpoolctl_does_not_know(monkeypatch, capsys):
    monkeypatch.setattr("threadpoolctl.threadpool_info", list)
    fastgp.show_config()
    assert "as SciPy was built" in capsys.readouterr().out
