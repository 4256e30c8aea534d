"""A shape placed on its lattice and scaled to a period of 1: all that a preparation depends on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from shapely import affinity

from jaxmeta.structure.lattice import Lattice

TOUCHING = 4e-6  # Edges closer than this are meant to meet, and only rounding parts them.
MIN_FEATURE = 1e-4
_AROUND = 1.3  # Half the side of a box that holds any cell with room to spare.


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
    thickness: tuple[float, float] | None = None  # The range that thick metal is prepared for.
    loads: tuple[bytes, ...] = ()  # The outline of each.
    kinetic: bool = False  # Whether its impedance may be nearly all reactance, as graphene's is.

    @cached_property
    def area(self) -> shapely.Geometry:
        return shapely.from_wkb(self.outline)

    @cached_property
    def load_areas(self) -> list[shapely.Geometry]:
        return [shapely.from_wkb(load) for load in self.loads]

    @property
    def magnetic(self) -> bool:
        """Whether the unknown is the field in the holes. Thin lossy metal needs its own current."""
        return self.thickness is not None or (self.aperture and not self.lossy)

    @cached_property
    def rectangle(self) -> tuple[float, float, float, float] | None:
        """The bounds, if this is a lone, thin and perfect rectangle along a rectangular lattice."""
        if self.lossy or self.thickness or self.loads or not self.lattice.is_rectangular:
            return None
        left, bottom, right, top = self.area.bounds
        clearance = min(self.lattice.first - (right - left), self.lattice.second - (top - bottom))
        fills_bounds = self.area.area > (right - left) * (top - bottom) * (1 - 1e-8)
        return (left, bottom, right, top) if fills_bounds and clearance > TOUCHING else None

    @property
    def box(self) -> np.ndarray:
        """The lowest corner of its extent, and the highest."""
        return np.reshape(self.area.bounds, (2, 2))

    @cached_property
    def metal(self) -> shapely.Geometry:
        """That of the cell at the origin, and of enough neighbours to surround it."""
        return outside(self._tiled) if self.aperture else self._tiled

    @cached_property
    def region(self) -> shapely.Geometry:
        """Where the unknown lives, over the same cells: the metal or its holes, and the loads."""
        region = self._tiled if self.aperture == self.magnetic else outside(self._tiled)
        loads = [tiled(load, self.lattice, TOUCHING) for load in self.load_areas]
        return shapely.union_all([region, *loads]) if loads else region

    @cached_property
    def _tiled(self) -> shapely.Geometry:
        return tiled(self.area, self.lattice)

    def is_symmetric(self, reflection: np.ndarray) -> bool:
        """Whether this matrix leaves the whole array, and each load, unchanged."""
        moved = self.lattice.fractions(self.lattice.vectors @ reflection)
        if self.samples is not None or not np.allclose(moved, moved.round(), atol=1e-8):
            return False
        return all(
            shapely.transform(area, lambda xy: xy @ reflection).symmetric_difference(area).area
            < 1e-7 * area.area
            for area in (self.area, *self.load_areas)
        )


def tiled(
    area: shapely.Geometry, lattice: Lattice, outset: float = TOUCHING / 2
) -> shapely.Geometry:
    """An area joined with its copies around the origin, and grown to close what rounding left open."""
    grown = area.buffer(outset, join_style="mitre", mitre_limit=100)
    shifts = lattice.shifts(_AROUND + float(np.abs(area.bounds).max()))
    low, high = np.reshape(grown.bounds, (2, 2))
    near = ((low + shifts < _AROUND) & (high + shifts > -_AROUND)).all(axis=1)
    return shapely.union_all([affinity.translate(grown, *shift) for shift in shifts[near]])


def outside(area: shapely.Geometry) -> shapely.Geometry:
    return shapely.box(-_AROUND - 4, -_AROUND - 4, _AROUND + 4, _AROUND + 4) - area
