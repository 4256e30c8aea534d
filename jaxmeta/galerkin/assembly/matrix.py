"""Galerkin's matrix at each point: Z_pq = Σ_h conj(J_p·e_h) (J_q·e_h) / (Y_left + Y_right).

The point is the last axis throughout. Lengths are in units of the longer period.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from jaxmeta.galerkin.assembly.local import HoleModes, Part, local_weights, oblique_correction
from jaxmeta.layers.lines import Media
from jaxmeta.layers.surfaces import (
    Kernels,
    PostNumbers,
    SheetNumbers,
    between_unknowns,
    dyad,
    face_kernels,
)
from jaxmeta.numerics.arrays import Array, join, library, scaled
from jaxmeta.numerics.devices import heavy_product
from jaxmeta.numerics.fusion import stored

# XLA multiplies three times faster by a table that it has transposed first, given this many points.
_REPAYS_TRANSPOSING = 64

Matrix = Complex[Array, "p q point"]


class Block(eqx.Module):
    """Currents that couple to one another. A mirror symmetry gives one block for each axis."""

    matrices: tuple[Float[Array, "monomial polarization node p q"], ...]  # For each pair of parts.
    fundamental: tuple[Float[Array, "axis p"], ...]  # This and the rest are for each part.
    near: tuple[Complex[Array, "2 harmonic p"], ...]  # One of each ± pair of harmonics.
    local: tuple[Float[Array, "monomial term p p"] | None, ...]
    hole_modes: tuple[tuple[HoleModes, ...] | None, ...]
    axes: tuple[int, ...] = eqx.field(static=True)
    listed: tuple[Complex[Array, "2 harmonic p"], ...] = ()  # Every summed harmonic, for vias.

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(values.shape[-1] for values in self.fundamental)


class Post(NamedTuple):
    """What is fixed about a via. Its own numbers may differ from point to point."""

    landings: tuple[int, ...]  # The faces that it is joined to. One past the last is the ground.
    box: tuple[tuple[float, float], tuple[float, float]]  # The x and the y that it stays within.
    radii: tuple[float, float]  # Typical ones.
    disc: float  # The radius over which its charge is spread where it lands.
    cosines: int  # In each layer.
    last: float  # The wavenumber at which the listed harmonics end.
    area: float  # Of the cell.
    is_loaded: bool
    pieces: tuple[tuple[int, int], ...]  # At each landing: the sheet, and which piece of its metal.


class Expansion(eqx.Module):
    """Sheets on one lattice, prepared."""

    wavenumbers: Float[Array, " node"]
    near_wavevectors: Float[Array, "harmonic 2"]
    blocks: tuple[Block, ...]
    parts: tuple[Part, ...] = eqx.field(static=True)
    apertures: tuple[bool, ...] = eqx.field(static=True)  # For each face.
    oblique: bool = eqx.field(static=True)
    twinned: bool = eqx.field(static=True, default=False)  # Whether x's block serves for y too.
    direction: Float[Array, " 2"] | None = None  # Of κ, if the monomials are powers of its length.
    posts: tuple[Post, ...] = eqx.field(static=True, default=())
    listed_wavevectors: Float[Array, "harmonic 2"] | None = None


class Setting(NamedTuple):
    """What a group of sheets sees at each point."""

    media: Media
    planes: Sequence[int]  # Of each face.
    wavenumber: Float[Array, " point"]  # In free space.
    shift: Float[Array, "2 point"]  # The incident transverse wavevector.
    surfaces: Sequence[SheetNumbers]
    others: Sequence[int] = ()  # The planes of other sheets, for choosing currents.
    posts: Sequence[PostNumbers] = ()


def monomial_powers(degree: int) -> list[tuple[int, int]]:
    """The powers of x and y up to a total degree, with the even totals first."""
    totals = [*range(0, degree + 1, 2), *range(1, degree + 1, 2)]
    return [(total - j, j) for total in totals for j in range(total + 1)]


def powers_in(table: Array) -> list[tuple[int, int]]:
    return monomial_powers(round((np.sqrt(8 * len(table) + 1) - 3) / 2))


def with_opposites(values: Array, axis: int, conjugate: bool = False) -> Array:
    """Extend values at one of each ± pair of harmonics to both."""
    return library(values).concatenate([values, values.conj() if conjugate else -values], axis)


def near_wavevectors(expansion: Expansion, shift: Array) -> Float[Array, "2 harmonic point"]:
    return with_opposites(expansion.near_wavevectors.T, 1)[..., None] + shift[:, None]


def kernels_at(
    expansion: Expansion, setting: Setting, squared: Float[Array, "harmonic point"]
) -> Kernels:
    """Between the parts, at these squared transverse wavenumbers."""
    relative = stored(squared * (1 / setting.wavenumber**2))
    faces = face_kernels(setting.media, setting.planes, expansion.apertures, relative)
    return between_unknowns(faces, [part.spread for part in expansion.parts], relative)


def higher_harmonic_matrices(expansion: Expansion, setting: Setting) -> list[Matrix]:
    """Each block's matrix, summed over all harmonics but the fundamental."""
    kernels = kernels_at(expansion, setting, harmonics_squared(expansion, setting))
    return galerkin_matrices(expansion, kernels, setting)


def fundamental_matrix(expansion: Expansion, block: Block, setting: Setting) -> Matrix:
    """The term that `higher_harmonic_matrices` leaves out."""
    xp, shift, axes = library(expansion, setting), setting.shift[:, None], np.array(block.axes)
    rows = [
        [
            xp.einsum(
                "ip,ijn,jq->npq",
                first,
                dyad(kernel, shift)[axes][:, axes, 0],
                second,
                optimize=True,
            )
            for kernel, second in zip(row, block.fundamental, strict=True)
        ]
        for row, first in zip(
            kernels_at(expansion, setting, (shift**2).sum(axis=0)), block.fundamental, strict=True
        )
    ]
    return xp.moveaxis(xp.block(rows), 0, -1)


