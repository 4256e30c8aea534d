"""A plane of the field, with the metal and the layers over it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from jaxmeta import _checks
from jaxmeta.files.output import whole_file
from jaxmeta.files.quantities import show, shown_unit
from jaxmeta.files.text import FilePath
from jaxmeta.plots.canvas import canvas, plain
from jaxmeta.solver.fields.planes import FieldMap
from jaxmeta.structure.lattice import turned_vectors
from jaxmeta.structure.layout import is_on_metal, item_depths, via_in_cell
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.routes import routes_of
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Ground, Layer, Stack, sheet_places

QUANTITIES = ("e", "h", "ex", "ey", "ez", "hx", "hy", "hz", "arrows", "loss")
_METAL = "#5fc9a0"
_ARROWS, _FRAMES = 26, 24
_BRIGHTEST = (
    0.998  # The field is singular at edges, so the scale ends below its very highest values.
)


def field(stack: Stack, found: FieldMap, quantity: str = "e") -> Figure:
    """A figure of a magnitude or the loss. A component or arrows are at the instant of greatest field."""
    return _drawn(stack, found, quantity)[0]


def animate(stack: Stack, found: FieldMap, quantity: str, path: FilePath) -> None:
    """Write one period of the wave to a GIF file."""
    figure, at_phase = _drawn(stack, found, quantity)
    writer = PillowWriter(fps=12)
    with whole_file(path) as temporary, writer.saving(figure, temporary, dpi=80):
        for frame in range(_FRAMES):
            at_phase(np.exp(2j * np.pi * frame / _FRAMES))
            writer.grab_frame()
            figure.set_layout_engine("none")


def _drawn(
    stack: Stack, found: FieldMap, quantity: str
) -> tuple[Figure, Callable[[complex], None]]:
    quantity, plane = _checks.choice("quantity", quantity, QUANTITIES), found.plane
    vectors, unit = (found.h, "A/m") if quantity[0] == "h" else (found.e, "V/m")
    name, is_signed = "H" if quantity[0] == "h" else "E", len(quantity) == 2
    if is_signed:
        vectors = vectors[..., "xyz".index(quantity[1]), None]
    vectors = vectors * np.exp(-0.5j * np.angle((vectors**2).sum()))
    values, label = np.linalg.norm(vectors, axis=-1), f"|{name}| ({unit})"
    if quantity == "loss":
        values, label = found.loss, "Density of loss (W/m³)"
    top = float(np.quantile(values, _BRIGHTEST)) or float(values.max()) or 1.0
    if is_signed:
        values, label = vectors[..., 0].real, f"${name}_{quantity[1]}$ ({unit})"

    length, factor = shown_unit(plane.size.max() / 2, "m")
    across, along = (plane.steps + (plane.axes @ plane.origin)[:, None]) / factor
    figure, axes = canvas(6.6, float(np.clip(1.1 + 4.4 * plane.size[1] / plane.size[0], 3, 8)))
    colours = {"cmap": "RdBu_r" if is_signed else "inferno", "vmin": -top * is_signed, "vmax": top}
    image = axes.pcolormesh(across, along, values, rasterized=True, **colours)
    figure.colorbar(image, ax=axes, label=label, extend="both" if is_signed else "max", shrink=0.85)
    _overlay(axes, stack, found, across, along, "0.15" if is_signed else "white")
    arrows, some = (
        None,
        (slice(plane.samples // _ARROWS // 2, None, max(1, plane.samples // _ARROWS)),) * 2,
    )
    if quantity == "arrows":
        # Their length grows as the root of the field, or those at an edge would hide the rest.
        flat = vectors[some] @ plane.axes.T / np.sqrt(top * values[some][..., None] + 1e-300)
        arrows = axes.quiver(
            across[some[0]], along[some[0]], *flat.real.transpose(2, 0, 1), color="#7fe0ff",
            pivot="middle", angles="xy", scale=0.8 * _ARROWS, scale_units="width", width=0.003,
        )  # fmt: skip

    names = ["xyz"[axis.argmax()] if axis.max() > 1 - 1e-9 else "distance" for axis in plane.axes]
    length = length.replace("u", "µ")
    axes.set(
        xlabel=f"{names[0]} ({length}), seen from the front"
        if names == ["x", "y"]
        else f"{names[0]} ({length})"
    )
    axes.set(
        ylabel=f"{names[1]} ({length})",
        aspect="equal" if 0.2 < np.divide(*plane.size) < 5 else "auto",
    )
    # From the front x runs to the left. In a section the front is at the top.
    (axes.xaxis if names == ["x", "y"] else axes.yaxis).set_inverted(True)
    third = set("xyz") - set(names)
    where = (
        f", {(axis := third.pop())} = {show(plane.origin['xyz'.index(axis)], 'm', 4)}"
        if len(third) == 1
        else ""
    )
    axes.set_title(
        f"{show(found.frequency, 'Hz')}{where}, for {found.incident:.4g} V/m".replace("um", "µm")
    )

    def at_phase(phasor: complex) -> None:
        now = (vectors * phasor).real
        if quantity != "loss":
            image.set_array(now[..., 0] if is_signed else np.linalg.norm(now, axis=-1))
        if arrows:
            arrows.set_UVC(*(flat * phasor).real.transpose(2, 0, 1))

    return figure, at_phase


def _overlay(
    axes: Any, stack: Stack, found: FieldMap, across: np.ndarray, along: np.ndarray, colour: str
) -> None:
    plane, depths = found.plane, item_depths(stack)
    points, sheets = (
        plane.points,
        [(x, d) for x, d in zip(stack.items, depths, strict=False) if isinstance(x, Sheet)],
    )
    if abs(plane.axes[1, 2]) < 1e-9:
        for sheet, _ in sorted(sheets, key=lambda pair: abs(pair[1] - plane.origin[2]))[:1]:
            fine = plane._replace(samples=700)
            grid = (np.linspace(v[0], v[-1], 700) for v in (across, along))
            metal = is_on_metal(sheet, fine.points[..., :2])
            axes.contour(*grid, metal, [0.5], colors=colour, linewidths=0.7, algorithm="serial")
        return

    def height(z: float) -> float:
        return float(along[0] + (z - points[0, 0, 2]) * np.ptp(along) / np.ptp(points[:, 0, 2]))

    for item, name, front, back in zip(
        stack.items, item_names(stack), depths, depths[1:], strict=False
    ):
        for z in (front, back):
            axes.axhline(height(z), color=colour, linewidth=0.5, linestyle=":")
        middle = height((front + back) / 2)
        if isinstance(item, Layer) and height(back) - height(front) > np.ptp(along) / 30:
            axes.text(
                across[1],
                middle,
                f" {plain(name, 20)}",
                color=colour,
                va="center",
                fontsize=8,
                clip_on=True,
            )
        if isinstance(item, Sheet):
            row = points[0] + plane.axes[1] * (front - points[0, 0, 2]) / plane.axes[1, 2]
            half = max((height(back) - height(front)) / 2, np.ptp(along) / 250)
            axes.fill_between(
                across,
                middle - half,
                middle + half,
                is_on_metal(item, row[:, :2]),
                color=_METAL,
                linewidth=0,
            )
        if isinstance(item, Ground):
            axes.axhspan(height(front), max(along[-1], height(front)), color=_METAL, linewidth=0)
    places = [*sheet_places(stack), len(stack.items)]
    for via, _, first, last in routes_of(stack):
        sheet = stack.sheets[first]  # type: ignore[assignment]
        apart = points[..., :2] - via_in_cell(sheet, via)
        vectors = turned_vectors(sheet.lattice, sheet.lattice_rotation)
        radius = np.linalg.norm(apart - np.round(apart @ np.linalg.inv(vectors)) @ vectors, axis=-1)
        inside = (
            (radius < via.diameter / 2)
            & (depths[places[first]] < points[..., 2])
            & (points[..., 2] < depths[places[last]])
        )
        axes.contourf(across, along, inside, [0.5, 1.5], colors=_METAL)
    axes.set(xlim=across[[0, -1]], ylim=along[[0, -1]])
