"""A whole surface: cuts through its beam, its far field over the sky, and its layout."""

from typing import Any

import numpy as np
import shapely
from matplotlib.collections import PatchCollection, PolyCollection
from matplotlib.figure import Figure
from shapely import plotting

from jaxmeta.files.quantities import show, shown_unit
from jaxmeta.plots.canvas import canvas, face, plain
from jaxmeta.structure.layout import METAL
from jaxmeta.structure.parameters import find
from jaxmeta.surfaces.aperture import sky
from jaxmeta.surfaces.layout import surface_metal
from jaxmeta.surfaces.radiation import Radiation

_RANGE = 45  # dB.
_MOST_DRAWN = 6000


def radiation(found: Radiation, design: Any) -> Figure:
    """A figure of the `Radiation` that was `found`, at its middle frequency."""
    figure, (cuts, above, layout) = canvas(14, 4.4, 1, 3, width_ratios=[1.25, 1.1, 1])
    index = len(found.frequency) // 2
    peak, theta = found.peaks[index], np.radians(np.linspace(-90, 90, 1441))
    for turn, colour in ((0, "C0"), (np.pi / 2, "C1")):
        if turn and peak.theta > peak.beam_widths[1] / 4:
            continue
        phi = peak.phi * (peak.theta > peak.beam_widths[1] / 4) + turn
        co, cross = found.gain(theta, phi)[index].T
        label = f"φ = {round(np.degrees(phi))}°"
        cuts.plot(np.degrees(theta), co, colour, linewidth=1.1, label=f"{label}, co-polar")
        cuts.plot(
            np.degrees(theta), cross, colour, linewidth=0.8, linestyle=":", label="cross-polar"
        )
    quantity = "Gain" if found.unit == "dBi" else "Radar cross-section"
    cuts.set(xlabel=f"θ on the {found.side} (deg)", ylabel=f"{quantity} ({found.unit})")
    cuts.set(xlim=(-90, 90), ylim=(peak.level - _RANGE - 10, peak.level + 3))
    cuts.set_title(f"{peak.level:.1f} {found.unit} at {show(peak.frequency, 'Hz')}")
    cuts.grid(alpha=0.3)
    cuts.legend(fontsize="small")

    grid = sky(1 / 200)
    power = np.ma.masked_equal(found.power_over(index, grid), 0)
    image = above.imshow(
        10 * np.ma.log10(power).T,
        origin="lower",
        extent=(-1, 1, -1, 1),
        vmin=peak.level - _RANGE,
        vmax=peak.level,
    )
    above.set(xlabel="u = sin θ cos φ", ylabel="v = sin θ sin φ", title="Both polarizations")
    above.locator_params(nbins=5)
    figure.colorbar(image, ax=above, label=found.unit, shrink=0.85)
    _layout(layout, found, design)
    return figure


def _layout(axes: Any, found: Radiation, design: Any) -> None:
    """The first sheet's metal if that is what differs, and otherwise the first number that does."""
    cells, sites = design.surface.cells, found.aperture.sites
    parameters = [find(design.stack, name) for name in cells]
    if any(own.is_geometry for own in parameters) and len(found.centres) <= _MOST_DRAWN:
        place = next(own.places[0] for own in parameters if own.is_geometry)
        metal = shapely.transform(surface_metal(design, place), lambda xy: xy * 1e3)
        parts = map(plotting.patch_from_polygon, shapely.get_parts(shapely.orient_polygons(metal)))
        axes.add_collection(PatchCollection(list(parts), facecolor=METAL, linewidth=0))
    else:
        corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2 @ sites.vectors
        tiles = PolyCollection(
            (found.centres[:, None] + corners) * 1e3, facecolor=METAL, linewidth=0
        )
        axes.add_collection(tiles)
        for parameter, values in list(zip(parameters, cells.values(), strict=True))[:1]:
            unit, factor = (
                shown_unit(np.abs(values).max(), parameter.unit) if parameter.unit else ("", 1)
            )
            tiles.set_array(values / factor)
            axes.figure.colorbar(
                tiles, ax=axes, label=plain(f"{parameter.name} {unit}"), shrink=0.85
            )
    axes.autoscale_view()
    axes.set_title(f"{len(found.centres):,} cells")
    face(axes, "front")
