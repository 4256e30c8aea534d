"""Putting a shape on its lattice, and what can go wrong there."""

import numpy as np
import shapely
from shapely import affinity

from jaxmeta._errors import InputError
from jaxmeta.files.quantities import show
from jaxmeta.structure.lattice import DIGITS, Lattice
from jaxmeta.structure.outlines import Shape, redrawn
from jaxmeta.structure.pattern import MIN_FEATURE, TOUCHING, tiled


def place(shape: Shape, lattice: Lattice, outset: float = 0.0) -> bytes:
    """The outline in units of the period, checked against its neighbours. `outset` moves its edges."""
    if not isinstance(shape, Shape):
        raise InputError("a sheet's shape must come from jaxmeta.shapes.")
    unit = lattice.normalized()
    pieces = _pieces(shape, lattice)
    for piece in pieces:
        _check_neighbours(piece, unit, lattice)
    area = shapely.union_all(pieces)
    if outset:
        area = _grown(area, unit, outset / lattice.scale)
        if not area.is_empty:
            _check_neighbours(area, unit, lattice)
    if area.buffer(-MIN_FEATURE / 2.01).is_empty:
        raise InputError(
            f"the shape is finer than the limit of {MIN_FEATURE:g} of the period. Check its units."
        )
    return frozen(area)


def frozen(area: shapely.Geometry) -> bytes:
    """Rounded, so that a scaled copy shares its preparation."""
    return shapely.to_wkb(
        shapely.normalize(shapely.set_precision(area, 10.0**-DIGITS).simplify(1e-9))
    )


def in_periods(geometry: shapely.Geometry, lattice: Lattice) -> shapely.Geometry:
    return affinity.scale(geometry, 1 / lattice.scale, 1 / lattice.scale, origin=(0, 0))


def is_parted(shape: Shape, lattice: Lattice) -> bool:
    """Whether turning or moving the shape, or a part of it, undid a join with the next cell."""
    if shape.strips or not (shape.rotation or any(shape.offset)):
        return False
    unmoved = redrawn(shape, {"rotation": 0.0, "offset_x": 0.0, "offset_y": 0.0})
    before, after = (
        _joins(in_periods(one.geometry, lattice), lattice.normalized()) for one in (unmoved, shape)
    )
    return after < before


def _joins(area: shapely.Geometry, unit: Lattice) -> int:
    """How many neighbours share a stretch of edge with the area."""
    rim = area.buffer(TOUCHING, join_style="mitre")
    return sum(
        not _overlaps(area, other) and (rim & other).length > MIN_FEATURE
        for other in _neighbours(area, unit)
    )


def _pieces(shape: Shape, lattice: Lattice) -> list[shapely.Geometry]:
    parts = [part for part in shapely.get_parts(in_periods(shape.geometry, lattice)) if part.area]
    pieces = [_one_period(in_periods(s, lattice), lattice.normalized()) for s in shape.strips]
    if not parts and not pieces:
        raise InputError("the outline is empty.")
    return [shapely.union_all(parts), *pieces] if parts else pieces


def _grown(area: shapely.Geometry, unit: Lattice, distance: float) -> shapely.Geometry:
    """Where the area joins its neighbours it has no edge, so nothing moves there."""
    if not _joins(area, unit):
        return area.buffer(distance, join_style="mitre")
    middle = np.reshape(area.bounds, (2, 2)).mean(axis=0)
    cell = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2 @ unit.vectors
    whole = tiled(affinity.translate(area, *-middle), unit)
    grown = whole.buffer(distance - TOUCHING / 2, join_style="mitre") & shapely.Polygon(cell)
    parts = [part for part in shapely.get_parts(grown) if part.area]
    return affinity.translate(shapely.union_all(parts), *middle)


def _one_period(centre_line: shapely.LineString, lattice: Lattice) -> shapely.Polygon:
    """The piece of an endless strip that its repeats join up."""
    start, end = np.array(centre_line.coords)
    along, middle = (end - start) / centre_line.length, (start + end) / 2
    shifts = lattice.orders(box=2)[1:] @ lattice.vectors
    lengths = np.linalg.norm(shifts, axis=1)
    parallel = np.abs(shifts @ [along[1], -along[0]]) < 1e-8 * lengths
    if not parallel.any():
        raise InputError("endless strips must run along a row or a diagonal of the lattice.")
    half = along * lengths[parallel].min() / 2
    piece = shapely.LineString([middle - half, middle + half])
    return piece.buffer(centre_line.length / 2, cap_style="flat")


def _neighbours(area: shapely.Geometry, unit: Lattice) -> list[shapely.Geometry]:
    """One of each opposite pair of copies that may come near."""
    size = np.ptp(np.reshape(area.bounds, (2, 2)), axis=0)
    shifts = unit.shifts(float(np.hypot(*size)))
    shifts = shifts[len(shifts) // 2 + 1 :]
    near = (np.abs(shifts) < size + MIN_FEATURE).all(axis=1)
    return [affinity.translate(area, *shift) for shift in shifts[near]]


def _overlaps(first: shapely.Geometry, second: shapely.Geometry) -> bool:
    return not (first & second).buffer(-TOUCHING / 2).is_empty


def _check_neighbours(area: shapely.Geometry, unit: Lattice, lattice: Lattice) -> None:
    left, bottom, right, top = area.bounds
    width, height = right - left, top - bottom
    lengths = width * lattice.scale, height * lattice.scale, lattice.first, lattice.second
    size = "({} by {} in a cell of {} by {})".format(*(show(own, "m", 6) for own in lengths))
    overlap = InputError(
        f"the shape is larger than its cell or overlaps its neighbours {size}. Make it smaller or "
        "the period larger. To join neighbours, end the shape exactly on the cell's edge."
    )
    if max(width, height) > 4:
        raise overlap
    if np.abs(area.bounds).max() > 4:
        raise InputError(f"the shape lies far outside the cell {size}. Centre it on the origin.")
    for neighbour in _neighbours(area, unit):
        distance = area.distance(neighbour)
        if not distance and _overlaps(area, neighbour):
            raise overlap
        if TOUCHING < distance < 0.999 * MIN_FEATURE:
            raise InputError(
                f"the gap to the next cell is finer than the limit of {MIN_FEATURE:g} of the "
                f"period {size}. Widen it, or close it exactly."
            )
