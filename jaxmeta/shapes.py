"""Outlines for a sheet, in metres and centred on the cell.

Any of them can be rotated, shifted, and combined with `|`, `-` and `&`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from os import PathLike
from typing import Any, ParamSpec

import numpy as np
import shapely
from shapely import affinity

from jaxmeta import _checks
from jaxmeta._errors import InputError

__all__ = [
    "Shape",
    "cross",
    "dipole",
    "from_dxf",
    "hexagonal_loop",
    "jerusalem_cross",
    "patch",
    "pixels",
    "polygon",
    "ring",
    "split_ring",
    "square_loop",
    "strips",
    "tripole",
]

_MAX_POINTS = 5000
_CIRCLE_SIDES = 72
Arguments = ParamSpec("Arguments")


@dataclass(frozen=True)
class Shape:
    """An outline. Make one with the functions of this module."""

    _area: shapely.Geometry
    # Each endless strip is its centre line, drawn as long as the strip is wide.
    _strips: tuple[shapely.LineString, ...] = ()
    # A built-in shape remembers how it was made, so that a sweep can change its dimensions.
    _maker: Callable[..., "Shape"] | None = field(default=None, compare=False, repr=False)
    _dimensions: tuple[tuple[str, float], ...] = ()
    _moves: tuple[tuple[float, ...], ...] = ()

    def rotated(self, angle: float) -> "Shape":
        """Turned anticlockwise about the centre of the cell."""
        angle = _checks.fixed("angle", angle)
        cosine, sine = math.cos(angle), math.sin(angle)
        return self._transformed([cosine, -sine, sine, cosine, 0, 0])

    def shifted(self, x: float = 0.0, y: float = 0.0) -> "Shape":
        return self._transformed([1, 0, 0, 1, _checks.fixed("x", x), _checks.fixed("y", y)])

    def __or__(self, other: "Shape") -> "Shape":
        area = shapely.union(self._area, other._area, grid_size=_grid(self, other))
        return Shape(area, self._strips + other._strips)

    def __sub__(self, other: "Shape") -> "Shape":
        return self._cut(shapely.difference, other)

    def __and__(self, other: "Shape") -> "Shape":
        return self._cut(shapely.intersection, other)

    def _cut(self, operation: Any, other: "Shape") -> "Shape":
        if self._strips or other._strips:
            raise InputError("endless strips cannot be cut. Use a patch as long as the period.")
        return Shape(operation(self._area, other._area, grid_size=_grid(self, other)))

    def _transformed(self, matrix: list[float]) -> "Shape":
        strips = tuple(affinity.affine_transform(strip, matrix) for strip in self._strips)
        area = affinity.affine_transform(self._area, matrix)
        return replace(self, _area=area, _strips=strips, _moves=(*self._moves, tuple(matrix)))

    def _resized(self, dimensions: dict[str, float]) -> "Shape":
        assert self._maker is not None
        shape = self._maker(**dict(self._dimensions) | dimensions)
        for matrix in self._moves:
            shape = shape._transformed(list(matrix))
        return shape


def _resizable(make: Callable[Arguments, Shape]) -> Callable[Arguments, Shape]:
    @wraps(make)
    def remembering(*args: Arguments.args, **dimensions: Arguments.kwargs) -> Shape:
        shape = make(*args, **dimensions)
        given: Any = dimensions
        known = tuple((name, float(size)) for name, size in given.items() if size is not None)
        return replace(shape, _maker=remembering, _dimensions=known, _moves=())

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
    """Two arms of `length` from tip to tip. A length equal to the period makes a wire grid."""
    _require_less("width", width, "length", length)
    return patch(length=length, width=width) | patch(length=width, width=length)


@_resizable
def jerusalem_cross(
    *, length: float, width: float, cap_length: float, cap_width: float | None = None
) -> Shape:
    """A cross with a bar on each tip. `length` includes the bars."""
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
    """Three arms of `length` from the centre to the tip, one of them along +y."""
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
    """A hexagon of outer `size` across its flats, which face ±x."""
    inner = _hole_size(size, width, "size")
    outside, inside = (_regular(6, flats / math.sqrt(3), math.pi / 6) for flats in (size, inner))
    return outside - inside


@_resizable
def ring(*, diameter: float, width: float) -> Shape:
    """A circular loop of outer `diameter`."""
    inner = _hole_size(diameter, width, "diameter")
    return _disc(diameter) - _disc(inner)


@_resizable
def split_ring(*, diameter: float, width: float, gap: float, gap_offset: float = 0.0) -> Shape:
    """A ring cut at its top (+y) by a `gap` whose centre lies `gap_offset` along x."""
    whole = ring(diameter=diameter, width=width)
    edge = abs(_checks.fixed("gap_offset", gap_offset)) + _checks.dimension("gap", gap) / 2
    _require_less("|gap_offset| + gap / 2", edge, "the inner radius", diameter / 2 - width)
    return whole - patch(length=diameter, width=gap).shifted(gap_offset, diameter / 2)


def polygon(points: Any, *, holes: Sequence[Any] = ()) -> Shape:
    """Any outline, from its corners `[[x, y], ...]` and those of its holes."""
    area = shapely.Polygon(_corners("points", points), [_corners("a hole", h) for h in holes])
    if area.convex_hull.area == 0:
        raise InputError("the outline is empty: its points lie on one line.")
    if not area.is_valid:
        reason = shapely.is_valid_reason(area).split("[")[0].lower()
        raise InputError(
            f"the outline crosses itself or has a misplaced hole ({reason}). "
            "List the corners in order around the edge, and keep holes inside it."
        )
    return Shape(area)


def pixels(mask: Any, *, size: float) -> Shape:
    """Square pixels of side `size` wherever `mask` is 1. Its first row is the top (+y)."""
    size = _checks.dimension("size", size)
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
    return Shape(affinity.scale(area, size, size, origin=(0, 0)))


def from_dxf(path: str | PathLike[str], *, unit: float | None = None) -> Shape:
    """The closed outlines of a DXF drawing. An outline inside another is a hole.

    `unit` is the drawing's unit in metres, for a file that does not state one.
    """
    from jaxmeta.files.dxf import read_outlines

    return Shape(read_outlines(path, unit))


def _grid(*shapes: Shape) -> float:
    """A power of ten far below the shapes' size, to which edges meant to coincide are snapped."""
    size = max(shape._area.length for shape in shapes) or 1.0
    return 10.0 ** (math.floor(math.log10(size)) - 12)


