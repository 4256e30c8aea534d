"""Each Floquet harmonic sees the layers as a chain of transmission lines.

Impedances are in units of η₀, wavenumbers in units of k₀, and thicknesses in radians of free-space
phase. Arrays end in the axes (harmonic, point). A plane is numbered by the layers in front of it.
"""

from collections.abc import Sequence
from itertools import pairwise

import equinox as eqx
import numpy as np

from jaxmeta._arithmetic import (
    Array,
    accumulate,
    exponential,
    join,
    library,
    outgoing_root,
    reciprocal,
    scaled,
    squared_magnitude,
)

_LAYERS_BEFORE_RESCALING = 6

# A wave at a plane is an array of (voltage or current, TE or TM, harmonic, point), up to a factor.
_IS_CURRENT = np.array([False, True])[:, None, None, None]
_IS_TM = np.array([False, True])[:, None, None]


class Media(eqx.Module):
    """A stack without its sheets, as arrays of (medium, point). The outer media come at the ends."""

    permittivity: Array
    permeability: Array
    phase_thickness: Array
    grounded: bool = eqx.field(static=True)

    @property
    def back_plane(self) -> int:
        return len(self.phase_thickness)


def propagation_constant(permittivity: Array, permeability: Array, transverse_squared: Array) -> Array:
    """γ = j k_z, on the branch that decays or travels away from its source."""
    xp = library(permittivity, transverse_squared)
    real = transverse_squared - permittivity.real * permeability
    imaginary = -permittivity.imag * permeability
    # Exactly at cutoff a wave impedance is zero or infinite, so step off by one rounding error.
    step = np.finfo(real.dtype).eps
    at_cutoff = xp.abs(real) + xp.abs(imaginary) < step
    return outgoing_root(join(xp.where(at_cutoff, real + 2 * step, real), imaginary))


def wave_admittances(media: Media, transverse_squared: Array) -> Array:
    """Of the outer media: (front or back, polarization, harmonic, point)."""
    waves = _leaving_waves(media, transverse_squared)
    return waves[:, 1] * reciprocal(waves[:, 0])


def transfer_impedances(
    media: Media, planes: Sequence[int], transverse_squared: Array
) -> list[list[Array]]:
    """The voltage at plane a for a unit current fed in at plane b, as `[a][b][polarization]`.

    On the diagonal this is 1 / (Y_left + Y_right). The planes must be in order.
    """
    xp = library(media, transverse_squared)
    front, back = _leaving_waves(media, transverse_squared)
    if media.grounded:
        back = xp.zeros_like(back) + _IS_CURRENT

    # One pass carries the front wave up to the last plane, and then the back wave to the first.
    turn = planes[-1]

    def in_order(values: Array) -> Array:
        return xp.concatenate([values[:turn], values[planes[0] :][::-1]])[:, None]

    permittivity, permeability = in_order(media.permittivity[1:-1]), in_order(media.permeability[1:-1])
    thickness = in_order(media.phase_thickness)
    gamma = propagation_constant(permittivity, permeability, transverse_squared)
    rescale = media.back_plane > _LAYERS_BEFORE_RESCALING

    def cross_layer(wave: Array, layer: tuple) -> Array:
        restart, gamma, sinh_over_gamma, factors = layer
        wave = xp.where(restart, back, wave)
        if rescale:
            wave = scaled(wave, _shrinkage(wave))
        sinh = gamma * sinh_over_gamma
        exchange = factors * xp.where(_IS_CURRENT == _IS_TM, sinh_over_gamma, gamma * sinh)
        return (1 - sinh) * wave + exchange * wave[::-1]

    waves = ()
    if len(thickness):
        restarts = np.arange(len(thickness)) == turn
        factors = _series_and_shunt_factors(permittivity, permeability)
        layers = restarts, gamma, _sinh_over_gamma(gamma, thickness), factors
        waves = accumulate(cross_layer, front, layers)
    left = [waves[plane - 1] if plane else front for plane in planes]
    right = [waves[turn + media.back_plane - p - 1] if p < media.back_plane else back for p in planes]

    decays = []
    for index, (start, stop) in enumerate(pairwise(planes)):
        decay = exponential(-scaled(gamma[start:stop], thickness[start:stop]).sum(axis=0))
        if rescale and stop > start:
            entering = xp.concatenate([left[index][None], waves[start : stop - 1]])
            # The factors may overflow where the decay underflows, so add their logarithms.
            growth = xp.log(_shrinkage(entering)[:, 0]).sum(axis=0)
            decay = exponential(growth - scaled(gamma[start:stop], thickness[start:stop]).sum(axis=0))
        decays.append(decay)

    impedances: list[list[Array]] = [[None] * len(planes) for _ in planes]
    for b, (ahead, behind) in enumerate(zip(left, right, strict=True)):
        reaching = behind[0] * reciprocal(ahead[0] * behind[1] + ahead[1] * behind[0])
        for a in range(b, -1, -1):
            impedances[a][b] = impedances[b][a] = left[a][0] * reaching
            if a:
                reaching = reaching * decays[a - 1]
    return impedances


