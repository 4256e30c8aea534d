"""What all figures share."""

import warnings
from typing import Any

import numpy as np
import shapely
from matplotlib.figure import Figure
from shapely import plotting

from jaxmeta.files.output import whole_file
from jaxmeta.files.quantities import shown_unit
from jaxmeta.files.text import FilePath, printable
from jaxmeta.files.views import checked_view


def canvas(
    width: float, height: float, rows: int = 1, columns: int = 1, **options: Any
) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained", dpi=110)
    return figure, figure.subplots(rows, columns, **options)


def plain(text: object, longest: int = 60) -> str:
    """Users' text, kept from being read as mathematics."""
    text = printable(text)
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def decibels(values: Any) -> np.ndarray:
    return 20 * np.log10(np.maximum(np.abs(np.asarray(values)), 1e-12))


def fill(axes: Any, area: shapely.Geometry, colour: str) -> None:
    """An area in metres, on axes in millimetres."""
    for part in shapely.get_parts(
        shapely.orient_polygons(shapely.transform(area, lambda xy: xy * 1e3))
    ):
        if part.area:
            axes.add_patch(plotting.patch_from_polygon(part, facecolor=colour, linewidth=0))


def face(axes: Any, view: str) -> None:
    """Axes of a sheet's x and y in millimetres, as one side sees them, once it is drawn on them."""
    unit = "µm" if 0 < np.ptp(axes.get_xlim()) < 0.5 else "mm"
    axes.set(aspect="equal", xlabel=f"x ({unit}), seen from the {checked_view(view)}")
    axes.set(ylabel=f"y ({unit})")
    for axis in (axes.xaxis, axes.yaxis) if unit != "mm" else ():
        axis.set_major_formatter(lambda millimetres, _: f"{millimetres * 1e3:.6g}")
    axes.xaxis.set_inverted(checked_view(view) == "front")


def label_frequency(axis: Any, name: str = "Frequency") -> None:
    """Label an axis whose data is in gigahertz, in the unit that suits it."""
    unit, factor = shown_unit(np.nan_to_num(axis.get_data_interval()[1], neginf=1) * 1e9 / 4, "Hz")
    axis.set_label_text(f"{name} ({unit})")
    if unit != "GHz":
        axis.set_major_formatter(lambda gigahertz, _: f"{gigahertz * 1e9 / factor:.6g}")


def finish_spectrum(axes: Any, label: str = "Magnitude (dB)", floor: float | None = -50.0) -> None:
    axes.set(ylabel=label)
    label_frequency(axes.xaxis)
    axes.margins(x=0)
    axes.grid(alpha=0.3)
    if floor is not None and axes.get_ylim()[0] < floor:
        axes.set_ylim(floor, 2)


def save(figure: Figure, path: FilePath) -> None:
    with whole_file(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        figure.savefig(temporary)
