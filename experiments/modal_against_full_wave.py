"""The modal expansion against a full-wave solution. Our Galerkin solver stands in for FDTD.

The paper's text does not give these stacks' numbers, so they are our choice.
"""

import numpy as np

import jaxmeta as jm
from experiments.common import Row, full, one_sided, panels, single, two_sided
from jaxmeta.units import GHz, mm


def conducting(sheet, conductivity):
    lossy = jm.Layer(thickness=1 * mm, eps_r=4.0, conductivity=conductivity)
    return jm.Stack([jm.Layer(thickness=1 * mm, eps_r=2.0), sheet, lossy])


CASES = [
    (
        "Equal 1 mm substrates",
        "reflection",
        r"$\varepsilon_r$ = {}",
        (1, 2, 4),
        lambda sheet, x: two_sided(sheet, 1 * mm, x),
    ),
    ("A conducting substrate", "reflection", "{} S/m", (0, 0.2, 1), conducting),
    (
        r"One thin substrate, $\varepsilon_r$ = 3",
        "transmission",
        "{} mm",
        (0.01, 0.1, 1),
        lambda sheet, x: one_sided(sheet, x * mm),
    ),
]


def run():
    figure, every = panels(1, 3, height=3.9)
    frequency = np.linspace(2, 20, 361) * GHz
    for axes, (title, channel, label, values, build) in zip(every, CASES, strict=True):
        for colour, value in enumerate(values):
            for sheet, style in ((full(), "-"), (single(), "--")):
                s = getattr(jm.solve(build(sheet, value), frequency), channel)("te")
                axes.plot(
                    frequency / GHz,
                    abs(s),
                    style,
                    color=f"C{colour}",
                    label=label.format(value) if style == "-" else None,
                )
        axes.set(xlabel="Frequency (GHz)", ylabel=f"|{channel}|", title=title)
        axes.legend(fontsize=8)
    figure.suptitle(
        "Solid: full-wave (our Galerkin solver, in place of the paper's FDTD). Dashed: single "
        "profile, N = 50."
    )
    nulls = [
        jm.resonance(two_sided(sheet, 1 * mm, 4.0), frequency).frequency / GHz
        for sheet in (single(), full())
    ]
    return {"modal_against_full_wave": figure}, [
        Row("Null between 1 mm of eps_r 4 (GHz)", "", *nulls)
    ]
