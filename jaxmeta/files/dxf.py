"""The closed outlines of a DXF drawing."""

import io
from typing import Any

import numpy as np
import shapely
from shapely import affinity

from jaxmeta import _checks
from jaxmeta._errors import InputError, located
from jaxmeta.files.text import FilePath, read_bytes, read_text

_MAX_MEGABYTES = 32
_MAX_CURVES = 5000
_METRES = {
    1: 0.0254,
    2: 0.3048,
    4: 1e-3,
    5: 1e-2,
    6: 1.0,
    8: 2.54e-8,
    9: 2.54e-5,
    12: 1e-9,
    13: 1e-6,
}
_CURVES = ("LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "LWPOLYLINE", "POLYLINE", "SOLID", "TRACE")
_FLATNESS = 2e-4  # Of the drawing's size.


def read_outlines(path: FilePath, unit: float | None) -> shapely.Geometry:
    """In metres, with the middle of its extent at the origin."""
    with located(str(path)):
        drawing = _open(path)
        unit = (
            _METRES.get(drawing.header.get("$INSUNITS", 0))
            if unit is None
            else _checks.dimension("unit", unit)
        )
        if unit is None:
            raise InputError('the drawing has no unit. State it, as in unit = "mm".')
        outlines = sorted(_closed(_polylines(drawing)), key=lambda polygon: -polygon.area)
        area = shapely.Polygon()
        for index, polygon in enumerate(outlines):
            if not any(polygon.equals(larger) for larger in outlines[:index]):
                is_hole = area.contains(polygon) and not area.boundary.intersects(polygon)
                area = area - polygon if is_hole else area | polygon
        left, bottom, right, top = area.bounds
        area = affinity.translate(area, -(left + right) / 2, -(bottom + top) / 2)
        return affinity.scale(area, unit, unit, origin=(0, 0))


def _open(path: FilePath) -> Any:
    try:
        import ezdxf
        from ezdxf import recover
    except ImportError:
        raise InputError('reading DXF needs an extra: pip install "jaxmeta[dxf]".') from None
    binary = read_bytes(path, _MAX_MEGABYTES).startswith(b"AutoCAD Binary DXF")
    text = (
        ""
        if binary
        else "".join(
            f"{line.rstrip()}\n" for line in read_text(path, _MAX_MEGABYTES).strip("\n").split("\n")
        )
    )
    try:
        drawing = ezdxf.readfile(path) if binary else recover.read(io.BytesIO(text.encode()))[0]
    except Exception as error:  # The parser fails in many ways on a damaged file.
        raise InputError(f"not a readable DXF file ({error!s:.100}). Export it again.") from None
    if not binary and "$INSUNITS" not in text:
        drawing.header["$INSUNITS"] = 0  # The library would supply a unit of its own.
    return drawing


def _polylines(drawing: Any) -> list[np.ndarray]:
    from ezdxf import disassemble, path

    entities: list[Any] = list(disassemble.recursive_decompose(drawing.modelspace()))
    curves = [entity for entity in entities if entity.dxftype() in _CURVES]
    if any(getattr(curve, "has_width", False) for curve in curves):
        raise InputError("a polyline has a width. Draw the two edges of the trace as outlines.")
    paths = [path.make_path(curve) for curve in curves]
    paths = paths or [p for e in entities if e.dxftype() == "HATCH" for p in path.from_hatch(e)]
    paths = [one for one in paths if len(one)]
    if not 0 < len(paths) <= _MAX_CURVES:
        raise InputError(
            f"the drawing has {len(paths):,} curves. It needs from 1 to {_MAX_CURVES:,}."
        )
    size = path.bbox(paths).size.magnitude
    return [np.array([(v.x, v.y) for v in one.flattening(_FLATNESS * size, 1)]) for one in paths]


def _closed(lines: list[np.ndarray]) -> list[shapely.Polygon]:
    """Loops, some joined from separate pieces whose ends meet."""
    ends = np.concatenate([line[[0, -1]] for line in lines])
    tolerance = 1e-5 * np.ptp(np.concatenate(lines), axis=0).max()
    for line in lines:
        for end in (0, -1):
            line[end] = ends[np.argmax(np.abs(ends - line[end]).max(axis=1) <= tolerance)]
    curves = [shapely.LineString(line) for line in lines if len(line) > 1]
    pieces = shapely.union_all([curve for curve in curves if not curve.is_closed])
    loops = [curve for curve in curves if curve.is_closed and curve.length > 0]
    polygons = []
    for loop in [*loops, *shapely.get_parts(shapely.line_merge(pieces))]:
        x, y = loop.coords[0]
        if not loop.is_closed:
            raise InputError(
                f"an outline is open at ({x:g}, {y:g}). Close it, or remove stray lines."
            )
        if len(loop.coords) < 4 or not shapely.Polygon(loop).is_valid:
            raise InputError(
                f"the outline through ({x:g}, {y:g}) crosses itself or is empty. Redraw it."
            )
        polygons.append(shapely.Polygon(loop))
    if not polygons:
        raise InputError("the drawing has no closed outline.")
    return polygons
