"""Outlines for a sheet, in metres and centred on the cell.

Any of them can be rotated, shifted, and combined with `|`, `-` and `&`.
"""

import math
from collections.abc import Callable, Sequence
from functools import wraps
from os import PathLike
from typing import Any, ParamSpec

import numpy as np
import shapely
from shapely import affinity

from jaxmeta import _checks
from jaxmeta._errors import InputError, located
from jaxmeta.files.dxf import read_outlines
from jaxmeta.files.gdsii import read_gdsii
from jaxmeta.files.gerber import read_gerber
from jaxmeta.files.notes import report
from jaxmeta.files.quantities import show
from jaxmeta.numerics.arrays import is_traced
from jaxmeta.structure.free_form import FreeForm
from jaxmeta.structure.outlines import Made, Shape

__all__ = [
    "Shape",
    "cross",
    "dipole",
    "disk",
    "free_form",
    "from_dxf",
    "from_gds",
    "from_gerber",
    "hexagonal_loop",
    "jerusalem_cross",
    "loaded_cross",
    "meander",
    "patch",
    "pixels",
    "polygon",
    "regular_polygon",
    "ring",
    "split_ring",
    "square_loop",
    "strips",
    "tripole",
]

_MAX_POINTS = 5000
_CIRCLE_SIDES = 72
_MOST_SIDES = 360
Arguments = ParamSpec("Arguments")


def _resizable(make: Callable[Arguments, Shape]) -> Callable[Arguments, Shape]:
    """The shape remembers how it was made, so that its dimensions can be changed by name."""

    @wraps(make)
    def remembering(*args: Arguments.args, **arguments: Arguments.kwargs) -> Shape:
        shape = make(*args, **arguments)
        given: Any = {name: size for name, size in arguments.items() if size is not None}
        counts = {"sides": given.pop("sides")} if "sides" in given else {}
        sizes = tuple((name, float(size)) for name, size in given.items())
        return Shape(shape.geometry, shape.strips, sizes, origin=Made(remembering, counts))

    return remembering


@_resizable
def patch(*, length: float, width: float) -> Shape:
    """A rectangle with `length` along y and `width` along x."""
    x, y = _checks.dimension("width", width) / 2, _checks.dimension("length", length) / 2
    return Shape(shapely.box(-x, -y, x, y))


@_resizable
def dipole(*, length: float, width: float) -> Shape:
    """A strip with `length` along y and `width` along x."""
    return patch(length=length, width=width)


@_resizable
def strips(*, width: float) -> Shape:
    """A strip of `width` along x that is endless along y."""
    half = _checks.dimension("width", width) / 2
    return Shape(shapely.Polygon(), (shapely.LineString([(0, -half), (0, half)]),))


@_resizable
def cross(*, length: float, width: float) -> Shape:
    """Two arms of `width`, and of `length` from tip to tip. With the period as its length it is a grid."""
    _require_less("width", width, "length", length)
    return patch(length=length, width=width) | patch(length=width, width=length)


@_resizable
def loaded_cross(*, length: float, width: float, trace: float) -> Shape:
    """The rim of a cross of outer `length` and arm `width`, drawn with a line of width `trace`."""
    _require_less("trace", trace, "half the width", _checks.dimension("width", width) / 2)
    inner = cross(length=length - 2 * trace, width=width - 2 * trace)
    return cross(length=length, width=width) - inner


@_resizable
def meander(
    *, length: float, height: float, width: float, riser_width: float | None = None
) -> Shape:
    """One turn of a square-wave line along x, high in the middle. It joins up if `length` is the period.

    `height` is over all. `width` is that of the runs along x, and by default of the risers too.

    Args:
        riser_width: That of its parts along y. By default it is `width`.
    """
    riser = width if riser_width is None else riser_width
    _require_less("width", width, "half the height", _checks.dimension("height", height) / 2)
    _require_less("riser_width", riser, "half the length", _checks.dimension("length", length) / 2)
    end, inner, outer, top = length / 2, length / 4 - riser / 2, length / 4 + riser / 2, height / 2
    right = [(inner, top - width), (inner, -top), (end, -top), (end, width - top)]
    right += [(outer, width - top), (outer, top)]
    return polygon([*right, *((-x, y) for x, y in reversed(right))])


