"""An outline filled with cells, and the numbers in which they differ."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import shapely

from jaxmeta import _checks
from jaxmeta._constants import SPEED_OF_LIGHT
from jaxmeta._errors import InputError
from jaxmeta.files.quantities import show
from jaxmeta.numerics.arrays import Array
from jaxmeta.solver.description.cells import common_cell
from jaxmeta.structure.lattice import Lattice, turned_vectors
from jaxmeta.structure.outlines import Shape
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Stack

MAX_CELLS = 1_000_000
_MISPLACED = 0.02  # Of a period: more than the rounding of a typed position.


@dataclass(frozen=True, kw_only=True)
class PerCell:
    """A variable that each cell takes for itself: within `bounds`, or one of some `states`.

    A state is a value, or several of one part, as in `{"resistance": 2, "capacitance": 1e-9}`.
    """

    bounds: tuple[float, float] | None = None
    states: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        if (self.bounds is None) == (self.states is None):
            raise InputError("give either bounds or states.")
        if self.states is not None:
            _checks.count("the number of states", len(self.states), 2, 256)


class Sites(NamedTuple):
    """Where a surface's cells lie, row by row."""

    indices: np.ndarray  # (cell, 2), from zero along each lattice vector.
    vectors: np.ndarray  # The lattice's, as rows.
    origin: np.ndarray  # Of the index (0, 0).

    @property
    def centres(self) -> np.ndarray:
        return np.asarray(self.origin + self.indices @ self.vectors)

    @property
    def cell_area(self) -> float:
        return float(abs(np.linalg.det(self.vectors)))

    @property
    def diameter(self) -> float:
        return float(np.ptp(self.centres, axis=0).max() + self.cell_area**0.5)

    def numbered(self) -> np.ndarray:
        """Each cell's number on the lattice's grid, and -1 where there is none."""
        grid = np.full(self.indices.max(axis=0) + 1, -1)
        grid[*self.indices.T] = np.arange(len(self.indices))
        return grid

    def rows_of(self, points: np.ndarray) -> np.ndarray:
        """For each cell, which of these points is its centre."""
        fractions, grid = (points - self.origin) @ np.linalg.inv(self.vectors), self.numbered()
        index = np.round(fractions).astype(int)
        cells = grid[*np.clip(index, 0, np.subtract(grid.shape, 1)).T]
        stray = (np.abs(fractions - self.indices[cells]).max(axis=1) > _MISPLACED) | (cells < 0)
        counts = np.bincount(cells[~stray], minlength=len(self.indices))
        for places, fault in (
            (points[stray], "is not the centre of a cell"),
            (self.centres[counts > 1], "is listed twice"),
            (self.centres[counts == 0], "is a cell, and is missing"),
        ):
            if len(places):
                x, y = (show(value, "m") for value in places[0])
                raise InputError(
                    f"the cells do not fit the lattice: ({x}, {y}) {fault}. The surface has "
                    f"{len(counts):,} cells. Check the period and the outline."
                )
        return np.argsort(cells)


@dataclass(frozen=True, eq=False)
class Surface:
    """Cells laid symmetrically about the centre. One is kept if its centre is inside the outline.

    Args:
        outline: "circle", "rectangle", or any of `jaxmeta.shapes`.
        size: Of a circle or a rectangle: one length, or two for x and y.
        cells: For each named number that differs, a value for each of `centres`.
        period: The cells of a stack that has no sheet. By default, under a quarter of a wave.
    """

    outline: str | Shape = "rectangle"
    _: KW_ONLY
    size: Any = None
    cells: Mapping[str, Array] = field(default_factory=dict)
    period: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.outline, Shape) == (self.size is not None):
            raise InputError("a circle or a rectangle needs a size, and a shape takes none.")
        if not outline_of(self).area:
            raise InputError("the surface's outline has no area.")

    def centres(self, stack: Stack, frequency: Any = None) -> np.ndarray:
        """`(cell, 2)`, in metres. Only a stack without a sheet or a period needs the frequency."""
        return sites_of(self, stack, frequency).centres


def outline_of(surface: Surface) -> shapely.Geometry:
    if isinstance(surface.outline, Shape):
        return surface.outline.geometry
    kind = _checks.choice("outline", surface.outline, ("circle", "rectangle"))
    half = np.ravel(_checks.positive("size", surface.size)) / 2
    if len(half) not in (1, 2):
        raise InputError("size is one length, or two for x and y.")
    unit = shapely.Point(0, 0).buffer(1, 512) if kind == "circle" else shapely.box(-1, -1, 1, 1)
    return shapely.transform(unit, lambda xy: xy * half)


def sites_of(surface: Surface, stack: Stack, frequency: Any) -> Sites:
    area = outline_of(surface)
    lattice, rotation = _lattice(surface, stack, frequency)
    turn = turned_vectors(Lattice(1.0, 1.0), rotation)
    low, high = np.reshape(shapely.transform(area, lambda xy: xy @ turn.T).bounds, (2, 2))
    counts = np.floor((high - low) / np.diag(lattice.vectors) * (1 + 1e-6))
    if not 1 <= counts.prod() <= 2 * MAX_CELLS:
        raise InputError(
            f"the surface is {counts[0]:,.0f} by {counts[1]:,.0f} cells, and must have from 1 to "
            f"{MAX_CELLS:,}. Check the units of its size."
        )
    # The rows of a skewed lattice lean, and more columns are needed to fill them.
    counts[0] += 2 * np.ceil(counts[1] * abs(lattice.vectors[1, 0]) / lattice.first / 2)
    indices = np.indices(counts[::-1].astype(int)).reshape(2, -1)[::-1].T
    vectors = lattice.vectors @ turn
    origin = (low + high) / 2 @ turn - (counts - 1) / 2 @ vectors
    indices = indices[shapely.contains_xy(area, *(origin + indices @ vectors).T)]
    if not len(indices):
        raise InputError("no cell's centre lies inside the surface's outline. Make it larger.")
    least = indices.min(axis=0)
    return Sites(indices - least, vectors, origin + least @ vectors)


def _lattice(surface: Surface, stack: Stack, frequency: Any) -> tuple[Lattice, float]:
    sheets = [sheet for sheet in stack.sheets if isinstance(sheet, Sheet)]
    if sheets:
        if (cell := common_cell(sheets)) is None:
            raise InputError("the sheets of a surface must share a lattice.")
        return cell.lattice, cell.rotation
    if stack.sheets or surface.period is not None:
        return (stack.sheets[0].lattice if stack.sheets else Lattice.of(surface.period)), 0.0
    if frequency is None:
        raise InputError("a stack without a sheet has no cells. Give a frequency, or a period.")
    size = np.ptp(np.reshape(outline_of(surface).bounds, (2, 2)), axis=0)
    counts = np.maximum(32, np.ceil(4 * size * np.max(frequency) / SPEED_OF_LIGHT))
    return Lattice(*(size / counts)), 0.0
