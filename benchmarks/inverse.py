"""Extraction and design"""

import time

import numpy as np
from scipy import optimize

import jaxmeta as jm
from benchmarks.timing import best, once
from jaxmeta.units import GHz, mm


def differential_evolution(design):
    """Points solved and seconds until the radome's mask is first met, with no compile to pay for."""
    (mask,) = design.goals
    frequency, theta = np.linspace(*mask.band, mask.points), np.array(mask.theta)[:, None]
    solved = 0

    def shortfall(values):
        nonlocal solved
        numbers = dict(
            zip(design.variables, np.reshape(values, (len(values), -1, 1, 1)), strict=True)
        )
        s = np.asarray(jm.solve(jm.with_values(design.stack, numbers), frequency, theta=theta).s)
        solved += s.size // 16
        return mask.above - 20 * np.log10(abs(s[..., [2, 3], [0, 1]]).min(axis=(1, 2, 3)))

    def run(margin):
        bounds = list(design.variables.values())
        options = {
            "vectorized": True,
            "updating": "deferred",
            "polish": False,
            "seed": 0,
            "tol": 0,
            "maxiter": 300,
        }
        return optimize.differential_evolution(
            shortfall,
            bounds,
            callback=lambda intermediate_result: intermediate_result.fun <= -margin,
            **options,
        )

    def measured(margin):
        nonlocal solved
        solved, start = 0, time.perf_counter()
        return -run(margin).fun, solved, time.perf_counter() - start

    return measured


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

    radome = jm.load("examples/slot_radome.toml")
    jm.solve(radome.stack, 10 * GHz, theta=0.5)
    found = []
    seconds = once(lambda: found.append(jm.optimize(radome, starts=4, steps=60)))
    margin = found[0].margins[0].margin
    yield (
        "Radome by gradient descent",
        f"margin {margin:.3f} dB: {found[0].solves:,} points with gradients, {seconds:.0f} s with compiling",
        "",
    )
    evolve = differential_evolution(radome)
    for name, wanted in (("that margin", margin), ("any margin", 0.0)):
        reached, solved, seconds = evolve(wanted)
        yield (
            f"Radome by differential evolution, to {name}",
            f"margin {reached:.3f} dB: {solved:,} points, {seconds:.1f} s",
            "",
        )
