"""What each accuracy setting means, and the levels of refinement that a basis passes through."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.structure.pattern import Pattern

MAX_ELECTRICAL_SIZE = 30.0  # The period, in wavelengths of the densest medium.
MAX_DEPTH = 0.4  # The height of thick metal, in wavelengths of its fill.
THICKNESS_HEADROOM = 3.0  # Thick metal holds up to this many times the top of its range.
_THICKNESSES = 0.0015 * 3.0 ** np.arange(8)  # In periods.
_FOLLOWED_WAVELENGTHS = 3.4  # A level's mesh follows so many in a period, and shrinks for more.


SpacingMap = tuple[int, ...]  # See `meshing.spacing`. An empty one asks for nothing.


class Reach(NamedTuple):
    """The largest period, in wavelengths, that a traced number may bring."""

    size: float  # In the densest medium.
    transverse: float  # Along the surface.


class Grain(NamedTuple):
    """How fine a mesh is."""

    spacing: float  # Along an edge, in periods.
    rows: int  # Of thin cells that line each edge.
    corner: float  # The first step along an edge from a corner, in depths of the lining.
    neighbours: tuple[tuple[Pattern, float], ...] = ()  # Close sheets, and how far.
    discs: tuple[
        tuple[float, ...], ...
    ] = ()  # The x, y and radius on which each via spreads its charge.
    spacing_map: SpacingMap = ()  # Where it is finer than `spacing`.


class Level(NamedTuple):
    """How fine a basis is."""

    edge_order: float  # Scales the Chebyshev degree on a rectangle.
    cells: float  # In a period, along an edge of a mesh.
    rows: int  # Of thin cells that line each edge of a mesh.
    corner: float  # The first step from a corner of a mesh, in depths of its lining.
    cosines: int  # Along a via, in each layer.

    def grain(self, wavelengths: float = 0.0) -> Grain:
        refinement = max(1, wavelengths / _FOLLOWED_WAVELENGTHS) ** 0.7
        return Grain(1 / (self.cells * refinement), self.rows, self.corner)


class Resolution(NamedTuple):
    """How fine the bases of some coupled sheets are."""

    level: int
    spacing_maps: tuple[SpacingMap, ...] = ()  # For each sheet, if any is finer than its level.

    def spacing_map(self, sheet: int) -> SpacingMap:
        return self.spacing_maps[sheet] if self.spacing_maps else ()


LEVELS = (
    Level(1.2, 10, 2, 0.6, 3),
    Level(1.9, 18, 3, 0.4, 4),
    Level(2.7, 25, 4, 0.25, 5),
    Level(3.6, 34, 4, 0.15, 6),
    Level(4.6, 48, 5, 0.15, 7),
)
# A large problem takes a shorter first step, and goes further only if that moves its answer.
LEAN_SECOND_LEVEL = Level(1.9, 14, 3, 0.6, 4)


@dataclass(frozen=True)
class Accuracy:
    tolerance: float  # The share of the stored energy that the reduced basis may miss.
    moving_tolerance: (
        float  # The same for tables that move: a derivative's error is of first order.
    )
    interpolation: float  # The relative error in the far harmonics' kernel.
    coupling: float  # A harmonic that is this weak when it reaches another sheet is left out.
    levels: range  # Those that may be tried. The first only serves to judge the second.
    # Two levels agree if, after this relative shift in frequency, S differs by no more than `error`.
    shift: float
    error: float

    @property
    def usual_level(self) -> int:
        """The coarsest that may give the answer."""
        return self.levels[:2][-1]


ACCURACIES = {
    "draft": Accuracy(5e-4, 5e-5, 2e-4, 1e-2, range(2), 1.0, 1.0),
    "default": Accuracy(1e-4, 1e-5, 3e-5, 1e-3, range(4), 2e-3, 1e-2),
    "fine": Accuracy(5e-6, 5e-7, 2e-6, 1e-4, range(2, 5), 3e-4, 2e-3),
}
# A search's surrogate has one level, and so no estimate of its error.
WITH_SKETCH = {"sketch": Accuracy(3e-3, 3e-3, 1e-3, 2e-2, range(1), 1.0, 1.0)} | ACCURACIES


def thickness_range(thickness: np.ndarray | None) -> tuple[float, float]:
    """The steps, in periods, that hold the thinnest and the thickest metal. Unknown metal is a foil."""
    ends = np.array([0.001, 0.03]) if thickness is None else [np.min(thickness), np.max(thickness)]
    if ends[1] > _THICKNESSES[-1]:
        raise InputError(
            f"the metal is {ends[1]:.3g} periods thick, and the limit is {_THICKNESSES[-1]:.2g}. "
            "Check the units of its thickness."
        )
    low, high = _THICKNESSES[np.searchsorted(_THICKNESSES, ends)]
    return round(float(low), 9), round(float(high), 9)
