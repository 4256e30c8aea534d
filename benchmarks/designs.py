"""Random designs of the kind that users bring, with nothing cached"""

import importlib.util
import subprocess
import sys
import time
import warnings

import numpy as np

import jaxmeta as jm
from benchmarks.timing import COLD, ROOT, SHARED, cold_command, in_new_process, in_yardsticks

GENERATOR = SHARED / "slow" / "random_designs.py"
SEEDS = range(20)
THICK = """
cross = jm.shapes.cross(length=8e-3, width=1e-3)
sheet = jm.Sheet(cross, period=10e-3, thickness=35e-6, conductivity=5.8e7)
jm.solve(jm.Stack([sheet, jm.Layer(thickness=1e-3, eps_r=3.0)]), np.linspace(5e9, 15e9, 101), theta=0.6)"""


def random_design(seed, accuracy="default"):
    """Its description, stack, 201 frequencies and angles."""
    specification = importlib.util.spec_from_file_location("random_designs", GENERATOR)
    specification.loader.exec_module(module := importlib.util.module_from_spec(specification))
    return module.design(seed, accuracy)


def seconds_for(seed):
    """To solve it, and to estimate its error at nine frequencies."""
    (_, stack, band, incidence), start = random_design(seed), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        jm.solve(stack, band, **incidence).s.block_until_ready()
        jm.estimate_error(stack, band[::25], **incidence).block_until_ready()
    return time.perf_counter() - start


def rows():
    found = []
    for seed in SEEDS if GENERATOR.exists() else ():
        _, seconds, memory = in_new_process(
            f"{COLD}from benchmarks.designs import seconds_for; print(seconds_for({seed}))"
        )
        found.append((float(seconds), memory))
        yield f"{seed}: {random_design(seed)[0]}", f"{float(seconds):.1f} s, {memory:.1f} GB", ""
    for name, summary, target in ("Median", np.median, "0.3 R"), ("Worst", np.max, "2 R, 1.5 GB"):
        seconds, memory = summary(found or [(np.nan, np.nan)], axis=0)
        yield f"{name}, after imports", f"{in_yardsticks(seconds)}, {memory:.1f} GB", target
    seconds, _, memory = in_new_process(COLD + THICK)
    yield (
        "Thick lossy metal at an angle",
        f"{in_yardsticks(seconds)}, {memory:.1f} GB",
        "3 R, 1.5 GB",
    )

    command = "simulate", ROOT / "examples" / "three_sheet_radome.toml"
    alone = cold_command(*command)[0]
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            beside = cold_command(*command)[0]
        finally:
            busy.kill()
    yield "The yardstick's own command", in_yardsticks(alone), ""
    yield "The same beside a busy process, over alone", f"{beside / alone:.1f}×", "2×"
