"""Free-form patterns from no starting shape. B is one point of the baseline"""

import time
from pathlib import Path

import numpy as np

import jaxmeta as jm
from benchmarks.timing import best, cold_command, in_baselines
from jaxmeta.design.optimizing.drawing.model import PixelModel
from jaxmeta.design.optimizing.drawing.rounds import Drawing

POPULATION = 60


def genetic_search(drawing, seconds):
    """Tournaments, uniform crossover and an elite, on the coarse grid that our own search starts on.

    Its best pattern is then solved in full, outside its time.
    """
    grid, random, start = drawing.coarse, np.random.default_rng(0), time.perf_counter()
    model = PixelModel(drawing.design.stack, drawing.probes.incidence, grid)

    def cost(bits):
        broken = grid.corners(bits)[1] + grid.specks(bits).sum()
        return drawing.probes.loss(model.s(bits)[None]) + 0.02 * broken

    members = np.array([grid.random_bits(random) for _ in range(POPULATION)])
    costs, count = np.array([cost(bits) for bits in members]), POPULATION
    while time.perf_counter() - start < seconds:
        rivals = random.integers(POPULATION, size=(2, POPULATION, 3))
        winners = np.take_along_axis(rivals, costs[rivals].argmin(axis=-1)[..., None], -1)[..., 0]
        children = np.where(random.random(members.shape) < 0.5, *members[winners])
        children ^= random.random(members.shape) < 1.5 / grid.count
        children[0] = members[costs.argmin()]
        members, count = children, count + POPULATION
        costs = np.array([cost(bits) for bits in members])
    return drawing.judge(grid.pattern(members[costs.argmin()]), {}), count


def rows():
    for path in sorted(Path("examples/free_form").glob("*.toml")):
        seconds, code, memory = cold_command("optimize", path)
        verdict = "met" if code == "0" else "NOT MET"
        yield path.stem, f"{verdict} in {in_baselines(seconds)}, {memory:.2f} GB", "400,000 B, 2 GB"
        drawing = Drawing(jm.load(path), 0, None, False)
        found, count = genetic_search(drawing, seconds)
        worst = min(margin.margin for margin in found.margins)
        yield (
            "A genetic search in that time",
            f"margin {worst:+.1f} dB after {count:,} patterns",
            "",
        )

        model = PixelModel(drawing.design.stack, drawing.probes.incidence, drawing.fine)
        bits = drawing.fine.bits(found.pattern)
        value, first = best(model.s, bits, repeats=2), best(model.start, bits, repeats=1)
        each = best(lambda model=model: (model.flip(7), model.after_flips()), repeats=4)
        yield (
            "The effect of every pixel, on the finest grid",
            f"{each / value:.1f} values a step, after {first / value:.1f} to start",
            "2",
        )
