"""Galerkin's matrix at each point: Z_pq = Σ_h conj(J_p·e_h) (J_q·e_h) / (Y_left + Y_right).

An aperture's rows are negated, which keeps the matrix symmetric at normal incidence when metal and
apertures are mixed. The point is the last axis throughout.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxmeta.layers.lines import Media, drive_apertures_by_voltage, transfer_impedances
from jaxmeta.layers.lone_sheet import impedance_at
from jaxmeta.numerics.arrays import Array, join, library, scaled
from jaxmeta.numerics.fusion import stored

# XLA multiplies three times faster by a table that it has transposed first, given this many points.
_REPAYS_TRANSPOSING = 64


class Block(eqx.Module):
    """Currents that couple to one another. A mirror symmetry gives one block for each axis."""

    matrices: tuple[Array, ...]  # For each pair of sheets: (monomial, polarization, node, p, q).
    fundamental: tuple[Array, ...]  # For each sheet: (axis, p).
    near: tuple[Array, ...]  # For each sheet: (x or y, one of each ± pair of harmonics, p).
    overlaps: tuple[Array | None, ...]  # For each lossy sheet: (p, q).
    axes: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return sum(values.shape[-1] for values in self.fundamental)


class Expansion(eqx.Module):
    """Sheets on one lattice, prepared. Lengths are in units of the longer period."""

    wavenumbers: Array
    near_wavevectors: Array
    blocks: tuple[Block, ...]
    apertures: tuple[bool, ...] = eqx.field(static=True)
    shift_degree: int | None = eqx.field(static=True)  # None if for normal incidence only.


class Illumination(NamedTuple):
    wavenumber: Array  # In free space: (point,).
    shift: Array  # The incident transverse wavevector: (x or y, point).


def monomial_powers(degree: int) -> list[tuple[int, int]]:
    """The powers of x and y up to a total degree, with the even totals first."""
    totals = [*range(0, degree + 1, 2), *range(1, degree + 1, 2)]
    return [(total - j, j) for total in totals for j in range(total + 1)]


def with_opposites(values: Array, axis: int, conjugate: bool = False) -> Array:
    """Extend values at one of each ± pair of harmonics to both."""
    return library(values).concatenate([values, values.conj() if conjugate else -values], axis)


def near_wavevectors(expansion: Expansion, light: Illumination) -> Array:
    """(x or y, harmonic, point)."""
    return with_opposites(expansion.near_wavevectors.T, 1)[..., None] + light.shift[:, None]


def hybrid_kernels(
    media: Media, planes: Sequence[int], apertures: Sequence[bool], transverse_squared: Array
) -> list[list[Array]]:
    """`[a][b][polarization]`, symmetric in the sheets a and b."""
    if len(planes) == 1:
        impedances = [[impedance_at(media, planes[0], transverse_squared)]]
    else:
        impedances = transfer_impedances(media, planes, transverse_squared)
    return hybrid_of(impedances, apertures)


def hybrid_of(impedances: list[list[Array]], apertures: Sequence[bool]) -> list[list[Array]]:
    rows = drive_apertures_by_voltage(impedances, apertures)
    return [[-z for z in row] if flip else row for row, flip in zip(rows, apertures, strict=True)]


def higher_harmonic_matrices(
    expansion: Expansion,
    media: Media,
    planes: Sequence[int],
    light: Illumination,
    sheet_impedances: Sequence[Array | None],
) -> list[Array]:
    """Each block's (p, q, point) matrix, summed over all harmonics but the fundamental."""
    xp = library(expansion, media)
    squared = expansion.wavenumbers[:, None] ** 2 * xp.ones_like(light.wavenumber)
    if expansion.shift_degree is not None:
        squared = xp.concatenate([squared, (near_wavevectors(expansion, light) ** 2).sum(axis=0)])
    hybrid = hybrid_kernels(
        media, planes, expansion.apertures, stored(squared * (1 / light.wavenumber**2))
    )
    return galerkin_matrices(expansion, hybrid, light, sheet_impedances)


