"""A sheet's metal over many cells, in metres, as it would be made."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from shapely import affinity

from jaxmeta.files.quantities import show
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.pattern import TOUCHING
from jaxmeta.structure.routes import routes_of
from jaxmeta.structure.sheet import Sheet, require_drawn
from jaxmeta.structure.stack import (
    AnySheet,
    Ground,
    Item,
    Layer,
    Medium,
    Stack,
    sheet_places,
)

METAL = "#b8692e"
_LAYERS = "#cfe0c3", "#e9e2c6"
_SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def panel_outline(sheet: Sheet, repeat: tuple[int, int] = (1, 1)) -> shapely.Polygon:
    """The edge of so many cells, centred on the origin."""
    return _placed(sheet, shapely.Polygon(_SQUARE * repeat @ sheet.pattern.lattice.vectors))


def panel_metal(sheet: Sheet, repeat: tuple[int, int] = (1, 1)) -> shapely.Geometry:
    """The metal within that edge. A load's place is left bare."""
    require_drawn(sheet)
    pattern = sheet.pattern
    drawn = _within(sheet, pattern.area, repeat)
    metal = (
        shapely.Polygon(_SQUARE * repeat @ pattern.lattice.vectors) - drawn
        if pattern.aperture
        else drawn
    )
    for load in pattern.load_areas:
        metal = metal - _within(sheet, load, repeat)
    # Opening removes the hairlines that rounding leaves along the edge.
    return _placed(sheet, _offset(_offset(metal, -TOUCHING), TOUCHING).simplify(TOUCHING / 10))


def panel_centres(sheet: Sheet, repeat: tuple[int, int]) -> np.ndarray:
    steps = np.indices(repeat).reshape(2, -1).T - np.subtract(repeat, 1) / 2
    return shapely.get_coordinates(
        _placed(sheet, shapely.multipoints(steps @ sheet.pattern.lattice.vectors))
    )


def panel_parts(sheet: Sheet, repeat: tuple[int, int]) -> shapely.Geometry:
    """The places of its loads and its vias."""
    scale = sheet.lattice.scale
    vias = [
        shapely.Point(v.x / scale, v.y / scale).buffer(v.diameter / 2 / scale) for v in sheet.vias
    ]
    return _placed(
        sheet,
        shapely.union_all(
            [_within(sheet, load, repeat) for load in (*sheet.pattern.load_areas, *vias)]
        ),
    )


def cell_outlines(sheet: Sheet) -> tuple[shapely.Geometry, shapely.Geometry]:
    """One cell's shape as it was drawn, and its loads."""
    return _placed(sheet, sheet.pattern.area), _placed(
        sheet, shapely.union_all(sheet.pattern.load_areas)
    )


def welded(areas: Sequence[shapely.Geometry], period: float) -> shapely.Geometry:
    """Their union, without the hairlines that rounding leaves between those that meet."""
    grown = shapely.buffer(areas, TOUCHING * period / 2, join_style="mitre", mitre_limit=100)
    parts = shapely.get_parts(shapely.disjoint_subset_union_all(grown))
    shrunk = shapely.buffer(parts, -TOUCHING * period / 2, join_style="mitre", mitre_limit=100)
    return shapely.multipolygons(shapely.get_parts(shrunk[~shapely.is_empty(shrunk)]))


class Slab(NamedTuple):
    """A rectangle of a side view: in periods along x, and in shares of the height from the front."""

    left: float
    right: float
    top: float
    bottom: float
    colour: str


def side_view(stack: Stack) -> tuple[list[Slab], list[tuple[float, str]]]:
    """The slabs, and a label for each item at its depth. Thin items are drawn thicker than they are."""
    sizes = np.array([getattr(item, "thickness", None) or 0.0 for item in stack.items], float)
    is_layer = np.array([isinstance(item, Layer) for item in stack.items])
    shares = np.maximum(sizes / (sizes.sum() or 1), np.where(is_layer, 0.13, 0.04))
    faces = np.append(0, np.cumsum(shares)) / shares.sum()
    slabs, labels = [], []
    for place, (item, name) in enumerate(zip(stack.items, item_names(stack), strict=True)):
        spans, colour = [(-0.5, 0.5)], METAL
        if isinstance(item, Sheet):
            drawn = shapely.get_parts(panel_metal(item))
            spans = [
                (p.bounds[0] / item.lattice.scale, p.bounds[2] / item.lattice.scale)
                for p in drawn
                if p.area
            ]
        elif isinstance(item, Medium):
            colour = _LAYERS[int(is_layer[:place].sum()) % 2]
        slabs += [Slab(a, b, faces[place], faces[place + 1], colour) for a, b in spans]
        labels.append(
            (
                faces[place : place + 2].mean(),
                f"{name}, {show(sizes[place], 'm', 4)}" if sizes[place] else name,
            )
        )
    places = [*sheet_places(stack), len(stack.items) - 1]
    for via, _, first, last in routes_of(stack):
        x, radius = np.divide([via.x, via.diameter / 2], stack.sheets[first].lattice.scale)
        slabs.append(
            Slab(x - radius, x + radius, faces[places[first]], faces[places[last] + 1], METAL)
        )
    return slabs, labels


def board_side(stack: Stack, sheet: int) -> str:
    """Top, Inr or Bot. Air and solder mask do not bury a sheet."""

    def buries(item: Item) -> bool:
        if not isinstance(item, Layer):
            return isinstance(item, AnySheet | Ground)
        is_air = item.material is None and item.eps_r == item.mu_r == 1 and not item.mu_material
        is_coating = re.search(r"(?i)mask|coverlay|coat", item.name or "")
        return bool(item.thickness and not (is_air or is_coating))

    place = sheet_places(stack)[sheet]
    if not any(map(buries, stack.items[:place])):
        return "Top"
    return "Inr" if any(map(buries, stack.items[place + 1 :])) else "Bot"


def _within(sheet: Sheet, area: shapely.Geometry, repeat: tuple[int, int]) -> shapely.Geometry:
    lattice = sheet.pattern.lattice
    beyond = np.ceil(
        np.abs(lattice.fractions(shapely.get_coordinates(area))).max(axis=0) - 0.5 - 1e-9
    ).astype(int)
    columns, rows = (
        np.arange(-extra, count + extra) - (count - 1) / 2
        for count, extra in zip(repeat, beyond, strict=True)
    )
    shifts = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2) @ lattice.vectors
    whole = welded([affinity.translate(area, *shift) for shift in shifts], 1.0)
    return whole & shapely.Polygon(_SQUARE * repeat @ lattice.vectors)


def _offset(area: shapely.Geometry, distance: float) -> shapely.Geometry:
    return area.buffer(distance, join_style="mitre", mitre_limit=100)


def _placed(sheet: Sheet, area: shapely.Geometry) -> shapely.Geometry:
    scale = sheet.lattice.scale
    return affinity.rotate(
        affinity.scale(area, scale, scale, origin=(0, 0)), sheet.lattice_rotation, (0, 0), True
    )
