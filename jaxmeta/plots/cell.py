"""A sheet seen from either side: its pattern, and the current on it."""

from typing import Any

import numpy as np
import shapely
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from jaxmeta._errors import InputError
from jaxmeta.files.quantities import show
from jaxmeta.files.views import checked_view
from jaxmeta.plots.canvas import canvas, face, fill, plain
from jaxmeta.solver.fields.currents import surface_current
from jaxmeta.structure.layout import METAL, panel_metal, panel_outline, panel_parts, side_view
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Stack

_ARROWS_ACROSS = 24
_LOAD = "#27496d"


def unit_cell(sheet: Sheet, *, view: str = "front", stack: Stack | None = None) -> Figure:
    """A figure of the metal, with one cell outlined. Beside it is any stack, from the side."""
    if not isinstance(sheet, Sheet):
        raise InputError("a compact model has no outline to draw.")
    if stack is None:
        figure, axes = canvas(5, 5)
    else:
        figure, (axes, side) = canvas(8.6, 5, 1, 2, width_ratios=[5, 3.4])
        _from_the_side(side, stack, view)
    draw_cell(axes, sheet, view)
    axes.set_title("Unit cell (metal in colour)")
    return figure


def _from_the_side(axes: Any, stack: Stack, view: str) -> None:
    slabs, labels = side_view(stack)
    for left, right, top, bottom, colour in slabs:
        axes.fill_between([left, right], top, bottom, color=colour, linewidth=0)
    axes.set_yticks([depth for depth, _ in labels], [plain(text, 30) for _, text in labels])
    axes.set(xticks=[], xlim=(-0.5, 0.5), ylim=(1.5, -0.5), title="The stack, front at the top")
    axes.xaxis.set_inverted(checked_view(view) == "front")
    axes.tick_params(left=False, labelleft=False, labelright=True)
    axes.set_frame_on(False)


def draw_cell(axes: Any, sheet: Sheet, view: str = "front") -> None:
    extent = sheet.lattice.scale
    repeat = 1 + 2 * int(np.clip(np.ceil(1.5 * extent**2 / sheet.lattice.area), 1, 12))
    fill(axes, panel_metal(sheet, (repeat, repeat)), METAL)
    fill(axes, panel_parts(sheet, (repeat, repeat)), _LOAD)
    _frame(axes, sheet, extent * 1e3, view)


def current(
    stack: Stack, frequency: float, *, sheet: int = 0, view: str = "front", **incidence: Any
) -> Figure:
    """A figure of the current's magnitude, and its direction. `incidence` is as for `surface_current`."""
    triangles, values, magnetic = surface_current(stack, frequency, sheet=sheet, **incidence)
    figure, axes = canvas(6, 5)
    triangles = triangles * 1e3
    centres, areas = triangles.mean(axis=1), shapely.area(shapely.polygons(triangles))
    size = np.linalg.norm(values, axis=1) * (1 if magnetic else 1e3)
    # The current is singular at edges, so the scale ends below its very highest values.
    order = np.argsort(size)
    highest = size[order][np.searchsorted(np.cumsum(areas[order]), 0.97 * areas.sum())]
    cells = PolyCollection(
        triangles, array=size, cmap="viridis", clim=(0, highest), edgecolors="face", linewidths=0.2
    )
    axes.add_collection(cells)
    name = "|M| (V/m)" if magnetic else "|J| (mA/m)"
    figure.colorbar(cells, ax=axes, extend="max", label=f"{name} for an incident field of 1 V/m")

    period = stack.sheets[sheet].lattice.scale * 1e3
    instant = (values * np.exp(-0.5j * np.angle(areas @ (values**2).sum(axis=1)))).real
    _, bins = np.unique(np.round(centres / period * _ARROWS_ACROSS), axis=0, return_inverse=True)
    x, y, u, v = (
        np.bincount(bins.ravel(), areas * part) / np.bincount(bins.ravel(), areas)
        for part in (*centres.T, *instant.T)
    )
    longest = np.hypot(u, v).max() or 1
    axes.quiver(
        x,
        y,
        u,
        v,
        color="tomato",
        pivot="middle",
        scale=longest * _ARROWS_ACROSS / period,
        scale_units="xy",
        angles="xy",
        width=0.004,
    )
    _frame(axes, stack.sheets[sheet], max(0.55 * period, 1.03 * np.abs(triangles).max()), view)
    axes.set_title(
        f"{'Magnetic current in the aperture' if magnetic else 'Surface current'} at {show(frequency, 'Hz')}"
    )
    return figure


def _frame(axes: Any, sheet: Any, extent: float, view: str) -> None:
    corners = shapely.get_coordinates(panel_outline(sheet)) * 1e3
    axes.plot(*corners.T, "--", color="0.2", linewidth=0.8)
    axes.set(xlim=(-extent, extent), ylim=(-extent, extent))
    face(axes, view)
