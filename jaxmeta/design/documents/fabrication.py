"""From a design to what is made: one sheet's artwork, or the whole board."""

from typing import Any

import numpy as np
import shapely

from jaxmeta._errors import InputError, located, warn
from jaxmeta.design.documents.document import Design
from jaxmeta.files.artwork import Artwork, Repeated, check_size
from jaxmeta.files.board import Board, Drills, drill_kind
from jaxmeta.structure import layout, stackup
from jaxmeta.structure.film import Film
from jaxmeta.structure.lattice import turned_vectors
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.routes import check_landings, routes_of
from jaxmeta.structure.sheet import Sheet, with_dimensions
from jaxmeta.structure.stack import Ground, Item, Layer, Medium, sheet_places
from jaxmeta.structure.stackup import CopperLayer
from jaxmeta.surfaces.layout import board_outline, distinct_cells, surface_metal

Repeat = tuple[int, int]

_MOST_CORNERS = 4_000_000
_USUAL_FOIL = 35e-6
_NOTHING = shapely.Polygon()
_BARE = {"Type": "Copper", "Name": "none", "Notes": "No copper remains on this layer."}


def sheet_artwork(design: Design, index: int, repeat: Repeat, view: str) -> Artwork:
    """One sheet as it is drawn, before any etch. A surface's cells take the place of `repeat`."""
    stack, place = design.stack, sheet_places(design.stack)[index]
    sheet, name = _drawn(design, index), item_names(stack)[place]
    outline = board_outline(design) if design.surface else layout.panel_outline(sheet, repeat)
    check_size(outline)
    count = len(design.surface.centres(stack)) if design.surface else repeat[0] * repeat[1]
    if int(shapely.get_num_coordinates(sheet.pattern.area)) * count > _MOST_CORNERS:
        raise InputError(f"the panel has over {_MOST_CORNERS:,} corners. Repeat fewer cells.")
    layer = next(layer for layer in stackup.copper_layers(stack) if layer.place == place)
    function = _copper_function(layer)
    if stackup.film_resistance(sheet, design.frequency):
        function = f"Other,Resistive film on L{layer.number}"
    if design.surface:
        return Artwork(surface_metal(design, place), outline, name, function, view)
    vectors = turned_vectors(sheet.lattice, sheet.lattice_rotation)
    cells = Repeated(layout.panel_metal(sheet), repeat, vectors)
    return Artwork(layout.panel_metal(sheet, repeat), outline, name, function, view, cells)


def board_of(design: Design, name: str, repeat: Repeat) -> Board:
    """Every layer of the board, seen from the front. `repeat` counts the first sheet's cells."""
    stack = design.stack
    if not stack.sheets:
        raise InputError("the stack has no sheet.")
    first = sheet_artwork(design, 0, repeat, "front")
    outline, copper_layers = first.outline, stackup.copper_layers(stack)
    drills = _drills(design, repeat, outline)
    sheets = [first] + [
        sheet_artwork(design, index, _covering(design, index, repeat, outline), "front")
        for index in range(1, len(stack.sheets))
    ]
    metal = {
        sheet.function: sheet.metal if _fits(sheet, outline) else _clipped(sheet.metal, outline)
        for sheet in sheets
    }
    if isinstance(stack.items[-1], Ground):
        metal[_copper_function(copper_layers[-1])] = outline
    metal = dict.fromkeys(map(_copper_function, copper_layers), _NOTHING) | metal
    # A mask's image is of its openings.
    for side, coatings in zip(("Top", "Bot"), _coatings(design), strict=True):
        metal[f"Soldermask,{side}"] = _NOTHING if coatings else outline
    layers = [Artwork(area, outline, name, function) for function, area in metal.items()]
    return Board(name, outline, layers, drills, _stackup(design), _notes(design, drills))


def _copper_function(layer: CopperLayer) -> str:
    return f"Copper,L{layer.number},{layer.side}"


def _fits(sheet: Artwork, outline: shapely.Polygon) -> bool:
    return sheet.repeated is not None and sheet.outline.equals(outline)


def _clipped(metal: shapely.Geometry, outline: shapely.Polygon) -> shapely.Geometry:
    pieces = shapely.get_parts(metal)
    shapely.prepare(outline)
    crossing = ~shapely.covers(outline, pieces)
    pieces[crossing] = shapely.intersection(pieces[crossing], outline)
    pieces = shapely.get_parts(pieces)
    return shapely.multipolygons(pieces[shapely.area(pieces) > 0])


def _drawn(design: Design, index: int) -> Sheet:
    sheet = design.stack.sheets[index]
    if not isinstance(sheet, Sheet) or sheet.pattern.samples is not None:
        name = item_names(design.stack)[sheet_places(design.stack)[index]]
        raise InputError(f"{name} is a model or a sampled current, and has no outline.")
    return with_dimensions(sheet, {"etch": 0.0})


def _covering(design: Design, index: int, repeat: Repeat, outline: shapely.Polygon) -> Repeat:
    """Enough of a sheet's cells to fill the outline, with their centres where the first sheet has them."""
    first, other = _drawn(design, 0), _drawn(design, index)
    vectors = [turned_vectors(sheet.lattice, sheet.lattice_rotation) for sheet in (first, other)]
    if np.allclose(vectors[0], vectors[1], rtol=0, atol=1e-9 * first.lattice.scale):
        return repeat
    if not (repeat[0] % 2 and repeat[1] % 2):
        raise InputError("sheets on different lattices need an odd number of cells each way.")
    reach = np.abs(shapely.get_coordinates(outline) @ np.linalg.inv(vectors[1])).max(axis=0)
    return 2 * int(np.ceil(reach[0])) + 1, 2 * int(np.ceil(reach[1])) + 1


