"""Rooftop currents on every side of every pixel. Their matrix is a convolution, filled once for a point.

Rooftops are numbered as (sheet, axis, x, y), and each crosses the low side of its pixel. Lengths are in
periods along x.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float
from scipy import sparse

from jaxmeta.galerkin.discretize.basis import of_parity
from jaxmeta.layers.lines import transfer_impedances
from jaxmeta.solver.description.numbers import Points, transverse_index

_ZONES = 3  # Harmonics are summed to this many times the grid's own limit.
# Rooftops lack the singularity at an edge, so they overstate the energy there. Blurring the kernel
# by this share of a pixel takes back most of the difference.
_BLUR = 0.2

Reflection = tuple[int, int]  # What it multiplies x and y by.


class Parity(NamedTuple):
    """The combinations of rooftops that have one symmetry."""

    embedding: sparse.csc_array
    first: np.ndarray  # One rooftop of each.
    axes: tuple[int, ...]  # Along which it carries a net current.


class PixelCell(NamedTuple):
    size: int
    periods: tuple[float, float]  # In metres.
    rotation: float
    planes: tuple[int, ...]  # Of each sheet.


def reflections(symmetries: Sequence[str], shift: np.ndarray) -> tuple[Reflection, ...]:
    """Those that every pattern and the incident wave share."""
    still = np.abs(shift) < 1e-9
    if set(symmetries) <= {"square", "mirror"}:
        return tuple(own for own, holds in zip([(-1, 1), (1, -1)], still, strict=True) if holds)
    return ((-1, -1),) if "none" not in symmetries and still.all() else ()


@lru_cache(maxsize=16)
def parities(size: int, sheets: int, shared: tuple[Reflection, ...]) -> list[Parity]:
    """Only those that a plane wave can drive."""
    mirrors, found = [_mirror(size, sheets, own) for own in shared], []
    for signs in product((1, -1), repeat=len(shared)):
        axes = tuple(a for a in (0, 1) if signs == tuple(own[a] for own in shared))
        if axes:
            embedding = of_parity(mirrors, signs, np.ones(2 * sheets * size**2, bool))
            embedding = sparse.csc_array(embedding / np.sqrt(abs(embedding).sum(axis=0)))
            embedding.sort_indices()
            found.append(Parity(embedding, embedding.indices[embedding.indptr[:-1]], axes))
    return found


def shift_of(cell: PixelCell, points: Points) -> Float[np.ndarray, "2 point"]:
    """The incident wavevector along the cell's own axes."""
    azimuth = points.phi - cell.rotation
    along = points.wavenumber * cell.periods[0] * transverse_index(points)
    return along * np.array([np.cos(azimuth), np.sin(azimuth)])


def matrix_of(
    cell: PixelCell, points: Points, index: int, impedances: np.ndarray, parity: Parity
) -> tuple[Complex[np.ndarray, "n n"], Float[np.ndarray, "sheet_and_axis n"]]:
    """With metal everywhere and a unit resistance for the fundamental, and the coupling to that.

    `impedances` are those of each sheet's metal, over η₀.
    """
    point = jax.tree.map(lambda values: values[..., index : index + 1], points)
    table, at_fundamental = _convolution(cell, point)
    size, sheets = cell.size, len(cell.planes)
    kind, x, y = np.unravel_index(np.arange(2 * sheets * size**2), (2 * sheets, size, size))
    rows = parity.first[:, None]
    between = table[kind[rows], kind, (x - x[rows]) % size, (y - y[rows]) % size]
    # By symmetry, one rooftop of a combination tests as well as all.
    matrix = (between @ parity.embedding) / parity.embedding[parity.first].diagonal()[:, None]
    matrix[np.diag_indices_from(matrix)] += size**2 * impedances[kind[parity.first] // 2]
    each = (kind == np.arange(2 * sheets)[:, None]) * at_fundamental[kind % 2]
    coupling = each @ parity.embedding
    return matrix + coupling.T @ coupling, coupling


def _convolution(cell: PixelCell, point: Points) -> tuple[np.ndarray, np.ndarray]:
    """(sheet and axis, sheet and axis, Δx, Δy), and the spectrum of each axis at the fundamental."""
    size, sheets = cell.size, len(cell.planes)
    orders = np.arange(-_ZONES * size // 2, _ZONES * size // 2 + 1)
    orders = orders[np.abs(orders) < _ZONES * size / 2]
    m, n = (own.ravel() for own in np.meshgrid(orders, orders, indexing="ij"))
    pixel = np.array([[1], [cell.periods[1] / cell.periods[0]]]) / size
    k = 2 * np.pi * np.array([m, n]) / (pixel * size) + shift_of(cell, point)
    sinc = np.sinc(k * pixel / (2 * np.pi))
    spectrum, is_fundamental = sinc * sinc.prod(axis=0), (m == 0) & (n == 0)
    squared = (k**2).sum(axis=0)
    lines = transfer_impedances(
        point.media, cell.planes, (squared / (point.wavenumber * cell.periods[0]) ** 2)[:, None]
    )
    te, tm = np.moveaxis(np.array(lines)[..., 0], 2, 0)
    blur = np.exp(-((k * pixel * _BLUR) ** 2).sum(axis=0)) * ~is_fundamental
    shifted = spectrum * np.exp(-1j * np.pi * np.array([m, n]) / size)
    table = np.zeros((sheets, 2, sheets, 2, size, size), complex)
    for s, a, t, b in np.ndindex(sheets, 2, sheets, 2):
        kernel = te[s, t] * (a == b) + (tm[s, t] - te[s, t]) * k[a] * k[b] / (squared + 1e-30)
        terms = kernel * blur * shifted[a].conj() * shifted[b]
        np.add.at(table[s, a, t, b], (m % size, n % size), terms)
    in_space = size**2 * np.fft.ifft2(table).reshape(2 * sheets, 2 * sheets, size, size)
    return in_space, spectrum[:, is_fundamental.argmax()]


def _mirror(size: int, sheets: int, reflection: Reflection) -> sparse.csr_array:
    shape = sheets, 2, size, size
    sheet, axis, *place = np.unravel_index(np.arange(np.prod(shape)), shape)
    for along, sign in enumerate(reflection):
        if sign < 0:
            place[along] = (-place[along] - (axis != along)) % size
    image = np.ravel_multi_index((sheet, axis, *place), shape)
    return sparse.csr_array((np.take(reflection, axis) * 1.0, (image, np.arange(len(image)))))
