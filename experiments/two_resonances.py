"""Past the paper: a surface with two resonances measures a dispersive sample at both."""

import numpy as np

import jaxmeta as jm
from experiments.common import Row, decibels, panels
from jaxmeta.units import GHz, mm

NOISE = 0.002


def run():
    loops = jm.shapes.square_loop(size=9 * mm, width=0.4 * mm) | jm.shapes.square_loop(
        size=6 * mm, width=0.4 * mm
    )
    sheet, board = jm.Sheet(loops, period=10 * mm), jm.Layer(thickness=0.5 * mm, eps_r=2.2)
    material = jm.Lorentz(at_infinity=2.0, strength=1.0, frequency=22 * GHz, damping=0.3 * GHz)
    frequency = np.linspace(3, 15, 961) * GHz

    # The measurement is full-wave, and the extraction knows only the circuit.
    truth = jm.Stack([board, sheet, jm.Layer(thickness=1 * mm, material=material)])
    s = np.asarray(jm.solve(truth, frequency).s)[:, ::2, ::2]
    s = s + NOISE * np.random.default_rng(0).normal(size=(*s.shape, 2)) @ [1, 1j]
    circuit = jm.models.fit_matrix_circuit(sheet, tolerance=0.002).model
    sample = jm.Layer(thickness=1 * mm, eps_r=3.0, name="sample")
    design = jm.Design(jm.Stack([board, circuit, sample]), frequency)

    figure, (spectrum, permittivity) = panels(2, 1, width=7, height=2.8, sharex=True)
    spectrum.plot(frequency / GHz, decibels(s[:, 1, 0]), ".", ms=2, label="measured")
    permittivity.plot(frequency / GHz, material.permittivity(frequency).real, label="true")
    rows = []
    for index, resonance in enumerate(jm.models.sheet_resonances(truth)[:2]):
        centre = resonance.frequency
        found = jm.extract(
            design,
            jm.SParameters(frequency, s),
            ["sample.eps_r", "sample.tan_delta"],
            band=(0.98 * centre, 1.02 * centre),  # Narrow, since the sample is dispersive.
        )
        eps_r, true = found.values["sample.eps_r"], material.permittivity(centre).real
        fitted = decibels(found.fitted.s[:, 1, 0])
        spectrum.plot(
            found.fitted.frequency / GHz, fitted, "C1", label=None if index else "circuit"
        )
        permittivity.plot(centre / GHz, eps_r, "oC1", label=None if index else "extracted")
        name = f"Error in ε_r at resonance {index + 1} of two loops (%)"
        rows.append(Row(name, "One resonance only", None, 100 * (eps_r / true - 1)))
    spectrum.set(ylabel="Transmission (dB)", ylim=(-45, 2))
    permittivity.set(xlabel="Frequency (GHz)", ylabel="The sample's ε_r")
    spectrum.legend(), permittivity.legend()
    return {"two_resonances": figure}, rows
