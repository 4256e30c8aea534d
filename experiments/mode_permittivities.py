"""Each mode's effective permittivity, the error of partitioning modes, and where to train."""

import numpy as np

import jaxmeta as jm
from experiments.common import TRAINING, Row, panels, single, two_sided
from jaxmeta.units import mm

THICKNESS = np.geomspace(1e-3, 10, 161) * mm
ORDERS = np.array([1, 3, 10, 30])


def seen_by(orders):
    return jm.models.input_permittivity(
        [jm.Layer(thickness=THICKNESS, eps_r=3.0)], orders, period=10 * mm
    ).real


def run():
    figure, (modes, errors, slopes) = panels(1, 3, height=3.9)
    radii, stack, x = np.arange(1, 61), two_sided(single(), THICKNESS), THICKNESS / mm
    modes.semilogx(x, seen_by(radii), linewidth=0.4)
    modes.semilogx(
        x,
        jm.modal.rigorous_permittivity(single())(stack).real,
        "k",
        linewidth=2.5,
        label="weighted sum",
    )
    modes.semilogx(
        x[::10], jm.models.effective_permittivity(stack).real[::10], "ko", label="from the solver"
    )
    modes.set(ylabel="Effective permittivity", title="Modes of order 1 to 60")

    nearest = abs(np.log(radii[:, None] / ORDERS)).argmin(axis=1)
    error = 100 * (seen_by(ORDERS[nearest]) / seen_by(radii) - 1)
    for index, order in enumerate(ORDERS):
        errors.semilogx(x, error[:, nearest == index], color=f"C{index}", linewidth=0.6)[
            0
        ].set_label(f"near order {order}")
    errors.set(ylabel="Error (%)", title="One order standing for its neighbours")

    rates = np.gradient(seen_by(ORDERS), np.log10(x), axis=0)
    slopes.semilogx(x, rates, label=[f"order {order}" for order in ORDERS])
    slopes.vlines(TRAINING / mm, 0, 2, "k", ":", label="training thickness")
    slopes.set(
        ylabel="Change in permittivity per decade",
        title="Where each order is most sensitive",
        ylim=(0, 2.8),
    )
    for axes in (modes, errors, slopes):
        axes.set_xlabel("Thickness (mm)")
        axes.legend(fontsize=8, ncols=1 + (axes is slopes))
    return {"mode_permittivities": figure}, [
        Row("Worst error of partitioning modes (%)", "under 30", abs(error).max())
    ]
