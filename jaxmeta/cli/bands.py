"""`jaxmeta bands`."""

from typing import Annotated

import numpy as np
from typer import Option

from jaxmeta import _checks
from jaxmeta._errors import located
from jaxmeta.cli import options, terminal
from jaxmeta.cli.options import PLOT_SUFFIXES, DesignFile, Json, Plot, save_plot
from jaxmeta.files.quantities import show


def bands(
    path: DesignFile,
    plot: Plot = None,
    band: Annotated[
        str | None, Option(help="LOW:HIGH. By default, the design's frequencies.")
    ] = None,
    points: Annotated[int, Option(help="Wavevectors along the path.")] = 60,
    as_json: Json = False,
) -> None:
    """Find the bound modes around the Brillouin zone, and the band gaps between them."""
    from jaxmeta.solver.results.bands import checked_band
    from jaxmeta.solver.results.diagram import band_diagram

    design = options.load(path, (plot, PLOT_SUFFIXES))
    with located("--band"):
        own = np.min(design.frequency), np.max(design.frequency)
        ends = checked_band(options.bounds(band, "Hz") if band else own)
    with located(str(path)):
        found = band_diagram(design.stack, ends, _checks.count("--points", points, 4, 2000))
    save_plot(plot, lambda plots: plots.bands(found))
    if as_json:
        document = {
            "gaps_hz": found.gaps,
            "wavevectors": found.vectors,
            "modes_hz": found.frequency,
        }
        terminal.print_json(document)
    elif found.gaps:
        rows = [
            [show(edge, "Hz", 4) + " (the band's end)" * (edge in ends) for edge in gap]
            for gap in found.gaps
        ]
        path_names = "-".join(name for name, _ in found.corners)
        terminal.table(f"Band gaps, along {path_names}, without loss", ("From", "To"), rows)
    else:
        print("No band gap inside the band.")