def _regular(sides: int, radius: float, start: float = 0.0) -> Shape:
    angles = start + 2 * np.pi * np.arange(sides) / sides
    return Shape(shapely.Polygon(radius * np.column_stack([np.cos(angles), np.sin(angles)])))


def _disc(diameter: float) -> Shape:
    """A polygon with the area of the circle, which cancels the leading error of its flats."""
    step = 2 * math.pi / _CIRCLE_SIDES
    return _regular(_CIRCLE_SIDES, diameter / 2 * math.sqrt(step / math.sin(step)))


def _hole_size(outer: float, width: float, outer_name: str) -> float:
    outer = _checks.dimension(outer_name, outer)
    _require_less("width", width, f"half the {outer_name}", outer / 2)
    return outer - 2 * width


def _require_less(name: str, value: float, limit_name: str, limit: float) -> None:
    if _checks.dimension(name, value) >= _checks.dimension(limit_name, limit):
        raise InputError(
            f"{name} ({value * 1e3:g} mm) must be less than {limit_name} ({limit * 1e3:g} mm)."
        )


def _corners(name: str, points: Any) -> np.ndarray:
    if _checks.is_traced(points):
        _checks.fixed(name, points)
    corners = np.asarray(_checks.real(name, points))
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
        raise InputError(f"the outline is empty: {name} needs three or more [x, y] pairs.")
    if len(corners) > _MAX_POINTS:
        raise InputError(f"{name} has {len(corners):,} corners, and the limit is {_MAX_POINTS:,}.")
    return corners
