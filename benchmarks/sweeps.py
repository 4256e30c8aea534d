"""Sweeps of the bonded dipole. A grid is thickness × permittivity × frequency"""

import numpy as np

import jaxmeta as jm
from benchmarks.timing import against_baseline, best, bonded, cores_busy, in_new_process, once
from jaxmeta.units import GHz, mm, um

GRID = """
import tempfile, time, numpy as np, jaxmeta as jm
from benchmarks.timing import bonded
def axes(count):
    return {{"bond.thickness": np.linspace(1e-5, 1e-3, count), "bond.eps_r": np.linspace(1.5, 6, 500),
            "frequency": np.linspace(2e9, 12e9, 200)}}
jm.sweep(bonded(), axes(10), keep=["transmission"])
with tempfile.TemporaryDirectory() as folder:
    start = time.perf_counter()
    jm.sweep(bonded(), axes({}), keep=["transmission"], out=folder + "/r.zarr")
    print(time.perf_counter() - start)"""


def in_memory(name, thickest, keep):
    axes = {
        f"{name}.thickness": np.linspace(10 * um, thickest, 128),
        f"{name}.eps_r": np.linspace(1.5, 6, 128),
        "frequency": np.linspace(2, 12, 200) * GHz,
    }

    def run():
        jm.sweep(bonded(), axes, keep=keep)

    wall = best(run, repeats=3)
    return f"{against_baseline(wall / (128 * 128 * 200))}, {cores_busy(run):.2f} cores busy"


def sharing(stack, theta):
    """Against the same number of points, of which no two have a frequency in common."""
    thickness, band = np.linspace(0.5, 1, 512)[:, None] * mm, np.linspace(2, 12, 128) * GHz
    stack, scattered = jm.with_values(stack, {"bond.thickness": thickness}), band * (1 + thickness)
    grid, points = (best(lambda f=f: jm.solve(stack, f, theta=theta).s) for f in (band, scattered))
    return f"{grid / 2**16 * 1e6:.3g} µs, {points / grid:.1f}× as quick as single points"


def rows():
    core, sheet, bond, _ = bonded().items
    for plies in (1, 5):
        cores = [core] * plies
        one, two = (jm.Stack([*cores, sheet, bond, *last, *cores]) for last in ([], [sheet]))
        yield f"A grid at an angle, {2 * plies + 1} layers", sharing(one, 0.5), ""
        yield f"A grid with two sheets, {2 * plies + 1} layers", sharing(two, 0.0), ""
    for layers, name, thickest in (("film", "bond", 1 * mm), ("two cores", "core", 5 * mm)):
        for keep in (["transmission", "reflection"], ["s"]):
            yield (
                f"A grid of the {layers} in memory, keeping {' and '.join(keep)}",
                in_memory(name, thickest, keep),
                "1,000×",
            )
    (_, small, _), (_, large, memory) = (
        in_new_process(GRID.format(count)) for count in (100, 1000)
    )
    yield (
        "A grid of the film to Zarr, keeping transmission",
        against_baseline(float(large) / 1e8),
        "1,000×",
    )
    yield "10⁸ points written to Zarr", f"{float(large):.0f} s, {memory:.2f} GB of memory", "2 GB"
    yield "Ten times the points", f"{float(large) / float(small):.1f}× the time", "11×"
    design = jm.Design(bonded(), np.linspace(4, 12, 81) * GHz)
    axes = {
        "bond.thickness": np.linspace(10, 1000, 1000) * um,
        "bond.eps_r": np.linspace(1.5, 6, 1000),
    }
    yield (
        "A 1,000 × 1,000 map of resonance and Q",
        f"{once(lambda: jm.sweep(design, axes, keep=['resonance']).attrs):.0f} s",
        "60 s",
    )
