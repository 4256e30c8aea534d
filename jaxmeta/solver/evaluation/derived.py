"""What engineers read off S: circular polarization, axial ratio, insertion phase, and moved planes."""

import math
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxmeta import _checks
from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError
from jaxmeta.layers.lines import propagation_constant
from jaxmeta.numerics.arrays import Array, library, safe_sqrt, squared_magnitude
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Stack, all_media, is_grounded, wave_constants

HANDS = ("RHCP", "LHCP")
# Columns are right and left, rows TE and TM, for a wave along +z.
_FORWARD = np.array([[-1j, 1j], [1, 1]]) / np.sqrt(2)
INCIDENT = {
    "te": (1, 0),
    "tm": (0, 1),
    "slant": (0.5**0.5,) * 2,
    "rhcp": _FORWARD[:, 0],
    "lhcp": _FORWARD[:, 1],
}

Scattering = Complex[Array, "*point 4 4"]


def circular(s: Scattering) -> Scattering:
    """Between the ports front RHCP, front LHCP, back RHCP and back LHCP (IEEE sense)."""
    zero = np.zeros((2, 2))
    incoming = np.block([[_FORWARD, zero], [zero, _FORWARD.conj()]])
    return incoming.T @ s @ incoming


def outgoing(s: Scattering, incident: Any) -> Complex[Array, "*point 4"]:
    return s[..., 0] * incident[0] + s[..., 1] * incident[1]


def axial_ratio(te: Array, tm: Array, least_minor: float = 0.0) -> Array:
    """Major over minor axis of a wave with these amplitudes. `least_minor` keeps it finite."""
    right, left = (safe_sqrt(squared_magnitude(tm + sign * te)) for sign in (1j, -1j))
    with np.errstate(divide="ignore", invalid="ignore"):
        return (right + left) / (abs(right - left) + least_minor)


def insertion_phase(transmission: Array, stack: Stack, frequency: Array, theta: Array) -> Array:
    """In radians, over that of the same path through the front medium. A delay is negative."""
    if is_grounded(stack):
        raise InputError("a stack with a ground plane has no insertion phase. Use its reflection.")
    path = normal_wavenumbers(stack, frequency, theta)[..., 0] * stack_height(stack)
    xp = library(transmission, path)
    return xp.angle(transmission * xp.exp(1j * path))


def stack_height(stack: Stack) -> Array:
    metal = [sheet.thickness for sheet in stack.sheets if isinstance(sheet, Sheet)]
    return sum(layer.thickness for layer in stack.layers) + sum(h for h in metal if h is not None)


def normal_wavenumbers(stack: Stack, frequency: Array, theta: Array) -> Float[Array, "*point side"]:
    """The real part of k_z in the front and the back medium."""
    xp, media = library(stack, frequency, theta), all_media(stack)
    frequency = xp.maximum(frequency, 1e-3)
    front, back = (
        xp.asarray(math.prod(wave_constants(stack, medium, frequency)))
        for medium in (media[0], media[-1])
    )
    transverse = (xp.abs(front) + front.real) / 2 * xp.sin(theta) ** 2
    both = xp.broadcast_arrays(
        *(
            propagation_constant(squared_index, 1.0, transverse).imag
            for squared_index in (front, back)
        )
    )
    return xp.stack(both, axis=-1) * xp.expand_dims(frequency * WAVENUMBER_PER_HERTZ, -1)


def checked_offsets(offsets: Any) -> np.ndarray:
    values = np.ravel(_checks.real("the reference offset", offsets))
    if len(values) not in (1, 2):
        raise InputError("give one reference offset for both faces, or two: front and back.")
    return np.broadcast_to(values, 2)


def port_delays(
    stack: Stack, frequency: Array, theta: Array, offsets: np.ndarray
) -> Complex[Array, "*point side"]:
    """What a wave gains between a face and a reference plane that lies so far outside it."""
    wavenumbers = normal_wavenumbers(stack, frequency, theta)
    return library(wavenumbers).exp(-1j * wavenumbers * offsets)


def at_planes(
    s: Scattering, stack: Stack, frequency: Array, theta: Array, offsets: np.ndarray
) -> Scattering:
    delays = port_delays(stack, frequency, theta, offsets * [1, not is_grounded(stack)])[
        ..., np.array([0, 0, 1, 1])
    ]
    return s * delays[..., None] * delays[..., None, :]


def phase_crossings(frequency: np.ndarray, reflection: np.ndarray) -> list[tuple[int, float]]:
    """Where the phase falls or rises through 90, 0 and -90 degrees, by rising frequency."""
    crossings = []
    for level in (90, 0, -90):
        phase = np.angle(reflection * np.exp(-1j * np.radians(level)))
        for i in np.flatnonzero((np.diff(phase > 0) != 0) & (np.abs(np.diff(phase)) < np.pi)):
            share = phase[i] / (phase[i] - phase[i + 1])
            crossings.append(
                (level, float(frequency[i] + share * (frequency[i + 1] - frequency[i])))
            )
    return sorted(crossings, key=lambda crossing: crossing[1])
