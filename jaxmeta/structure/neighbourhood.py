"""The stacks near a given one, on which the few currents that its sheets need are learned.

Each number is widened to a coarse step, so that close stacks share one preparation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_SMALL_CELL = 2.18  # Radians in a period: about a third of a wave.

Interval = tuple[float, float]
Known = Interval | None  # None for a number that is traced.


class MediumRange(NamedTuple):
    """Magnitudes, loss angles in radians, and a thickness in periods."""

    permittivity: Known
    electric_loss: Known
    permeability: Known
    magnetic_loss: Known
    anisotropy: Known
    thickness: Known


class WaveRange(NamedTuple):
    wavenumber: Known  # In radians per period.
    transverse_index: Known
    azimuth: Known  # From the lattice's x axis.


class Neighbourhood(NamedTuple):
    media: tuple[MediumRange, ...]  # With the outer ones at the ends.
    wave: WaveRange
    planes: tuple[int, ...]  # Of the group's faces.
    others: tuple[int, ...]  # Of the faces of other sheets, which may light the group too.
    grounded: bool

    @staticmethod
    def of_any_stack(sheets: int, grounded: bool) -> "Neighbourhood":
        """Two unknown layers on each side of some thin sheets, in free space."""
        air, layer = (
            MediumRange((1, 1), (1e-9, 1e-9), (1, 1), (1e-9, 1e-9), (1, 1), (1, 1)),
            MediumRange(*[None] * 6),
        )
        media = (air, *[layer._replace(anisotropy=(1, 1))] * (2 * sheets + 2), air)
        return Neighbourhood(
            media, WaveRange(None, None, None), tuple(range(2, 2 * sheets + 1, 2)), (), grounded
        )

    def from_zero_frequency(self) -> "Neighbourhood":
        """So that a loop over frequencies shares few preparations, and a traced one is covered."""
        band = self.wave.wavenumber and (0.0, max(self.wave.wavenumber[1], _SMALL_CELL))
        return self._replace(wave=self.wave._replace(wavenumber=band))

    def down_to_air(self, other: "Neighbourhood") -> "Neighbourhood":
        """Where the two differ, a permittivity may be any lower one, with any loss."""
        media = (
            own
            if own == theirs
            else own._replace(permittivity=_hull(own.permittivity, (1, 1)), electric_loss=(1e-3, 1))
            for own, theirs in zip(self.media, other.media, strict=True)
        )
        return self._replace(media=tuple(media))

    def joined(self, other: "Neighbourhood | None") -> "Neighbourhood":
        """Wide enough for both, if they are of one stack. What one leaves unknown, the other gives."""
        if other is None or (len(self.media), *self[2:]) != (len(other.media), *other[2:]):
            return self
        pairs = zip(self.media, other.media, strict=True)
        media = tuple(MediumRange(*map(_hull, *pair)) for pair in pairs)
        return self._replace(media=media, wave=WaveRange(*map(_hull, self.wave, other.wave)))


def by_factor(values: np.ndarray | None, factor: float, least: float) -> Known:
    """Widened to whole steps of a factor. Anything under `least` counts as that."""
    if values is None or not values.size:
        return None
    ends = np.log(np.maximum([values.min(), values.max()], least))
    return _widened(ends, np.log(factor), np.exp)


def by_step(values: np.ndarray | None, step: float) -> Known:
    if values is None or not values.size:
        return None
    return _widened(np.array([values.min(), values.max()]), step, np.asarray)


def _widened(ends: np.ndarray, step: float, back: Callable) -> Known:
    # Steps are centred on zero, so that the round numbers that people type lie inside one.
    low, high = back((np.round(ends / step) + [-0.5, 0.5]) * step)
    return (float(f"{low:.4g}"), float(f"{high:.4g}")) if np.isfinite(high - low) else None


def _hull(first: Known, second: Known) -> Known:
    if first is None or second is None:
        return first or second
    return min(first[0], second[0]), max(first[1], second[1])
