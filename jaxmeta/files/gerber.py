"""The copper of a Gerber file."""

import re
import warnings
from itertools import groupby
from typing import Any

import numpy as np
import shapely
from shapely import affinity

from jaxmeta._errors import InputError
from jaxmeta.files.notes import Note
from jaxmeta.files.text import FilePath, read_text
from jaxmeta.files.views import Drawing, stated_view

_MAX_MEGABYTES = 32
_MAX_OBJECTS = 50_000
_CIRCLE_SIDES = 72
_REMEDY = "Export the copper layer again as Gerber RS-274X or X2."


def read_gerber(path: FilePath) -> Drawing:
    """What its dark objects cover and its clear ones do not, in millimetres."""
    try:
        import gerbonara
    except ImportError:
        raise InputError('reading Gerber needs an extra: pip install "jaxmeta[export]".') from None
    text = read_text(path, _MAX_MEGABYTES)
    if not re.search(r"%\s*FS", text) or not re.search(r"M0?[02]\*", text):
        raise InputError(
            f"it lacks its format or its end, so it is no whole Gerber file. {_REMEDY}"
        )
    # The library passes over these, or would read another file.
    if changed := re.search(r"%(SRX(?!1Y1\D)|IF|LM[XY]|LR(?!0\*)|LS(?!1\*)|ABD)", text):
        raise InputError(
            f"its command {changed[1][:2]} repeats, includes or transforms objects, which is not "
            "read. Export one cell, flattened."
        )
    try:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            objects = gerbonara.GerberFile.from_string(
                re.sub(r"%(SR|LMN|LR|LS)[^%]*%", "", text)
            ).objects
        unknown = [str(one.message) for one in said if "Unknown statement" in str(one.message)]
        if unknown or len(objects) > _MAX_OBJECTS:
            raise ValueError(unknown[0] if unknown else f"over {_MAX_OBJECTS:,} objects")
        area = _painted([(_object(one), one.polarity_dark) for one in objects])
    except Exception as error:  # The parser fails in many ways on a damaged file.
        raise InputError(f"not a readable Gerber file ({error!s:.100}). {_REMEDY}") from None
    is_negative = re.search(r"FilePolarity,Negative|%IPNEG", text)
    notes = [Note("the image is negative, so the shape is what the layer lacks")] * bool(
        is_negative
    )
    return Drawing(area, 1e-3, stated_view(text[:1000]), notes)


def _painted(strokes: list[tuple[shapely.Geometry, bool]]) -> shapely.Geometry:
    """What remains when dark and clear shapes are laid down in order."""
    area = shapely.Polygon()
    for is_dark, run in groupby(strokes, key=lambda stroke: stroke[1]):
        joined = shapely.union_all([shape for shape, _ in run], grid_size=1e-7)
        area = (shapely.union if is_dark else shapely.difference)(area, joined, grid_size=1e-7)
    return area


def _object(drawn: Any) -> shapely.Geometry:
    """The shape of a flash, a stroke or a region. An aperture's own holes clear nothing beneath it."""
    from gerbonara.graphic_objects import Flash, Line
    from gerbonara.utils import MM

    if isinstance(drawn, Line) and type(drawn.aperture).__name__ != "CircleAperture":
        ends = [Flash(*end, drawn.aperture, unit=drawn.unit) for end in (drawn.p1, drawn.p2)]
        return shapely.union_all(list(map(_object, ends))).convex_hull
    parts = list(drawn.to_primitives(unit=MM))
    return _painted(
        [(_primitive(one), one.polarity_dark == parts[0].polarity_dark) for one in parts]
    )


def _primitive(part: Any) -> shapely.Geometry:
    kind, quarter = type(part).__name__, _CIRCLE_SIDES // 4
    if kind == "Circle":
        return shapely.Point(part.x, part.y).buffer(part.r, quarter)
    if kind == "Rectangle":
        box = shapely.box(-part.w / 2, -part.h / 2, part.w / 2, part.h / 2)
        return affinity.translate(affinity.rotate(box, part.rotation, (0, 0), True), part.x, part.y)
    if kind == "ArcPoly":
        points = []
        for start, end, (is_clockwise, centre) in part.segments:
            points += (
                [start] if is_clockwise is None else _arc(start, end, centre, is_clockwise)[:-1]
            )
        outline = shapely.Polygon(points if len(points) > 2 else None)
        return shapely.make_valid(outline, method="structure", keep_collapsed=False)
    ends = [(part.x1, part.y1), (part.x2, part.y2)]
    line = _arc(ends[0], ends[1], (part.cx, part.cy), part.clockwise) if kind == "Arc" else ends
    return shapely.LineString(line).buffer(part.width / 2, quarter)


def _arc(start: Any, end: Any, centre: Any, is_clockwise: bool) -> list[Any]:
    """Points from the start to the end. If those are the same, it is a whole circle."""
    first, last = (complex(*point) - complex(*centre) for point in (start, end))
    sign = -1 if is_clockwise else 1
    sweep = (sign * np.angle(last / first) - 1e-9) % (2 * np.pi) + 1e-9
    shares = np.linspace(0, 1, int(np.ceil(sweep / (2 * np.pi) * _CIRCLE_SIDES - 1e-6)) + 1)
    points = complex(*centre) + first * np.exp(1j * sign * sweep * shares)
    return [start, *np.c_[points.real, points.imag][1:-1].tolist(), end]
