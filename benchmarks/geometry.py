"""New outlines, and outlines that vary. B is one point of the baseline"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmeta as jm
from benchmarks.timing import against_baseline, baseline, best, in_baselines, in_new_process, once
from jaxmeta.units import GHz, mm

BOARD, BAND = jm.Layer(thickness=0.5 * mm, eps_r=3.0), np.linspace(5, 25, 101) * GHz
DEVICES = Path("../shared/reference/devices")
COLD_DEVICE = """
import os, warnings; os.environ["JAXMETA_CACHE"] = "off"; warnings.simplefilter("ignore")
import numpy as np, jaxmeta as jm
design = jm.load({!r})
frequency = np.linspace(design.frequency.min(), design.frequency.max(), 101)
jm.solve(design.stack, frequency, theta=design.theta, phi=design.phi)"""


def board(shape):
    return jm.Stack([jm.Sheet(shape, period=5.08 * mm), BOARD])


def cross(length=4.57 * mm, width=1.02 * mm):
    return jm.shapes.cross(length=length, width=width)


def star(corners, scale=1.0):
    """With no symmetry."""
    angle = 2 * np.pi * np.arange(corners) / corners
    radius = 1.8 + 0.3 * (-1) ** np.arange(corners) + 0.15 * np.sin(2 * angle + 1)
    return scale * radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]) * mm


def first_answers():
    outlines = {
        "cross": (lambda scale: cross(4.57 * mm * scale), 700),
        "ring": (lambda scale: jm.shapes.ring(diameter=4.4 * mm * scale, width=0.4 * mm), 2000),
        "polygon of 20 corners": (lambda scale: jm.shapes.polygon(star(20, scale)), 3000),
    }
    for theta in (0.0, 0.5):
        for name, (outline, target) in outlines.items():

            def job(scale, outline=outline, theta=theta):
                return jm.solve(board(outline(scale)), BAND, theta=theta).s

            seconds = np.median([once(job, scale) for scale in (1, 0.99, 0.98, 0.97)][1:])
            title = f"A new {name}{' at an angle' * bool(theta)}, 101 frequencies"
            yield title, in_baselines(seconds), f"{target * (3 if theta else 1):,} B"


def corners():
    stack, random = board(jm.shapes.polygon(star(12))), np.random.default_rng(0)

    def power(points):
        changed = jm.with_values(stack, {"sheet.points": points})
        return (jnp.abs(jm.solve(changed, BAND).transmission("te")) ** 2).sum()

    def moved(job):
        return best(lambda: job(star(12) + random.normal(0, 0.005 * mm, (12, 2))), repeats=2)

    value, both = moved(jax.jit(power)), moved(jax.jit(jax.value_and_grad(power)))
    return "Value and gradient by 24 coordinates", f"{both:.2g} s, {both / value:.1f} values", "4"


def family():
    length, width = np.linspace(3.9, 4.9, 100) * mm, np.linspace(0.7, 1.3, 100) * mm
    values = {"sheet.length": length[:, None, None], "sheet.width": width[:, None]}
    found = []
    seconds = once(
        lambda: found.append(jm.solve(jm.with_values(board(cross()), values), BAND[1:]).s)
    )
    error = max(
        abs(found[0][i, j] - jm.solve(board(cross(length[i], width[j])), BAND[1:]).s).max()
        for i, j in [(0, 0), (0, 99), (99, 0), (99, 99), (31, 62), (77, 20)]
    )
    title = "Cross: 100 lengths × 100 widths × 100 frequencies"
    return title, f"{in_baselines(seconds)}, within {error:.1g}", "100,000 B, 0.01"


def prepared_slope():
    """On random lengths and widths, against central differences of fresh solves at `fine`."""
    ranges = {"sheet.length": (4.1 * mm, 4.7 * mm), "sheet.width": (0.8 * mm, 1.2 * mm)}
    ready, step = jm.prepare(board(cross()), (12 * GHz, 18 * GHz), ranges=ranges), 0.02 * mm

    def power(sizes, stack):
        changed = jm.with_values(stack, dict(zip(ranges, sizes, strict=True)))
        return jnp.abs(jm.solve(changed, 16 * GHz).transmission("te")) ** 2

    fine = jm.Stack([jm.Sheet(cross(), period=5.08 * mm, accuracy="fine"), BOARD])
    slope, errors = jax.jit(jax.grad(power)), []
    for sizes in np.random.default_rng(0).uniform(*np.transpose([*ranges.values()]), (4, 2)):
        moves = step * np.eye(2)
        fresh = (
            np.array([power(sizes + h, fine) - power(sizes - h, fine) for h in moves]) / 2 / step
        )
        errors.append(np.linalg.norm(slope(sizes, ready) - fresh) / np.linalg.norm(fresh))
    measured = f"{best(slope, sizes, ready) * 1e3:.1f} ms, within {max(errors):.2%}"
    return "A prepared cross's gradient by two dimensions", measured, "1%"


def rows():
    yield "B", f"{baseline() * 1e6:,.0f} µs", ""
    yield from first_answers()
    yield corners()
    yield family()
    stack, theta = board(cross()), np.radians(np.linspace(1, 60, 30))[:, None]
    seconds = best(lambda: jm.solve(stack, np.linspace(5, 25, 201) * GHz, theta=theta).s, repeats=3)
    title = "Cross: a point among 30 angles × 201 frequencies"
    yield title, against_baseline(seconds / 6030), "20×"
    for path in sorted(DEVICES.glob("*.toml")):
        seconds, _, memory = in_new_process(COLD_DEVICE.format(str(path)))
        yield f"{path.stem}, cold", f"{in_baselines(seconds)}, {memory:.2f} GB", "15,000 B, 1 GB"
    yield prepared_slope()
