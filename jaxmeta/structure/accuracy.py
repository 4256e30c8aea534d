"""What each accuracy setting means, and the range of stacks that a preparation covers."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.structure.pattern import Pattern

MAX_ELECTRICAL_SIZE = 30.0
USUAL_PERMITTIVITY = 13.0  # The greatest among stacks that stand in for any.
_GROWTH = 1.4
_THICKNESSES = 0.0015 * 3.0 ** np.arange(8)  # In periods.
THICKNESS_HEADROOM = 3.0  # Thick metal holds up to this many times the top of its range.


@dataclass(frozen=True)
class Reach:
    """Lengths are in units of the longer period."""

    size: float = 3.5  # The period in wavelengths, in the densest medium.
    transverse: float = 0.9  # The same along the surface.
    # The least between coupled sheets. Below this default, accuracy only falls.
    spacing: float = 0.002
    ground: float = 0.002  # The same from the last sheet to a ground plane.
    depth: float = 0.4  # The height of thick metal, in wavelengths of its fill.

    def covering(self, size: float, transverse: float) -> "Reach":
        """Grown in coarse steps, so that nearby requests share one preparation."""
        if size > MAX_ELECTRICAL_SIZE:
            raise InputError(
                f"the cell is {size:.3g} wavelengths across in the densest medium, and the limit "
                f"is {MAX_ELECTRICAL_SIZE:g}. Check the units of the period and the frequency."
            )
        return replace(
            self, size=_grown(self.size, size), transverse=_grown(self.transverse, transverse)
        )


# Oblique incidence and coupled sheets cost far more, so by default they cover less.
SHORT_REACH = Reach(size=2.7)
LEAST_REACH = Reach(round(3.5 / _GROWTH**3, 9), round(0.9 / _GROWTH**2, 9))
SPACINGS = (3e-4, 0.001, 0.002, 0.012, 0.07, 0.22)
DEPTHS = (0.03, 0.12, 0.4)


class Grain(NamedTuple):
    """How fine a mesh is."""

    spacing: float  # Along an edge, in periods.
    rows: int  # Of thin cells that line each edge.
    neighbours: tuple[tuple[Pattern, float], ...] = ()  # Sheets within a cell's size, and how far.
    discs: tuple[
        tuple[float, ...], ...
    ] = ()  # The x, y and radius on which each via spreads its charge.


@dataclass(frozen=True)
class Accuracy:
    tolerance: float  # The error in S that reducing the basis may add on a typical stack.
    nodes: int  # Wavenumbers at which the layers are evaluated for the far harmonics.
    angle_degree: int  # Of the polynomial that carries the far harmonics to oblique incidence.
    snapshots: int  # Random stacks from which the reduced basis is learned.
    edge_order: float  # Scales the Chebyshev degree on a rectangle.
    cells_per_period: float  # Along an edge of a mesh.
    edge_layers: int  # Thin cells that line each edge of a mesh.

    def grain(self, reach: Reach) -> Grain:
        refinement = max(1, reach.size / Reach().size) ** 0.7
        return Grain(1 / (self.cells_per_period * refinement), self.edge_layers)


ACCURACIES = {
    "draft": Accuracy(1e-2, 7, 2, 48, 1.2, 18, 2),
    "default": Accuracy(1e-3, 10, 3, 96, 2.2, 30, 3),
    "fine": Accuracy(5e-5, 15, 5, 192, 3.6, 48, 4),
}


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


def _grown(value: float, needed: float) -> float:
    steps = math.ceil(math.log(needed / value, _GROWTH) - 1e-7) if needed > value else 0
    return round(value * _GROWTH**steps, 7)
