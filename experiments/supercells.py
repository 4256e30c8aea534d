"""A row of unlike patches solved whole, beside what the model of like neighbours predicts for its beam.

Run `python -m experiments.supercells`.
"""

from functools import reduce
from operator import or_

import numpy as np

import jaxmeta as jm
from jaxmeta.units import GHz, mm

PERIOD, FREQUENCY, SIZES = 12 * mm, 10 * GHz, np.linspace(4, 11.4, 12) * mm
BOARD = jm.Layer(thickness=2 * mm, eps_r=2.2, tan_delta=0.001), jm.Ground()


def patch(size):
    return jm.shapes.patch(length=size, width=size)


def among_likes(sizes):
    stacks = (jm.Stack([jm.Sheet(patch(size), period=PERIOD), *BOARD]) for size in sizes)
    return np.array([jm.solve(stack, FREQUENCY).reflection("te") for stack in stacks])


def main():
    dense = np.linspace(SIZES[0], SIZES[-1], 400)
    table = np.exp(1j * np.interp(dense, SIZES, np.unwrap(np.angle(among_likes(SIZES)))))
    for count in (3, 4, 6):
        places = np.arange(count) - (count - 1) / 2
        wanted = np.exp(-2j * np.pi * places / count)
        sizes = dense[np.abs(table - wanted[:, None]).argmin(axis=1)]
        row = reduce(
            or_, (patch(s).shifted(PERIOD * x) for s, x in zip(sizes, places, strict=True))
        )
        sheet = jm.Sheet(row, period=(count * PERIOD, PERIOD))
        whole = jm.diffraction(jm.Stack([sheet, *BOARD]), FREQUENCY)
        beam = whole.orders.index((1, 0))
        cosine = np.cos(whole.theta[beam])
        # The power of the sheet of E and H that `radiate` adds up.
        predicted = (
            abs(among_likes(sizes) @ wanted.conj() / count) ** 2 * (1 + cosine) ** 2 / (4 * cosine)
        )
        for port, name in enumerate(("TE", "TM")):
            solved = (abs(whole.s[beam, :2, port]) ** 2).sum()
            print(
                f"{count} cells, {np.degrees(whole.theta[beam]):.0f} deg, {name}: whole "
                f"{10 * np.log10(solved):.2f} dB, cell by cell {10 * np.log10(predicted):.2f} dB"
            )


if __name__ == "__main__":
    main()
