"""Galerkin's matrix at each point, as tables times weights.

In mixed-potential form a harmonic adds

    g_J conj(J̃_p)·J̃_q + g_ρ conj(k·J̃_p) (k·J̃_q),    g_J = z_TE,    g_ρ = (z_TM - z_TE) / k².

For the far harmonics g_J and g_ρ are interpolated between nodes. The charge k·J̃ = G·J̃ + κ·J̃ stays exact,
as a polynomial in κ: any error there would give charge to closed loops of current, and swamp them at low
frequency.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Complex, Float, Inexact

from jaxmeta.galerkin.model.local_weights import (
    ANGLE_DEPENDENT,
    hole_angle_correction,
    local_weights,
)
from jaxmeta.galerkin.model.tables import ReducedModel, SymmetryBlock, UnknownSet, pairs_among
from jaxmeta.layers.kernels import Environment, Kernels, between_sets, dyad, face_kernels
from jaxmeta.numerics.arrays import Array, join, library, scaled
from jaxmeta.numerics.fusion import stored

# XLA multiplies three times faster by a table that it has transposed first, given this many points.
_REPAYS_TRANSPOSING = 64
_HALF_PLANE_TILT = 0.1357  # Its edge lies along no plane of incidence that is in common use.

Matrix = Complex[Array, "p q point"]


def kernels_at(
    sets: Sequence[UnknownSet], environment: Environment, squared: Float[Array, "harmonic point"]
) -> Kernels:
    """z_TE and z_TM between each two sets of unknowns, at these values of |k|²."""
    relative = stored(squared * (1 / environment.wavenumber**2))
    apertures = [unknowns.kind.magnetic for unknowns in sets]
    faces = face_kernels(environment.media, environment.planes, apertures, relative)
    return between_sets(faces, [unknowns.faces for unknowns in sets], relative)


def potential_kernels(
    kernel: Complex[Array, "polarization harmonic point"],
    squared: Float[Array, "harmonic point"],
    test: UnknownSet,
    source: UnknownSet,
) -> tuple[Array, Array]:
    """g_J and g_ρ. Between two magnetic currents TE and TM trade places."""
    across, along = kernel[::-1] if test.kind.magnetic and source.kind.magnetic else kernel
    return across, scaled(along - across, 1 / (squared + 1e-24))


def sense_of(transverse: Float[Array, "2 point"]) -> Float[Array, " point"]:
    """1 for κ in one half of the plane, and -1 in the other.

    Interpolation serves the first half. The second has Z(κ) = Z(-κ)ᵀ, which keeps reciprocity exact.
    """
    return 1 - 2 * (transverse[0] + _HALF_PLANE_TILT * transverse[1] < 0).astype(transverse.dtype)


def squared_at_nodes(
    nodes: Float[Array, "node 2"], follows_angle: Float[Array, " node"], transverse: Array
) -> Float[Array, "node point"]:
    """The |k|² at which the far harmonics' kernel is sampled."""
    shift = follows_angle[:, None] * (sense_of(transverse) * transverse)[:, None]
    return ((nodes.T[..., None] + shift) ** 2).sum(axis=0)


def near_wavevectors(model: ReducedModel, transverse: Array) -> Float[Array, "2 harmonic point"]:
    """k for each near G, and then for each -G."""
    near = model.wavevectors[1 : 1 + model.near].T
    return library(near).concatenate([near, -near], axis=1)[..., None] + transverse[:, None]


def monomials(directions: Array, transverse: Array) -> list[Array]:
    """Each κ_d, and then each κ_d κ_e, for the components of κ along the directions."""
    along = [x * transverse[0] + y * transverse[1] for x, y in directions]
    return [*along, *(a * b for a, b in combinations_with_replacement(along, 2))]


def by_monomial(product: Callable[[int, int], np.ndarray], directions: int) -> list[np.ndarray]:
    """The coefficients of 1 and of `monomials` in Lᴴ G L, where L = L_0 + j Σ κ_d L_d.

    `product(d, e)` gives L_dᴴ G L_e.
    """
    every = range(1, 1 + directions)
    linear = [1j * (product(0, d) - product(d, 0)) for d in every]
    quadratic = [
        product(d, d) if d == e else product(d, e) + product(e, d)
        for d, e in combinations_with_replacement(every, 2)
    ]
    return [product(0, 0), *linear, *quadratic]


