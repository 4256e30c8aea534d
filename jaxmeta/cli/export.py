"""`jaxmeta export`."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxmeta._errors import InputError, located, warn
from jaxmeta.cli import options, terminal
from jaxmeta.files.quantities import show


def export(
    path: options.DesignFile,
    out: Annotated[
        Path,
        Option(
            help="One sheet as .dxf, .gbr (Gerber X2), .gds or .svg. The board as a folder or .zip. "
            "The stack as a SPICE subcircuit, .cir."
        ),
    ],
    sheet: options.SheetName = None,
    repeat: Annotated[str, Option(help="The cells of a panel, as in 20x20.")] = "1x1",
    view: options.View = "front",
) -> None:
    """Write a sheet's metal as drawn before any etch, the whole board for a shop, or a subcircuit."""
    from jaxmeta.design.documents import fabrication
    from jaxmeta.files import artwork, board

    is_board = out.suffix.lower() in ("", ".zip")
    design = options.load(path, (out if out.suffix else None, (*artwork.SUFFIXES, ".zip", ".cir")))
    if out.suffix.lower() == ".cir":
        if sheet or repeat != "1x1" or design.surface:
            raise InputError(
                "a subcircuit is a whole periodic stack. It takes no --sheet, --repeat or surface."
            )
        return _subcircuit(design, path, out)
    counts = re.fullmatch(r"\s*([1-9]\d{0,5})\s*(?:[x×*,]\s*([1-9]\d{0,5})\s*)?", repeat.lower())
    if not counts:
        raise InputError(f"--repeat {repeat!r}: give the cells along x and y, as in 20x20.")
    cells = int(counts[1]), int(counts[2] or counts[1])
    if design.surface and cells != (1, 1):
        raise InputError("a surface has its own cells. Remove --repeat.")
    if is_board:
        if sheet or view.strip().lower() != "front":
            raise InputError(
                "a board has every sheet, seen from the front. Remove --sheet and --view."
            )
        with located(str(path)):
            whole = fabrication.board_of(design, path.stem, cells)
        terminal.table(
            f"Wrote {out}, seen from the front", (), [(n,) for n in board.write_board(out, whole)]
        )
        terminal.table("For the shop", (), [(note,) for note in whole.notes])
        return
    with located(str(path)):
        own = fabrication.sheet_artwork(
            design, options.sheet_index(design.stack, sheet), cells, view
        )
        if sheet is None and (count := len(design.stack.sheets)) > 1:
            warn(f"This is {own.name}, the first of {count} sheets. Pick one with --sheet.")
    artwork.write_artwork(out, own)
    left, bottom, right, top = own.outline.bounds
    extent = "the surface" if design.surface else f"{cells[0]} by {cells[1]} cells"
    print(
        f"{own.name}: {extent}, {show(right - left, 'm')} by {show(top - bottom, 'm')}, with "
        f"{own.metal.area * 1e6:.6g} mm² of metal, seen from the {view.lower()}"
    )


def _subcircuit(design: Any, path: Path, out: Path) -> None:
    from jaxmeta.files.spice import write_subcircuit
    from jaxmeta.solver.results.netlist import subcircuit_of

    with located(str(path)):
        subcircuit = subcircuit_of(
            design.stack, design.frequency, design.theta, design.phi, path.stem
        )
    write_subcircuit(out, subcircuit)
    terminal.table(f"Wrote {out}", (), [(note,) for note in subcircuit.notes])
