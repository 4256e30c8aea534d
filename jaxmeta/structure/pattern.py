"""A shape placed on its lattice and scaled to a period of 1: all that a preparation depends on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from shapely import affinity

from jaxmeta._errors import InputError
from jaxmeta.shapes import Shape
from jaxmeta.structure.lattice import DIGITS, Lattice

TOUCHING = 1e-7  # Edges closer than this are meant to meet.
MIN_FEATURE = 1e-4


@dataclass(frozen=True)
class Samples:
    """A real current on a grid, times each sample's area: the bytes of (x, y, 2) floats."""

    x: tuple[float, ...]
    y: tuple[float, ...]
    values: bytes


@dataclass(frozen=True)
class Pattern:
    outline: bytes
    lattice: Lattice
    aperture: bool = False
    lossy: bool = False
    single: bool = False
    harmonics: int | None = None
    samples: Samples | None = None

    @cached_property
    def area(self) -> shapely.Geometry:
        return shapely.from_wkb(self.outline)

    @property
    def magnetic(self) -> bool:
        """Whether the unknown is the field in the holes. Lossy metal needs its own current."""
        return self.aperture and not self.lossy

    @cached_property
    def rectangle(self) -> tuple[float, float, float, float] | None:
        """The bounds, if this is a lone rectangle along the axes of a rectangular lattice."""
        left, bottom, right, top = self.area.bounds
        clearance = min(self.lattice.first - (right - left), self.lattice.second - (top - bottom))
        fills_bounds = self.area.area > (right - left) * (top - bottom) * (1 - 1e-8)
        if fills_bounds and self.lattice.is_rectangular and clearance > TOUCHING:
            return left, bottom, right, top
        return None

    @cached_property
    def tiled(self) -> shapely.Geometry:
        """The shape joined with enough of its neighbours to surround the cell at the origin."""
        grown = self.area.buffer(TOUCHING / 10, join_style="mitre", mitre_limit=100)
        extent = float(np.abs(self.area.bounds).max())
        around = shapely.box(-1.6, -1.6, 1.6, 1.6)
        copies = [affinity.translate(grown, *shift) for shift in self.lattice.shifts(1.6 + extent)]
        return shapely.union_all([copy for copy in copies if copy.intersects(around)])

    def is_mirrored(self, axis: int) -> bool:
        """Whether reversing x (axis 0) or y (axis 1) leaves the whole array unchanged."""
        flip = np.array([-1.0, 1.0] if axis == 0 else [1.0, -1.0])
        moved = self.lattice.fractions(self.lattice.vectors * flip)
        if self.samples is not None or not np.allclose(moved, moved.round(), atol=1e-8):
            return False
        mirrored = affinity.scale(self.area, *flip, origin=(0, 0))
        return bool(mirrored.symmetric_difference(self.area).area < 1e-7 * self.area.area)


def place(shape: Shape, lattice: Lattice) -> bytes:
    """The outline in units of the period, checked against its neighbours."""
    if not isinstance(shape, Shape):
        raise InputError("a sheet's shape must come from jaxmeta.shapes.")
    unit = lattice.normalized()

    def shrunk(geometry: shapely.Geometry) -> shapely.Geometry:
        return affinity.scale(geometry, 1 / lattice.scale, 1 / lattice.scale, origin=(0, 0))

    parts = [part for part in shapely.get_parts(shrunk(shape._area)) if part.area > 0]
    finite = shapely.union_all(parts)
    pieces = [_one_period(shrunk(strip), unit) for strip in shape._strips]
    if not parts and not pieces:
        raise InputError("the outline is empty.")
    for piece in [finite, *pieces] if parts else pieces:
        _check_neighbours(piece, unit, lattice)
    area = shapely.set_precision(shapely.union_all([finite, *pieces]), 10.0**-DIGITS)
    area = area.simplify(TOUCHING / 100)
    if area.is_empty or area.buffer(-MIN_FEATURE / 2.01).is_empty:
        raise InputError(
            f"the shape is finer than the limit of {MIN_FEATURE:g} of the period. Check its units."
        )
    return shapely.to_wkb(shapely.normalize(area))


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


def _check_neighbours(area: shapely.Geometry, unit: Lattice, lattice: Lattice) -> None:
    left, bottom, right, top = area.bounds
    width, height = right - left, top - bottom
    size = (
        f"({width * lattice.scale * 1e3:g} mm by {height * lattice.scale * 1e3:g} mm in a cell of "
        f"{lattice.first * 1e3:g} mm by {lattice.second * 1e3:g} mm)"
    )
    overlap = InputError(
        f"the shape is larger than its cell or overlaps its neighbours {size}. Make it smaller or "
        "the period larger. To join neighbours, end the shape exactly on the cell's edge."
    )
    if max(width, height) > 4:
        raise overlap
    if np.abs(area.bounds).max() > 4:
        raise InputError(f"the shape lies far outside the cell {size}. Centre it on the origin.")
    shifts = unit.shifts(np.hypot(width, height))
    near = (np.abs(shifts) < [width + MIN_FEATURE, height + MIN_FEATURE]).all(axis=1)
    for shift in shifts[near & shifts.any(axis=1)]:
        neighbour = affinity.translate(area, *shift)
        if area.intersection(neighbour).area > TOUCHING / 10:
            raise overlap
        if TOUCHING / 10 < area.distance(neighbour) < 0.999 * MIN_FEATURE:
            raise InputError(
                f"the gap to the next cell is finer than the limit of {MIN_FEATURE:g} of the "
                f"period {size}. Widen it, or close it exactly."
            )