@_resizable
def jerusalem_cross(
    *, length: float, width: float, cap_length: float, cap_width: float | None = None
) -> Shape:
    """A cross of `width` with a bar of `cap_length` and `cap_width` on each tip, all within `length`."""
    cap_width = width if cap_width is None else cap_width
    shape = cross(length=length, width=width)
    _require_less("cap_length", cap_length, "length", length)
    cap = patch(length=cap_length, width=cap_width).shifted(x=(length - cap_width) / 2)
    _require_less("cap_length", cap_length, "length less two cap widths", length - 2 * cap_width)
    for quarter in range(4):
        shape |= cap.rotated(quarter * math.pi / 2)
    return shape


@_resizable
def tripole(*, length: float, width: float) -> Shape:
    """Three arms of `width`, and of `length` from the centre to the tip. One of them lies along +y."""
    _require_less("width", width, "length", length)
    side, crotch = width / 2, width / (2 * math.sqrt(3))
    arm = np.array([side + 1j * crotch, side + 1j * length, -side + 1j * length])
    corners = np.concatenate([arm * np.exp(2j * np.pi * third / 3) for third in range(3)])
    return polygon(np.column_stack([corners.real, corners.imag]))


@_resizable
def square_loop(*, size: float, width: float) -> Shape:
    """A square of outer `size`, drawn with a trace of `width`."""
    inner = _hole_size(size, width, "size")
    return patch(length=size, width=size) - patch(length=inner, width=inner)


@_resizable
def hexagonal_loop(*, size: float, width: float) -> Shape:
    """A hexagon of outer `size` across its flats, which face ±x, drawn with a trace of `width`."""
    inner = _hole_size(size, width, "size")
    outside, inside = (_regular(6, flats / math.sqrt(3), math.pi / 6) for flats in (size, inner))
    return outside - inside


@_resizable
def disk(*, diameter: float) -> Shape:
    """A circle of `diameter`, drawn as a polygon of the same area, which cancels the leading error."""
    step = 2 * math.pi / _CIRCLE_SIDES
    radius = _checks.dimension("diameter", diameter) / 2
    return _regular(_CIRCLE_SIDES, radius * math.sqrt(step / math.sin(step)))


@_resizable
def regular_polygon(*, sides: int, diameter: float) -> Shape:
    """A polygon of so many `sides`, with its corners on a circle of `diameter` and the first on +x."""
    count = _checks.count("sides", sides, 3, _MOST_SIDES)
    return _regular(count, _checks.dimension("diameter", diameter) / 2)


@_resizable
def ring(*, diameter: float, width: float, sides: int | None = None) -> Shape:
    """A loop of outer `diameter` and trace `width`: a circle, or a `regular_polygon` of so many `sides`."""
    if sides is None:
        return disk(diameter=diameter) - disk(diameter=_hole_size(diameter, width, "diameter"))
    outer = regular_polygon(sides=sides, diameter=diameter)
    flats = math.cos(math.pi / sides)
    inner = _hole_size(diameter * flats, width, "size across its flats") / flats
    return outer - regular_polygon(sides=sides, diameter=inner)


@_resizable
def split_ring(*, diameter: float, width: float, gap: float, gap_offset: float = 0.0) -> Shape:
    """A ring of `diameter` and `width`, cut at its top (+y) by a `gap` that lies `gap_offset` along x."""
    whole = ring(diameter=diameter, width=width)
    edge = abs(_checks.fixed("gap_offset", gap_offset)) + _checks.dimension("gap", gap) / 2
    _require_less("|gap_offset| + gap / 2", edge, "the inner radius", diameter / 2 - width)
    return whole - patch(length=diameter, width=gap).shifted(gap_offset, diameter / 2)


def polygon(points: Any, *, holes: Sequence[Any] = ()) -> Shape:
    """Any outline, from its corner `points`, `[[x, y], ...]`, and those of its holes."""
    points, holes = _corners("points", points), [_corners("a hole", hole) for hole in holes]
    area = shapely.Polygon(points, holes)
    if area.convex_hull.area == 0:
        raise InputError("the outline is empty: its points lie on one line.")
    if not area.is_valid:
        reason = shapely.is_valid_reason(area).split("[")[0].lower()
        raise InputError(
            f"the outline crosses itself or has a misplaced hole ({reason}). "
            "List the corners in order around the edge, and keep holes inside it."
        )
    return Shape(area, origin=Made(polygon, {"points": points, "holes": holes}))


