"""The paper's crossed dipole, on a mesh"""

import jaxmeta as jm
from benchmarks.timing import (
    against_baseline,
    baseline,
    best,
    in_new_process,
    random_points,
    solver,
)

PREPARE = """
import time, jaxmeta as jm
design, start = jm.load("examples/solder_mask.toml"), time.perf_counter()
jm.solve(design.stack, 2e10, theta={})
print(time.perf_counter() - start)"""


def rows():
    for name, theta in (("normal", 0.0), ("oblique", 0.5)):
        _, seconds, memory = in_new_process(PREPARE.format(theta))
        yield (
            f"Preparing for {name} incidence",
            f"{float(seconds):.1f} s, {memory:.2f} GB",
            "10 s, 2 GB",
        )
    (cross,) = jm.load("examples/solder_mask.toml").stack.sheets
    yield (
        "A point at normal incidence",
        against_baseline(best(solver(cross), *random_points(8192)) / 8192),
        "10×",
    )
    oblique = best(solver(cross, theta=0.5, phi=0.3), *random_points(512), repeats=2) / 512
    yield (
        "An oblique point",
        f"{oblique * 1e6:,.0f} µs, {oblique / baseline():.1f}× the baseline's time",
        "3×",
    )
