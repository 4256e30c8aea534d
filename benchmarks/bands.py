"""The modes of random cells, against the same surfaces written in other ways"""

import numpy as np

import jaxmeta as jm
from benchmarks.timing import once
from jaxmeta.units import GHz, mm

PERIOD, BAND = 4 * mm, np.array([2, 32]) * GHz
C0 = 299_792_458.0


def spellings(seed):
    """The cell, its 2 × 1 supercell and its complement as an aperture, with a wavevector."""
    random = np.random.default_rng(seed)
    size, width = PERIOD * random.uniform(0.6, 0.93), PERIOD * random.uniform(0.1, 0.25)
    shape = [
        jm.shapes.patch(length=size, width=0.8 * size),
        jm.shapes.cross(length=size, width=1.5 * width),
        jm.shapes.ring(diameter=size, width=width),
        jm.shapes.patch(length=size, width=size),
    ][seed % 4]
    board = jm.Layer(thickness=random.uniform(0.5, 2) * mm, eps_r=random.uniform(2, 10))
    has_via = seed % 4 == 3
    below = [board, *[jm.Ground()] * (has_via or random.random() < 0.6)]

    def vias(*places):
        return [jm.Via(diameter=0.3 * mm, at=(x, 0)) for x in places] * has_via

    pair = shape.shifted(-PERIOD / 2, 0) | shape.shifted(PERIOD / 2, 0)
    rest = jm.shapes.patch(length=PERIOD, width=PERIOD) - shape
    sheets = (
        jm.Sheet(shape, period=PERIOD, vias=vias(0)),
        jm.Sheet(pair, period=(2 * PERIOD, PERIOD), vias=vias(-PERIOD / 2, PERIOD / 2)),
        jm.Sheet(rest, period=PERIOD, aperture=True, vias=vias(0)),
    )
    vector = random.uniform([0.1, 0.6], [0.5, 1]) * np.pi / PERIOD
    return [jm.Stack([sheet, *below]) for sheet in sheets], vector


def differences(seed):
    """The cell's count of modes, and each spelling's greatest relative difference: NaN for another count."""
    (cell, supercell, complement), vector = spellings(seed)

    def modes(stack, vectors, band=BAND):
        found = np.sort(np.ravel(jm.bands(stack, vectors, band)))
        return found[found < min(BAND[1], np.hypot(*vector) * C0 / (2 * np.pi))]

    own, folded = modes(cell, vector), modes(cell, [vector, vector - [np.pi / PERIOD, 0]])
    pairs = (
        (folded, modes(supercell, vector)),
        (own, modes(complement, vector)),
        (own, modes(cell, vector, BAND * [1, 3])),
    )
    return len(own), [
        abs(a / b - 1).max(initial=0) if len(a) == len(b) else np.nan for a, b in pairs
    ]


def rows():
    for seed in range(8):
        found = []
        seconds = once(lambda seed=seed, found=found: found.extend(differences(seed)))
        measured = ", ".join(f"{own:.2%}" for own in found[1])
        title = f"{seed}: {found[0]} modes, by supercell, complement and a wider band"
        yield title, f"{measured}; {seconds:.0f} s", "0.5%"
