"""From a design to what is made: one sheet's artwork, or the whole board."""

from typing import Any

import numpy as np
import shapely

from jaxmeta._errors import InputError, warn
from jaxmeta.design.documents.document import Design
from jaxmeta.files.artwork import Artwork, Repeated
from jaxmeta.files.board import Board, Drills
from jaxmeta.solver.description.cells import turned_vectors
from jaxmeta.structure import layout
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.parameters import find, item_names
from jaxmeta.structure.routes import routes_of
from jaxmeta.structure.sheet import Sheet, with_dimensions
from jaxmeta.structure.stack import Ground, Layer, is_grounded, sheet_places
from jaxmeta.surfaces.layout import board_outline, surface_metal

_MOST_CORNERS = 4_000_000


def sheet_artwork(design: Design, index: int, repeat: tuple[int, int], view: str) -> Artwork:
    """As it is drawn, before any etch. A surface's cells take the place of `repeat`."""
    stack, place = design.stack, sheet_places(design.stack)[index]
    sheet, name = _drawn(design, index), item_names(stack)[place]
    count = len(design.surface.centres(stack)) if design.surface else repeat[0] * repeat[1]
    if shapely.get_num_coordinates(sheet.pattern.area) * count > _MOST_CORNERS:
        raise InputError(f"the panel has over {_MOST_CORNERS:,} corners. Repeat fewer cells.")
    labels = name, index + 1, layout.board_side(stack, index), view
    if design.surface:
        return Artwork(surface_metal(design, place), board_outline(design), *labels)
    vectors = turned_vectors(sheet.lattice, sheet.lattice_rotation)
    cells = Repeated(layout.panel_metal(sheet), repeat, vectors)
    return Artwork(
        layout.panel_metal(sheet, repeat), layout.panel_outline(sheet, repeat), *labels, cells
    )


def board_of(design: Design, name: str, repeat: tuple[int, int]) -> Board:
    """`repeat` counts the first sheet's cells."""
    stack = design.stack
    if not stack.sheets:
        raise InputError("the stack has no sheet.")
    copper = [sheet_artwork(design, 0, repeat, "front")]
    outline = copper[0].outline
    for index in range(1, len(stack.sheets)):
        own = sheet_artwork(design, index, _covering(design, index, repeat, outline), "front")
        copper.append(own._replace(metal=own.metal & outline, outline=outline))
    if is_grounded(stack):
        copper.append(Artwork(outline, outline, "ground", len(copper) + 1, "Bot"))
    # A shop numbers the copper alone, whatever covers it.
    sides = ["Top", *["Inr"] * (len(copper) - 2), "Bot"]
    copper = [own._replace(side=side) for own, side in zip(copper, sides, strict=False)]
    return Board(name, copper, _drills(design, repeat, outline), _stackup(design))


def _drawn(design: Design, index: int) -> Sheet:
    sheet = design.stack.sheets[index]
    if not isinstance(sheet, Sheet) or sheet.pattern.samples is not None:
        name = item_names(design.stack)[sheet_places(design.stack)[index]]
        raise InputError(f"{name} is a model or a sampled current, and has no outline.")
    return with_dimensions(sheet, {"etch": 0.0})


def _covering(design: Design, index: int, repeat: tuple[int, int], outline: Any) -> tuple[int, int]:
    """Enough of a sheet's cells to fill the outline, with their centres where the first sheet has them."""
    first, own = _drawn(design, 0), _drawn(design, index)
    vectors = [turned_vectors(sheet.lattice, sheet.lattice_rotation) for sheet in (first, own)]
    if np.allclose(vectors[0], vectors[1], rtol=0, atol=1e-9 * first.lattice.scale):
        return repeat
    if not (repeat[0] % 2 and repeat[1] % 2):
        raise InputError("sheets on different lattices need an odd number of cells each way.")
    reach = np.abs(shapely.get_coordinates(outline) @ np.linalg.inv(vectors[1])).max(axis=0)
    return 2 * int(np.ceil(reach[0])) + 1, 2 * int(np.ceil(reach[1])) + 1


def _drills(design: Design, repeat: tuple[int, int], outline: Any) -> list[Drills]:
    spans: dict[tuple[int, int], list[np.ndarray]] = {}
    cells = design.surface.cells if design.surface else {}
    differing = {find(design.stack, name).name: values for name, values in cells.items()}
    for via, name, first, last in routes_of(design.stack):
        sheet = _drawn(design, first)
        if design.surface:
            centres = design.surface.centres(design.stack)
        else:
            centres = layout.panel_centres(sheet, _covering(design, first, repeat, outline))
        x, y, diameter = (
            np.broadcast_to(differing.get(f"{name}.{field}", getattr(via, field)), len(centres))
            for field in ("x", "y", "diameter")
        )
        places = centres + np.c_[x, y] @ turned_vectors(Lattice(1.0, 1.0), sheet.lattice_rotation)
        holes = np.c_[places, diameter][shapely.contains_xy(outline, *places.T)]
        spans.setdefault((first + 1, last + 1), []).append(holes)
        if via.is_loaded:
            warn(
                f"The part at the foot of {name} has no pads in the artwork. Draw them before it is made."
            )
    return [Drills(*span, np.vstack(holes)) for span, holes in spans.items()]


def _stackup(design: Design) -> list[dict[str, Any]]:
    """In millimetres, with each dielectric's values in the middle of the band."""
    rows: list[dict[str, Any]] = []
    for item, name in zip(design.stack.items, item_names(design.stack), strict=True):
        if isinstance(item, Layer) and item.thickness:
            eps = complex(item.permittivity(np.mean(design.frequency)))
            values = {
                "DielectricConstant": round(eps.real, 4),
                "LossTangent": round(-eps.imag / eps.real, 6) + 0,
            }
            rows.append(
                {"Type": "Dielectric", "Name": name, "Thickness": round(item.thickness * 1e3, 6)}
                | values
            )
        elif isinstance(item, Sheet | Ground):
            foil = (
                getattr(item, "thickness", None) or getattr(item, "metal_thickness", None) or 35e-6
            )
            rows.append({"Type": "Copper", "Name": name, "Thickness": round(foil * 1e3, 6)})
    return rows
