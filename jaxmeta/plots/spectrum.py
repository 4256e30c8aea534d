"""S-parameters against frequency, with the stack drawn beside them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxmeta._errors import InputError
from jaxmeta.files.quantities import show
from jaxmeta.plots.canvas import METAL, canvas, decibels, finish_spectrum, plain
from jaxmeta.solver.resonance import Resonance
from jaxmeta.solver.response import Response
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.stack import Ground, Layer, Medium, Stack, is_grounded

_MOST_LABELLED = 14


def response(stack: Stack, result: Response, resonances: Sequence[Resonance] = ()) -> Figure:
    if np.ndim(result.frequency) != 1:
        raise InputError("a spectrum is of one stack, at a list of frequencies.")
    figure, (side, axes) = canvas(10, 4.4, 1, 2, width_ratios=(1, 2.3))
    draw_stack(side, stack, float(np.mean(np.asarray(result.frequency))))
    rising = np.argsort(np.asarray(result.frequency))
    frequency, s = np.asarray(result.frequency)[rising] / 1e9, np.asarray(result.s)[rising]
    channels = [("reflection", 0, "C1")] + [("transmission", 2, "C0")] * (not is_grounded(stack))
    marker = "o" if len(frequency) < 15 else None
    for channel, row, colour in channels[::-1]:
        for port, (name, style) in enumerate((("TE", "-"), ("TM", "--"))):
            if name.lower() not in result._unmodelled:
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
    figure.legend(loc="outside upper right", ncols=5, frameon=False)
    return figure


def draw_stack(axes: Any, stack: Stack, frequency: float) -> None:
    """Front at the top. Thin layers are drawn thicker than they are."""
    thickest = max((float(layer.thickness) for layer in stack.layers), default=0) or 1
    top, every = 0.0, len(stack.items) // _MOST_LABELLED + 1
    for place, (item, name) in enumerate(zip(stack.items, item_names(stack), strict=True)):
        text, height = plain(name, 24), 0.32
        if isinstance(item, Medium):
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
                if isinstance(item, Ground)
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
