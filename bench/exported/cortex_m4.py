"""Runs compressed models on an emulated Cortex-M4F. Run: python -m bench.exported.cortex_m4

The gap is the RMS difference from the library, over the standard deviation of the noise.
It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import fastgp
from bench.exported import MODELS, trained
from bench.hardening import spring

TOLERANCE = 0.3
STEPS, KNOWN_INSTRUCTIONS = 300, 2_000_000
TOOLS = "arm-none-eabi-"
COMPILE = (
    f"{TOOLS}gcc -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O2 -Wall -Werror "
    "-Wdouble-promotion -ffunction-sections -fdata-sections -nostartfiles --specs=nano.specs -I."
)
# With -icount, the emulated clock counts instructions.
EMULATE = "qemu-system-arm -M mps2-an386 -nographic -semihosting -icount shift=0 -kernel"
PROGRAMS = COMPILE.split()[0], EMULATE.split()[0]


def run(command: str, folder: Path) -> str:
    done = subprocess.run(
        command.split(), cwd=folder, input="", capture_output=True, text=True, timeout=120
    )
    if done.returncode:
        sys.exit(f"{command}\n{done.stderr}")
    return done.stdout + done.stderr


def flash_bytes(folder: Path) -> int:
    """Of plant_init, plant_step and all that they need from the C library."""
    roots = "-Wl,--gc-sections,--entry=plant_step,--undefined=plant_init"
    run(f"{COMPILE} {roots} plant.c -lm -o alone.elf", folder)
    if soft := re.findall(r"__aeabi_(?:d\w+|\w+2d)", run(f"{TOOLS}nm alone.elf", folder)):
        sys.exit(f"The code computes in double: it calls {soft}.")
    text, data = run(f"{TOOLS}size alone.elf", folder).splitlines()[1].split()[:2]
    return int(text) + int(data)


def emulate(u: np.ndarray, x0: np.ndarray, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The outputs, and the four counts that cortex_m4.c prints after them."""
    lines = [f"#define STEPS {len(u)}", f"#define KNOWN_INSTRUCTIONS {KNOWN_INSTRUCTIONS}"]
    for name, values in (("inputs", u), ("start", x0)):
        lines.append(f"static const float {name}[] = {{{', '.join(map(str, values.tolist()))}}};")
    (folder / "inputs.h").write_text("\n".join(lines) + "\n")
    shutil.copy(Path(__file__).with_suffix(".c"), folder)
    layout = "-Wl,--section-start=.vectors=0,--entry=reset"
    run(f"{COMPILE} {layout} cortex_m4.c plant.c -lm -o board.elf", folder)
    printed = re.findall(r"^[0-9a-f]{8}$", run(f"{EMULATE} board.elf", folder), re.MULTILINE)
    words = np.array([int(word, 16) for word in printed], dtype=np.uint32)
    return words[:-4].view(np.float32), words[-4:].astype(int)


def main() -> None:
    if not all(map(shutil.which, PROGRAMS)):
        sys.exit(__doc__)
    u = spring(STEPS, 1)[0]
    print("| Model | Centres | Flash, bytes | State + stack, bytes | Instructions a step | Gap |")
    for name in MODELS:
        small = fastgp.compress(trained(name), TOLERANCE)
        if small.compression_.dtype != np.float32:
            print(f"| `{name}` | does not hold in float32 |")
            continue
        x0 = np.zeros(small._fitted.n_out * small._fitted.q)
        with tempfile.TemporaryDirectory() as folder:
            fastgp.export.to_c(small, folder, mean_only=True)
            flash = flash_bytes(Path(folder))
            y, (ticks, known_ticks, state, stack) = emulate(u, x0, Path(folder))
        expected = small.simulate(u, x0=x0).mean
        gap = np.sqrt(np.mean((y - expected) ** 2) / small._fitted.noise_variance[0])
        instructions = ticks / known_ticks * KNOWN_INSTRUCTIONS / STEPS
        centers = sum(len(e.centers) for e in small._fitted.posterior.for_mean.expansions)
        print(
            f"| `{name}` | {centers} | {flash:,} | {state} + {stack} | {instructions:,.0f} "
            f"| {gap:.0e} |"
        )
        if not gap < TOLERANCE:
            sys.exit("The emulated run should agree with the library's.")


if __name__ == "__main__":
    main()