def harmonics_squared(expansion: Expansion, setting: Setting) -> Float[Array, "harmonic point"]:
    """The squared transverse wavenumbers at which the layers are needed."""
    xp = library(expansion, setting)
    squared = expansion.wavenumbers[:, None] ** 2 * xp.ones_like(setting.wavenumber)
    if expansion.oblique:
        squared = xp.concatenate(
            [squared, (near_wavevectors(expansion, setting.shift) ** 2).sum(axis=0)]
        )
    return squared


def galerkin_matrices(expansion: Expansion, kernels: Kernels, setting: Setting) -> list[Matrix]:
    """Each block's, from the layers' kernels."""
    xp, nodes, every = library(expansion, kernels), len(expansion.wavenumbers), range(len(kernels))
    matrices = []
    for block in expansion.blocks:
        parts = {}
        for (a, b), table in zip(
            combinations_with_replacement(every, 2), block.matrices, strict=True
        ):
            if expansion.oblique:
                even, odd = _polynomial(
                    table, kernels[a][b][:, :nodes], setting.shift, expansion.direction
                )
                near = dyad(kernels[a][b][:, nodes:], near_wavevectors(expansion, setting.shift))
                parts[a, b] = even + 1j * odd + _near_part(block.near[a], near, block.near[b])
                if a != b:
                    reverse = (
                        even
                        - 1j * odd
                        + _near_part(block.near[a].conj(), near, block.near[b].conj())
                    )
            else:
                reverse = parts[a, b] = _contract(table[0], kernels[a][b])
            if a != b:
                parts[b, a] = reverse.swapaxes(0, 1)
            elif block.local[a] is not None:
                parts[a, a] = parts[a, a] + _local_part(expansion, block, a, setting)
        rows = [xp.concatenate([parts[a, b] for b in every], axis=1) for a in every]
        matrices.append(stored(xp.concatenate(rows)) if len(rows) > 1 else rows[0])
    return matrices


def _local_part(expansion: Expansion, block: Block, index: int, setting: Setting) -> Matrix:
    (role, sheet, _), table, hole_modes = (
        expansion.parts[index],
        block.local[index],
        block.hole_modes[index],
    )
    surface, wavenumber = setting.surfaces[sheet], setting.wavenumber
    assert table is not None
    weights = local_weights(role, surface, wavenumber)
    stacked = library(weights).concatenate(list(weights.values()))
    if len(table) == 1:
        return (
            table[0, 0, ..., None] * stacked[0] if len(stacked) == 1 else _contract(table, stacked)
        )
    even, odd = _polynomial(table, stacked, setting.shift, expansion.direction)
    correction = (
        0
        if hole_modes is None
        else oblique_correction(role, hole_modes, surface, wavenumber, setting.shift)
    )
    return even + 1j * odd + correction


def _contract(table: Float[Array, "... p q"], weights: Complex[Array, "... point"]) -> Matrix:
    """As two real matrix products."""
    table = table.reshape(int(np.prod(table.shape[:-2])), *table.shape[-2:])
    rows = table.reshape(len(table), table.shape[1] * table.shape[2]).T
    weights = weights.reshape(len(table), weights.shape[-1])
    shape = *table.shape[1:], weights.shape[1]
    if library(table, weights) is np:
        # One pass over the table, which is far larger than any cache.
        interleaved = np.ascontiguousarray(weights).view(weights.real.dtype)
        return heavy_product(rows, interleaved).view(weights.dtype).reshape(shape)
    if weights.shape[1] >= _REPAYS_TRANSPOSING:
        rows = stored(rows)
    real, imaginary = (rows @ (1 * part) for part in (weights.real, weights.imag))
    return join(real, imaginary).reshape(shape)


def _polynomial(
    table: Array, kernels: Array, shift: Array, direction: Array | None
) -> tuple[Matrix, Matrix]:
    """The parts that are even and odd in the incident wavevector. The odd one is stored over j."""
    if direction is None:
        powers = powers_in(table)
        monomials = [shift[0] ** i * shift[1] ** j for i, j in powers]
    else:
        powers = [(i, j) for i, j in monomial_powers(len(table) - 1) if not j]
        along = shift[0] * direction[0] + shift[1] * direction[1]
        monomials = [along**i for i, _ in powers]
    weights = library(table, kernels, shift).stack(
        [scaled(kernels, monomial) for monomial in monomials]
    )
    even = sum((i + j) % 2 == 0 for i, j in powers)
    return _contract(table[:even], weights[:even]), _contract(table[even:], weights[even:])


def _near_part(first: Array, kernel: Complex[Array, "2 2 harmonic point"], second: Array) -> Matrix:
    """Σ conj(J_p) · K · J_q over the harmonics that are kept exact."""
    second = with_opposites(second, 1, conjugate=True)
    return tested_by(first, sum(kernel[:, j, :, None] * second[j, :, :, None] for j in range(2)))


def tested_by(
    spectrum: Complex[Array, "2 half p"], field: Complex[Array, "2 harmonic q point"]
) -> Matrix:
    """Σ conj(J_p) · E_q over each G and then each -G, where a real current's spectrum is the conjugate."""
    xp = library(spectrum, field)
    plus, minus = xp.split(field, 2, 1)
    *shape, columns, points = plus.shape
    parts = xp.stack([plus + minus, 1j * (minus - plus)]).reshape(2, *shape, columns * points)
    rows = xp.stack([spectrum.real, spectrum.imag])[..., None]
    return _contract(rows, parts).reshape(spectrum.shape[-1], columns, points)
