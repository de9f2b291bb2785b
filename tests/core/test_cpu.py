"""The choice of an instruction set, on CPUs and systems that are made up."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def intel_mac(tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("needs a C compiler on Linux")
    folder, program = ROOT / "tests/csrc/darwin", tmp_path_factory.mktemp("cpu") / "choose"
    includes = [f"-I{folder}", f"-I{ROOT / 'src/csrc'}"]
    subprocess.run(["cc", "-std=c11", *includes, folder / "main.c", "-o", program], check=True)
    return program


@pytest.mark.parametrize(
    ("has_avx512", "saved_registers", "answer", "expected"),
    [
        pytest.param(1, 0x07, 1, "avx512", id="before the first use"),
        pytest.param(1, 0xE7, 0, "avx512", id="after it"),
        pytest.param(1, 0x07, 0, "avx2", id="the system declines"),
        pytest.param(1, 0x07, -1, "avx2", id="the system does not know"),
        pytest.param(0, 0x07, 1, "avx2", id="the CPU lacks it"),
        pytest.param(1, 0x03, 1, "portable", id="no wide register is saved"),
    ],
)
def test_intel_mac_gets_avx512_if_the_system_will_save_it(
    intel_mac, has_avx512, saved_registers, answer, expected
):
    command = [intel_mac, *map(str, (has_avx512, saved_registers, answer))]
    assert subprocess.check_output(command, text=True).strip() == expected
