"""Random designs of the kind that users bring."""

import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import jaxmeta as jm
from benchmarks.timing import baseline, cold_command, in_baselines, in_new_process
from jaxmeta.units import GHz, deg, mm

COUNT = 20
COLD = """import os; os.environ['JAXMETA_CACHE'] = 'off'
import numpy as np, jaxmeta as jm
"""
PATCHES = """
sheet, random = jm.Sheet(jm.shapes.patch(length=8e-3, width=8e-3), period=13e-3), np.random.default_rng(0)
stack = jm.Stack([sheet, jm.Layer(thickness=2e-3, eps_r=2.2), jm.Ground()])
size = np.linspace(3e-3, 12.4e-3, 700)
theta, phi = random.uniform(0, [[0.7], [6.3]], (2, 700))
jm.solve(jm.with_values(stack, {"sheet.length,sheet.width": size}), 10e9, theta=theta, phi=phi)"""
THICK = """
cross = jm.shapes.cross(length=8e-3, width=1e-3)
sheet = jm.Sheet(cross, period=10e-3, thickness=35e-6, conductivity=5.8e7)
jm.solve(jm.Stack([sheet, jm.Layer(thickness=1e-3, eps_r=3.0)]), np.linspace(5e9, 15e9, 101), theta=0.6)"""
# Each is (eps_r, mu_r, tan_delta), with its thinnest and thickest sheet in periods.
MATERIALS = [
    ((2.2, 1, 0.001), (0.02, 0.3)),
    ((3.5, 1, 0.003), (0.02, 0.2)),
    ((4.4, 1, 0.02), (0.01, 0.16)),
    ((2.9, 1, 0.005), (0.004, 0.02)),
    ((1.07, 1, 0.001), (0.1, 0.5)),
    ((9.8, 1, 0.0002), (0.02, 0.12)),
    ((6.0, 2, 0.01), (0.02, 0.1)),
    ((11.7, 1, 0.0005), (0.05, 0.3)),
]


def random_shape(random, period):
    size, width = period * random.uniform(0.55, 0.93), period * random.uniform(0.03, 0.12)
    shapes = {
        "dipole": {"length": size, "width": width},
        "patch": {"length": size, "width": period * random.uniform(0.4, 0.9)},
        "cross": {"length": size, "width": width},
        "jerusalem_cross": {"length": size, "width": width / 1.5, "cap_length": 0.45 * size},
        "tripole": {"length": size / 2.1, "width": width},
        "square_loop": {"size": size, "width": width},
        "hexagonal_loop": {"size": 0.85 * size, "width": width},
        "ring": {"diameter": size, "width": width},
        "split_ring": {"diameter": size, "width": width, "gap": 0.06 * period},
        "disk": {"diameter": size},
    }
    name = random.choice(list(shapes))
    return name, getattr(jm.shapes, name)(**shapes[name])


def random_design(seed):
    """Its description, and the design: one to three sheets, and for odd seeds an angle."""
    random = np.random.default_rng(seed)
    period, items, names = random.uniform(3, 15) * mm, [], []
    for _ in range(random.integers(1, 4)):
        name, shape = random_shape(random, period)
        aperture = bool(random.random() < 0.3)
        (eps_r, mu_r, tan_delta), ends = MATERIALS[random.integers(len(MATERIALS))]
        thickness = period * np.exp(random.uniform(*np.log(ends)))
        items += [
            jm.Sheet(shape, period=period, aperture=aperture),
            jm.Layer(thickness=thickness, eps_r=eps_r, mu_r=mu_r, tan_delta=tan_delta),
        ]
        names.append(name + " slot" * aperture)
    theta, phi = seed % 2 * random.uniform([10, 0], [55, 90]) * deg
    top = 0.3 * GHz / period * random.uniform(0.6, 0.95) / (1 + np.sin(theta))
    design = jm.Design(jm.Stack(items), np.linspace(top / 8, top, 201), theta, phi)
    return f"{', '.join(names)} at {theta / deg:.0f}°", design


def simulated(seed):
    """The seconds for what `simulate` works out, and its estimate."""
    from jaxmeta.solver.results.estimate import assess

    design, start = random_design(seed)[1], time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        s = jm.solve(design.stack, design.frequency, theta=design.theta, phi=design.phi).s
        found = assess(design.stack, design.frequency, design.theta, design.phi, s)
    return time.perf_counter() - start, found.error, found.shift, found.unexplained


def rows():
    found = []
    for seed in range(COUNT):
        seconds, printed, memory = in_new_process(
            f"{COLD}from benchmarks.designs import simulated; print(*simulated({seed}))"
        )
        solving, error, shift, unexplained = map(float, printed.split())
        found.append((seconds / baseline(), solving / baseline(), memory))
        estimate = f"{error:.2g}: a shift of {shift:.2%} and {unexplained:.2g}"
        measured = f"{seconds:.1f} s, {memory:.1f} GB, estimate {estimate}"
        yield f"{seed}: {random_design(seed)[0]}", measured, ""
    yield "B", f"{baseline() * 1e6:,.0f} µs", ""
    for name, (whole, solving, memory), target in (
        ("Median, cold, with the estimate", np.median(found, axis=0), "4,000 B"),
        ("Worst", np.max(found, axis=0), "20,000 B, 1.5 GB"),
    ):
        yield name, f"{whole:,.0f} B, or {solving:,.0f} B after imports, {memory:.1f} GB", target
    seconds, _, memory = in_new_process(COLD + PATCHES)
    yield "700 patches, each at its own size and angle", in_baselines(seconds), "15,000 B"
    seconds, _, memory = in_new_process(COLD + THICK)
    yield (
        "Thick lossy metal at an angle",
        f"{in_baselines(seconds)}, {memory:.1f} GB",
        "20,000 B, 1.5 GB",
    )
    command = "simulate", Path(__file__).parent.parent / "examples" / "three_sheet_radome.toml"
    alone = cold_command(*command)[0]
    with subprocess.Popen(
        [sys.executable, "-c", "while True: pass"], start_new_session=True
    ) as busy:
        try:
            beside = cold_command(*command)[0]
        finally:
            busy.kill()
    yield "A command beside a busy process, over alone", f"{beside / alone:.1f}×", "2×"
