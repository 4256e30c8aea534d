"""Modal capacitance and inductance against frequency, and the reactance of a series LC."""

import numpy as np

import jaxmeta as jm
from experiments.common import Row, full, panels, single
from jaxmeta.units import GHz, fF, mm, nH


def run():
    figure, (elements, reactance) = panels(1, 2, width=5.2, height=3.8)
    frequency, wavenumber = np.linspace(0.3, 29.8, 300) * GHz, 2 * np.pi / (10 * mm)
    for element, style, name in (
        (jm.modal.modal_capacitance, "-", "$C_h$ (TM)"),
        (jm.modal.modal_inductance, ":", "$L_h$ (TE)"),
    ):
        ratio = (element(wavenumber, frequency) / element(wavenumber)).real
        elements.plot(frequency / GHz, ratio, style, linewidth=2, label=name)
    elements.axhline(1, color="k", linestyle="--", linewidth=1, label="static")
    elements.set(
        xlabel="Frequency (GHz)",
        ylabel="Value over its static value",
        ylim=(0, 5),
        title="First harmonic, P = 10 mm",
    )
    elements.legend()

    found = []
    for sheet, name in ((single(), "single profile"), (full(), "full-wave")):
        impedance = jm.modal.equivalent_impedance(jm.Stack([sheet]), frequency)
        inductance, capacitance = jm.models.lc_from_slope(impedance, frequency)
        omega = 2 * np.pi * frequency
        (line,) = reactance.plot(frequency / GHz, impedance.imag, label=name)
        label = f"{inductance / nH:.1f} nH and {capacitance / fF:.1f} fF"
        reactance.plot(
            frequency / GHz,
            omega * inductance - 1 / (omega * capacitance),
            "--",
            color=line.get_color(),
            label=label,
        )
        static = jm.models.capacitance_at_low_frequency(impedance[0], frequency[0])
        found.append((static / fF, 1 / (2 * np.pi * np.sqrt(inductance * capacitance)) / GHz))
    reactance.set(
        xlabel="Frequency (GHz)",
        ylabel="Reactance (ohm)",
        ylim=(-2000, 2000),
        title="The dipole, and its series LC",
    )
    reactance.legend(fontsize=8)
    static, null = zip(*found, strict=True)
    return {"modal_elements": figure}, [
        Row("Static C (fF)", "", *static),
        Row("Freestanding null (GHz)", "", *null, "One fixed profile is not the true current"),
    ]
