"""What each accuracy setting means, and the electrical size that a preparation covers."""

import math
from dataclasses import dataclass

from jaxmeta._errors import InputError


@dataclass(frozen=True)
class Accuracy:
    tolerance: float  # The error in S that reducing the basis may add on a typical stack.
    nodes: int  # Wavenumbers at which the layers are evaluated for the far harmonics.
    angle_degree: int  # Of the polynomial that carries the far harmonics to oblique incidence.
    snapshots: int  # Random stacks from which the reduced basis is learned.
    edge_order: float  # Scales the Chebyshev degree on a rectangle.
    cells_per_period: float  # Along an edge of a mesh.
    edge_layers: int  # Thin cells that line each edge of a mesh.


ACCURACIES = {
    "draft": Accuracy(1e-2, 7, 2, 48, 1.2, 18, 2),
    "default": Accuracy(1e-3, 10, 3, 96, 2.2, 30, 3),
    "fine": Accuracy(5e-5, 15, 5, 192, 3.6, 48, 4),
}

MAX_ELECTRICAL_SIZE = 30.0
_GROWTH = 1.4


@dataclass(frozen=True)
class Reach:
    """The longer period in wavelengths: in the densest medium, and along the surface."""

    size: float = 3.5
    transverse: float = 0.9

    def covering(self, size: float, transverse: float) -> "Reach":
        """Grown in coarse steps, so that nearby requests share one preparation."""
        if size > MAX_ELECTRICAL_SIZE:
            raise InputError(
                f"the cell is {size:.3g} wavelengths across in the densest medium, and the limit "
                f"is {MAX_ELECTRICAL_SIZE:g}. Check the units of the period and the frequency."
            )
        return Reach(_grown(self.size, size), _grown(self.transverse, transverse))


# Oblique incidence and coupled sheets cost far more, so by default they cover less.
SHORT_REACH = Reach(size=2.7)
LEAST_REACH = Reach(3.5 / _GROWTH**3, 0.9 / _GROWTH**2)


def _grown(value: float, needed: float) -> float:
    steps = math.ceil(math.log(needed / value, _GROWTH) - 1e-9) if needed > value else 0
    return round(value * _GROWTH**steps, 9)
