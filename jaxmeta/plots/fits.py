"""A model against what it was fitted to: training data, goals or a measurement."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from jaxmeta._errors import InputError
from jaxmeta.files.quantities import show
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.plots.canvas import canvas, decibels, finish_spectrum, label_frequency, plain
from jaxmeta.plots.cell import draw_cell
from jaxmeta.plots.goals import by_quantity, finish_panel, probes_of
from jaxmeta.plots.spectrum import beside_the_stack
from jaxmeta.solver.solve import solve
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.stack import Stack

if TYPE_CHECKING:
    import xarray

    from jaxmeta.compact.fit import CircuitFit
    from jaxmeta.compact.training import TrainingSet
    from jaxmeta.design.optimizing.optimization import Optimum
    from jaxmeta.measurement.extraction import Extraction


def circuit_fit(training: "TrainingSet", fit: "CircuitFit") -> Figure:
    """A figure of a `fit` beside the simulations of its `training` set."""
    figure, (curves, errors) = canvas(9, 6, 2, sharex=True, height_ratios=(2, 1))
    model, port = with_fields(fit.model, band=None), int(training.polarization == "tm")
    for index, (simulation, top) in enumerate(
        zip(training.simulations, fit.fitted_up_to, strict=True)
    ):
        frequency, s, colour = (
            np.asarray(simulation.frequency),
            np.asarray(simulation.s),
            f"C{index}",
        )
        out, into = next(
            e for e in ((1, 0), (0, 1), (0, 0), (1, 1)) if np.nan_to_num(s[:, *e]).any()
        )
        fitted = (frequency > 0) & (frequency <= top)
        stack = Stack([*simulation.front, model, *simulation.back])
        predicted = np.asarray(solve(stack, frequency[fitted]).s)[
            :, 2 * out + port, 2 * into + port
        ]
        name = plain(simulation.name or f"simulation {index + 1}", 32).lstrip("_")
        curves.plot(frequency / 1e9, decibels(s[:, out, into]), ".", color=colour, markersize=3)
        curves.plot(
            frequency[fitted] / 1e9, decibels(predicted), color=colour, linewidth=1, label=name
        )
        errors.semilogy(
            frequency[fitted] / 1e9,
            abs(predicted - s[fitted, out, into]),
            color=colour,
            linewidth=1,
        )
    finish_spectrum(curves, f"|S{out + 1}{into + 1}| (dB)", -40)
    finish_spectrum(errors, "Error in S", None)
    curves.set(xlabel="", title="Data (dots), and the circuit over its fitted band (lines)")
    errors.set_ylim(bottom=1e-5)
    figure.legend(loc="outside right upper", fontsize=8)
    return figure


def optimum(result: "Optimum") -> Figure:
    """A figure of a search's `result`, before and after. Shading is what the goals forbid."""
    from jaxmeta.design.optimizing import evaluation

    before, is_synthesis = result.start, hasattr(result, "runners_up")
    panels = by_quantity(before.goals, before.stack)
    compared = [(result.design, "fresh solve", "C0")]
    if is_synthesis:
        figure, main = beside_the_stack(result.design.stack, before.frequency, len(panels))
        every = main.subplots(len(panels), squeeze=False)
    elif result.drawn is None:
        figure, every = canvas(8.5, 1.2 + 3.2 * len(panels), len(panels), squeeze=False)
        compared = [(before, "before", "0.6"), (result.design, "after", "C0")]
    else:
        figure, every = _with_patterns(result, len(panels))
    frequency = np.linspace(np.min(before.frequency), np.max(before.frequency), 301)
    for axes, (quantity, wanted) in zip(every.ravel(), panels.items(), strict=True):
        probes = probes_of(quantity, wanted)
        for design, name, colour in compared:
            curves = evaluation.curves(design.stack, design, probes, [frequency] * len(probes))
            values = np.concatenate([curve.values[0] for curve in curves])
            lines = axes.plot(frequency / 1e9, values.T, color=colour, linewidth=1.2)
            lines[0].set_label(name + " (each angle and polarization)" * (len(lines) > 1))
        finish_panel(axes, quantity, wanted, frequency)
    return figure


def _with_patterns(result: Any, panels: int) -> tuple[Figure, np.ndarray]:
    """The patterns that were drawn and the descent, with room between them for the response."""
    figure, blank = canvas(12.5, 0.6 + 3.2 * max(panels, len(result.drawn.keys) / 1.5))
    blank.remove()
    columns: Any = figure.add_gridspec(1, 3, width_ratios=[1, 1.7, 1])
    left, middle, right = columns
    for spot, place in zip(
        left.subgridspec(len(result.drawn.keys), 1), result.drawn.keys, strict=True
    ):
        axes = figure.add_subplot(spot)
        draw_cell(axes, result.design.stack.items[place])
        axes.set_title(plain(item_names(result.design.stack)[place]))
    axes = figure.add_subplot(right)
    axes.plot(result.drawn.descent, color="0.6", linewidth=0.5, label="pixel model")
    axes.plot(*result.drawn.solved.T, "o", color="C0", markersize=4, label="full solve")
    axes.axhline(0, color="0.2", linewidth=0.8)
    axes.set(xlabel="Pixels flipped", ylabel="Shortfall in asin |S|")
    axes.legend(fontsize=8, loc="upper right")
    return figure, np.array([figure.add_subplot(spot) for spot in middle.subgridspec(panels, 1)])


