"""Syntheses, cold: the examples, and specifications that were read off random designs"""

import tempfile
from pathlib import Path

import numpy as np

import jaxmeta as jm
from benchmarks.timing import ROOT, cold_command, in_yardsticks
from jaxmeta.units import GHz, deg, mm

BAND = np.geomspace(4, 24, 241) * GHz
MIN_FEATURE = 0.15 * mm


def _outline(random, period):
    size = period - max(MIN_FEATURE, period * 10 ** random.uniform(-1.6, -0.55))
    width = max(MIN_FEATURE, period * 10 ** random.uniform(-1.5, -0.95))
    loop = jm.shapes.square_loop
    return [
        lambda: jm.shapes.patch(length=size, width=size),
        lambda: loop(size=size, width=width),
        lambda: jm.shapes.ring(diameter=size, width=width),
        lambda: jm.shapes.cross(length=size, width=1.5 * width),
        lambda: jm.shapes.jerusalem_cross(length=size, width=width, cap_length=0.45 * size),
        lambda: (
            loop(size=size, width=width / 2 + MIN_FEATURE / 2) | loop(size=0.62 * size, width=width)
        ),
    ][random.integers(6)]()


def _runs(is_inside, least):
    """The first and last index of each long run, cut back by a tenth at both ends."""
    edges = np.flatnonzero(np.diff(is_inside, prepend=False, append=False)).reshape(-1, 2)
    return [(a + (b - a) // 10, b - 1 - (b - a) // 10) for a, b in edges if b - a >= least]


def _mask(quantity, run, side, level, thetas):
    return (
        f'[[goal]]\ntype = "mask"\nquantity = "{quantity}"\npolarization = "both"\n'
        f'band = ["{BAND[run[0]] / GHz:.4g} GHz", "{BAND[run[1]] / GHz:.4g} GHz"]\n'
        f'{side} = "{level:.2f} dB"\ntheta = {[f"{theta} deg" for theta in thetas]}\n'
    )


def random_specification(seed):
    """The text of its file. One in four is for an absorber, and the rest are for filters."""
    random, is_absorber = np.random.default_rng(seed), seed % 4 == 3
    while True:
        thetas = [[0], [0, 30], [0, 45]][random.integers(3)]
        period = random.uniform(0.5, 0.9) * 299792458 / BAND[-1] / (1 + np.sin(max(thetas) * deg))
        board = jm.laminate(random.choice(["RT/duroid 5880", "RO3003", "RO4003C", "TMM4"]))
        sheets, items = int(random.choice([1, 1, 2, 2, 3][: 5 - is_absorber])), []
        for index in range(sheets):
            metal = {"conductivity": 5.8e7, "aperture": bool(random.random() < 0.4)}
            metal = {"sheet_resistance": 10 ** random.uniform(1.2, 2.2)} if is_absorber else metal
            items.append(
                jm.Sheet(_outline(random, period), period=period, accuracy="draft", **metal)
            )
            items.append(
                jm.Layer(thickness=random.choice(board.thicknesses[:5]), laminate=board.name)
            )
            if is_absorber or (index < sheets - 1 and random.random() < 0.7):
                items.append(jm.Layer(thickness=random.uniform(1, 5) * mm, eps_r=1.05))
        stack = jm.Stack(items + [jm.Ground()] * is_absorber)
        s = np.asarray(jm.solve(stack, BAND, theta=np.array(thetas)[:, None] * deg).s)
        row = [0, 1] if is_absorber else [2, 3]
        level = 20 * np.log10(abs(s[..., row, [0, 1]]) + 1e-9)
        most, least = level.max(axis=(0, 2)), level.min(axis=(0, 2))
        quantity, depth = (
            "reflection" if is_absorber else "transmission",
            random.choice([10, 15, 20]),
        )
        stops = [
            _mask(quantity, (a, b), "below", max(most[a : b + 1].max() + 1, -30), thetas)
            for a, b in _runs(most < -depth, 6)[:2]
        ]
        passes = [
            _mask(quantity, (a, b), "above", least[a : b + 1].min() - 0.2, thetas)
            for a, b in _runs(least > -1.2, 6)[:2] * (not is_absorber)
        ]
        if stops and (passes or is_absorber):
            break
    return (
        f'[frequency]\nstart = "3.9 GHz"\nstop = "24.1 GHz"\npoints = 201\n[build]\nmax_sheets = {sheets}\n'
        f'max_thickness = "{1.1 * sum(layer.thickness for layer in stack.layers) / mm:.3f} mm"\n'
        f'laminates = ["{board.name}", {{name = "foam", eps_r = 1.05, thickness = ["0.5 mm", "8 mm"]}}]\n'
        + 'ground = true\nsheet_resistance = ["10 ohm", "400 ohm"]\n' * is_absorber
        + "".join(stops + passes)
    )


def rows():
    for path in sorted((ROOT / "examples" / "specs").glob("*.toml")):
        seconds, code, memory = cold_command("synthesize", path)
        verdict = "met" if code == "0" else "NOT MET"
        yield path.stem, f"{in_yardsticks(seconds)}, {memory:.1f} GB, {verdict}", "12 R"
    outcomes = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(20):
            (path := Path(folder, f"{seed}.toml")).write_text(random_specification(seed))
            seconds, code, _ = cold_command("synthesize", path)
            outcomes.append((seconds, code == "0"))
            yield f"Random {seed}", f"{seconds:.0f} s, {'met' if code == '0' else 'NOT MET'}", ""
    seconds, is_met = np.transpose(outcomes)
    yield "Met, of 20", f"{is_met.sum():.0f}", "18"
    yield (
        "Median; worst",
        f"{in_yardsticks(np.median(seconds))}; {in_yardsticks(seconds.max())}",
        "",
    )