def sampled_wavenumbers(model: ReducedModel, transverse: Array) -> Float[Array, "harmonic point"]:
    """The |k|² at which the matrix needs its kernel: the nodes, and then any near harmonics."""
    squared = squared_at_nodes(model.nodes, model.follows_angle, transverse * model.is_oblique)
    # At normal incidence each ring of near harmonics is one of the nodes.
    if not (model.is_oblique and model.near):
        return squared
    near = (near_wavevectors(model, transverse) ** 2).sum(axis=0)
    return library(squared, near).concatenate([squared, near])


def higher_harmonic_matrices(
    model: ReducedModel, environment: Environment, other_kernels: Kernels | None = None
) -> list[Matrix]:
    """Each block's matrix, with every harmonic but the fundamental, and with the local terms.

    With `other_kernels`, at the `sampled_wavenumbers`, it is the sum of those alone.
    """
    xp, nodes, every = library(model, environment), len(model.nodes), range(len(model.sets))
    sense = sense_of(environment.transverse)
    sampled = sampled_wavenumbers(model, environment.transverse)
    squared, has_near = sampled[:nodes], len(sampled) > nodes
    near = near_wavevectors(model, environment.transverse)
    kernels = other_kernels or kernels_at(model.sets, environment, sampled)
    powers = monomials(model.directions, sense * environment.transverse)

    parts: list[dict[tuple[int, int], Matrix]] = [{} for _ in model.blocks]
    for index, (a, b) in enumerate(pairs_among(len(every))):
        kernel = kernels[a][b]
        current, charge = potential_kernels(
            kernel[:, :nodes], squared, model.sets[a], model.sets[b]
        )
        weights = xp.concatenate([current, charge, *(scaled(charge, power) for power in powers)])
        for block, part in zip(model.blocks, parts, strict=True):
            table, weights = block.tables[index], stored(weights)
            if a == b and not model.is_oblique:
                forward = backward = _contract_symmetric(table, weights)
            else:
                forward, backward = _contract_both_ways(table, weights, sense)
            if has_near:
                green = dyad(kernel[:, nodes:], near)
                first, second = (block.spectra[i][:, 1 : 1 + model.near] for i in (a, b))
                forward = forward + _explicit_sum(first, green, second)
                if a != b:
                    backward = backward + _explicit_sum(first.conj(), green, second.conj())
            part[b, a] = backward.swapaxes(0, 1)
            is_local = a == b and block.local[a] is not None and not other_kernels
            part[a, b] = forward + local_part(model, block, a, environment) if is_local else forward

    def whole(part: dict[tuple[int, int], Matrix]) -> Matrix:
        rows = [xp.concatenate([part[a, b] for b in every], axis=1) for a in every]
        return stored(xp.concatenate(rows))

    return [whole(part) if len(every) > 1 else part[0, 0] for part in parts]


def fundamental_dyads(model: ReducedModel, environment: Environment) -> list[list[Array]]:
    """The dyadic Green's function between each two sets, as (2, 2, 1, point)."""
    transverse = environment.transverse[:, None]
    kernels = kernels_at(model.sets, environment, (transverse**2).sum(axis=0))
    return [[dyad(kernel, transverse) for kernel in row] for row in kernels]


def fundamental_matrix(block: SymmetryBlock, dyads: list[list[Array]]) -> Matrix:
    """The one harmonic that `higher_harmonic_matrices` leaves out."""
    xp, means = library(block, dyads), block.fundamental
    rows = [
        [between_means(test, *pair, block.axes) for pair in zip(row, means, strict=True)]
        for row, test in zip(dyads, means, strict=True)
    ]
    return xp.concatenate([xp.concatenate(row, axis=1) for row in rows])


def between_means(
    test: Float[Array, "axis p"],
    green: Complex[Array, "2 2 1 point"],
    source: Float[Array, "axis q"],
    axes: tuple[int, ...],
) -> Matrix:
    """J̃_p(0) · G · J̃_q(0), along a block's axes."""
    chosen = slice(axes[0], axes[-1] + 1)
    return contract(test[:, None, :, None] * source[None, :, None], green[chosen, chosen])