def extraction(result: "Extraction") -> Figure:
    """A figure of the measured and the fitted curves of an extraction's `result`."""
    if result.measured.s.ndim != 3:
        raise InputError("a plot is of one measurement, and this is a batch.")
    if result.by_frequency:
        return _dispersion(result.by_frequency, result.units)
    figure, (curves, errors) = canvas(8, 6, 2, sharex=True, height_ratios=(2, 1))
    frequency = result.measured.frequency / 1e9
    for index, (into, out) in enumerate(np.argwhere(np.isfinite(result.measured.s[0].T))):
        measured, fitted = result.measured.s[:, out, into], result.fitted.s[:, out, into]
        curves.plot(frequency, decibels(measured), ".", color=f"C{index}", markersize=3)
        curves.plot(
            np.where(np.diff(frequency, prepend=0) > 0, frequency, np.nan),
            decibels(fitted),
            color=f"C{index}",
            linewidth=1,
            label=f"S{out + 1}{into + 1}",
        )
        errors.plot(frequency, abs(measured - fitted), color=f"C{index}", linewidth=0.7)
    finish_spectrum(curves)
    finish_spectrum(errors, "|Residual in S|", None)
    curves.set(
        xlabel="", title=f"Measurement{', gated' * bool(result.gate)} (dots) and fit (lines)"
    )
    curves.legend()
    return figure


def _dispersion(curves: Any, units: dict[str, str]) -> Figure:
    count = len(curves.values)
    figure, every = canvas(8, 1 + 2 * count, count, sharex=True, squeeze=False)
    for axes, (name, values) in zip(every.ravel(), curves.values.items(), strict=True):
        low, high = values - 2 * curves.sigmas[name], values + 2 * curves.sigmas[name]
        axes.fill_between(curves.frequency / 1e9, low, high, alpha=0.25, linewidth=0)
        axes.plot(curves.frequency / 1e9, values, linewidth=1.2)
        # A few points that tell nothing, as at the lowest frequencies, must not set the scale.
        bottom, top = np.quantile(low, 0.03), np.quantile(high, 0.97)
        margin = 0.15 * (top - bottom) + 1e-6 * abs(top) + 1e-15
        axes.set_ylim(bottom - margin, top + margin)
        axes.set_ylabel(plain(name) + f" ({units[name]})" * bool(units[name]))
        axes.grid(alpha=0.2)
    every[0, 0].set_title("By frequency, with two standard uncertainties")
    label_frequency(every[-1, 0].xaxis)
    return figure


def ltms_map(dataset: "xarray.Dataset") -> Figure:
    """A figure of a `dataset` from `ltms.ratio_map`, with one panel for each thickness."""
    count = dataset.sizes["thickness"]
    figure, every = canvas(0.5 + 5.5 * count, 5, 1, count, sharey=True, squeeze=False)
    for index, axes in enumerate(every.ravel()):
        one = dataset.isel(thickness=index)
        x, y = one["frequency_ratio"].values, one["q_ratio"].values
        axes.plot(x.T, y.T, color="C0", linewidth=0.8)
        axes.plot(x, y, color="C1", linewidth=0.8)
        step = len(x) // 7 + 1
        for eps_r, *place in zip(
            one["eps_r"].values[::step], x[::step, 0], y[::step, 0], strict=True
        ):
            axes.annotate(
                f"{eps_r:.3g}",
                place,
                (0, 4),
                textcoords="offset points",
                ha="center",
                color="C0",
                fontsize=8,
            )
        last = np.inf
        for tan_delta, *place in zip(one["tan_delta"].values, x[-1], y[-1], strict=True):
            if abs(place[1] - last) > 0.04 * (np.nanmax(y) - np.nanmin(y)):
                axes.annotate(
                    f"{tan_delta:.2g}",
                    place,
                    (-4, 0),
                    textcoords="offset points",
                    ha="right",
                    va="center",
                    color="C1",
                    fontsize=8,
                )
                last = place[1]
        axes.set(xlabel="$f_1 / f_0$", title=f"Sample {show(float(one['thickness']), 'm')} thick")
        axes.margins(0.1)
        axes.grid(alpha=0.2)
    every[0, 0].set_ylabel("$Q_1 / Q_0$")
    lines = every[0, 0].lines
    every[0, 0].legend(
        [lines[0], lines[-1]], [r"constant $\varepsilon_r$", r"constant tan $\delta$"]
    )
    return figure
