"""`jaxmeta radiate` and `jaxmeta codebook`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

import jaxmeta as jm
from jaxmeta import _checks
from jaxmeta._errors import InputError, located
from jaxmeta.cli import options, terminal
from jaxmeta.cli.options import PLOT_SUFFIXES, DesignFile, Json, Plot, save_plot
from jaxmeta.files.quantities import show


def radiate(
    path: DesignFile,
    out: Annotated[Path | None, Option(help="Write to a .cut, .ffd, .csv or .nc file.")] = None,
    plot: Plot = None,
    side: Annotated[str | None, Option(help="front or back. By default, the beam's.")] = None,
    at: Annotated[list[str] | None, Option(help="Also give the field at a point: X,Y,Z.")] = None,
    as_json: Json = False,
) -> None:
    """Compute a whole surface's far field: its gain or radar cross-section, and where that went."""
    from jaxmeta.surfaces import files

    design = options.load(path, (out, files.FAR_FIELD_SUFFIXES), (plot, PLOT_SUFFIXES))
    with located("--at"):
        points = [options.values(text, "m") for text in at or []]
        if any(len(point) != 3 for point in points):
            raise InputError("give x, y and z, as in 0mm,0mm,-300mm.")
    with located(str(path)):
        found = jm.radiate(design, side=side)
        fields = [found.field_at(point) for point in points]
        peaks = found.peaks
    if out:
        files.write_far_field(out, found)
    save_plot(plot, lambda plots: plots.radiation(found, design))
    if as_json:
        near = [
            {"at": point, "real": field.real, "imag": field.imag}
            for point, field in zip(points, fields, strict=True)
        ]
        terminal.print_json(
            {"cells": len(found.centres), "peaks": peak_entries(found), "fields": near}
        )
        return
    print_peaks(found)
    rows = [
        (", ".join(show(own, "m") for own in point), show(peak.frequency, "Hz"), f"{size:.4g} V/m")
        for point, field in zip(points, fields, strict=True)
        for peak, size in zip(peaks, np.linalg.norm(field, axis=1), strict=True)
    ]
    if rows:
        terminal.table("The surface's field", ("At", "Frequency", "|E|"), rows)
    print("Edges, the feed's shadow and the light that misses the surface are left out.")


def peak_entries(found: "jm.Radiation") -> list[dict[str, Any]]:
    return [
        {
            "frequency_hz": peak.frequency,
            "side": peak.side,
            "theta_deg": np.degrees(peak.theta),
            "phi_deg": np.degrees(peak.phi),
            "gain_dbi" if found.unit == "dBi" else "rcs_dbsm": peak.level,
            "cross_polar_db": peak.cross_polar,
            "beam_widths_deg": np.degrees(peak.beam_widths),
            "side_lobe_db": peak.side_lobe,
            "budget_db": {"ideal": peak.ideal} | peak.budget,
        }
        for peak in found.peaks
    ]


def print_peaks(found: "jm.Radiation") -> None:
    terminal.table(
        f"The peak on the {found.side}, from {len(found.centres):,} cells",
        ("Frequency", "Level", "Theta", "Phi", "Beam widths", "Side lobe", "Cross-polar"),
        [
            (
                show(peak.frequency, "Hz"),
                f"{peak.level:.2f} {found.unit}",
                *(f"{np.degrees(angle):.2f} deg" for angle in (peak.theta, peak.phi)),
                "{:.2f} by {:.2f} deg".format(*np.degrees(peak.beam_widths)),
                *(
                    f"{own:.1f} dB" if own > -99 else "none"
                    for own in (peak.side_lobe, peak.cross_polar)
                ),
            )
            for peak in found.peaks
        ],
    )
    terminal.table(
        "Budget, in dB",
        ("Frequency", "Ideal", *(name.capitalize() for name in found.peaks[0].budget)),
        [
            (
                show(peak.frequency, "Hz"),
                *(f"{own:.2f}" for own in (peak.ideal, *peak.budget.values())),
            )
            for peak in found.peaks
        ],
    )


def codebook(
    path: DesignFile,
    out: Annotated[Path, Option(help="A .csv file: a row for each cell, a column for each beam.")],
    theta: Annotated[str, Option(help="The beams, as in -60deg:60deg:13 or 0deg,20deg.")],
    phi: Annotated[str, Option(help="Their planes. Every pair is taken.")] = "0deg",
    steps: int = 30,
    as_json: Json = False,
) -> None:
    """Find each cell's state for each of many beams. They take the place of the design's own beam."""
    from jaxmeta.design.optimizing.panels import PanelSearch
    from jaxmeta.structure.parameters import find
    from jaxmeta.surfaces.files import write_cells

    design, columns, beams = options.load(path, (out, (".csv",))), {}, []
    with located("--theta and --phi"):
        pairs = [(t, p) for p in options.values(phi, "rad") for t in options.values(theta, "rad")]
        _checks.count("the number of beams", len(pairs), 1, 10_000)
    first = next(
        (goal for goal in design.goals if isinstance(goal, jm.goals.Beam)), jm.goals.Beam()
    )
    others = [goal for goal in design.goals if not isinstance(goal, jm.goals.Beam)]
    with located(str(path)):
        if not design.variables:
            raise InputError("nothing may vary. Add a per_cell [[variable]] with its states.")
        aims = [replace(first, theta=polar, phi=azimuth) for polar, azimuth in pairs]
        search = PanelSearch(replace(design, goals=(aims[0], *others)))
        for beam in aims:
            panel = search.best([beam, *others], _checks.count("steps", steps, 0, 10**6))
            angles = np.degrees([beam.theta, beam.phi]).round(9) + 0.0
            assert panel.design.surface
            for name, values in panel.design.surface.cells.items():
                heading = "{} for theta {:g} phi {:g}".format(name, *angles)
                columns[heading] = find(design.stack, name).unit, values
            level = panel.radiation.gain(beam.theta, beam.phi, beam.side)[:, 0].min()
            beams.append({"theta_deg": angles[0], "phi_deg": angles[1], "level": level})
    write_cells(out, panel.radiation.centres, columns, "codebook")
    if as_json:
        terminal.print_json({"unit": panel.radiation.unit, "beams": beams})
        return
    rows = [(f"{b['theta_deg']:g}", f"{b['phi_deg']:g}", f"{b['level']:.2f}") for b in beams]
    terminal.table(f"Wrote {out}", ("Theta", "Phi", f"Least level ({panel.radiation.unit})"), rows)
