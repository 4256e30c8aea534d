"""Batches of outlines, with nothing cached"""

import os

import numpy as np

import jaxmeta as jm
from benchmarks.timing import COLD, in_new_process, in_yardsticks, once
from jaxmeta.numerics import memo
from jaxmeta.units import GHz, deg, mm

BOARD = jm.Layer(thickness=1 * mm, eps_r=3.0, name="board")


def patches(spelling):
    sheet = jm.Sheet(jm.shapes.patch(length=8 * mm, width=8 * mm), period=13 * mm)
    stack = jm.Stack([sheet, jm.Layer(thickness=2 * mm, eps_r=2.2), jm.Ground()])
    size = np.linspace(3, 12.4, 700) * mm
    theta, phi = np.random.default_rng(0).uniform(0, [[0.7], [6.3]], (2, 700))
    stack = jm.with_values(stack, {name: size.copy() for name in spelling})
    return jm.solve(stack, 10 * GHz, theta=theta, phi=phi).s


def radome(conductivity):
    def sheet(size, aperture):
        shape = jm.shapes.patch(length=size * mm, width=size * mm)
        return jm.Sheet(shape, period=5 * mm, aperture=aperture, conductivity=conductivity)

    skin, core = (jm.Layer(thickness=1 * mm, eps_r=e, tan_delta=0.002) for e in (2.2, 3.55))
    items = [skin, sheet(4, False), core, sheet(3.5, True), core, sheet(4, False), skin]
    theta = np.array([[0], [30], [60]]) * deg
    return jm.solve(jm.Stack(items), np.linspace(4, 20, 7) * GHz, theta=theta).s


def split_rings():
    shape = jm.shapes.split_ring(diameter=8 * mm, width=0.8 * mm, gap=0.8 * mm)
    limits = {
        "diameter": (6, 9),
        "width": (0.4, 1.2),
        "gap": (0.3, 1.5),
        "rotation": (0, 2000 * np.pi),
    }
    random = np.random.default_rng(0)
    values = {f"sheet.{n}": random.uniform(*ends, (200, 1)) * mm for n, ends in limits.items()}
    stack = jm.with_values(jm.Stack([jm.Sheet(shape, period=10 * mm), BOARD]), values)
    return jm.solve(stack, np.linspace(2, 14, 101) * GHz).s


def random_batch(seed):
    """A stack, and for some of its numbers a value for each member."""
    random = np.random.default_rng(seed)
    shape, limits = [
        (jm.shapes.cross(length=8 * mm, width=1 * mm), {"length": (6, 9.5), "width": (0.5, 2)}),
        (jm.shapes.patch(length=8 * mm, width=6 * mm), {"length": (4, 9.7), "width": (3, 9)}),
        (
            jm.shapes.ring(diameter=8 * mm, width=1 * mm),
            {"diameter": (6, 9.5), "width": (0.3, 1.5)},
        ),
    ][seed % 3]
    limits = {f"sheet.{name}": ends for name, ends in limits.items()} | {
        "board.thickness": (0.1, 3)
    }
    count, values = int(2 * 30 ** random.random()), {}
    for name in random.choice(list(limits), random.integers(1, 4), replace=False):
        values[name] = random.uniform(*np.sort(random.uniform(*limits[name], 2)), count) * mm
    incidence = {"theta": random.choice([0, 0.6]), "phi": 0.0}
    return jm.Stack([jm.Sheet(shape, period=10 * mm), BOARD]), values, incidence


def batch_over_singles(seed):
    (stack, values, incidence), band = random_batch(seed), np.linspace(3, 15, 41) * GHz
    count = len(next(iter(values.values())))

    def solved(index):
        changed = jm.with_values(stack, {name: own[index] for name, own in values.items()})
        return jm.solve(changed, band, **incidence).s

    singles = once(lambda: [solved(index) for index in range(count)])
    memo.forget()
    return once(solved, np.s_[:, None]) / singles


def cold(call):
    _, seconds, memory = in_new_process(
        f"{COLD}from benchmarks.batches import *\njm.solve\nprint(once(lambda: {call}))"
    )
    return f"{in_yardsticks(float(seconds))}, {memory:.1f} GB"


def rows():
    for title, names in (
        ("as one name", ["sheet.length,sheet.width"]),
        ("as two equal arrays", ["sheet.length", "sheet.width"]),
    ):
        yield f"700 patches, each at its own angle, {title}", cold(f"patches({names})"), "2 R"
    for title, conductivity in (("perfect", None), ("copper", 5.8e7)):
        yield f"Three {title} rectangles at 21 points", cold(f"radome({conductivity})"), "0.25 R"
    yield "200 turned split rings at 101 frequencies", cold("split_rings()"), "20 R"
    os.environ["JAXMETA_CACHE"], folder = "off", os.environ["JAXMETA_CACHE"]
    ratios = [batch_over_singles(seed) for seed in range(12)]
    os.environ["JAXMETA_CACHE"] = folder
    measured = f"median {np.median(ratios):.2f}, worst {max(ratios):.2f}"
    yield "12 random batches, over their members one by one", measured, "1.5"
