"""From a drawing's curves and fills to the area that they enclose. An outline inside another is a hole."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import shapely
from scipy import sparse, spatial

from jaxmeta._errors import InputError
from jaxmeta.files.notes import Note, left_out

CURVES = ("LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "LWPOLYLINE", "POLYLINE")
_FILLS = ("HATCH", "MPOLYGON", "SOLID", "TRACE", "3DFACE")
_OPAQUE = ("REGION", "3DSOLID", "BODY", "SURFACE", "PLANESURFACE", "MESH")
KINDS = CURVES + _FILLS + _OPAQUE
_MAX_CURVES = 5000
_MAX_POINTS = 500_000
_FLATNESS = 2e-4  # Of the drawing's size.
_WIDEST_GAP = 1.5e-6  # In metres, between ends that are meant to meet.
_COARSEST_ROUNDING = 6e-6


class _OpenOutline(InputError):
    pass


def area_of(entities: Sequence[Any], unit: float, notes: list[Note]) -> shapely.Geometry:
    if len(entities) > _MAX_CURVES:
        raise InputError(
            f"the drawing has {len(entities):,} curves. It needs from 1 to {_MAX_CURVES:,}."
        )
    try:
        lines, fills, size = _flattened(entities)
        tolerance = min(max(1e-5 * size, _WIDEST_GAP / unit), 3e-4 * size)
        filled = [
            _nested([p for ring in rings for p in _polygons(ring, False)], tolerance)
            for rings in fills
        ]
        try:
            loops = _loops([line.copy() for line in lines], tolerance, 3 * _FLATNESS * size)
        except _OpenOutline:
            # As coarse as coordinates that were rounded to 0.0001 in.
            widest = min(max(1e-4 * size, _COARSEST_ROUNDING / unit), 2e-3 * size)
            loops = _loops(lines, widest, 3 * _FLATNESS * size)
        loops = _without_frames(loops, shapely.union_all(filled), tolerance, notes)
        area = shapely.union_all([_nested(loops, tolerance), *filled])
        # Close the hairlines between pieces that only rounding parts.
        area = area.buffer(1e-7 * size, join_style="mitre").buffer(-1e-7 * size, join_style="mitre")
    except InputError:
        raise
    except Exception as error:  # Damaged numbers fail in many ways, in either library.
        raise InputError(
            f"a curve of the drawing is damaged ({error!s:.100}). Export it again."
        ) from None
    if not area.area > 0:
        raise InputError("the drawing has no closed outline.")
    return area


def _without_frames(
    loops: list[shapely.Geometry], filled: shapely.Geometry, tolerance: float, notes: list[Note]
) -> list[shapely.Geometry]:
    """A bare outline that would swallow all that is filled marks the cell, and is no metal."""
    rims = shapely.union_all(
        [shapely.Polygon(p.exterior) for p in shapely.get_parts(filled) if p.area]
    )
    while not rims.is_empty:
        margin = 4 * _FLATNESS * rims.length + tolerance
        around = [
            loop
            for loop in loops
            if loop.buffer(margin).covers(rims) and not rims.buffer(margin).covers(loop)
        ]
        if not around:
            break
        frame = max(around, key=lambda loop: loop.area)
        # An island in the hole of a ring is not swallowed.
        if not (_nested(loops, tolerance) - rims.buffer(margin)).dwithin(rims, 2 * margin):
            break
        loops = [loop for loop in loops if not loop.equals(frame)]
        notes.append(left_out("an outline around the filled metal", "it is taken to mark the cell"))
    return loops


def _flattened(entities: Sequence[Any]) -> tuple[list[np.ndarray], list[list[np.ndarray]], float]:
    """Lines, the rings of each fill, and the size of the whole."""
    from ezdxf import path
    from ezdxf.render.trace import TraceBuilder

    lines, fills = [], []
    for entity in entities:
        kind = entity.dxftype()
        if kind in _OPAQUE or (kind == "POLYLINE" and entity.is_polygon_mesh):
            raise InputError(
                f"the drawing has a {kind}, which cannot be read. Explode it into its outlines."
            )
        if kind in ("HATCH", "MPOLYGON"):
            fills.append([part for own in path.from_hatch(entity) for part in own.sub_paths()])
        elif kind == "POLYLINE" and entity.is_poly_face_mesh:
            fills += [
                [path.from_vertices(face.wcs_vertices(), close=True)]
                for face in entity.virtual_entities()
            ]
        elif kind in _FILLS:
            fills.append([path.make_path(entity)])
        elif getattr(entity, "has_width", False):
            faces = TraceBuilder.from_polyline(entity, segments=256).faces_wcs(entity.ocs(), 0)
            fills += [[path.from_vertices(face, close=True)] for face in faces]
        else:
            lines.append(path.make_path(entity))
    every = [one for one in lines + [ring for rings in fills for ring in rings] if len(one)]
    size = path.bbox(every, fast=True).size.vec2.magnitude if every else 0.0
    if not 1e-30 < size < 1e30 or sum(map(len, every)) > _MAX_POINTS:
        raise InputError(
            f"the drawing is empty, or has more points than the limit of {_MAX_POINTS:,}."
        )

    def points(paths: Iterable[Any]) -> list[np.ndarray]:
        return [
            np.array([(v.x, v.y) for v in one.flattening(_FLATNESS * size, 1)])
            for one in paths
            if len(one)
        ]

    return points(lines), [points(rings) for rings in fills], size


def _loops(lines: list[np.ndarray], tolerance: float, flatness: float) -> list[shapely.Geometry]:
    """Closed curves, and loops joined from separate pieces whose ends meet."""
    lines = [line for line in lines if np.ptp(line, axis=0).max() > tolerance / 10]
    if not lines:
        return []
    ends = np.concatenate([line[[0, -1]] for line in lines])
    cells, first, cell = np.unique(
        (ends / (tolerance / 8)).round(), axis=0, return_index=True, return_inverse=True
    )
    pairs = spatial.KDTree(cells).query_pairs(8, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(cells),) * 2)
    cluster = sparse.csgraph.connected_components(graph, directed=False)[1]
    labels = cluster[cell.ravel()].reshape(-1, 2)
    for line, own in zip(
        lines, ends[first[np.unique(cluster, return_index=True)[1]]][labels], strict=True
    ):
        line[[0, -1]] = own
    closed = [
        line
        for line, (a, b) in zip(lines, labels, strict=True)
        if a == b and np.ptp(line, axis=0).max() > tolerance
    ]
    pieces = [(line, a, b) for line, (a, b) in zip(lines, labels, strict=True) if a != b]
    polygons = [polygon for line in closed for polygon in _polygons(line, True)]
    return polygons + (
        _in_drawing_order(pieces, flatness) or _by_their_faces(pieces, tolerance, flatness)
    )


def _in_drawing_order(
    pieces: list[tuple[np.ndarray, int, int]], flatness: float
) -> list[shapely.Geometry]:
    """Loops drawn one after another, which may then share edges. None if the pieces are in no such order."""
    chain: list[Any] = []
    polygons, start, end = [], -1, -1
    for line, a, b in pieces:
        if chain and end not in (a, b):
            return []
        start = start if chain else a
        line, end = (line, b) if not chain or a == end else (line[::-1], a)
        chain.append(line)
        if end == start:
            ring, chain = np.concatenate(chain), []
            polygon = shapely.Polygon(ring)
            if not polygon.is_valid or polygon.area < flatness * polygon.length / 2:
                return []
            polygons.append(polygon)
    return [] if chain else polygons


def _by_their_faces(
    pieces: list[tuple[np.ndarray, int, int]], tolerance: float, flatness: float
) -> list[shapely.Geometry]:
    """In any order. A piece that is drawn twice counts once, however each copy was cut into points."""
    distinct: dict[frozenset, list[shapely.LineString]] = {}
    for line, a, b in pieces:
        curve, others = shapely.LineString(line), distinct.setdefault(frozenset((a, b)), [])
        if not any(curve.hausdorff_distance(other) < flatness for other in others[:20]):
            others.append(curve)
    curves = [curve for others in distinct.values() for curve in others]
    if not curves:
        return []
    faces, _, loose, _ = shapely.polygonize_full(
        shapely.get_parts(shapely.union_all(curves, grid_size=tolerance / 1000))
    )
    if stray := [part for part in shapely.get_parts(loose) if part.length > tolerance]:
        x, y = stray[0].coords[0]
        raise _OpenOutline(
            f"an outline is open at ({x:g}, {y:g}). Close it, or remove stray lines."
        )
    return [shapely.Polygon(face.exterior) for face in shapely.get_parts(faces)]


def _polygons(ring: np.ndarray, must_be_whole: bool) -> list[shapely.Geometry]:
    """A keyhole outline runs in to its hole and out again along one line, and does not cross itself."""
    polygon = shapely.Polygon(ring) if len(ring) >= 4 else shapely.Polygon()
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(polygon)))
    mended = shapely.union_all([part for part in parts if part.area])
    if must_be_whole and (not mended.area or abs(mended.area - polygon.area) > 1e-3 * mended.area):
        x, y = ring[0]
        raise InputError(
            f"the outline through ({x:g}, {y:g}) crosses itself or is empty. Redraw it."
        )
    return [mended] if mended.area else []


def _nested(polygons: list[shapely.Geometry], tolerance: float) -> shapely.Geometry:
    """Outlines that touch or overlap are one. Those strictly inside an odd number of others are holes."""
    levels: list[Any] = []
    while polygons:
        tree = shapely.STRtree(polygons)
        inner = np.unique(tree.query(shapely.buffer(polygons, -tolerance / 2), "contains")[1])
        if len(levels) > 64:
            raise InputError("the drawing's outlines lie inside one another too many times.")
        levels.append(shapely.union_all(np.delete(polygons, inner)))
        polygons = [polygons[index] for index in inner]
    area = shapely.Polygon()
    for level in reversed(levels):
        area = level - area
    return area
