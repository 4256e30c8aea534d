"""The fundamental harmonic: sheets as shunt loads on the bare stack, and the four ports."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxmeta.layers.lines import Media, transfer_impedances, wave_admittances
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import Array, library, safe_sqrt, scaled
from jaxmeta.numerics.fusion import stored
from jaxmeta.solver.description.numbers import Points, transverse_index
from jaxmeta.solver.evaluation.scatterer import Layout, Responses

Entries = tuple[tuple[int, int], ...]  # Of S, each as (out, in).
ALL_ENTRIES: Entries = tuple((out, into) for out in range(4) for into in range(4))


class Fundamental(NamedTuple):
    s: Complex[Array, "4 4 point"]
    drive: Complex[Array, "face_and_polarization 4 point"]  # V + I.
    currents: Complex[Array, "face_and_polarization 4 point"]  # I.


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
    response = responses(layout, points) if layout.planes else None
    return connect(bare_impedances(layout, points), response, layout.apertures, weights)


def connect(
    bare: Array, response: Responses | None, apertures: tuple[bool, ...], weights: Array
) -> Fundamental:
    """Load the bare stack with its sheets."""
    faces, inner = slice(None, None, len(apertures) + 1), slice(1, -1)
    loaded = expanded(bare[faces, faces])
    currents = drive = expanded(bare[inner, faces])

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
    return Fundamental(s, scaled(drive, incident), scaled(currents, incident))


def responses(layout: Layout, points: Points) -> Responses:
    """T among all the faces, from that of each scatterer."""
    each = [scatterer.response(layout.planes, points) for scatterer in layout.scatterers]
    if len(each) == 1:
        return each[0]
    xp, blocks = library(each), {}
    for scatterer, response in zip(layout.scatterers, each, strict=True):
        for i, j in np.ndindex(len(scatterer.faces), len(scatterer.faces)):
            blocks[scatterer.faces[i], scatterer.faces[j]] = response[
                2 * i : 2 * i + 2, 2 * j : 2 * j + 2
            ]
    every, zero = range(len(layout.planes)), xp.zeros_like(each[0][:2, :2])
    return stored(
        xp.concatenate(
            [xp.concatenate([blocks.get((i, j), zero) for j in every], axis=1) for i in every]
        )
    )


def _transverse_squared(points: Points) -> Array:
    return stored(transverse_index(points)[None] ** 2)


def expanded(lines: Array) -> Array:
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
