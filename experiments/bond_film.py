"""The shift that 76 µm of bond film causes."""

import numpy as np

import jaxmeta as jm
from experiments.common import Row, decibels, full, panels, single
from jaxmeta.units import GHz, mm, um


def run():
    figure, axes = panels(1, 1, width=7.5, height=3.8)
    frequency, core = np.linspace(5, 9, 801) * GHz, jm.Layer(thickness=3 * mm, eps_r=6.0)
    film = jm.Layer(thickness=np.array([[0], [76]]) * um, eps_r=2.9)
    shifts = []
    for sheet, style, name in ((single(), ":", "single profile"), (full(), "-", "full-wave")):
        stack = jm.Stack([core, sheet, film, core])
        for index, s in enumerate(jm.solve(stack, frequency).transmission("te")):
            label = f"{'with 76 µm film' if index else 'no film'}, {name}"
            axes.plot(frequency / GHz, decibels(s), style, color=f"C{index}", label=label)
        without, bonded = jm.resonance(stack, frequency).frequency[:, 0]
        shifts.append(100 * (bonded / without - 1))
    axes.set(xlabel="Frequency (GHz)", ylabel="Transmission (dB)", ylim=(-40, 1), xlim=(5, 9))
    axes.set_title(f"A bond film 1/570 of a wavelength thick moves the null by {shifts[1]:.1f}%")
    axes.legend(fontsize=8, loc="lower right")
    return {"bond_film": figure}, [
        Row(
            "Shift from the bond film (%)",
            "6",
            *shifts,
            "The fixed profile cannot adapt to the film",
        )
    ]
