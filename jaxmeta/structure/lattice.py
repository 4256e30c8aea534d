"""The lattice on which a pattern repeats, and its Floquet harmonics."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError

MAX_ASPECT = 100
DIGITS = 11  # Geometry is rounded, so that a scaled copy shares its preparation.


@dataclass(frozen=True)
class Lattice:
    """The first lattice vector lies along x, and the second at `angle` from it."""

    first: float
    second: float
    angle: float = math.pi / 2

    @classmethod
    def checked(cls, period: Any, angle: Any = math.pi / 2) -> "Lattice":
        periods = list(period) if np.ndim(period) else [period, period]
        if len(periods) != 2:
            raise InputError("period must be one length, or two for x and y.")
        first, second = (_checks.dimension("period", value) for value in periods)
        if max(first, second) > MAX_ASPECT * min(first, second):
            raise InputError(f"the periods may differ by a factor of {MAX_ASPECT} at most.")
        angle = _checks.fixed("the lattice angle", angle)
        if not 29.99 < math.degrees(angle) < 150.01:
            raise InputError(
                f"the lattice angle is {math.degrees(angle):g} deg. Give 30 to 150 deg."
            )
        return cls(first, second, angle)

    @classmethod
    def of(cls, period: Any) -> "Lattice":
        """A lattice as it is, or the rectangular one with this period."""
        return period if isinstance(period, cls) else cls.checked(period)

    @property
    def scale(self) -> float:
        """The longer period, which is the unit of length while a sheet is prepared."""
        return max(self.first, self.second)

    @property
    def vectors(self) -> np.ndarray:
        """The two lattice vectors, as rows."""
        cosine = 0.0 if self.is_rectangular else math.cos(self.angle)
        return np.array(
            [[self.first, 0], [self.second * cosine, self.second * math.sin(self.angle)]]
        )

    @property
    def reciprocal(self) -> np.ndarray:
        """The wavevectors of harmonics (1, 0) and (0, 1), as rows."""
        return 2 * np.pi * np.linalg.inv(self.vectors).T

    @property
    def area(self) -> float:
        return self.first * self.second * math.sin(self.angle)

    @property
    def is_rectangular(self) -> bool:
        return abs(math.cos(self.angle)) < 1e-9

    @property
    def first_cutoff(self) -> float:
        """The least transverse wavenumber among the higher harmonics."""
        return float(np.linalg.norm(_box(2)[1:] @ self.reciprocal, axis=1).min())

    @property
    def cutoff_frequency(self) -> float:
        """Where the first grating lobe starts, at normal incidence in free space."""
        return self.first_cutoff / WAVENUMBER_PER_HERTZ

    def normalized(self) -> "Lattice":
        values = self.first / self.scale, self.second / self.scale, self.angle
        return Lattice(*(round(value, DIGITS) for value in values))

    def matches(self, other: "Lattice") -> bool:
        return bool(np.allclose(self.vectors, other.vectors, rtol=0, atol=1e-9 * self.scale))

    def fractions(self, points: np.ndarray) -> np.ndarray:
        """Coordinates along the lattice vectors."""
        return points @ np.linalg.inv(self.vectors)

    def shifts(self, distance: float) -> np.ndarray:
        """Every translation that can bring a point of the cell within `distance` of the cell."""
        spans = np.linalg.norm(self.reciprocal, axis=1) * distance / (2 * np.pi)
        return _full_box(*np.ceil(spans).astype(int)) @ self.vectors

    def orders(self, wavenumber: float = math.inf, box: int | None = None) -> np.ndarray:
        """Orders (m, n) within a wavenumber or a box: (0, 0) first, then one of each ± pair."""
        if box is None:
            box = int(wavenumber * self.scale / (2 * np.pi)) + 1
        orders = _box(box)
        radius = np.linalg.norm(orders @ self.reciprocal, axis=1)
        ascending = np.argsort(radius, kind="stable")
        return orders[ascending[radius[ascending] <= wavenumber * (1 + 1e-9)]]


def _full_box(m: int, n: int) -> np.ndarray:
    return np.mgrid[-m : m + 1, -n : n + 1].reshape(2, -1).T


def _box(size: int) -> np.ndarray:
    orders = _full_box(size, size)
    return orders[len(orders) // 2 :]


def turned_vectors(lattice: Lattice, angle: float) -> np.ndarray:
    """The two lattice vectors as rows, turned anticlockwise."""
    cosine, sine = math.cos(angle), math.sin(angle)
    return lattice.vectors @ np.array([[cosine, sine], [-sine, cosine]])
