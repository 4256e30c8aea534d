"""E and H as a sum of Floquet harmonics. Lengths are in radians of free-space phase, and H is times η₀.

Only harmonics that reach a point are summed there. The points are sorted into slabs, an octave apart in their
distance from the sheets. In each, the field is transformed at a few heights and interpolated between those.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxmeta.layers.lines import Media
from jaxmeta.layers.waves import Lines, Waves
from jaxmeta.numerics.arrays import Array, is_hidden, is_traced, known_value, library
from jaxmeta.numerics.nufft import fourier_series
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.solver.fields.sources import Sources, polar

DECAY = 12.0  # A harmonic that has fallen by this many nepers is left out.
_HEIGHTS = 8  # In a slab.
_THICKEST_SLAB = 2.5  # In radians of its densest wave.
_FEW_HARMONICS = 24
_ENTRIES_AT_ONCE = 2**16
_PLACES_AT_ONCE = 2**17

Components = Complex[Array, "place 6"]


class Places(NamedTuple):
    across: Float[Array, "place 2"]
    medium: Int[Array, " place"]
    depth: Float[Array, " place"]  # Behind its medium's front face, or in front of the stack.

    def of(self, chosen: np.ndarray | slice) -> "Places":
        return Places(*(values[chosen] for values in self))


class Harmonics(NamedTuple):
    """The higher ones of some coupled sheets, at one frequency, by rising |G|."""

    orders: Int[np.ndarray, "harmonic 2"]
    reciprocal: Float[Array, "2 2"]
    incident: Float[Array, " 2"]  # The transverse wavevector.
    sources: Sources


def components(
    lines: Lines, waves: Waves, direction: Array, medium: Array, depth: Array
) -> Complex[Array, "place harmonic 6"]:
    """E and H of each harmonic on the axis. `direction` is that of its k, as (2, harmonic)."""
    xp, k = library(waves, medium, depth, direction), lines.transverse[:, 0]
    volts, amps, axial = lines.at(waves, medium, depth[:, None])
    (v_te, v_tm), (i_te, i_tm) = (values[:, 0, :, :, 0].swapaxes(0, 1) for values in (volts, amps))
    j_z, (x, y) = axial[:, 0, 1, :, 0] if waves.axial else 0.0, direction
    e_z = (1j * j_z - k * i_tm) / xp.asarray(lines.axial_permittivity)[medium]
    h_z = k * v_te / xp.asarray(lines.media.permeability)[medium]
    parts = (
        x * v_tm - y * v_te,
        y * v_tm + x * v_te,
        e_z,
        -y * i_tm - x * i_te,
        x * i_tm - y * i_te,
        h_z,
    )
    return xp.stack(parts, axis=-1)


def term_by_term(
    lines: Lines, waves: Waves, direction: Array, wavevectors: Array, places: Places
) -> Components:
    """For a few harmonics or a few places. `wavevectors` is (2, harmonic)."""
    xp, count = library(waves, places, wavevectors), len(places.depth)

    def summed(some: Places) -> Components:
        phases = xp.exp(-1j * (some.across @ wavevectors))
        medium, depth, inverse = some.medium, some.depth, slice(None)
        if xp is np:
            _, first, inverse = np.unique(medium + 1j * depth, True, True)  # type: ignore[assignment]
            medium, depth = medium[first], depth[first]
        return (phases[:, None] @ components(lines, waves, direction, medium, depth)[inverse])[:, 0]

    step = max(1, _ENTRIES_AT_ONCE // wavevectors.shape[1])
    if xp is np or count <= 16 * step:
        starts = range(0, max(count, 1), step if xp is np else 16 * step)
        return xp.concatenate([summed(places.of(slice(at, at + starts.step))) for at in starts])
    one = jax.checkpoint(lambda place: summed(Places(*(values[None] for values in place)))[0])
    return jax.lax.map(one, jax.tree.map(xp.asarray, places), batch_size=16 * step)


def higher_fields(
    media: Media, harmonics: Harmonics, places: Places, distance: Array, is_beside_a_via: Array
) -> Components:
    """`distance` is each place's from the nearest of these sheets."""
    xp, count = library(media, harmonics, places), len(harmonics.orders)
    if is_hidden(places, distance, harmonics.reciprocal, media) or (
        xp is not np and len(distance) * count <= 256 * _ENTRIES_AT_ONCE
    ):
        return term_by_term(*_driven(media, harmonics, count), places)
    known = jax.tree.map(
        known_value,
        (media, harmonics.reciprocal, harmonics.incident, places, distance, is_beside_a_via),
    )
    slabs = list(_slabs(harmonics.orders, *known))

    def of_slab(slab: tuple[np.ndarray, int]) -> Components:
        inside, kept = places.of(slab[0]), slab[1]
        if not kept:
            return xp.zeros((len(slab[0]), 6), complex)
        driven = _driven(media, harmonics, kept)
        if kept <= _FEW_HARMONICS or len(slab[0]) <= _HEIGHTS:
            return term_by_term(*driven, inside)
        return _transformed(*driven[:3], harmonics, inside)

    parts = in_parallel(of_slab, slabs) if xp is np else list(map(of_slab, slabs))
    return xp.concatenate(parts)[np.argsort(np.concatenate([chosen for chosen, _ in slabs]))]


