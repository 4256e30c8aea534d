"""The fundamental harmonic: sheets as shunt loads on the bare stack, and the four ports.

Every sheet reports its response to V + I, the wave that a unit resistance would send it. Unlike an
impedance or an admittance, that is finite at every resonance and for every spacer.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxmeta.galerkin.blend import Blend
from jaxmeta.galerkin.matrix import Block, Expansion, Illumination, higher_harmonic_matrices
from jaxmeta.layers.lines import Media, transfer_impedances, wave_admittances
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import Array, library, reciprocal, safe_sqrt, scaled
from jaxmeta.numerics.fusion import stored

_VANISHING = 1e-9  # A layer of less phase than this is too thin for its density to matter.


Entries = tuple[tuple[int, int], ...]  # Of S, each as (out, in).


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
    weights = stored(port_weights(points.media, _transverse_squared(points)).reshape(4, -1))
    response = polarized_responses(layout, points) if layout.planes else None
    s, drive = connect(bare_impedances(layout, points), response, layout.apertures, weights)
    if layout.planes:
        drive = _turned(drive, te_tm_directions(points.phi).swapaxes(0, 1))
    covered = stored(_nan_beyond_reach(layout, points))
    return Fundamental(scaled(s, covered), scaled(drive, covered))


def connect(
    bare: Array, response: Array | None, apertures: tuple[bool, ...], weights: Array
) -> Fundamental:
    """Load the bare stack with its sheets. The drive is by polarization here, and not by axis."""
    faces, inner = slice(None, None, len(apertures) + 1), slice(1, -1)
    loaded = _expanded(bare[faces, faces])
    drive = _expanded(bare[inner, faces])

    if response is not None:
        # Metal obeys I = T (V + I) and an aperture V = T (V + I), with V = incident - Z I.
        aperture = np.diag(np.repeat(apertures, 2))[..., None]
        metal = np.eye(len(aperture), dtype=bool)[..., None] & ~aperture
        between, on_voltage = bare[inner, inner], response - aperture
        system = metal - response + _times_lines(on_voltage, between)
        sources = _times_lines(on_voltage, bare[inner, faces])
        currents = stored(linear.solve(*stored((system, sources))))
        loaded = loaded - _lines_times(bare[faces, inner], currents)
        drive = drive - _lines_times(between, currents) + currents

    incident = 2 * weights
    s = scaled(loaded, weights[:, None] * incident) - np.eye(4, dtype=bool)[..., None]
    return Fundamental(s, scaled(drive, incident))


def polarized_responses(layout: Layout, points: Points) -> Array:
    """T, as (sheet · polarization, sheet · polarization, point)."""
    entries: dict[tuple[int, int], Array] = {}
    for group in layout.groups:
        if group.expansion is None:
            (member,), model = group.members, group.model
            impedance = model._impedance(points.media, layout.planes[member], points.wavenumber)
            entries |= {(2 * member + a,) * 2: reciprocal(1 + impedance) for a in model._axes}
        else:
            responses = (_blended if group.blend else _reactions)(group, layout, points)
            entries |= _by_ports(group, responses)
    zero = library(points).zeros_like(points.media.permittivity[0])
    return _polarized(entries, len(layout.planes), zero, te_tm_directions(points.phi))


def lone_response(layout: Layout, matrices: list[Array], directions: Array) -> Array:
    """The same for one pattern, whose higher harmonics are summed already."""
    (group,) = layout.groups
    responses = _reactions_of(group, _with_resistance(group, matrices))
    return _polarized(_by_ports(group, responses), 1, 0j * directions[0, 0], directions)


def _polarized(
    entries: dict[tuple[int, int], Array], sheets: int, zero: Array, directions: Array
) -> Array:
    """T from its entries by sheet and axis."""
    every = range(2 * sheets)
    by_axis = library(zero).array([[entries.get((i, j), zero) for j in every] for i in every])
    turned = _turned(stored(by_axis), directions)
    return _turned(turned.swapaxes(0, 1), directions).swapaxes(0, 1)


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
    matrices = higher_harmonic_matrices(
        group.expansion,
        points.media,
        [layout.planes[member] for member in group.members],
        illumination(group, points),
        [points.sheets[member] for member in group.members],
    )
    return _with_resistance(group, matrices)


def _with_resistance(group: Group, matrices: list[Array]) -> list[tuple[Block, Array, Array]]:
    assert group.expansion is not None
    xp, loaded = library(matrices), []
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


def _by_ports(group: Group, responses: list[Array]) -> dict[tuple[int, int], Array]:
    assert group.expansion is not None
    entries = {}
    for block, response in zip(group.expansion.blocks, responses, strict=True):
        ports, signs = port_indices(group, block), port_signs(group.expansion, block)
        for i, j in np.ndindex(response.shape[:2]):
            entries[ports[i], ports[j]] = response[i, j] if signs[j] > 0 else -response[i, j]
    return entries


def _reactions(group: Group, layout: Layout, points: Points) -> list[Array]:
    return _reactions_of(group, loaded_matrices(group, layout, points))


def _reactions_of(group: Group, loaded: list[tuple[Block, Array, Array]]) -> list[Array]:
    assert group.expansion is not None
    symmetric = group.expansion.shift_degree is None
    return [linear.reaction(matrix, coupling, symmetric) for _, matrix, coupling in loaded]


def _blended(group: Group, layout: Layout, points: Points) -> list[Array]:
    assert group.blend is not None

    def inverse(matrix: Array) -> Array:
        return (
            reciprocal(matrix)
            if len(matrix) == 1
            else linear.solve(matrix, np.eye(len(matrix))[..., None])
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


def te_tm_directions(phi: Array) -> Array:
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
