"""The fundamental harmonic: sheets as shunt loads on the bare stack, and the four ports.

Every sheet reports its response to V + I, the wave that a unit resistance would send it. Unlike an
impedance or an admittance, that is finite at every resonance and for every spacer.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxmeta import _linear
from jaxmeta._arithmetic import Array, library, reciprocal, safe_sqrt, scaled
from jaxmeta._fusion import stored
from jaxmeta._lines import Media, transfer_impedances, wave_admittances
from jaxmeta.expansion.blend import Blend
from jaxmeta.expansion.matrix import Block, Expansion, Illumination, higher_harmonic_matrices

_VANISHING = 1e-9  # A layer of less phase than this is too thin for its density to matter.


class Points(NamedTuple):
    """All that varies between points, along the last axis."""

    media: Media
    wavenumber: Array
    theta: Array
    phi: Array
    sheets: tuple[Any, ...]  # Each lossy pattern's surface impedance over η₀.


class Group(eqx.Module):
    """Sheets that couple through every harmonic, or one compact model."""

    expansion: Expansion | None
    period: Array
    reach: Array
    members: tuple[int, ...] = eqx.field(static=True)
    model: Any = None
    blend: Blend | None = None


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


def bare_impedances(layout: Layout, points: Points) -> Array:
    """(plane, plane, polarization, point), from the front face by each sheet to the back face."""
    planes = (0, *layout.planes, points.media.back_plane)
    impedances = transfer_impedances(points.media, planes, _transverse_squared(points))
    return stored(library(points).array(impedances)[:, :, :, 0])


def scatter(layout: Layout, points: Points) -> Fundamental:
    xp, sheets = library(points), len(layout.planes)
    faces, inner = slice(None, None, sheets + 1), slice(1, -1)
    bare = bare_impedances(layout, points)
    weights = stored(port_weights(points.media, _transverse_squared(points)).reshape(4, -1))
    loaded = _expanded(bare[faces, faces])
    drive = _expanded(bare[inner, faces])

    if sheets:
        response = polarized_responses(layout, points)
        # Metal obeys I = T (V + I) and an aperture V = T (V + I), with V = incident - Z I.
        aperture = np.diag(np.repeat(layout.apertures, 2))[..., None]
        metal = np.eye(2 * sheets, dtype=bool)[..., None] & ~aperture
        between, on_voltage = bare[inner, inner], response - aperture
        system = metal - response + _times_lines(on_voltage, between)
        sources = _times_lines(on_voltage, bare[inner, faces])
        currents = stored(_linear.solve(*stored((system, sources))))
        loaded = loaded - _lines_times(bare[faces, inner], currents)
        drive = drive - _lines_times(between, currents) + currents
        drive = _turned(drive, _te_tm_directions(points.phi).swapaxes(0, 1))

    incident = stored(2 * weights * _nan_beyond_reach(layout, points))
    s = scaled(loaded, weights[:, None] * incident) - xp.eye(4, dtype=bool)[..., None]
    return Fundamental(s, scaled(drive, incident))


def polarized_responses(layout: Layout, points: Points) -> Array:
    """T, as (sheet · polarization, sheet · polarization, point)."""
    rotation = _te_tm_directions(points.phi)
    turned = _turned(stored(_sheet_responses(layout, points)), rotation)
    return _turned(turned.swapaxes(0, 1), rotation).swapaxes(0, 1)


def _transverse_squared(points: Points) -> Array:
    return stored(transverse_index(points)[None] ** 2)


def _expanded(lines: Array) -> Array:
    """(a, b, polarization, point) as a matrix on (plane · polarization). Lines never mix those."""
    matrix = library(lines).where(np.eye(2, dtype=bool)[:, None, :, None], lines[:, None], 0)
    return matrix.reshape(2 * len(lines), 2 * lines.shape[1], lines.shape[-1])


def _lines_times(lines: Array, matrix: Array) -> Array:
    rows = matrix.reshape(-1, 2, *matrix.shape[1:])
    total: Array = sum(lines[:, plane, :, None] * rows[plane] for plane in range(len(rows)))
    return total.reshape(-1, *matrix.shape[1:])


def _times_lines(matrix: Array, lines: Array) -> Array:
    columns = matrix.reshape(len(matrix), -1, 1, 2, matrix.shape[-1])
    total: Array = sum(columns[:, plane] * lines[plane] for plane in range(len(lines)))
    return total.reshape(len(matrix), -1, matrix.shape[-1])


def loaded_matrices(
    group: Group, layout: Layout, points: Points
) -> list[tuple[Block, Array, Array]]:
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
            model = group.model
            impedance = model._impedance(points.media, layout.planes[member], points.wavenumber)
            for axis in model._axes:
                entries[2 * member + axis, 2 * member + axis] = reciprocal(1 + impedance)
            continue
        responses = (_blended if group.blend else _reactions)(group, layout, points)
        for block, response in zip(group.expansion.blocks, responses, strict=True):
            ports, signs = port_indices(group, block), port_signs(group.expansion, block)
            for i, j in np.ndindex(response.shape[:2]):
                entries[ports[i], ports[j]] = response[i, j] if signs[j] > 0 else -response[i, j]
    zero, every = xp.zeros_like(points.media.permittivity[0]), range(2 * len(layout.planes))
    return xp.array([[entries.get((i, j), zero) for j in every] for i in every])


def _reactions(group: Group, layout: Layout, points: Points) -> list[Array]:
    assert group.expansion is not None
    symmetric = group.expansion.shift_degree is None
    return [_linear.reaction(m, c, symmetric) for _, m, c in loaded_matrices(group, layout, points)]


def _blended(group: Group, layout: Layout, points: Points) -> list[Array]:
    assert group.blend is not None

    def inverse(matrix: Array) -> Array:
        return (
            reciprocal(matrix)
            if len(matrix) == 1
            else _linear.solve(matrix, np.eye(len(matrix))[..., None])
        )

    def immittances(prepared: tuple[Expansion, Array]) -> list[Array]:
        return [
            inverse(t) for t in _reactions(Group(*prepared, None, group.members), layout, points)
        ]

    prepared, weights = (group.blend.expansions, group.blend.periods), group.blend.weights
    if library(layout, points) is np:
        each = [
            immittances(jax.tree.map(lambda x, i=i: x[i], prepared)) for i in range(len(weights))
        ]
        every = [np.stack(block) for block in zip(*each, strict=True)]
    else:
        every = jax.lax.map(immittances, prepared)
    return [inverse(stored((weights[:, None, None, None] * block).sum(axis=0))) for block in every]


def _te_tm_directions(phi: Array) -> Array:
    """(polarization, axis, point)."""
    xp = library(phi)
    sine, cosine = xp.sin(phi), xp.cos(phi)
    return stored(xp.array([[-sine, cosine], [cosine, sine]]))


def _turned(rows: Array, rotation: Array) -> Array:
    pairs = rows.reshape(-1, 1, 2, *rows.shape[1:])
    turned = scaled(pairs[:, :, 0], rotation[:, 0, None]) + scaled(
        pairs[:, :, 1], rotation[:, 1, None]
    )
    return stored(turned.reshape(rows.shape))


def _nan_beyond_reach(layout: Layout, points: Points) -> Array:
    """1 where the sheets were prepared for the point. NaN elsewhere, and so for gradients too."""
    xp, media = library(points), points.media
    density = media.permittivity.real * media.permeability
    inner = xp.where(media.phase_thickness > _VANISHING, density[1:-1], 0)
    densest = xp.concatenate([density[:1], inner, density[-1:]]).max(axis=0)
    sizes = xp.stack([xp.sqrt(densest), xp.abs(transverse_index(points))]) * points.wavenumber
    covered = xp.ones(points.wavenumber.shape, bool)
    for group in (group for group in layout.groups if group.expansion is not None):
        covered &= (sizes * group.period <= 2.0001 * np.pi * group.reach[:, None]).all(axis=0)
    return xp.where(covered, xp.ones_like(points.wavenumber), np.nan)
