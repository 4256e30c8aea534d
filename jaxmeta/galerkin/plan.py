"""Which harmonics are kept exact, and the few wavenumbers that stand in for all the others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from jaxmeta.structure.accuracy import Accuracy, Reach
from jaxmeta.structure.lattice import Lattice

_CUTOFF_MARGIN = 1.2  # Far harmonics stay this far beyond cutoff in the densest medium.
_NODE_POWER = 0.3


@dataclass(frozen=True)
class Plan:
    """Wavenumbers are in radians per longer period."""

    lattice: Lattice
    accuracy: Accuracy
    reach: Reach
    oblique: bool
    node_count: int
    box: int | None = None  # Cuts the sum at |m|, |n| ≤ box.
    least_summed: float = 20.0
    mirrors: tuple[int, ...] = ()  # The axes in which every current is even or odd.
    least_far: float = 0.0  # For a check, which interpolates less.
    least_near: float = 0.0

    @property
    def largest_shift(self) -> float:
        """The largest transverse wavenumber of the incident wave."""
        return 2 * np.pi * self.reach.transverse if self.oblique else 0.0

    @property
    def wavelengths(self) -> float:
        """The most oscillations per period that the periodic part of a current makes."""
        return self.reach.size + self.largest_shift / (2 * np.pi)

    @property
    def far_start(self) -> float:
        return max(2 * np.pi * self.reach.size * _CUTOFF_MARGIN, self.least_far)

    @property
    def tail_start(self) -> float:
        """Harmonics below this are summed one by one, and the rest in closed form."""
        return max(2 * np.pi * self.least_summed, 2.5 * (self.far_start + self.largest_shift))

    @cached_property
    def orders(self) -> np.ndarray:
        return (
            self.lattice.orders(box=self.box) if self.box else self.lattice.orders(self.tail_start)
        )

    @cached_property
    def wavevectors(self) -> np.ndarray:
        """The fundamental, then one of each ± pair, by rising wavenumber."""
        return self.orders @ self.lattice.reciprocal

    @cached_property
    def wavenumbers(self) -> np.ndarray:
        return np.linalg.norm(self.wavevectors, axis=1)

    def counts(self, by_mirrors: bool) -> np.ndarray:
        """How many harmonics each listed one stands for: its opposite, and if asked its mirror images."""
        counts = np.where(self.wavenumbers > 0, 2, 1)
        return counts * (1 + np.sign(self.orders.prod(axis=1)) * bool(by_mirrors and self.mirrors))

    @cached_property
    def near(self) -> slice:
        """The higher harmonics that are kept exact."""
        limit = max(self.far_start + self.largest_shift, self.least_near)
        return slice(1, int((self.wavenumbers < limit).sum()))

    @cached_property
    def rings(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct wavenumbers among the near harmonics, and the ring that each is on."""
        radii = self.wavenumbers[self.near]
        _, first, ring = np.unique(radii.round(8), return_index=True, return_inverse=True)
        return radii[first], ring

    @cached_property
    def nodes(self) -> np.ndarray:
        position = (1 + chebyshev.chebpts1(self.node_count)) / 2
        return np.hypot(self._shifted_start * position ** (-1 / _NODE_POWER), self._origin)

    def cardinal(self, wavenumber: np.ndarray) -> np.ndarray:
        """Each node's share in the interpolated value at a wavenumber, as (..., node)."""
        shifted = np.sqrt(np.maximum(wavenumber**2 - self._origin**2, self._shifted_start**2 / 2))
        position = 2 * (self._shifted_start / shifted) ** _NODE_POWER - 1
        degree = self.node_count - 1
        at_nodes = chebyshev.chebvander(chebyshev.chebpts1(self.node_count), degree)
        return chebyshev.chebvander(position, degree) @ np.linalg.inv(at_nodes)

    @property
    def _origin(self) -> float:
        # Measuring from part of the way to cutoff moves its singularity away from the nodes.
        return 0.7 * self.far_start

    @property
    def _shifted_start(self) -> float:
        return float(np.sqrt(self.far_start**2 - self._origin**2))
