"""The spectral Green's function: what the layers present to the sheets' faces, harmonic by harmonic.

Thin metal has one face, and thick metal two, with the field in its holes as the unknown. An aperture's
rows are negated, which keeps the matrix symmetric when metal and apertures are mixed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxmeta.layers.lines import IS_TM, Media, drive_apertures_by_voltage, transfer_impedances
from jaxmeta.numerics.arrays import (
    Array,
    exponential,
    join,
    library,
    outgoing_root,
    reciprocal,
    squared_magnitude,
    with_fields,
)

OPEN_CIRCUIT = 1e3  # Times η₀.
# Between thick metal's two faces the stack holds this layer, one radian thick, whose admittance is
# taken away again. It is lossy so that it has no resonance of its own.
PLACEHOLDER = 1 - 0.3j

Kernels = list[list[Complex[Array, "polarization harmonic point"]]]
Faces = tuple[tuple[int, int], ...]  # The faces that an unknown lies on, each with its sign.


class ViaNumbers(NamedTuple):
    """A via's, at each point. Lengths are in metres until a group of sheets scales them to its period."""

    x: Array
    y: Array
    radius: Array
    impedance: Array  # At its foot, over η₀.


class SheetNumbers(NamedTuple):
    """A sheet's own numbers at each point. Impedances are per square, over η₀."""

    impedance: Array = None
    loads: tuple[Array, ...] = ()
    thickness: Array = None  # In radians of free-space phase.
    fill: Array = None  # The permittivity in thick metal's holes.
    turn: Array = None  # A lattice rotation that varies.
    vias: tuple[ViaNumbers, ...] = ()

    def at_scaled_frequency(self, factor: float) -> "SheetNumbers":
        return self if self.thickness is None else self._replace(thickness=factor * self.thickness)


class Environment(eqx.Module):
    """What some coupled sheets see at each point. Lengths are in periods."""

    media: Media
    wavenumber: Float[Array, " point"]  # In free space.
    transverse: Float[Array, "2 point"]  # κ, along the lattice's own axes.
    sheets: tuple[SheetNumbers, ...]
    planes: tuple[int, ...] = eqx.field(static=True)  # Of each face.
    other_planes: tuple[int, ...] = eqx.field(
        static=True
    )  # Of other sheets, which may light these.

    def __len__(self) -> int:
        return len(self.wavenumber)

    def __getitem__(self, points: slice | np.ndarray) -> "Environment":
        return jax.tree.map(lambda values: values[..., points], self)

    def joined(self, other: "Environment") -> "Environment":
        return jax.tree.map(lambda *both: np.concatenate(both, axis=-1), self, other)

    @property
    def vias(self) -> list[ViaNumbers]:
        return [via for sheet in self.sheets for via in sheet.vias]

    def at_scaled_frequency(self, factor: float) -> "Environment":
        """The same materials and angle, at another frequency."""
        return with_fields(
            self,
            media=with_fields(self.media, phase_thickness=factor * self.media.phase_thickness),
            wavenumber=factor * self.wavenumber,
            transverse=factor * self.transverse,
            sheets=tuple(sheet.at_scaled_frequency(factor) for sheet in self.sheets),
        )


def face_kernels(
    media: Media,
    planes: Sequence[int],
    apertures: Sequence[bool],
    transverse_squared: Float[Array, "harmonic point"],
) -> Kernels:
    """z_TE and z_TM as `[a][b]`, symmetric in the faces a and b. An aperture's are admittances."""
    return hybrid_of(transfer_impedances(media, planes, transverse_squared), apertures)


def hybrid_of(impedances: Kernels, apertures: Sequence[bool]) -> Kernels:
    rows = drive_apertures_by_voltage(impedances, apertures)
    return [[-z for z in row] if flip else row for row, flip in zip(rows, apertures, strict=True)]


def between_sets(
    faces: Kernels, sets: Sequence[Faces], transverse_squared: Float[Array, "harmonic point"]
) -> Kernels:
    """The same for unknowns that lie on two faces, alike or opposite, with the placeholder removed."""
    if all(len(own_faces) == 1 for own_faces in sets):
        return faces
    kernels: Kernels = [
        [sum(s * t * faces[a][b] for a, s in first for b, t in second) for second in sets]
        for first in sets
    ]
    for index, own_faces in enumerate(sets):
        if len(own_faces) == 2:
            kernels[index][index] += placeholder_admittance(transverse_squared, own_faces[1][1])
    return kernels


def placeholder_admittance(
    transverse_squared: Float[Array, "harmonic point"], parity: int
) -> Complex[Array, "polarization harmonic point"]:
    """Of both faces together: 2Y tanh(γ/2) if their fields are alike, and 2Y coth(γ/2) if opposite."""
    xp = library(transverse_squared)
    gamma = outgoing_root(
        join(transverse_squared - PLACEHOLDER.real, -PLACEHOLDER.imag + 0 * transverse_squared)
    )
    decay = parity * exponential(-gamma)
    wave = xp.where(IS_TM, 1j * PLACEHOLDER * reciprocal(gamma), -1j * gamma)
    return 2 * wave * (1 - decay) * reciprocal(1 + decay)


def hole_kernel(gamma_squared: Array, thickness: Array, parity: int) -> Array:
    """f(γ²) for a mode of thick metal's holes, whose admittance is γ²f / jk if TE and jkεf if TM.

    It is tanh(γt/2) / γ for like faces. For opposite ones it is coth(γt/2) / γ less its pole 2 / γ²t,
    which is kept exact. Both are then smooth for every mode, while the metal is under half a wave thick.
    """
    xp = library(gamma_squared, thickness)
    squared = gamma_squared * thickness**2
    small = xp.abs(squared) < 0.02
    x = outgoing_root(xp.where(small, 1, squared))
    decay = parity * exponential(-x)
    closed = (1 - decay) * reciprocal((1 + decay) * x)
    if parity > 0:
        series = 1 / 2 - squared * (1 / 24 - squared * (1 / 240 - squared * (17 / 40320)))
    else:
        series = 1 / 6 - squared * (1 / 360 - squared * (1 / 15120 - squared / 604800))
        closed = closed - 2 * reciprocal(x * x)
    return thickness * xp.where(small, series, closed)


def te_tm_directions(phi: Float[Array, " point"]) -> Float[Array, "polarization axis point"]:
    xp = library(phi)
    sine, cosine = xp.sin(phi), xp.cos(phi)
    return xp.array([[-sine, cosine], [cosine, sine]])


def dyad(
    kernels: Complex[Array, "polarization harmonic point"],
    wavevectors: Float[Array, "2 harmonic point"],
) -> Complex[Array, "2 2 harmonic point"]:
    """The dyadic Green's function: TE's kernel across the wavevector, and TM's along it."""
    squared = (wavevectors**2).sum(axis=0)
    along = wavevectors[:, None] * wavevectors / (squared + 1e-24)
    identity = np.eye(2, dtype=squared.dtype)[..., None, None]
    return kernels[0] * identity + (kernels[1] - kernels[0]) * along


def at_most_open(impedance: Array) -> Array:
    """A load's impedance, levelled off where it has long been an open circuit.

    A few kept currents cannot vanish exactly on a load, so a greater one would choke them all.
    """
    return impedance * (1 + (squared_magnitude(impedance) / OPEN_CIRCUIT**2) ** 2) ** -0.25
