"""A matrix circuit: its branches, its impedance, and the data that it was fitted to."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from jaxmeta.files.quantities import show
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.plots.canvas import canvas, decibels, finish_spectrum, plain
from jaxmeta.solver.solve import solve
from jaxmeta.structure.stack import Stack

if TYPE_CHECKING:
    from jaxmeta.compact.matrix.fit import MatrixFit
    from jaxmeta.compact.matrix.resonances import SheetResonance

_MOST_BRANCHES = 6
_TURNS = np.linspace(0, 4 * np.pi, 81)
# Each symbol's strokes, along its wire from -1 to 1 and across it.
_SYMBOLS = {
    "L": [
        (
            np.r_[-1, (_TURNS // np.pi * 2 + 1 - np.cos(_TURNS % np.pi)) * 0.15 - 0.6, 1],
            np.r_[0, 0.2 * abs(np.sin(_TURNS)), 0],
        )
    ],
    "C": [
        ([-1, -0.12], [0, 0]),
        ([0.12, 1], [0, 0]),
        ([-0.12] * 2, [-0.3, 0.3]),
        ([0.12] * 2, [-0.3, 0.3]),
    ],
    "R": [
        (np.r_[-1, -0.6, np.linspace(-0.5, 0.5, 6), 0.6, 1], np.r_[0, 0, [0.17, -0.17] * 3, 0, 0])
    ],
}


def matrix_fit(fit: "MatrixFit") -> Figure:
    """A figure of a `fit`: its circuit, its impedance, and any simulations beside it."""
    from jaxmeta.compact.effective import equivalent_impedance
    from jaxmeta.compact.matrix.resonances import sheet_resonances

    model, rows = with_fields(fit.model, band=None), 2 + bool(fit.training)
    figure, (diagram, impedance, *data) = canvas(9, 3.1 * rows, rows)
    _draw_branches(diagram, sheet_resonances(Stack([fit.model]))[:_MOST_BRANCHES])
    frequency = fit.model.frequencies(801)[4:]
    for axis in model.axes[: 1 + (model.polarization == "coupled")]:
        z = equivalent_impedance(Stack([model]), frequency, polarization=("tm", "te")[axis])
        along = "" if model.polarization == "both" else f" along {'xy'[axis]}"
        is_pole = np.append(np.diff(z.imag) < -1500, False)
        impedance.plot(
            frequency / 1e9, np.where(is_pole, np.nan, z.imag), f"C{axis}", label=f"X{along}"
        )
        impedance.plot(frequency / 1e9, z.real, f"C{axis}--", linewidth=1, label=f"R{along}")
    impedance.set_ylim(-1500, 1500)
    impedance.legend(fontsize=8)
    finish_spectrum(impedance, "Freestanding impedance (Ω)", None)
    if fit.training:
        _draw_data(data[0], fit, model)
    return figure


def _draw_data(axes: Any, fit: "MatrixFit", model: Any) -> None:
    assert fit.training
    for index, (one, top) in enumerate(
        zip(fit.training.simulations, fit.fitted_up_to, strict=True)
    ):
        frequency, s = np.asarray(one.frequency), one.whole(fit.training.polarization)
        entries = (2, 0), (3, 1), (0, 2), (1, 3), (0, 0), (1, 1), (2, 2), (3, 3)
        entry = next(entry for entry in entries if np.nan_to_num(s[:, *entry]).any())
        fitted = np.sort(frequency[(frequency > 0) & (frequency <= top * 1.0001)])
        ours = solve(Stack([*one.front, model, *one.back]), fitted, theta=one.theta, phi=one.phi).s
        name = plain(one.name or f"simulation {index + 1}", 32).lstrip("_")
        axes.plot(frequency / 1e9, decibels(s[:, *entry]), f"C{index % 10}.", markersize=2)
        axes.plot(
            fitted / 1e9, decibels(ours[:, *entry]), f"C{index % 10}", linewidth=1, label=name
        )
    finish_spectrum(axes, "Data (dots) and circuit (dB)", -40)
    axes.legend(fontsize=7, loc="center left", bbox_to_anchor=(1, 0.5))


def _draw_branches(axes: Any, resonances: list["SheetResonance"]) -> None:
    """Series branches side by side across the line, or parallel ones in a chain across it."""
    axes.set(
        aspect="equal", title="Its resonances" if resonances else "It has no resonance in its band"
    )
    axes.axis("off")

    def wire(x: Any, y: Any) -> None:
        axes.plot(x, y, "k", linewidth=1.1)

    for index, one in enumerate(resonances):
        parts = {"L": f"{one.inductance * 1e9:.3g} nH", "C": f"{one.capacitance * 1e15:.3g} fF"}
        parts |= {"R": f"{one.resistance:.3g} Ω"} if 1e-3 < one.resistance < 1e7 else {}
        x, places = 4.0 * index, 2.0 * np.arange(len(parts)) - len(parts) + 1
        for (kind, value), y in zip(parts.items(), -places, strict=True):
            for along, across in map(np.array, _SYMBOLS[kind]):
                wire(*((x + along, y + across) if one.is_parallel else (x + across, y + along)))
            place = (x, y + 0.4, "center") if one.is_parallel else (x + 0.45, y - 0.15, "left")
            axes.text(*place[:2], value, ha=place[2], fontsize=8)
        for side in (-1, 1):
            if one.is_parallel:
                wire([x + side] * 2, places[[0, -1]])
                wire([x + side, x + 2 * side], [0, 0])
            else:
                wire([x, x], [side * len(parts), side * 3])
                wire([x - 2, x + 2], [side * 3] * 2)
        field = "" if one.polarization is None else f"\n{np.degrees(one.polarization):.0f}° from x"
        axes.text(x, -3.3, show(one.frequency, "Hz", 4) + field, ha="center", va="top", fontsize=8)
    axes.set_ylim(-4.8, 3.3)
