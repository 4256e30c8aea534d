"""What a user's file was read as."""

from collections.abc import Mapping

import numpy as np
import shapely
from matplotlib.figure import Figure

from jaxmeta.plots.canvas import canvas, decibels, face, fill, finish_spectrum, plain
from jaxmeta.structure.layout import METAL


def file_traces(frequency: np.ndarray, curves: Mapping[str, np.ndarray]) -> Figure:
    """A figure of named `curves` against frequency. Those that are complex get their phase too."""
    has_phase = any(map(np.iscomplexobj, curves.values()))
    figure, panels = canvas(8, 4 + 2 * has_phase, 1 + has_phase, squeeze=False, sharex=True)
    rising = np.argsort(frequency)
    for index, (name, values) in enumerate(curves.items()):
        style = {"color": f"C{index}", "linestyle": "--" if name.startswith("TM") else "-"}
        panels[0, 0].plot(
            frequency[rising] / 1e9, decibels(values[rising]), label=plain(name), **style
        )
        if np.iscomplexobj(values):
            panels[1, 0].plot(frequency[rising] / 1e9, np.angle(values[rising], deg=True), **style)
    finish_spectrum(panels[0, 0])
    if has_phase:
        finish_spectrum(panels[1, 0], "Phase (deg)", None)
        panels[0, 0].set_xlabel("")
    if curves:
        panels[0, 0].legend(fontsize=8)
    return figure


def outline(area: shapely.Geometry, view: str = "back") -> Figure:
    """A figure of an `area` of metal, in metres."""
    figure, axes = canvas(5, 5)
    fill(axes, area, METAL)
    axes.autoscale()
    axes.set_title("Outline (metal in colour)")
    face(axes, view)
    return figure
