"""`jaxmeta export`."""

import re
from pathlib import Path
from typing import Annotated

from typer import Option

import jaxmeta as jm
from jaxmeta._errors import InputError, located, warn
from jaxmeta.cli import options
from jaxmeta.files.quantities import show

_MOST_CORNERS = 2_000_000


def export(
    path: options.DesignFile,
    out: Annotated[Path, Option(help="A .dxf, .gbr (Gerber X2), .gds or .svg file.")],
    sheet: options.SheetName = None,
    repeat: Annotated[str, Option(help="The cells of a panel, as in 20x20.")] = "1x1",
    view: options.View = "front",
) -> None:
    """Write a sheet's metal, as drawn before any etch."""
    import shapely

    from jaxmeta.files import artwork
    from jaxmeta.structure import layout
    from jaxmeta.structure.parameters import item_names
    from jaxmeta.structure.sheet import with_dimensions
    from jaxmeta.structure.stack import sheet_places

    stack = options.load(path, (out, artwork.SUFFIXES)).stack
    counts = re.fullmatch(r"\s*([1-9]\d{0,5})\s*(?:[x×*,]\s*([1-9]\d{0,5})\s*)?", repeat.lower())
    if not counts:
        raise InputError(f"--repeat {repeat!r}: give the cells along x and y, as in 20x20.")
    cells = int(counts[1]), int(counts[2] or counts[1])
    with located(str(path)):
        index = options.sheet_index(stack, sheet)
        own, name = stack.sheets[index], item_names(stack)[sheet_places(stack)[index]]
        if not isinstance(own, jm.Sheet) or own.pattern.samples is not None:
            raise InputError(f"{name} is a model or a sampled current, and has no outline.")
        if sheet is None and len(stack.sheets) > 1:
            warn(f"This is {name}, the first of {len(stack.sheets)} sheets. Pick one with --sheet.")
        own = with_dimensions(own, {"etch": 0.0})
        if shapely.get_num_coordinates(own.pattern.area) * cells[0] * cells[1] > _MOST_CORNERS:
            raise InputError(f"the panel has over {_MOST_CORNERS:,} corners. Repeat fewer cells.")
        metal, outline = layout.panel_metal(own, cells), layout.panel_outline(own, cells)
    side = layout.board_side(stack, index)
    artwork.write_artwork(out, artwork.Artwork(metal, outline, name, index + 1, side, view))
    left, bottom, right, top = outline.bounds
    print(
        f"{name}: {cells[0]} by {cells[1]} cells, {show(right - left, 'm')} by "
        f"{show(top - bottom, 'm')}, with {metal.area * 1e6:.6g} mm² of metal, seen from the {view.lower()}"
    )