def _drills(design: Design, repeat: Repeat, outline: shapely.Polygon) -> list[Drills]:
    """The holes of each span of copper layers, once every via is known to land on its metal."""
    if not routes_of(design.stack):
        return []
    numbers = [
        layer.number for layer in stackup.copper_layers(design.stack) if layer.place is not None
    ]
    spans: dict[tuple[int, int], list[np.ndarray]] = {}
    for stack, centres in distinct_cells(design) if design.surface else [(design.stack, None)]:
        if centres is None:
            check_landings(stack)
        else:
            with located("the cell at ({:g} mm, {:g} mm)".format(*centres[0] * 1e3)):
                check_landings(stack)
        for via, _, first, last in routes_of(stack):
            sheet: Any = stack.sheets[first]
            if centres is None:
                cells = layout.panel_centres(sheet, _covering(design, first, repeat, outline))
                places = cells + layout.via_in_cell(sheet, via)
            else:
                places = centres + layout.via_on_shape(sheet, via)
            places = places[shapely.contains_xy(outline, *places.T)]
            holes = np.c_[places, np.full(len(places), via.diameter)]
            spans.setdefault((numbers[first], numbers[last]), []).append(holes)
    for route in routes_of(design.stack):
        if route.via.is_loaded:
            warn(
                f"The part at the foot of {route.name} has no pads in the artwork. Draw them before "
                "it is made."
            )
    return [Drills(*span, np.vstack(holes)) for span, holes in spans.items()]


def _coatings(design: Design) -> tuple[list[int], list[int]]:
    """The places of the coatings on the board's front, and on its back."""
    board = stackup.board_places(design.stack)
    places = [place for place, item in enumerate(design.stack.items) if stackup.is_coating(item)]
    return [p for p in places if p < board[0]], [p for p in places if p > board[-1]]


def _stackup(design: Design) -> list[dict[str, Any]]:
    """The job file's rows from the front to the back, in millimetres."""
    items, names = design.stack.items, item_names(design.stack)
    copper, (front, back) = stackup.copper_layers(design.stack), _coatings(design)

    def rows(places: Any) -> list[dict[str, Any]]:
        return [row for p in places for row in _rows(items[p], names[p], design.frequency)]

    top, bottom = ([_BARE] * (layer.place is None) for layer in (copper[0], copper[-1]))
    return [*rows(front), *top, *rows(stackup.board_places(design.stack)), *bottom, *rows(back)]


def _rows(item: Item, name: str, frequency: np.ndarray) -> list[dict[str, Any]]:
    """One item's rows, with a dielectric's values in the middle of the band."""
    if isinstance(item, Medium):
        if isinstance(item, Film):
            ohms = float(np.real(item.impedance(frequency.mean())))
            return [
                {"Type": "Carbon", "Name": name, "Notes": f"{ohms:.4g} ohms a square, unetched."}
            ]
        if isinstance(item, Layer) and not item.thickness:
            return []
        eps = complex(item.permittivity(np.mean(frequency)))
        row: dict[str, Any] = {"Type": "Dielectric", "Name": name}
        if stackup.is_coating(item):
            row["Type"] = "CoverLay" if "coverlay" in name.lower() else "SolderMask"
        if isinstance(item, Layer):
            row["Thickness"] = round(item.thickness * 1e3, 6)
        loss = round(-eps.imag / eps.real, 6) + 0
        return [row | {"DielectricConstant": round(eps.real, 4), "LossTangent": loss}]
    thickness = getattr(item, "thickness", None) or getattr(item, "metal_thickness", None)
    if resistance := stackup.film_resistance(item, frequency):
        # The format's one type for a resistive layer.
        film = {"Type": "Carbon", "Name": name, "Notes": f"{resistance:.4g} ohms a square."}
        return [_BARE, film | ({"Thickness": round(thickness * 1e3, 6)} if thickness else {})]
    return [
        {"Type": "Copper", "Name": name, "Thickness": round((thickness or _USUAL_FOIL) * 1e3, 6)}
    ]


def _notes(design: Design, drills: list[Drills]) -> list[str]:
    """What a shop would otherwise query, or change."""
    stack, names = design.stack, item_names(design.stack)
    count, notes = len(stackup.copper_layers(stack)), []
    for side, coatings in zip(("top", "bottom"), _coatings(design), strict=True):
        if coatings:
            notes.append(f"The {side} is wholly covered by {names[coatings[0]]}, with no openings.")
        else:
            notes.append(f"The {side} has no solder mask. Adding one would detune the board.")
    if count % 2:
        notes.append(f"The board has an odd number of copper layers, {count}.")
    for span in drills:
        if (kind := drill_kind(span, count)) != "PTH":
            notes.append(f"The vias from L{span.first} to L{span.last} are {kind.lower()}.")
    for place in stackup.board_places(stack):
        item = stack.items[place]
        if resistance := stackup.film_resistance(item, design.frequency):
            notes.append(f"{names[place]} is a resistive film of {resistance:.4g} ohms a square.")
        if isinstance(item, Layer) and item.thickness and stackup.is_air(item):
            notes.append(f"{names[place]} is air, so what lies on either side is made apart.")
    return notes
