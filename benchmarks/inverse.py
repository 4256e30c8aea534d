"""Extraction and design"""

import time
from pathlib import Path

import numpy as np
from scipy import optimize

import jaxmeta as jm
from benchmarks.timing import best, cold_command, in_baselines, once
from jaxmeta.structure.parameters import with_bounds
from jaxmeta.units import GHz, mm


def differential_evolution(design, margin, most_seconds):
    """The margin reached, the points solved and the seconds, with each generation as one batch."""
    (mask,) = design.goals
    frequency, theta = np.linspace(*mask.band, mask.points), np.array(mask.theta)[:, None]
    stack, solved, start = with_bounds(design.stack, design.variables), 0, time.perf_counter()

    def shortfall(values):
        nonlocal solved
        columns = np.reshape(values, (len(values), -1, 1, 1))
        changed = jm.with_values(stack, dict(zip(design.variables, columns, strict=True)))
        s = np.asarray(jm.solve(changed, frequency, theta=theta).s)
        solved += s.size // 16
        return mask.above - 20 * np.log10(abs(s[..., [2, 3], [0, 1]]).min(axis=(1, 2, 3)))

    def is_done(intermediate_result):
        return intermediate_result.fun <= -margin or time.perf_counter() - start > most_seconds

    options = {"vectorized": True, "updating": "deferred", "polish": False, "seed": 0, "tol": 0}
    found = optimize.differential_evolution(
        shortfall, list(design.variables.values()), callback=is_done, **options
    )
    return -found.fun, solved, time.perf_counter() - start


def rows():
    surface = jm.load("examples/extraction/lossy.toml")
    wide = jm.Design(surface.stack, np.linspace(5, 15, 41) * GHz)
    seconds = best(lambda: jm.ltms.ratio_map(wide, thickness=[3 * mm, 6 * mm]).attrs)
    yield "The LTMS map at two thicknesses", f"{seconds:.2f} s", "1 s"
    data, unknowns = (
        jm.read_sparameters("examples/extraction/lossy.s2p"),
        ["sample.eps_r", "sample.tan_delta"],
    )
    yield "One extraction", f"{best(lambda: jm.extract(surface, data, unknowns).fits):.2f} s", "1 s"

    for path in sorted(Path("examples").glob("*.toml")):
        if jm.load(path).variables:
            seconds, code, _ = cold_command("optimize", path)
            verdict = "met" if code == "0" else "NOT MET"
            yield f"`optimize` {path.stem}, cold", f"{in_baselines(seconds)}, {verdict}", "20,000 B"

    radome = jm.load("examples/slot_radome.toml")
    jm.solve(radome.stack, 10 * GHz, theta=0.5)
    yield from race("Radome, 4 variables", radome, 1e9)
    yield from race("Wall, 14 variables with 2 of geometry", jm.load("benchmarks/wall.toml"), 1.5)


def race(name, design, patience):
    """Differential evolution may take `patience` times as long."""
    found = []
    seconds = once(lambda: found.append(jm.optimize(design, starts=4, steps=60)))
    margin, solves = found[0].margins[0].margin, found[0].solves
    yield f"{name}: descent", f"margin {margin:.3f} dB, {solves:,} points, {seconds:.0f} s", ""
    reached, solves, seconds = differential_evolution(design, margin, patience * seconds)
    yield (
        f"{name}: differential evolution",
        f"margin {reached:.3f} dB, {solves:,} points, {seconds:.1f} s",
        "slower" * (len(design.variables) >= 12),
    )