def galerkin_matrices(
    expansion: Expansion,
    hybrid: list[list[Array]],
    light: Illumination | None,
    sheet_impedances: Sequence[Array | None],
) -> list[Array]:
    """The same, from the layers' kernels. Normal incidence needs no `light`."""
    xp, nodes, sheets = library(expansion, hybrid), len(expansion.wavenumbers), range(len(hybrid))
    matrices = []
    for block in expansion.blocks:
        parts = {}
        pairs = combinations_with_replacement(sheets, 2)
        for (a, b), table in zip(pairs, block.matrices, strict=True):
            kernels = hybrid[a][b]
            if expansion.shift_degree is None:
                parts[a, b] = _contract(table[0], kernels)
                reverse = parts[a, b]
            else:
                assert light is not None
                even, odd = _far_part(
                    table, kernels[:, :nodes], light.shift, expansion.shift_degree
                )
                dyad = _near_dyad(kernels[:, nodes:], near_wavevectors(expansion, light))
                parts[a, b] = even + 1j * odd + _near_part(block.near[a], dyad, block.near[b])
                if a != b:
                    near = _near_part(block.near[a].conj(), dyad, block.near[b].conj())
                    reverse = even - 1j * odd + near
            if a != b:
                parts[b, a] = reverse.swapaxes(0, 1)
            elif (overlap := block.overlaps[a]) is not None:
                parts[a, a] = parts[a, a] + overlap[..., None] * sheet_impedances[a]
        rows = [xp.concatenate([parts[a, b] for b in sheets], axis=1) for a in sheets]
        matrices.append(stored(xp.concatenate(rows)) if len(rows) > 1 else rows[0])
    return matrices


def _contract(table: Array, weights: Array) -> Array:
    """Real (..., p, q) with complex (..., point), as two real matrix products."""
    table = table.reshape(-1, *table.shape[-2:])
    rows = table.reshape(len(table), -1).T
    weights = weights.reshape(len(table), -1)
    if library(table, weights) is np:
        # One pass over the table, which is far larger than any cache.
        interleaved = np.ascontiguousarray(weights).view(weights.real.dtype)
        return (rows @ interleaved).view(weights.dtype).reshape(*table.shape[1:], -1)
    if weights.shape[1] >= _REPAYS_TRANSPOSING:
        rows = stored(rows)
    real, imaginary = (rows @ (1 * part) for part in (weights.real, weights.imag))
    return join(real, imaginary).reshape(*table.shape[1:], -1)


def _far_part(table: Array, kernels: Array, shift: Array, degree: int) -> tuple[Array, Array]:
    """The parts that are even and odd in the incident wavevector."""
    xp = library(table, kernels)
    powers = monomial_powers(degree)
    weights = xp.stack([scaled(kernels, shift[0] ** i * shift[1] ** j) for i, j in powers])
    even = sum((i + j) % 2 == 0 for i, j in powers)
    return _contract(table[:even], weights[:even]), _contract(table[even:], weights[even:])


def _near_dyad(kernels: Array, wavevectors: Array) -> Array:
    """(i, j, harmonic, point): z_TE across the wavevector, and z_TM along it."""
    squared = (wavevectors**2).sum(axis=0)
    along = wavevectors[:, None] * wavevectors / (squared + 1e-24)
    identity = np.eye(2, dtype=squared.dtype)[..., None, None]
    return kernels[0] * identity + (kernels[1] - kernels[0]) * along


def _near_part(first: Array, dyad: Array, second: Array) -> Array:
    first, second = (with_opposites(values, 1, conjugate=True) for values in (first, second))
    driven = sum(dyad[:, j, :, None] * second[j, :, :, None] for j in range(2))
    return library(dyad).tensordot(first.conj(), driven, ((0, 1), (0, 1)))
