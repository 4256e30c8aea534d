"""A dispersion diagram."""

from matplotlib.figure import Figure

from jaxmeta.plots.canvas import canvas, label_frequency
from jaxmeta.solver.results.diagram import Diagram


def bands(found: Diagram) -> Figure:
    """A figure of the band diagram that was `found`, with its gaps."""
    figure, axes = canvas(7, 4.6)
    (low, high), light_line = (end / 1e9 for end in found.band), found.light_line / 1e9
    axes.fill_between(
        found.distance, light_line, max(high, light_line.max()), color="0.92", zorder=2
    )
    axes.plot(found.distance, light_line, color="0.4", linewidth=0.9, label="Light line")
    for index, (start, stop) in enumerate(found.gaps):
        label = f"Gap, {start / 1e9:.4g} to {stop / 1e9:.4g} GHz" if index < 4 else None
        axes.axhspan(start / 1e9, stop / 1e9, color="C2", alpha=0.2, linewidth=0, label=label)
    axes.plot(found.distance, found.frequency / 1e9, ".-", color="C0", markersize=4, zorder=3)
    names, marks = zip(*found.corners, strict=True)
    axes.set_xticks(marks, names)
    axes.set(xlim=(0, marks[-1]), ylim=(low, high), xlabel="Wavevector")
    label_frequency(axes.yaxis)
    axes.grid(alpha=0.3)
    axes.legend(loc="upper center")
    return figure