def contract(table: Float[Array, "... p q"], weights: Complex[Array, "... point"]) -> Matrix:
    """Σ_t weights_t table_t, in real arithmetic."""
    terms, shape = int(np.prod(table.shape[:-2])), (*table.shape[-2:], weights.shape[-1])
    rows = table.reshape(terms, shape[0] * shape[1]).T
    weights = weights.reshape(terms, shape[2])
    if library(table, weights) is np:
        # One pass over the table, which is far larger than any cache.
        interleaved = np.ascontiguousarray(weights).view(weights.real.dtype)
        return (rows @ interleaved).view(weights.dtype).reshape(shape)
    if shape[2] >= _REPAYS_TRANSPOSING:
        rows = stored(rows)
    real, imaginary = (rows @ (1 * part) for part in (weights.real, weights.imag))
    return join(real, imaginary).reshape(shape)


def tested_by(
    spectrum: Complex[Array, "2 half p"], field: Complex[Array, "2 harmonic q point"]
) -> Matrix:
    """Σ conj(J̃_p) · E_q over each G and then each -G, where a real current's spectrum is the conjugate."""
    xp = library(spectrum, field)
    plus, minus = xp.split(field, 2, 1)
    *shape, columns, points = plus.shape
    parts = xp.stack([plus + minus, 1j * (minus - plus)]).reshape(2, *shape, columns * points)
    rows = xp.stack([spectrum.real, spectrum.imag])[..., None]
    return contract(rows, parts).reshape(spectrum.shape[-1], columns, points)


def tested_with_fundamental(
    spectrum: Complex[Array, "2 listed p"], field: Complex[Array, "2 harmonic q point"]
) -> Matrix:
    """The same for a field at the fundamental, at the first few G, and then at their opposites."""
    higher = tested_by(spectrum[:, 1 : 1 + field.shape[1] // 2], field[:, 1:])
    return library(spectrum, field).tensordot(spectrum[:, 0].real, field[:, 0], (0, 0)) + higher


def with_opposites(spectrum: Complex[Array, "2 half p"]) -> Complex[Array, "2 harmonic p"]:
    """At each G, and then at each -G."""
    return library(spectrum).concatenate([spectrum, spectrum.conj()], axis=1)


def _contract_symmetric(table: Float[Array, "term p p"], weights: Array) -> Matrix:
    """From the upper triangle alone."""
    size = table.shape[-1]
    upper, place = np.triu_indices(size), np.zeros((size, size), int)
    place[upper] = place[upper[::-1]] = np.arange(len(upper[0]))
    return contract(table[:, None, *upper], weights)[0][place]


def _contract_both_ways(
    table: Inexact[Array, "term p q"], weights: Array, sense: Array = 1
) -> tuple[Matrix, Matrix]:
    """Z_ab, and the transpose of Z_ba, whose table is the conjugate."""
    if not np.iscomplexobj(table):
        return (even := contract(table, weights)), even
    if library(table, weights) is np:
        # Its two parts lie side by side, and a copy of either would take as long as the product.
        both = contract(np.ascontiguousarray(table).view(table.real.dtype), weights)
        even, odd = both[:, ::2], both[:, 1::2] * (1j * sense)
    else:
        even, odd = contract(table.real, weights), contract(table.imag, 1j * sense * weights)
    return even + odd, even - odd


def _explicit_sum(
    test: Array, green: Complex[Array, "2 2 harmonic point"], source: Array
) -> Matrix:
    """Σ conj(J̃_p) · G · J̃_q over the near harmonics."""
    source = with_opposites(source)
    return tested_by(test, sum(green[:, j, :, None] * source[j, :, :, None] for j in range(2)))


def local_part(
    model: ReducedModel, block: SymmetryBlock, index: int, environment: Environment
) -> Matrix:
    """Loss, loads and thick holes. Only the last depend on κ."""
    (kind, sheet, _), table = model.sets[index], block.local[index]
    numbers, wavenumber = environment.sheets[sheet], environment.wavenumber
    weights = []
    for name, weight in local_weights(kind, numbers, wavenumber).items():
        powers = monomials(model.directions, environment.transverse) * (name in ANGLE_DEPENDENT)
        weights += [weight, *(scaled(weight, power) for power in powers)]
    matrix = _contract_both_ways(table, library(weights).concatenate(weights))[0]
    if (hole_modes := block.hole_modes[index]) is None:
        return matrix
    return matrix + hole_angle_correction(
        kind, hole_modes, numbers, wavenumber, environment.transverse
    )
