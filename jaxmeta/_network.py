"""The fundamental harmonic: sheets as shunt loads on the bare stack, and the four ports.

Every sheet reports its response to V + I, the wave that a unit resistance would send it. Unlike an
impedance or an admittance, that is finite at every resonance and for every spacer.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxmeta import _linear
from jaxmeta._arithmetic import Array, library, reciprocal, safe_sqrt, scaled
from jaxmeta._lines import Media, transfer_impedances, wave_admittances
from jaxmeta.expansion.matrix import Block, Expansion, Illumination, higher_harmonic_matrices


# Added to every phase thickness, so that a sheet is never exactly shorted by a vanishing spacer.
THINNEST = 1e-13


class Points(NamedTuple):
    """All that varies between points, along the last axis."""

    media: Media
    wavenumber: Array
    theta: Array
    phi: Array
    sheets: tuple[Any, ...]  # A pattern's surface impedance over η₀, or a compact model.


class Group(eqx.Module):
    """Sheets that couple through every harmonic. Without an expansion, one compact model."""

    expansion: Expansion | None
    period: Array
    reach: Array
    members: tuple[int, ...] = eqx.field(static=True)


class Layout(eqx.Module):
    """What all points share."""

    groups: tuple[Group, ...]
    planes: tuple[int, ...] = eqx.field(static=True)
    apertures: tuple[bool, ...] = eqx.field(static=True)


class Fundamental(NamedTuple):
    s: Array  # (out, in, point).
    drive: Array  # V + I at the sheets: (sheet · axis, in, point).


def transverse_index(points: Points) -> Array:
    """The incident transverse wavenumber over k₀. In a lossy front medium, its real part."""
    xp = library(points)
    squared = points.media.permittivity[0] * points.media.permeability[0]
    return xp.sqrt((xp.abs(squared) + squared.real) / 2) * xp.sin(points.theta)


def illumination(group: Group, points: Points) -> Illumination:
    xp = library(points)
    wavenumber = points.wavenumber * group.period
    direction = xp.stack([xp.cos(points.phi), xp.sin(points.phi)])
    return Illumination(wavenumber, wavenumber * transverse_index(points) * direction)


def port_weights(media: Media, transverse_squared: Array) -> Array:
    """√Re Y, which normalizes a port to power: (front or back, polarization, harmonic, point)."""
    is_open = np.array([True, not media.grounded])[:, None, None, None]
    return safe_sqrt(wave_admittances(media, transverse_squared).real * is_open)


def scatter(layout: Layout, points: Points) -> Fundamental:
    xp = library(points)
    media, sheets = points.media, len(layout.planes)
    squared = transverse_index(points)[None] ** 2
    planes = (0, *layout.planes, media.back_plane)
    # (plane · polarization, plane · polarization, point), with the two faces outermost.
    bare = xp.array(transfer_impedances(media, planes, squared))[:, :, :, 0]
    bare = xp.where(np.eye(2, dtype=bool)[:, None, :, None], bare[:, None], 0)
    bare = bare.reshape(2 * len(planes), 2 * len(planes), -1)
    at_faces = xp.concatenate([bare[:, :2], bare[:, -2:]], axis=1)
    loaded = xp.concatenate([at_faces[:2], at_faces[-2:]])
    weights = port_weights(media, squared).reshape(4, -1)
    drive = incident = at_faces[2:-2]

    if sheets:
        rotation = _te_tm_directions(points.phi)
        response = _rotated(_sheet_responses(layout, points), rotation)
        # Metal obeys I = T (V + I) and an aperture V = T (V + I), with V = incident - Z I.
        aperture = np.diag(np.repeat(layout.apertures, 2))[..., None]
        metal = np.eye(2 * sheets, dtype=bool)[..., None] & ~aperture
        between, on_voltage = bare[2:-2, 2:-2], response - aperture
        system = metal - response + _linear.product(on_voltage, between)
        currents = _linear.solve(system, _linear.product(on_voltage, incident))
        loaded = loaded - _linear.product(incident.swapaxes(0, 1), currents)
        drive = incident - _linear.product(between, currents) + currents
        drive = _turned(drive, rotation.swapaxes(0, 1))

    s = scaled(loaded, 2 * weights[:, None] * weights) - np.eye(4, dtype=bool)[..., None]
    validity = _nan_beyond_reach(layout, points)
    return Fundamental(scaled(s, validity), scaled(drive, 2 * weights * validity))


def loaded_matrices(group: Group, layout: Layout, points: Points) -> list[tuple[Block, Array, Array]]:
    """Each block with its matrix, the unit resistance included, and its (port, p) coupling."""
    assert group.expansion is not None
    xp = library(points)
    matrices = higher_harmonic_matrices(
        group.expansion,
        points.media,
        [layout.planes[member] for member in group.members],
        illumination(group, points),
        [points.sheets[member] for member in group.members],
    )
    loaded = []
    for block, matrix in zip(group.expansion.blocks, matrices, strict=True):
        sheets = list(enumerate(block.fundamental))
        coupling = xp.block([[values * (a == b) for b, values in sheets] for a, _ in sheets])
        resistance = (coupling.T * port_signs(group.expansion, block)) @ coupling
        loaded.append((block, matrix + resistance[..., None], coupling))
    return loaded


def port_signs(expansion: Expansion, block: Block) -> np.ndarray:
    return np.repeat(np.where(expansion.apertures, -1, 1), len(block.axes)).astype(np.int8)


def port_indices(group: Group, block: Block) -> list[int]:
    return [2 * member + axis for member in group.members for axis in block.axes]


def _sheet_responses(layout: Layout, points: Points) -> Array:
    """T, as (sheet · axis, sheet · axis, point)."""
    xp, entries = library(points), {}
    for group in layout.groups:
        if group.expansion is None:
            (member,) = group.members
            model = points.sheets[member]
            impedance = model._impedance(points.media, layout.planes[member], points.wavenumber)
            port = 2 * member + model._axis
            entries[port, port] = reciprocal(1 + impedance)
            continue
        for block, matrix, coupling in loaded_matrices(group, layout, points):
            response = _linear.reaction(matrix, coupling, group.expansion.shift_degree is None)
            ports, signs = port_indices(group, block), port_signs(group.expansion, block)
            for i, j in np.ndindex(response.shape[:2]):
                entries[ports[i], ports[j]] = response[i, j] if signs[j] > 0 else -response[i, j]
    zero, every = xp.zeros_like(points.media.permittivity[0]), range(2 * len(layout.planes))
    return xp.array([[entries.get((i, j), zero) for j in every] for i in every])


def _te_tm_directions(phi: Array) -> Array:
    """(polarization, axis, point)."""
    xp = library(phi)
    return xp.array([[-xp.sin(phi), xp.cos(phi)], [xp.cos(phi), xp.sin(phi)]])


def _turned(rows: Array, rotation: Array) -> Array:
    pairs = rows.reshape(-1, 1, 2, *rows.shape[1:])
    turned = scaled(pairs[:, :, 0], rotation[:, 0, None]) + scaled(pairs[:, :, 1], rotation[:, 1, None])
    return turned.reshape(rows.shape)


def _rotated(matrix: Array, rotation: Array) -> Array:
    return _turned(_turned(matrix, rotation).swapaxes(0, 1), rotation).swapaxes(0, 1)


def _nan_beyond_reach(layout: Layout, points: Points) -> Array:
    """1 where the sheets were prepared for the point. NaN elsewhere, and so for gradients too."""
    xp, media = library(points), points.media
    density = media.permittivity.real * media.permeability
    inner = xp.where(media.phase_thickness > 2 * THINNEST, density[1:-1], 0)
    densest = xp.concatenate([density[:1], inner, density[-1:]]).max(axis=0)
    sizes = xp.stack([xp.sqrt(densest), xp.abs(transverse_index(points))]) * points.wavenumber
    covered = xp.ones(points.wavenumber.shape, bool)
    for group in _prepared(layout.groups):
        covered &= (sizes * group.period <= 2.0001 * np.pi * group.reach[:, None]).all(axis=0)
    return xp.where(covered, xp.ones_like(points.wavenumber), np.nan)


def _prepared(groups: Sequence[Group]) -> list[Group]:
    return [group for group in groups if group.expansion is not None]