def drive_apertures_by_voltage(
    impedances: list[list[Array]], apertures: Sequence[bool]
) -> list[list[Array]]:
    """The hybrid matrix in which voltage and current trade places at each aperture's plane."""
    matrix = [list(row) for row in impedances]
    for pivot in np.flatnonzero(apertures):
        admittance = reciprocal(matrix[pivot][pivot])
        column = [row[pivot] * admittance for row in matrix]
        pivot_row = matrix[pivot]
        for a, row in enumerate(matrix):
            if a != pivot:
                matrix[a] = [z - column[a] * p for z, p in zip(row, pivot_row, strict=True)]
                matrix[a][pivot] = -column[a]
        matrix[pivot] = [z * admittance for z in pivot_row]
        matrix[pivot][pivot] = admittance
    return matrix


def _leaving_waves(media: Media, transverse_squared: Array) -> Array:
    """The waves that leave by the front and by the back: Y_TE = γ / jμ and Y_TM = jε / γ."""
    xp = library(media, transverse_squared)
    ends = slice(None, None, media.back_plane + 1)
    permittivity = media.permittivity[ends, None, None, None]
    permeability = media.permeability[ends, None, None, None]
    gamma = propagation_constant(permittivity, permeability, transverse_squared)
    return xp.where(_IS_CURRENT == _IS_TM, 1j * xp.where(_IS_TM, permittivity, permeability), gamma)


def _series_and_shunt_factors(permittivity: Array, permeability: Array) -> Array:
    """jμ and 1 / jμ for TE, and 1 / jε and jε for TM."""
    xp = library(permittivity)
    factor = 1j * xp.where(_IS_TM, permittivity[:, None, None], permeability[:, None, None])
    return xp.where(_IS_CURRENT == _IS_TM, factor, reciprocal(factor))


def _sinh_over_gamma(gamma: Array, thickness: Array) -> Array:
    """exp(-γd) sinh(γd) / γ, by its series where the closed form would cancel.

    The factor exp(-γd) keeps waves finite in thick layers. It cancels from every impedance but
    those between two planes, where it is put back.
    """
    x = scaled(gamma, thickness)
    series = scaled(1 - x * (1 - x * (2 / 3 - scaled(x, 1 / 3))), thickness)
    closed = scaled(1 - exponential(scaled(x, -2.0)), 0.5) * reciprocal(gamma)
    small = squared_magnitude(x) < np.finfo(thickness.dtype).eps ** 0.4
    return library(x).where(small, series, closed)


def _shrinkage(waves: Array) -> Array:
    return squared_magnitude(waves).sum(axis=-4, keepdims=True) ** -0.5
