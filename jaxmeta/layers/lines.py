"""Each Floquet harmonic sees the layers as a chain of transmission lines.

Impedances are in units of η₀, wavenumbers in units of k₀, and thicknesses in radians of free-space
phase. Arrays end in the axes (harmonic, point). A plane is numbered by the layers in front of it.
"""

from collections.abc import Sequence
from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.numerics.arrays import (
    Array,
    exponential,
    fold,
    join,
    library,
    outgoing_root,
    reciprocal,
    scaled,
    squared_magnitude,
    with_fields,
)
from jaxmeta.numerics.fusion import stored

MOST_UNROLLED = 3  # Layers that are crossed without a loop, which is quicker for so few.
_LAYERS_BEFORE_RESCALING = 6

IS_TM = np.array([False, True])[:, None, None]

# A wave at a plane is known up to a factor, as a pair of (TE or TM, harmonic, point) arrays. The
# pair is (V, I) for TE and (I, V) for TM, so that both obey one recursion, with ε in place of μ.
Wave = tuple[Array, Array]


class Media(eqx.Module):
    """A stack without its sheets, as arrays of (medium, point). The outer media come at the ends."""

    permittivity: Array
    permeability: Array
    phase_thickness: Array
    grounded: bool = eqx.field(static=True)
    anisotropy: Array | None = None  # ε in the plane over ε along the axis, if any layer has both.

    @property
    def back_plane(self) -> int:
        return len(self.phase_thickness)


def propagation_constant(
    permittivity: Array, permeability: Array, transverse_squared: Array
) -> Array:
    """γ = j k_z, on the branch that decays or travels away from its source."""
    xp = library(permittivity, transverse_squared)
    squared = scaled(permittivity, permeability)
    real, imaginary = transverse_squared.real - squared.real, -squared.imag
    if np.iscomplexobj(transverse_squared):
        imaginary = imaginary + transverse_squared.imag
    # Exactly at cutoff a wave impedance is zero or infinite, so step off by one rounding error.
    step = np.finfo(real.dtype).eps
    at_cutoff = xp.abs(real) + xp.abs(imaginary) < step
    return outgoing_root(join(xp.where(at_cutoff, real + 2 * step, real), imaginary))


def wave_admittances(media: Media, transverse_squared: Array) -> Array:
    """Y_TE = γ / jμ and Y_TM = jε / γ: (front or back, polarization, harmonic, point)."""
    xp = library(media, transverse_squared)
    outer = slice(None, None, media.back_plane + 1)
    gamma, factor = line_constants(with_fields(media, anisotropy=None), outer, transverse_squared)
    wave = factor, gamma[:, None]
    return stored(xp.where(IS_TM, *wave) * reciprocal(voltage(wave)))


def transfer_impedances(
    media: Media, planes: Sequence[int], transverse_squared: Array
) -> list[list[Array]]:
    """The voltage at plane a for a unit current fed in at plane b, as `[a][b][polarization]`.

    On the diagonal this is 1 / (Y_left + Y_right). The planes must be in order.
    """
    xp = library(media, transverse_squared)
    gamma, factor = line_constants(media, slice(None), transverse_squared)
    front, back = outer_waves(media, gamma, factor)
    thickness = xp.expand_dims(media.phase_thickness, tuple(range(1, gamma.ndim - 1)))
    gamma, factor = gamma[1:-1], factor[1:-1]
    layers = gamma, stored(sinh_over_gamma(gamma, thickness)), factor, reciprocal(factor)
    rescale = media.back_plane > _LAYERS_BEFORE_RESCALING

    left, entering = _carry(front, layers, range(planes[-1]), planes, rescale)
    behind = range(media.back_plane - 1, planes[0] - 1, -1)
    right, _ = _carry(back, layers, behind, [media.back_plane - plane for plane in planes], rescale)

    decays = []
    for start, stop in pairwise(planes):
        exponent = -scaled(gamma[start:stop], thickness[start:stop]).sum(axis=0)
        if rescale and stop > start:
            # The factors may overflow where the decay underflows, so add their logarithms.
            exponent = exponent + xp.log(_shrinkage(entering)[start:stop]).sum(axis=0)
        decays.append(stored(exponential(stored(exponent))))

    return _impedances_between(left, right, decays)


def _impedances_between(
    left: Sequence[Wave],
    right: Sequence[Wave],
    decays: Sequence[Array],
) -> list[list[Array]]:
    """Z_ab = V_left(a) V_right(b) / (V_left I_right + I_left V_right)(b), for a in front of b.

    The waves at each plane are those that leave by the front and by the back. `decays` are the
    factors that were taken out of them between one plane and the next.
    """
    impedances: list[list[Array]] = [[None] * len(left) for _ in left]
    for b, (first, second) in enumerate(zip(left, right, strict=True)):
        reaching = voltage(second) * reciprocal(first[0] * second[1] + first[1] * second[0])
        for a in range(b, -1, -1):
            impedances[a][b] = impedances[b][a] = stored(voltage(left[a]) * reaching)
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