def needed_wavenumber(distance: Array, densest: float, incident: float) -> Array:
    """The |G| of the last harmonic that reaches so far."""
    return np.hypot(DECAY / np.maximum(distance, 1e-30), densest) + incident


def _driven(media: Media, harmonics: Harmonics, count: int) -> tuple[Lines, Waves, Array, Array]:
    wavevectors = (harmonics.orders[:count] @ harmonics.reciprocal + harmonics.incident).T
    radius, direction = polar(wavevectors[..., None])
    lines = Lines(media, radius)
    return lines, lines.driven(*harmonics.sources.of(slice(count))), direction[..., 0], wavevectors


def _slabs(
    orders: np.ndarray,
    media: Media,
    reciprocal: np.ndarray,
    incident: np.ndarray,
    places: Places,
    distance: np.ndarray,
    is_beside_a_via: Array,
) -> Iterator[tuple[np.ndarray, int]]:
    """The places in each, and how many harmonics it needs."""
    radii, index = np.linalg.norm(orders @ reciprocal, axis=1), refractive_indices(media)
    octave = np.floor(np.log2(np.maximum(distance * radii[-1] / (DECAY / 4), 1)))
    nearest = (octave > 0) * 2**octave * (DECAY / 4) / radii[-1]
    needed = needed_wavenumber(nearest * ~is_beside_a_via, index.max(), np.hypot(*incident))
    counts = np.searchsorted(np.maximum.accumulate(radii), needed)
    # A layer between two sheets has slabs beside each.
    thickness = np.pad(media.phase_thickness[:, 0], 1)[places.medium]
    steps = np.floor(
        places.depth
        * np.abs(media.permittivity * media.permeability)[places.medium, 0] ** 0.5
        / _THICKEST_SLAB
    )
    apart = places.medium, octave, 2 * places.depth > thickness, steps
    keys = np.stack([counts, *(key * (counts > _FEW_HARMONICS) for key in apart)])
    order = np.lexsort(keys)
    for chosen in np.split(order, 1 + np.flatnonzero(np.diff(keys[:, order]).any(axis=0))):
        for start in range(0, len(chosen), _PLACES_AT_ONCE):
            yield chosen[start : start + _PLACES_AT_ONCE], int(np.max(np.take(counts, chosen)))


def refractive_indices(media: Media) -> np.ndarray:
    """The greatest in each medium that has a thickness, at each point."""
    squared = (media.permittivity * media.permeability).real
    if media.anisotropy is not None:
        squared = squared / np.minimum(1, media.anisotropy.real)
    has_depth = np.pad(media.phase_thickness > 1e-9, ((1, 1), (0, 0)), constant_values=True)
    return np.sqrt(np.maximum(squared, 0) * has_depth)


def _transformed(
    lines: Lines, waves: Waves, direction: Array, harmonics: Harmonics, places: Places
) -> Components:
    xp, depths = library(waves, places), np.asarray(known_value(places.depth))
    distinct, inverse = np.unique(depths, return_inverse=True)
    if len(distinct) <= _HEIGHTS and not is_traced(places.depth):
        heights, shares = distinct, np.eye(len(distinct))[inverse]
    else:
        nodes = np.cos(np.pi * (np.arange(_HEIGHTS) + 0.5) / _HEIGHTS)
        middle = (distinct[0] + distinct[-1]) / 2
        half = max(distinct[-1] - middle, 0.1 / float(np.max(known_value(lines.transverse))))  # type: ignore[arg-type]
        powers = xp.stack([((places.depth - middle) / half) ** n for n in range(_HEIGHTS)], axis=1)
        heights, shares = (
            middle + half * nodes,
            powers @ np.linalg.inv(np.vander(nodes, increasing=True)),
        )
    medium = np.full(len(heights), int(places.medium[0]))
    spectra = components(lines, waves, direction, medium, heights).swapaxes(0, 1)
    fractions = places.across @ harmonics.reciprocal.T / (2 * np.pi)
    values = fourier_series(
        harmonics.orders[: len(spectra)], spectra.reshape(len(spectra), -1), fractions
    )
    values = (shares[:, None] @ values.reshape(-1, len(heights), 6))[:, 0]
    return values * xp.exp(-1j * (places.across @ harmonics.incident))[:, None]