def pixels(mask: Any, *, size: Any) -> Shape:
    """Pixels wherever `mask` is 1. Its first row is the top (+y). `size` is one side, or x and y."""
    sides = [_checks.dimension("size", side) for side in np.ravel(size)]
    if len(sides) not in (1, 2):
        raise InputError("size must be one length, or one for x and one for y.")
    try:
        mask = np.asarray(mask, dtype=float)
    except (TypeError, ValueError):
        mask = np.empty(0)
    if mask.ndim != 2 or not np.isin(mask, (0, 1)).all() or mask.size > 128**2:
        raise InputError("mask must be rows of equal length that hold 0 and 1, 128 by 128 at most.")
    row, column = np.nonzero(mask)
    if not len(row):
        raise InputError("the outline is empty: the mask has no 1.")
    x, y = column - mask.shape[1] / 2, mask.shape[0] / 2 - row
    area = shapely.union_all(shapely.box(x, y - 1, x + 1, y)).simplify(0)
    return Shape(affinity.scale(area, sides[0], sides[-1], origin=(0, 0)))


def free_form(
    *, pixels: int = 32, symmetry: str = "none", min_feature: float | None = None
) -> FreeForm:
    """A pattern for `jaxmeta.optimize` to draw, with at most `pixels` across the cell.

    `symmetry` is "square" (x and y mirrored and alike), "mirror" (x and y mirrored), "rotation"
    (a half turn) or "none". `min_feature` is the narrowest trace and gap.
    """
    return FreeForm.checked(pixels, symmetry, min_feature)


def from_dxf(
    path: str | PathLike[str],
    *,
    unit: float | str | None = None,
    layer: str | None = None,
    view: str | None = None,
) -> Shape:
    """The closed outlines of a DXF drawing. An outline inside another is a hole.

    Args:
        unit: The drawing's unit, in metres or by name, for a file that does not state one.
        layer: One of several. Without it the copper is taken, if the names leave no doubt.
        view: "front" or "back": the side that it shows. Our own exports state theirs. Any other
            drawing's x and y are the sheet's, which is the view from the back.
    """
    area, notes = read_outlines(path, unit, layer, view)
    report(path, notes)
    return Shape(area)


def from_gerber(
    path: str | PathLike[str],
    *,
    unit: float | str | None = None,
    layer: str | None = None,
    view: str | None = None,
) -> Shape:
    """The copper of a Gerber file, centred. `unit`, `layer` and `view` are as for `from_dxf`."""
    with located(str(path)):
        if layer is not None:
            raise InputError("a Gerber file holds one layer. Leave out layer, and name its file.")
        drawing = read_gerber(path)
        report(path, drawing.notes)
        return Shape(drawing.on_the_sheet(unit, view))


def from_gds(
    path: str | PathLike[str],
    *,
    unit: float | str | None = None,
    layer: str | int | None = None,
    view: str | None = None,
    cell: str | None = None,
) -> Shape:
    """One layer of a GDSII file, centred. `unit` and `view` are as for `from_dxf`.

    Args:
        layer: One of several, as in 1 or "1/0".
        cell: The cell to read. By default it is the only one at the top.
    """
    with located(str(path)):
        return Shape(read_gdsii(path, layer, cell).on_the_sheet(unit, view))


def _regular(sides: int, radius: float, start: float = 0.0) -> Shape:
    angles = start + 2 * np.pi * np.arange(sides) / sides
    return Shape(shapely.Polygon(radius * np.column_stack([np.cos(angles), np.sin(angles)])))


def _hole_size(outer: float, width: float, outer_name: str) -> float:
    outer = _checks.dimension(outer_name, outer)
    _require_less("width", width, f"half the {outer_name}", outer / 2)
    return outer - 2 * width


def _require_less(name: str, value: float, limit_name: str, limit: float) -> None:
    if _checks.dimension(name, value) >= _checks.dimension(limit_name, limit):
        raise InputError(
            f"{name} ({show(value, 'm', 6)}) must be less than {limit_name} ({show(limit, 'm', 6)})."
        )


def _corners(name: str, points: Any) -> np.ndarray:
    if is_traced(points):
        _checks.fixed(name, points)
    corners = np.asarray(_checks.real(name, points))
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
        raise InputError(f"the outline is empty: {name} needs three or more [x, y] pairs.")
    if len(corners) > _MAX_POINTS:
        raise InputError(f"{name} has {len(corners):,} corners, and the limit is {_MAX_POINTS:,}.")
    return corners
