"""The crossed dipole with and without solder mask. We have no copy of the measured curve."""

import numpy as np

import jaxmeta as jm
from experiments.common import Row, decibels, panels
from jaxmeta.units import GHz, mm, um


def run():
    cross = jm.Sheet(jm.shapes.cross(length=4.57 * mm, width=1.02 * mm), period=5.08 * mm)
    circuit = jm.models.fit_circuit(jm.models.TrainingSet.from_sheet(cross, bonded=True)).model
    mask = jm.Layer(thickness=np.array([[0], [25]]) * um, eps_r=3.5, tan_delta=0.045)
    laminate = jm.Layer(thickness=1.52 * mm, eps_r=2.6, tan_delta=0.0013)
    figure, axes = panels(1, 1, width=7, height=4)
    frequency, rows = np.linspace(12, 28, 401) * GHz, []
    for sheet, style, name in ((circuit, "--", "compact model"), (cross, "-", "full-wave")):
        stack = jm.Stack([mask, sheet, laminate])
        for index, s in enumerate(jm.solve(stack, frequency).transmission("te")):
            axes.plot(
                frequency / GHz,
                decibels(s),
                style,
                color=f"C{index}",
                label=f"{'masked' if index else 'bare'}, {name}",
            )
        rows.append(jm.resonance(stack, frequency).frequency[:, 0] / GHz)
    axes.set(
        xlabel="Frequency (GHz)",
        ylabel="Transmission (dB)",
        ylim=(-50, 1),
        title="Crossed dipole under 25 µm of solder mask",
    )
    axes.legend()
    note = "A cross has no single profile: that column is the fitted circuit"
    return {"solder_mask": figure}, [
        Row(f"Crossed dipole's null, {name} (GHz)", "", *nulls, note)
        for name, nulls in zip(("bare", "masked"), np.transpose(rows), strict=True)
    ]
