"""A sheet's metal over many cells, in metres, as it would be made."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse
from shapely import affinity

from jaxmeta.files.quantities import show
from jaxmeta.structure.film import Film
from jaxmeta.structure.lattice import Lattice, turned_vectors
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.pattern import TOUCHING
from jaxmeta.structure.routes import routes_of
from jaxmeta.structure.sheet import Sheet, require_drawn
from jaxmeta.structure.stack import (
    Layer,
    Medium,
    Stack,
    sheet_places,
)
from jaxmeta.structure.vias import Via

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
    metal = _in_cell(pattern.area, pattern.lattice)
    if pattern.aperture:
        metal = shapely.Polygon(_SQUARE @ pattern.lattice.vectors) - metal
    for load in pattern.load_areas:
        metal = metal - _in_cell(load, pattern.lattice)
    # Opening removes the hairlines that rounding leaves along the edge.
    metal = _offset(_offset(metal, -TOUCHING), TOUCHING)
    return _placed(sheet, _repeated(metal, pattern.lattice, repeat))


def item_depths(stack: Stack) -> np.ndarray:
    """The z of each item's front face, and then of the stack's back."""
    return np.cumsum([0.0, *(getattr(item, "thickness", None) or 0.0 for item in stack.items)])


def is_on_metal(sheet: Sheet, places: np.ndarray) -> np.ndarray:
    """For each (x, y) in metres, anywhere on the endless sheet."""
    vectors = turned_vectors(sheet.lattice, sheet.lattice_rotation)
    home = places - np.round(places @ np.linalg.inv(vectors)) @ vectors
    return np.asarray(shapely.intersects_xy(panel_metal(sheet, (3, 3)), home[..., 0], home[..., 1]))


def panel_centres(sheet: Sheet, repeat: tuple[int, int]) -> np.ndarray:
    steps = np.indices(repeat).reshape(2, -1).T - np.subtract(repeat, 1) / 2
    return shapely.get_coordinates(
        _placed(sheet, shapely.multipoints(steps @ sheet.pattern.lattice.vectors))
    )


def panel_parts(sheet: Sheet, repeat: tuple[int, int]) -> shapely.Geometry:
    """The places of its loads and its vias."""
    scale, lattice = sheet.lattice.scale, sheet.pattern.lattice
    vias = [
        shapely.Point(v.x / scale, v.y / scale).buffer(v.diameter / 2 / scale) for v in sheet.vias
    ]
    parts = [_in_cell(part, lattice) for part in (*sheet.pattern.load_areas, *vias)]
    return _placed(sheet, _repeated(shapely.union_all(parts), lattice, repeat))


def via_in_cell(sheet: Sheet, via: Via) -> np.ndarray:
    """From a cell's centre to the copy of the via that lies in that cell."""
    fractions = sheet.lattice.fractions(np.array([via.x, via.y]))
    within = fractions - np.floor(fractions.round(9) + 0.5)
    return np.asarray(within @ turned_vectors(sheet.lattice, sheet.lattice_rotation))


def via_on_shape(sheet: Sheet, via: Via) -> np.ndarray:
    """From a cell's centre to the copy of the via on that cell's shape, which may cross its edge."""
    steps = np.mgrid[-4:5, -4:5].reshape(2, -1).T
    steps = steps[np.argsort(np.abs(steps).sum(axis=1), kind="stable")]
    vectors = turned_vectors(sheet.lattice, sheet.lattice_rotation)
    copies = via_in_cell(sheet, via) + steps @ vectors
    distances = shapely.distance(cell_outlines(sheet)[0], shapely.points(copies))
    return np.asarray(copies[0 if sheet.aperture else distances.argmin()])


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
    is_layer = np.array([type(item) is Layer for item in stack.items])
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
        elif isinstance(item, Medium) and not isinstance(item, Film):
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


def _in_cell(area: shapely.Geometry, lattice: Lattice) -> shapely.Geometry:
    """What lies in the cell at the origin, of an area and its copies."""
    reach = np.abs(lattice.fractions(shapely.get_coordinates(area))).max(axis=0)
    m, n = np.ceil(reach - 0.5 + TOUCHING).astype(int)
    shifts = np.mgrid[-m : m + 1, -n : n + 1].reshape(2, -1).T @ lattice.vectors
    whole = welded([affinity.translate(area, *shift) for shift in shifts], 1.0)
    return whole & shapely.Polygon(_SQUARE @ lattice.vectors)


def _repeated(
    cell: shapely.Geometry, lattice: Lattice, repeat: tuple[int, int]
) -> shapely.Geometry:
    """The union of a cell's copies, in a time that grows with their number."""
    # On a binary grid of the lattice's own coordinates, copies meet exactly and need no welding.
    tile = shapely.set_precision(shapely.transform(cell, lattice.fractions), 2.0**-32)
    corners = shapely.get_coordinates(tile)
    on_edge = corners[(np.abs(corners) == 0.5).any(axis=1)]
    # With each neighbour's corners on its own edges, shared edges simply cancel.
    neighbours = on_edge[:, None] + [[1, 0], [-1, 0], [0, 1], [0, -1]]
    pieces = shapely.get_parts(tile)
    pieces = pieces[shapely.area(pieces) > 0]
    if not len(pieces):
        return shapely.MultiPolygon()
    if len(on_edge):
        pieces = shapely.snap(pieces, shapely.multipoints(neighbours.reshape(-1, 2)), 2.0**-36)
    steps = np.indices(repeat).reshape(2, -1).T - np.subtract(repeat, 1) / 2
    copies = shapely.transform(
        np.tile(pieces, len(steps)),
        lambda xy: (xy.reshape(len(steps), -1, 2) + steps[:, None]).reshape(-1, 2),
    )
    joined = shapely.get_parts([shapely.coverage_union_all(group) for group in _touching(copies)])
    rings, owners = shapely.get_rings(joined, return_index=True)
    plain = shapely.polygons(shapely.simplify(rings, TOUCHING / 10), indices=owners)
    return shapely.transform(shapely.multipolygons(plain), lambda xy: xy @ lattice.vectors)


def _offset(area: shapely.Geometry, distance: float) -> shapely.Geometry:
    return area.buffer(distance, join_style="mitre", mitre_limit=100)


def _placed(sheet: Sheet, area: shapely.Geometry) -> shapely.Geometry:
    scale = sheet.lattice.scale
    return affinity.rotate(
        affinity.scale(area, scale, scale, origin=(0, 0)), sheet.lattice_rotation, (0, 0), True
    )


def _touching(pieces: np.ndarray) -> list[np.ndarray]:
    """The pieces in connected groups. One union of them all would try each hole in each outline."""
    pairs = shapely.STRtree(pieces).query(pieces, predicate="intersects")
    links = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)))
    labels = sparse.csgraph.connected_components(links, directed=False)[1]
    return np.split(pieces[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])
