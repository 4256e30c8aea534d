"""From S-parameters to a sheet's impedance, and from an impedance to L and C."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxmeta import _checks
from jaxmeta._constants import ETA_0
from jaxmeta._errors import InputError
from jaxmeta.compact.permittivity import only_plane
from jaxmeta.layers.lines import transfer_impedances
from jaxmeta.numerics.arrays import Array, library
from jaxmeta.solver.description.numbers import Points, flat_points, transverse_index
from jaxmeta.solver.evaluation.network import port_weights
from jaxmeta.structure.stack import Stack


class Embedding(NamedTuple):
    """The four-port around a sheet: S = bare - 2 reach K reachᵀ, where K = 1 / (Z + load)."""

    bare: Complex[Array, "side side polarization point"]
    reach: Complex[Array, "side polarization point"]
    load: Complex[Array, "polarization point"]  # What the sheet sees, over η₀.

    def two_port(self) -> tuple[Array, Array, Array]:
        """For TE: S = bare - coupling · load / (Z + load), as `(bare, coupling, load)`."""
        reach, load = self.reach[:, 0], self.load[0]
        return self.bare[:, :, 0], 2 * reach[:, None] * reach / load, load


def embedding(points: Points, plane: int) -> Embedding:
    media, squared = points.media, transverse_index(points)[None] ** 2
    z = library(points).array(transfer_impedances(media, (0, plane, media.back_plane), squared))
    z, weights = z[:, :, :, 0], port_weights(media, squared)[:, :, 0]
    bare = 2 * weights[:, None] * weights * z[::2, ::2] - np.eye(2)[..., None, None]
    return Embedding(bare, weights * z[1, ::2], z[1, 1])


def impedance_from_reflection(s11: Any, stack: Stack, frequency: Any) -> Array:
    """Z_eq in ohms from `s11` at normal incidence, with the layers around the stack's one sheet taken out."""
    points, shape = flat_points(stack, _checks.positive("frequency", frequency))
    bare, coupling, load = embedding(points, only_plane(stack)).two_port()
    share = (bare[0, 0].reshape(shape) - s11) / coupling[0, 0].reshape(shape)
    return ETA_0 * load.reshape(shape) * (1 - share) / share


def capacitance_at_low_frequency(impedance: Any, frequency: Any) -> Array:
    """C = -1 / ωX in farads, from an `impedance` in ohms."""
    return -1 / (2 * np.pi * frequency * library(impedance).imag(impedance))


def lc_from_slope(impedance: Any, frequency: Any) -> tuple[Array, Array]:
    """L = ½ dX/dω and C = 1 / ω²L at the first series resonance, or NaN if there is none.

    Frequency is a rising list, and the last axis of `impedance`.
    """
    frequency = _checks.positive("frequency", frequency)
    xp = library(impedance, frequency)
    frequency, reactance = xp.asarray(frequency), xp.imag(xp.asarray(impedance))
    if frequency.ndim != 1 or len(frequency) < 4 or reactance.shape[-1:] != frequency.shape:
        raise InputError("give four or more frequencies, and an impedance at each.")
    rising = (reactance[..., :-1] < 0) & (reactance[..., 1:] >= 0)
    crossing = xp.argmax(rising, axis=-1)
    nearest = xp.clip(crossing - 1, 0, len(frequency) - 4)[..., None] + np.arange(4)
    start, step = frequency[crossing], frequency[crossing + 1] - frequency[crossing]
    # ωX is a parabola for a true LC circuit, so a cubic through it loses little on a coarse grid.
    samples = xp.take_along_axis(reactance, nearest, -1) * frequency[nearest]
    offsets = (frequency[nearest] - start[..., None]) / step[..., None]
    cubic = xp.linalg.solve(offsets[..., None] ** np.arange(4), samples[..., None])[..., 0]
    c0, c1, c2, c3 = xp.moveaxis(cubic, -1, 0)
    offset = 0.5
    for _ in range(6):
        slope = c1 + offset * (2 * c2 + 3 * offset * c3)
        offset = offset - (c0 + offset * (c1 + offset * (c2 + offset * c3))) / slope
    omega = 2 * np.pi * (start + step * offset)
    inductance = xp.where(rising.any(axis=-1), slope / (2 * omega * step), np.nan)
    return inductance, 1 / (omega**2 * inductance)
