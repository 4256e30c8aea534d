"""`jaxmeta inspect`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from jaxmeta._errors import InputError, located
from jaxmeta.cli import terminal
from jaxmeta.cli.options import PLOT_SUFFIXES, Columns, Json, Plot, Variation, save_plot
from jaxmeta.files.output import check_output
from jaxmeta.files.quantities import show, unit_factor

_MOST_LISTED = 20
_OTHER_USES = dict.fromkeys(
    (".cut", ".ffd", ".ffs"), "the file of a design's [feed]"
) | dict.fromkeys((".yml", ".yaml"), 'a material, as in { type = "table", file = "..." }')


def inspect(
    path: Annotated[
        Path,
        Argument(metavar="FILE", help="S-parameters, a pulse, or a DXF, Gerber or GDSII drawing."),
    ],
    plot: Plot = None,
    variation: Variation = None,
    columns: Columns = None,
    layer: Annotated[str | None, Option(help="The drawing's layer that is metal.")] = None,
    unit: Annotated[str | None, Option(help="The drawing's unit, if it states none.")] = None,
    view: Annotated[
        str | None, Option(help="The side that the drawing shows: front or back.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show what a file is taken to hold, before it is fitted or solved."""
    from jaxmeta.files.pulses import read_pulses
    from jaxmeta.files.views import drawing_kind

    check_output(plot, PLOT_SUFFIXES, [path])
    if (kind := drawing_kind(path)) == "dxf":
        found = _drawing(path, layer, unit, view, plot)
    elif kind:
        found = _artwork(path, kind, layer, unit, view, plot)
    elif use := _OTHER_USES.get(path.suffix.lower()):
        raise InputError(f"{path}: this is no measurement or drawing. Give it as {use}.")
    elif pulses := read_pulses(path, columns, variation):
        found = _pulses(pulses, plot)
    else:
        with located(str(path)):
            found = _network(path, columns, variation, plot)
    if as_json:
        terminal.print_json(found)
        return
    rows = []
    for key, value in found.items():
        lines = value if isinstance(value, list) else [value]
        more = [f"and {len(lines) - _MOST_LISTED:,} more"] * (len(lines) > _MOST_LISTED)
        rows += [
            (key.replace("_", " ") * (not n), line)
            for n, line in enumerate(lines[:_MOST_LISTED] + more)
        ]
    terminal.table(path.name, (), rows)


def _network(
    path: Path, columns: str | None, variation: str | None, plot: Path | None
) -> dict[str, Any]:
    from jaxmeta.files import ports, runs
    from jaxmeta.files.exports import read_runs

    every = read_runs(path, columns)
    run = runs.chosen_run(every, variation or 0)
    as_te, as_tm = (runs.places_of(run, polarization) for polarization in (0, 1))
    modes = [
        ports.mode_name(te[1]) if te == tm else "TE or TM"
        for te, tm in zip(as_te.values(), as_tm.values(), strict=True)
    ]
    held: list[str] = []
    curves: dict[str, np.ndarray] = {}
    lit = {coming for _, coming in run.entries}
    for mode in dict.fromkeys(mode for port, mode in zip(as_te, modes, strict=True) if port in lit):
        if mode.startswith("T"):
            s, has_phase, _ = runs.two_port(run, int(mode == "TM"))
            known = {f"S{i + 1}{j + 1}": s[:, i, j] for j, i in np.argwhere(np.isfinite(s[0].T))}
            held.append(
                f"{mode}: {', '.join(known)}, {'with phase' if has_phase else 'magnitude only'}"
            )
            curves |= {
                f"{mode} {name}": values if has_phase else abs(values)
                for name, values in known.items()
            }
    save_plot(plot, lambda plots: plots.file_traces(run.frequency, curves))
    low, high = show(run.frequency.min(), "Hz"), show(run.frequency.max(), "Hz")
    return {
        "frequencies": f"{len(run.frequency):,} from {low} to {high}",
        "ports": [
            f"{port.name}{'' if port.mode is None else f':{port.mode + 1}'} "
            f"is {('front', 'back')[side]} {mode}"
            for (port, (side, _)), mode in zip(as_te.items(), modes, strict=True)
        ],
        "polarizations": held,
        "variations": [
            f"{index}: {label}" for index, label in enumerate(runs.run_labels(every)) if label
        ],
        "notes": list(dict.fromkeys(note.text for note in run.notes)),
    }


def _drawing(
    path: Path, layer: str | None, unit: str | None, view: str | None, plot: Path | None
) -> dict[str, Any]:
    from jaxmeta.files import dxf
    from jaxmeta.files.views import checked_view

    with located(str(path)):
        drawing = dxf.read_drawing(path)
        size = unit_factor(unit, "m") if unit else drawing.unit
    found: dict[str, Any] = {
        "unit": show(size, "m") if size else "not stated, and taken as 1 mm here",
        "layers": [
            f"{name}: {len(entities)} {'entity' if len(entities) == 1 else 'entities'}"
            + ", hidden" * (name in drawing.hidden)
            for name, entities in drawing.layers.items()
        ],
    }
    try:
        chosen = dxf.chosen_layers(drawing, layer)
    except InputError:
        if layer is not None or plot:
            raise
        return found | {"metal": "not clear from the names. Choose a layer with --layer."}
    view = checked_view(view or drawing.view or "back")
    area, notes = dxf.read_outlines(path, size or 1e-3, layer, view)
    return found | {"metal": ", ".join(chosen)} | _outline(area, view, notes, plot)


def _artwork(
    path: Path, kind: str, layer: str | None, unit: str | None, view: str | None, plot: Path | None
) -> dict[str, Any]:
    from jaxmeta.files.gdsii import read_gdsii
    from jaxmeta.files.gerber import read_gerber
    from jaxmeta.files.views import checked_view

    with located(str(path)):
        drawing = read_gerber(path) if kind == "gerber" else read_gdsii(path, layer, None)
        view = checked_view(view or drawing.view or "back")
        return _outline(drawing.on_the_sheet(unit, view), view, drawing.notes, plot)


def _outline(area: Any, view: str, notes: list[Any], plot: Path | None) -> dict[str, Any]:
    import shapely

    save_plot(plot, lambda plots: plots.outline(area, view))
    parts, (width, height) = shapely.get_parts(area), 2 * np.array(area.bounds[2:])
    return {
        "outline": f"pieces: {len(parts)}, holes: {shapely.get_num_interior_rings(parts).sum()}",
        "extent": f"{show(width, 'm')} by {show(height, 'm')}",
        "area": f"{area.area * 1e6:.5g} mm²",
        "view": f"from the {view}",
        "notes": [note.text for note in notes],
    }


def _pulses(pulses: Any, plot: Path | None) -> dict[str, Any]:
    if plot:
        raise InputError("a pulse is not plotted here. jaxmeta extract --plot shows its spectrum.")
    return {
        name: f"{len(pulse.time):,} times from {show(pulse.time.min(), 's')} to "
        f"{show(pulse.time.max(), 's')}, with a peak of {np.abs(pulse.field).max():.5g} at "
        f"{show(pulse.time[np.abs(pulse.field).argmax()], 's')}"
        for name, pulse in zip(("pulse", "reference_pulse"), pulses, strict=True)
        if pulse
    }
