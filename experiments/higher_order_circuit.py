"""The LC model's failure at three periods, the higher-order circuit's cure, and its coefficients."""

import warnings

import numpy as np

import jaxmeta as jm
from experiments.common import TRAINING, Row, fitted_weights, full, panels, single, two_sided
from jaxmeta.units import GHz, fF, mm, nH

QUANTITIES = (
    "least mu_eff",
    "A_TM01",
    "A_TE10",
    "L_ho (nH)",
    "C_ho (fF)",
    "b_1",
    "b_2",
    "b_3",
    "b_4",
)
PAPER = {
    10: (0.94, 0.68, 1.08, 5.59, 12.0, 0.0, 0.46, 0.42, 0.12),
    14: (0.844, 0.60, 1.05, 12.9, 5.85, 0.0, 0.37, 0.42, 0.22),
    16: (0.736, 0.15, 1.06, 17.9, 4.25, 0.01, 0.36, 0.36, 0.27),
}
CAUSES = {
    "A_TM01": "Trades against b_1, so the fit barely fixes it",
    "C_ho (fF)": "The paper prints pF",
}
THICKNESS = np.geomspace(0.01, 10, 61) * mm


def lc_model(sheet):
    free = jm.models.effective_medium(jm.Stack([sheet]))
    return jm.models.Circuit(
        inductance=free.inductance, capacitance=free.capacitance, permittivity=fitted_weights(sheet)
    )


def compare(sheets, models, title):
    figure, every = panels(3, 3, height=2.9)
    frequency = np.linspace(6, 18, 301) * GHz
    for axes, period, sheet, model in zip(every, PAPER, sheets, models, strict=True):
        for item, points, line in ((sheet, ".", "-"), (model, "-", "--")):
            medium = jm.models.effective_medium(two_sided(item, THICKNESS))
            axes[0].semilogx(THICKNESS / mm, medium.permittivity, points, color="C0")
            axes[1].semilogx(THICKNESS / mm, medium.permeability, points, color="C1")
            for index, thickness in enumerate((0.03, 0.3, 1, 3)):
                s = jm.solve(two_sided(item, thickness * mm), frequency).transmission("te")
                axes[2].plot(
                    frequency / GHz,
                    abs(s),
                    line,
                    color=f"C{index}",
                    linewidth=1,
                    label=f"{thickness} mm" if item is sheet else None,
                )
        axes[0].set(xlabel="Thickness (mm)", ylabel=f"P = {period} mm\nEffective permittivity")
        axes[1].set(xlabel="Thickness (mm)", ylabel="Effective permeability")
        axes[2].set(xlabel="Frequency (GHz)", ylabel="|transmission|")
    every[0, 2].legend(fontsize=7)
    figure.suptitle(
        f"{title} (lines; dashed on the right) against the single profile (dots; solid on the right)"
    )
    return figure


def figures_of(sheet, circuit):
    least = np.nanmin(jm.models.effective_medium(two_sided(sheet, THICKNESS)).permeability)
    elements = (
        *circuit.tm_amplitudes,
        *circuit.te_amplitudes,
        circuit.inductance / nH,
        circuit.capacitance / fF,
    )
    return least, *elements, *circuit.permittivity.weights


def run():
    sheets = [make(period * mm) for make in (single, full) for period in PAPER]
    trainings = [jm.models.TrainingSet.from_sheet(sheet, thicknesses=TRAINING) for sheet in sheets]
    with warnings.catch_warnings():
        # Showing where the paper's circuits stop holding is the point here.
        warnings.simplefilter("ignore", jm.AccuracyWarning)
        circuits = [fit.model for fit in jm.models.fit_circuits(trainings, modes=1, pinned=True)]
        figures = {
            "lc_model": compare(sheets[:3], map(lc_model, sheets[:3]), "The LC model"),
            "higher_order_circuit": compare(sheets[:3], circuits[:3], "The higher-order circuit"),
        }
    found = list(map(figures_of, sheets, circuits))
    return figures, [
        Row(f"P = {period} mm: {name}", str(paper), ours, exact, CAUSES.get(name, ""))
        for index, (period, printed) in enumerate(PAPER.items())
        for name, paper, ours, exact in zip(
            QUANTITIES, printed, found[index], found[index + 3], strict=True
        )
    ]
