"""S-parameters against frequency, with the stack drawn beside them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxmeta._errors import InputError
from jaxmeta.files.quantities import show
from jaxmeta.plots.canvas import decibels, finish_spectrum, label_frequency, plain
from jaxmeta.plots.cell import draw_cell
from jaxmeta.plots.goals import draw_goal
from jaxmeta.solver.evaluation.response import Response
from jaxmeta.solver.results.readings import Readings, readings
from jaxmeta.solver.results.resonance import Resonance
from jaxmeta.structure.film import Film
from jaxmeta.structure.layout import METAL
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Ground, Layer, Medium, Stack, is_grounded

_MOST_LABELLED = 14
_MOST_CELLS = 5


def response(
    stack: Stack,
    result: Response,
    resonances: Sequence[Resonance] = (),
    curves: Readings | None = None,
    goals: Sequence[Any] = (),
) -> Figure:
    """A figure of a solve's `result` and its `resonances`. `curves` adds panels of named lines.

    Masks and targets among the `goals` are drawn on the panel that shows their quantity.
    """
    if np.ndim(result.frequency) != 1:
        raise InputError("a spectrum is of one stack, at a list of frequencies.")
    rising = np.argsort(np.asarray(result.frequency))
    frequency, s = np.asarray(result.frequency)[rising] / 1e9, np.asarray(result.s)[rising]
    curves = readings(stack, result, None, None, ["phase"] * is_grounded(stack)) | (curves or {})
    figure, main = beside_the_stack(stack, result.frequency, 1 + len(curves))
    axes, *panels = main.subplots(1 + len(curves), sharex=True, squeeze=False)[:, 0]
    channels = [("reflection", 0, "C1")] + [("transmission", 2, "C0")] * (not is_grounded(stack))
    marker = "o" if len(frequency) < 15 else None
    for channel, row, colour in channels[::-1]:
        for port, (name, style) in enumerate((("TE", "-"), ("TM", "--"))):
            if name.lower() not in result.unmodelled:
                axes.plot(
                    frequency,
                    decibels(s[:, row + port, port]),
                    style,
                    color=colour,
                    marker=marker,
                    label=f"{name} {channel}",
                )
    crossed = np.abs(s[:, 1::2, 0]).max(axis=1)
    if crossed.max() > 0.01:
        axes.plot(frequency, decibels(crossed), ":", color="C2", label="TE to TM")
    for found in resonances[:8]:
        axes.axvline(found.frequency / 1e9, color="0.6", linewidth=0.7, zorder=0)
    finish_spectrum(axes)
    axes.set_ylim(bottom=min(axes.get_ylim()[0], -1), top=max(axes.get_ylim()[1], 0.05))
    for panel, (label, own) in zip(panels, curves.items(), strict=True):
        for index, (name, values) in enumerate(own.items()):
            panel.plot(
                frequency, values[rising], "--" if index % 2 else "-", marker=marker, label=name
            )
        finish_spectrum(panel, label, -50 if label.startswith("Circular") else None)
        if label.startswith("Reflection phase"):
            panel.set(yticks=range(-180, 181, 90), ylim=(-190, 190))
        elif label.startswith("Axial"):
            panel.set_ylim(0, 12)
    for goal in goals:
        quantity = getattr(goal, "quantity", "none").replace("_", " ")
        showing = (
            p
            for p, label in zip(panels, curves, strict=True)
            if label.lower().startswith(quantity + " (") or label.lower() == quantity
        )
        if panel := axes if quantity in ("transmission", "reflection") else next(showing, None):
            draw_goal(
                panel,
                goal,
                frequency * 1e9,
                {"transmission": "C0", "reflection": "C1"}.get(quantity, "C3"),
            )
    for panel in (axes, *panels):
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
        panel.label_outer()
    return figure


def scan(
    stack: Stack, result: Response, theta: np.ndarray, curves: Readings | None = None
) -> Figure:
    """A figure of maps of a `result` and of any `curves`, which have the shape (theta, frequency)."""
    s, first = np.asarray(result.s), 0 if is_grounded(stack) else 2
    label = "Reflection (dB)" if is_grounded(stack) else "Transmission (dB)"
    rows = {
        label: {
            name: np.maximum(decibels(s[..., first + p, p]), -40)
            for p, name in enumerate(("TE", "TM"))
        }
    }
    rows |= readings(stack, result, None, None, ["phase"] * is_grounded(stack)) | (curves or {})
    figure, main = beside_the_stack(stack, result.frequency, len(rows))
    frequency = np.asarray(result.frequency)[0] / 1e9
    across, up = np.argsort(frequency), np.argsort(theta)
    grid = main.subplots(len(rows), 2, sharex=True, sharey=True, squeeze=False)
    for pair, (label, own) in zip(grid, rows.items(), strict=True):
        shown = dict(list(own.items())[:: max(1, len(own) - 1)])
        values = np.minimum(list(shown.values()), 12 if label.startswith("Axial") else np.inf)
        values = np.maximum(values, -40 if "dB" in label else -np.inf)[:, up][..., across]
        style = {
            "vmin": values.min(),
            "vmax": values.max(),
            "cmap": "twilight" if "phase" in label else None,
        }
        for axes, name, each in zip(pair, shown, values, strict=False):
            image = axes.pcolormesh(
                frequency[across], np.degrees(theta[up]), each, rasterized=True, **style
            )
            axes.set(title=name, ylabel="θ (deg)")
            label_frequency(axes.xaxis)
            axes.label_outer()
        main.colorbar(image, ax=pair, label=label)
    return figure


def beside_the_stack(stack: Stack, frequency: Any, panels: int) -> tuple[Figure, Any]:
    """A figure with the stack and its unit cells on the left, and the part that is left for the result."""
    sheets: dict[Any, tuple[Sheet, str]] = {}
    for item, name in zip(stack.items, item_names(stack), strict=True):
        if isinstance(item, Sheet):
            sheets.setdefault((item.pattern, item.lattice_rotation), (item, name))
    shown = list(sheets.values())[:_MOST_CELLS]
    figure = Figure(
        figsize=(10.5 + 2 * bool(shown), max(4.4, 2.5 * panels, 1.7 * len(shown))),
        layout="constrained",
        dpi=110,
    )
    ratios = [1.15, *[0.9] * bool(shown), 3]
    *sides, main = figure.subfigures(1, len(ratios), False, width_ratios=ratios)[0]
    draw_stack(sides[0].subplots(), stack, float(np.mean(np.asarray(frequency))))
    for axes, (sheet, name) in zip(
        sides[-1].subplots(len(shown), squeeze=False)[:, 0] if shown else [], shown, strict=True
    ):
        draw_cell(axes, sheet)
        periods = dict.fromkeys(
            show(p, "m", 4) for p in (sheet.lattice.first, sheet.lattice.second)
        )
        axes.set_title(f"{plain(name, 20)}, {' × '.join(periods)} cell", fontsize=9)
        axes.set_axis_off()
    return figure, main


def draw_stack(axes: Any, stack: Stack, frequency: float) -> None:
    """Front at the top. Thin layers are drawn thicker than they are."""
    thickest = max((float(layer.thickness) for layer in stack.layers), default=0) or 1
    top, every = 0.0, len(stack.items) // _MOST_LABELLED + 1
    for place, (item, name) in enumerate(zip(stack.items, item_names(stack), strict=True)):
        text, height = plain(name, 24), 0.32
        if isinstance(item, Medium) and not isinstance(item, Film):
            eps_r = float(np.real(item.permittivity(frequency)))
            size = f"{show(item.thickness, 'm', 4)}, " if isinstance(item, Layer) else ""
            height = (
                0.4 + 0.9 * (item.thickness / thickest) ** 0.5 if isinstance(item, Layer) else 0.7
            )
            colour = colormaps["GnBu"](0.08 + 0.6 * min(1, np.log(max(eps_r, 1)) / np.log(12)))
            axes.fill_between(
                [0, 1], top, top + height, color=colour, edgecolor="0.5", linewidth=0.5
            )
            text += f"\n{size}εᵣ {eps_r:.3g}"
        else:
            solid = isinstance(item, Ground) or getattr(item, "aperture", False)
            bars = (
                [(0, 1)]
                if isinstance(item, Ground | Film)
                else [(x / 4 + 0.03 - 0.125 * solid, 0.19) for x in range(5)]
            )
            height = 0.12 if every > 1 else 0.2
            axes.broken_barh(
                [(max(x, 0), min(x + w, 1) - max(x, 0)) for x, w in bars if x < 1],
                (top, height),
                color=METAL,
            )
        if place % every == 0:
            axes.text(
                1.06, top + height / 2, text, va="center", fontsize=8 if len(stack.items) < 9 else 6
            )
        top += height
    room = max(top, 3)
    axes.annotate("", (0.5, -0.02 * room), (0.5, -0.14 * room), arrowprops={"arrowstyle": "->"})
    axes.text(0.58, -0.08 * room, "incident wave", va="center", fontsize=8)
    axes.set(xlim=(0, 2.1), ylim=(1.03 * room, -0.17 * room), title="Stack (not to scale)")
    axes.axis("off")
