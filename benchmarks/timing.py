"""The baseline that ratios refer to, and the stacks that it is timed on."""

import compileall
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import jax
import numpy as np
from scipy import special

import jaxmeta as jm
from jaxmeta.units import GHz, mm, um

DIPOLE = jm.Sheet(jm.shapes.dipole(length=9 * mm, width=0.25 * mm), period=10 * mm)
LOSS = 0.01
ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "reference"
COLD = "import os; os.environ['JAXMETA_CACHE'] = 'off'\nimport numpy as np, jaxmeta as jm\n"
YARDSTICK_RELEASE = "d0fc8b5"


def once(job, *arguments):
    start = time.perf_counter()
    jax.block_until_ready(job(*arguments))
    return time.perf_counter() - start


def best(job, *arguments, repeats=5):
    """The quickest of several runs, after one that compiles."""
    once(job, *arguments)
    return min(once(job, *arguments) for _ in range(repeats))


def cores_busy(job, *arguments):
    start = time.process_time()
    wall = once(job, *arguments)
    return (time.process_time() - start) / wall


def in_new_process(code):
    """Its wall time, the last line that it prints, and its peak memory in GB."""
    peak = "\nprint([x for x in open('/proc/self/status') if 'VmHWM' in x][0].split()[1])"
    start = time.perf_counter()
    lines = subprocess.run(
        [sys.executable, "-c", code + peak], check=True, capture_output=True, text=True
    ).stdout.splitlines()
    return time.perf_counter() - start, lines[-2] if len(lines) > 1 else "", int(lines[-1]) / 1e6


def random_points(count):
    """Thicknesses and permittivities of three layers, and a frequency."""
    random = np.random.default_rng(0)
    thickness = 10 ** random.uniform(-5, -2.3, (3, count))
    return thickness, random.uniform(1, 10, (3, count)), random.uniform(1, 25, count) * GHz


def solver(sheet, copies=1, **incidence):
    """S for one layer in front of the sheet and two behind. More copies go between those two."""

    def s(thickness, eps_r, frequency):
        a, b, c = (
            jm.Layer(thickness=thickness[i], eps_r=eps_r[i], tan_delta=LOSS) for i in range(3)
        )
        return jm.solve(
            jm.Stack([a, sheet, *[b, sheet] * (copies - 1), *[b] * (copies == 1), c]),
            frequency,
            **incidence,
        ).s

    return s


def bonded(sheet=DIPOLE, bond=76 * um):
    core = jm.Layer(thickness=3 * mm, eps_r=6.0, name="core")
    return jm.Stack([core, sheet, jm.Layer(thickness=bond, eps_r=2.9, name="bond"), core])


def numpy_sum(thickness, eps_r, frequency, radius, amplitudes):
    """Z_eq of the single profile over η₀, vectorized over the harmonics of one point."""
    k0 = 2 * np.pi * frequency / 299_792_458.0
    eps = np.append(1, eps_r * (1 - 1j * LOSS))[:, None]
    gamma = np.sqrt(radius**2 - eps * k0**2)
    tanh = np.tanh(gamma[1:] * thickness[:, None])
    total = 0
    for amplitude, own in zip(amplitudes, (gamma / (1j * k0), 1j * k0 * eps / gamma), strict=True):
        both = 0
        for side in ((1,), (3, 2)):
            seen = own[0]
            for i in side:
                seen = own[i] * (seen + own[i] * tanh[i - 1]) / (own[i] + seen * tanh[i - 1])
            both = both + seen
        total += amplitude @ (1 / both)
    return total


@cache
def baseline():
    """Seconds a point, over one quadrant of |m|, |n| ≤ 50 with the amplitudes known beforehand."""
    kx, ky = 2 * np.pi / (10 * mm) * np.mgrid[:51, :51].reshape(2, -1)[:, 1:]
    along, radius = ky * 4.5 * mm + 1e-30, np.hypot(kx, ky)
    power = (
        (special.j0(kx * 0.125 * mm) * 2 * special.j1(along) / along) ** 2
        * (1 + (kx > 0))
        * (1 + (ky > 0))
    )
    amplitudes = power * (kx / radius) ** 2, power * (ky / radius) ** 2
    thickness, eps_r, frequency = random_points(300)
    points = list(zip(thickness.T, eps_r.T, frequency, strict=True))
    return best(lambda: [numpy_sum(*point, radius, amplitudes) for point in points]) / len(points)


def against_baseline(seconds):
    ratio = baseline() / seconds
    return f"{seconds * 1e6:.3g} µs, {ratio:,.0f}× the baseline's speed"


def in_baselines(seconds):
    return f"{seconds:.3g} s, {seconds / baseline():,.0f} B"


def cold_command(*arguments, before=""):
    """The time of a command with nothing cached, its exit code, and its peak memory in GB."""
    return in_new_process(
        f"import os; os.environ['JAXMETA_CACHE'] = 'off'\n{before}\n"
        f"from jaxmeta.cli import main\ntry: main({[*map(str, arguments)]!r})\n"
        "except SystemExit as stop: print(stop.code)"
    )


@cache
def yardstick():
    """R: the seconds that a fixed release takes for the three-sheet radome, cold, on this machine."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", YARDSTICK_RELEASE], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        before = f"import sys; sys.path.insert(0, {folder!r})"
        design = Path(folder, "examples", "three_sheet_radome.toml")
        compileall.compile_dir(Path(folder, "jaxmeta"), quiet=1)
        return np.median([cold_command("simulate", design, before=before)[0] for _ in range(5)])


def in_yardsticks(seconds):
    return f"{seconds:.3g} s, {seconds / yardstick():.2g} R"
