"""Other solvers on the same problems

Each refines while its next step is expected to fit the time limit. The error is that of the
transmission null, against the converged values of a separate Galerkin solver.
"""

import importlib.util
import os
import re
import subprocess
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmeta as jm
from benchmarks.timing import DIPOLE, SHARED, best, bonded, in_new_process, random_points
from jaxmeta.units import GHz, um

LIMIT = float(os.environ.get("JAXMETA_PEER_SECONDS", 300))
NULLS = {0: 6.5572 * GHz, 76: 6.9534 * GHz}
C0 = 299_792_458.0
# Debian installs Meep for its own Python, and not into a virtual environment.
MEEP_PYTHON = "/usr/bin/python3"
FIRST_CALL = """
import os; os.environ["JAXMETA_CACHE"] = "off"
import numpy as np, jaxmeta as jm
from benchmarks.timing import bonded, once
print(once(lambda: jm.resonance(bonded(bond={}e-6), np.linspace(4e9, 14e9, 21)).frequency))"""


def meep_null(bond, cells_per_mm):
    script = Path(__file__).with_name("meep_dipole.py")
    run = subprocess.run(
        [MEEP_PYTHON, script, str(bond / 1000), str(cells_per_mm)],
        capture_output=True,
        text=True,
        timeout=LIMIT,
        check=True,
    )
    return next(
        float(line.split()[1]) for line in run.stdout.splitlines() if line.startswith("null")
    )


def refined(name, find_null, settings, growth):
    """Every step is shown, since one coarse step can be close by luck."""
    for bond, truth in NULLS.items():
        steps = []
        for setting, label in settings.items():
            start = time.perf_counter()
            try:
                null = find_null(bond, setting)
            except subprocess.TimeoutExpired:
                break
            seconds = time.perf_counter() - start
            error = "no null found" if np.isnan(null) else f"{null / truth - 1:+.1%}"
            steps.append(f"{error} in {seconds:.0f} s at {label}")
            if growth * seconds > LIMIT:
                break
        outcome = "; ".join(steps) or "nothing within the time limit"
        yield f"{name}, {'with' if bond else 'without'} the film", outcome, ""


def bare_stacks():
    count = 2**16
    thickness, eps_r, _ = random_points(1)
    frequency = np.linspace(1, 25, count) * GHz
    stack = jm.Stack(
        jm.Layer(thickness=d, eps_r=e) for d, e in zip(thickness[:, 0], eps_r[:, 0], strict=True)
    )
    ours = abs(np.asarray(jm.solve(stack, frequency).transmission("te"))) ** 2
    yield (
        "jaxmeta, three bare layers, four ports",
        f"{best(lambda: jm.solve(stack, frequency).s) / count * 1e6:.2f} µs a point",
        "",
    )
    indices = np.sqrt([1, *eps_r[:, 0], 1]) + 0j
    if importlib.util.find_spec("tmm"):
        import tmm

        def with_tmm():
            return np.array(
                [
                    tmm.coh_tmm("s", indices, [np.inf, *thickness[:, 0], np.inf], 0, C0 / f)["T"]
                    for f in frequency[::64]
                ]
            )

        yield (
            "tmm, one polarization",
            f"{best(with_tmm) / count * 64e6:.0f} µs a point, differing by "
            f"{abs(with_tmm() - ours[::64]).max():.0e}",
            "",
        )
    else:
        yield "tmm", "not installed", ""
    if importlib.util.find_spec("tmmax"):
        from tmmax.tmm import vectorized_coh_tmm

        # Its public call reads materials from files. This is the kernel behind it, given tables.
        tables = np.array([[[1e-3, 1.0], [n, n], [0.0, 0.0]] for n in indices.real])

        def with_tmmax(wavelength):
            with jax.enable_x64(False):  # It is written for 32 bits.
                incidence = jnp.asarray(wavelength), jnp.zeros(1), jnp.array([False])
                layers = jnp.asarray(tables), jnp.arange(5), jnp.asarray(thickness[:, 0])
                return vectorized_coh_tmm(*layers, *incidence)[1]

        transmitted = np.ravel(with_tmmax(C0 / frequency))
        yield (
            "tmmax, one polarization, 32 bits",
            f"{best(with_tmmax, C0 / frequency) / count * 1e6:.2f} µs a point, differing by "
            f"{abs(transmitted - ours).max():.0e}",
            "",
        )
    else:
        yield "tmmax", "not installed", ""


def finite_elements():
    """Whole cold processes, each on one core. NGSolve refines until its null is within 0.02%."""
    script = SHARED / "fem" / "ng_dipole.py"
    if not (importlib.util.find_spec("ngsolve") and script.exists()):
        yield "NGSolve", "not installed", ""
        return
    one_core = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n"
    ours = min(in_new_process(one_core + FIRST_CALL.format(76))[0] for _ in range(3))
    for setting in ("2 1 2", "2 2 2", "2 3 2", "3 2 2", "3 3 2"):
        theirs, printed, _ = in_new_process(
            f"{one_core}import sys, runpy; os.chdir({str(script.parent)!r}); sys.dont_write_bytecode = True\n"
            f"sys.argv[1:] = {setting.split()}; runpy.run_path({script.name!r})"
        )
        error = float(re.search(r"\(([-+.\d]+)%\)", printed)[1])
        measured = f"{error:+.3f}% in {theirs:.1f} s, {theirs / ours:.1f}× our {ours:.1f} s"
        yield f"NGSolve: order, grading and size {setting}", measured, "8× at equal accuracy"
        if abs(error) < 0.02:
            break


def rows():
    band = np.linspace(4, 14, 21) * GHz
    for bond, truth in NULLS.items():

        def ours(bond=bond):
            return jm.resonance(bonded(DIPOLE, bond * um), band).frequency

        first = float(in_new_process(FIRST_CALL.format(bond))[1])
        yield (
            f"jaxmeta, {'with' if bond else 'without'} the film",
            f"{ours() / truth - 1:+.3%} in {best(ours):.3f} s ({first:.1f} s with preparing)",
            "",
        )
    yield from finite_elements()
    if (
        Path(MEEP_PYTHON).exists()
        and not subprocess.run([MEEP_PYTHON, "-c", "import meep"], capture_output=True).returncode
    ):
        yield from refined("Meep", meep_null, {n: f"{n} cells a mm" for n in (4, 8, 16)}, 12)
    else:
        yield "Meep", "not installed", ""
    if importlib.util.find_spec("fmmax"):
        from benchmarks.fmmax_dipole import expansion_to, null

        orders = {n: f"{expansion_to(n).num_terms} harmonics" for n in (16, 24, 32, 40)}
        yield from refined("fmmax", null, orders, 3)
    else:
        yield "fmmax", "not installed", ""
    yield from bare_stacks()
