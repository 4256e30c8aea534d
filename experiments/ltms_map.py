"""The LTMS map at 3 mm and 6 mm, and the claim about a Q ratio of 0.65 at ε_r = 6.

The paper gives neither this surface nor its Q. We use its dipole, freestanding, with the sample
laid on one side, and the Q of `jaxmeta.resonance`.
"""

import numpy as np

import jaxmeta as jm
from experiments.common import Row, full, single
from jaxmeta.units import GHz, mm

THICKNESS = np.array([3, 6]) * mm
LOSS = np.geomspace(1e-4, 0.3, 80)


def surface(sheet):
    sample = jm.Layer(thickness=3 * mm, eps_r=1.0, name="sample")
    return jm.Design(jm.Stack([sample, sheet]), np.linspace(6, 18, 61) * GHz)


def claim(sheet):
    """The loss that gives a Q ratio of 0.65 at 3 mm, and the highest ratio at each thickness."""
    _, (thin, thick) = jm.ltms.ratios(surface(sheet), 6.0, LOSS, THICKNESS[:, None])
    return np.interp(-0.65, -thin, LOSS), thin.max(), thick.max()


def run():
    figure = jm.plots.ltms_map(jm.ltms.ratio_map(surface(full()), thickness=THICKNESS))
    loss, thin, thick = np.transpose([claim(sheet) for sheet in (single(), full())])
    return {"ltms_map": figure}, [
        Row("tan_delta for a Q ratio of 0.65 at eps_r 6, 3 mm", "", *loss),
        Row("Highest Q ratio at eps_r 6, 3 mm", "", *thin),
        Row(
            "Highest Q ratio at eps_r 6, 6 mm",
            "reaches 0.65, at a tan_delta nearly 10 times apart",
            *thick,
            "No loss gives 0.65 on our surface. The paper gives neither its surface nor its Q.",
        ),
    ]
