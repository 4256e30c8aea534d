"""The LTMS map at 3 mm and 6 mm, and the claim about a Q ratio of 0.65 at ε_r = 6.

The paper gives neither this surface nor its Q. We use its dipole, freestanding, with the sample
laid on one side, and the Q of `jaxmeta.resonance`.
"""

import numpy as np

import jaxmeta as jm
from experiments.common import Row, full, single
from jaxmeta.units import GHz, mm

THICKNESS = np.array([3, 6]) * mm
LOSS = np.geomspace(0.003, 1, 120)


def surface(sheet):
    sample = jm.Layer(thickness=3 * mm, eps_r=1.0, name="sample")
    return jm.Design(jm.Stack([sample, sheet]), np.linspace(6, 18, 61) * GHz)


def loss_at_claimed_ratio(sheet):
    _, ratios = jm.ltms.ratios(surface(sheet), 6.0, LOSS, THICKNESS[:, None])
    # Beyond some loss the notch is gone, or is no longer the main one.
    falling = np.logical_and.accumulate(np.diff(ratios, prepend=np.inf) < 0, axis=1)
    return [
        np.interp(-0.65, -q[kept], LOSS[kept], left=np.nan, right=np.nan)
        for q, kept in zip(ratios, falling, strict=True)
    ]


def run():
    figure = jm.plots.ltms_map(jm.ltms.ratio_map(surface(full()), thickness=THICKNESS))
    thin, thick = np.transpose([loss_at_claimed_ratio(sheet) for sheet in (single(), full())])
    return {"ltms_map": figure}, [
        Row("tan_delta for a Q ratio of 0.65 at eps_r 6, 3 mm", "", *thin),
        Row("tan_delta for a Q ratio of 0.65 at eps_r 6, 6 mm", "", *thick),
        Row(
            "The larger of those over the smaller",
            "nearly 10",
            *np.maximum(thin / thick, thick / thin),
            "The paper's surface and its definition of Q are not given",
        ),
    ]