def line_constants(media: Media, chosen: slice, transverse_squared: Array) -> tuple[Array, Array]:
    """γ as (medium, harmonic, point), and jμ or jε as (medium, polarization, 1, point).

    In uniaxial media, TM's γ² is (ε / ε_z) k² - εμ, and γ has an axis for the polarization too.
    """
    permittivity, permeability = media.permittivity[chosen, None], media.permeability[chosen, None]
    factor = 1j * library(media).where(IS_TM, permittivity[:, None], permeability[:, None])
    gamma = propagation_constant(permittivity, permeability, transverse_squared)
    if media.anisotropy is not None:
        stretched = scaled(media.anisotropy[chosen, None], transverse_squared)
        tm = propagation_constant(permittivity, permeability, stretched)
        gamma = library(gamma, tm).stack(stored((gamma, tm)), axis=1)
    return stored((gamma, factor))


def voltage(wave: Wave) -> Array:
    """Of TE alone, if that is all that the wave holds."""
    if max(part.shape[-3] for part in wave) == 1:
        return wave[0]
    return library(wave).where(IS_TM, wave[1], wave[0])


def outer_waves(media: Media, gamma: Array, factor: Array) -> tuple[Wave, Wave]:
    """Those that leave by the front and by the back. A ground plane has no voltage."""
    xp = library(gamma)
    front, back = (tuple(xp.broadcast_arrays(factor[end], gamma[end])) for end in (0, -1))
    if media.grounded:
        back = xp.zeros_like(back[0]) + IS_TM, xp.zeros_like(back[0]) + ~IS_TM
    return front, back


def cross_layer(wave: Wave, layer: tuple) -> Wave:
    (first, second), (gamma, sigma, factor, inverse_factor) = wave, layer
    return (
        first + sigma * (factor * second - gamma * first),
        second + gamma * sigma * (inverse_factor * gamma * first - second),
    )


def _carry(
    wave: Wave, layers: tuple, crossed: range, depths: Sequence[int], rescale: bool
) -> tuple[list, Wave]:
    """The wave after each given number of the crossed layers, and as it enters every one."""
    if not crossed or (len(crossed) <= MOST_UNROLLED and len(depths) == 1 and not rescale):
        waves = [wave]
        for index in crossed:
            waves.append(stored(cross_layer(waves[-1], tuple(values[index] for values in layers))))
        return [waves[depth] for depth in depths], wave

    def step(wave: Wave, layer: tuple) -> Wave:
        size = _shrinkage(wave) if rescale else 1.0
        return cross_layer((scaled(wave[0], size), scaled(wave[1], size)), layer)

    layers = tuple(values[min(crossed) : max(crossed) + 1][:: crossed.step] for values in layers)
    last, every = fold(step, wave, layers)
    xp, known = library(last), {0: wave, len(layers[0]): stored(last)}
    entering = tuple(xp.concatenate([a[None], b[:-1]]) for a, b in zip(wave, every, strict=True))
    return [known.get(d) or tuple(part[d - 1] for part in every) for d in depths], entering


def _shrinkage(wave: Wave) -> Array:
    return (squared_magnitude(wave[0]) + squared_magnitude(wave[1])) ** -0.5


def sinh_over_gamma(gamma: Array, thickness: Array) -> Array:
    """exp(-γd) sinh(γd) / γ.

    The factor exp(-γd) keeps waves finite in thick layers. It cancels from every impedance but
    those between two planes, where it is put back.
    """
    traceable = library(gamma, thickness) is jnp
    return (_with_derivative if traceable else _closed_or_series)(gamma, thickness)


def round_trip(gamma: Array, thickness: Array) -> Array:
    """exp(-2γd)."""
    return exponential(scaled(gamma, -2 * thickness))


def _closed_or_series(gamma: Array, thickness: Array) -> Array:
    return from_round_trip(gamma, thickness, round_trip(gamma, thickness))


def from_round_trip(gamma: Array, thickness: Array, decay: Array) -> Array:
    """`sinh_over_gamma`, by its series where the closed form would cancel."""
    x = scaled(gamma, thickness)
    series = scaled(1 - x * (1 - x * (2 / 3 - scaled(x, 1 / 3))), thickness)
    return library(x).where(_would_cancel(x), series, scaled(1 - decay, 0.5) * reciprocal(gamma))


def _would_cancel(x: Array) -> Array:
    return squared_magnitude(x) < np.finfo(x.dtype).eps ** 0.4


_with_derivative = jax.custom_jvp(_closed_or_series)


@_with_derivative.defjvp
def _derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    gamma, thickness = primals
    decay = stored(round_trip(gamma, thickness))
    value = stored(from_round_trip(gamma, thickness, decay))
    return value, derivative_in_gamma(gamma, thickness, value, decay) * tangents[
        0
    ] + decay * tangents[1]


def derivative_in_gamma(gamma: Array, thickness: Array, value: Array, decay: Array) -> Array:
    """Of `sinh_over_gamma`. Its derivative in the thickness is the round trip itself."""
    x = scaled(gamma, thickness)
    series = scaled(x * (4 / 3 - x) - 1, thickness**2)
    closed = (scaled(decay, thickness) - value) * reciprocal(gamma)
    return stored(jnp.where(_would_cancel(x), series, closed))
