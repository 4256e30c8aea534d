"""Linear systems, many at a time. The point is the last axis.

Small ones are eliminated in JAX, across all points at once. That needs no pivoting: each leading
block is itself a loaded Galerkin system, singular only at isolated points. Larger ones are pivoted.
On a CPU they go to LAPACK one at a time, because its batched kernels can deadlock XLA's thread pool.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxmeta.numerics.arrays import Array, library, reciprocal
from jaxmeta.numerics.fusion import stored

_LARGEST_UNROLLED = 16


def product(first: Array, second: Array) -> Array:
    """(i, k, point) times (k, j, point)."""
    if len(second) == 2:
        return first[:, 0, None] * second[0] + first[:, 1, None] * second[1]
    return (first[:, :, None] * second).sum(axis=1)


def solve(matrix: Array, sources: Array) -> Array:
    xp = library(matrix, sources)
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        first, second = sources
        return xp.stack([d * first - b * second, a * second - c * first]) * reciprocal(
            a * d - b * c
        )
    sources = xp.broadcast_to(sources, (*sources.shape[:2], matrix.shape[-1])).astype(matrix.dtype)
    if xp is np:
        return np.linalg.solve(matrix.transpose(2, 0, 1), sources.transpose(2, 0, 1)).transpose(
            1, 2, 0
        )
    return lax.custom_linear_solve(
        lambda x: product(matrix, x),
        sources,
        solve=lambda _, b: _solve_values(matrix, b),
        transpose_solve=lambda _, b: _solve_values(matrix.swapaxes(0, 1), b),
    )


def solve_each(matrices: Array, sources: Array) -> Array:
    """The same with any leading axes in place of the point's."""
    if library(matrices, sources) is np:
        return np.linalg.solve(matrices, sources)
    flat = (jnp.moveaxis(own.reshape(-1, *own.shape[-2:]), 0, -1) for own in (matrices, sources))
    return jnp.moveaxis(solve(*flat), -1, 0).reshape(sources.shape)


def reaction(matrix: Array, coupling: Array, symmetric: bool) -> Array:
    """coupling · matrix⁻¹ · couplingᵀ, for a real (port, p) coupling that all points share."""
    if symmetric and library(matrix) is jnp:
        small = len(matrix) <= _LARGEST_UNROLLED
        return (_unrolled_reaction if small else _stationary_reaction)(matrix, coupling)
    return product(coupling[..., None], solve(matrix, coupling.T[..., None]))


def _solve_values(matrix: jax.Array, sources: jax.Array) -> jax.Array:
    if len(matrix) <= _LARGEST_UNROLLED:
        return _eliminate(matrix, sources)
    return lax.platform_dependent(matrix, sources, cpu=_one_at_a_time, default=_all_at_once)


def _all_at_once(matrix: jax.Array, sources: jax.Array) -> jax.Array:
    return jnp.linalg.solve(matrix.transpose(2, 0, 1), sources.transpose(2, 0, 1)).transpose(
        1, 2, 0
    )


def _one_at_a_time(matrix: jax.Array, sources: jax.Array) -> jax.Array:
    @jax.custom_batching.sequential_vmap
    def one(system: tuple[jax.Array, jax.Array]) -> jax.Array:
        return jnp.linalg.solve(*system)

    return lax.map(one, (matrix.transpose(2, 0, 1), sources.transpose(2, 0, 1))).transpose(1, 2, 0)


@jax.custom_jvp
def _stationary_reaction(matrix: jax.Array, coupling: jax.Array) -> jax.Array:
    return reaction(matrix, coupling, symmetric=False)


@partial(_stationary_reaction.defjvp, symbolic_zeros=True)
def _stationary_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    matrix, coupling = primals
    currents = solve(matrix, coupling.T[..., None])
    return product(coupling[..., None], currents), _slope(tangents, currents)


def _slope(tangents: tuple, currents: jax.Array) -> jax.Array:
    """A symmetric form is stationary, so its slope needs the currents but no second solve."""
    matrix_slope, coupling_slope = tangents
    terms = []
    if not isinstance(matrix_slope, SymbolicZero):
        outer = currents[:, None, :, None] * currents[None, :, None, :]
        terms.append(-(matrix_slope[:, :, None, None] * outer).sum(axis=(0, 1)))
    if not isinstance(coupling_slope, SymbolicZero):
        one_side = product(coupling_slope[..., None], currents)
        terms.append(one_side + one_side.swapaxes(0, 1))
    return sum(terms[1:], start=terms[0])


def _eliminate(matrix: jax.Array, sources: jax.Array) -> jax.Array:
    """Gaussian elimination in one loop, over a window that slides down the diagonal."""
    size, count = sources.shape[:2]
    window = jnp.concatenate([sources, matrix], axis=1)

    def remove_unknown(window: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        rest = jnp.concatenate(
            [window[:, :count], window[:, count + 1 :], 0 * window[:, :1]], axis=1
        )
        pivot_row = rest[0] * reciprocal(window[0, count])
        remaining = rest[1:] - window[1:, count, None] * pivot_row
        return jnp.pad(remaining, ((0, 1), (0, 0), (0, 0))), pivot_row

    pivot_rows = lax.scan(remove_unknown, window, length=size)[1]

    def substitute(later: jax.Array, row: jax.Array) -> tuple[jax.Array, None]:
        unknown = row[:count] - (row[count:, None] * later).sum(axis=0)
        return jnp.concatenate([unknown[None], later[:-1]]), None

    return lax.scan(substitute, jnp.zeros_like(sources), pivot_rows, reverse=True)[0]


@jax.custom_jvp
def _unrolled_reaction(matrix: jax.Array, coupling: jax.Array) -> jax.Array:
    columns, multipliers = _factorize(matrix, coupling)
    return _corner(columns, multipliers, len(coupling))


@partial(_unrolled_reaction.defjvp, symbolic_zeros=True)
def _unrolled_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    matrix, coupling = primals
    columns, multipliers = _factorize(matrix, coupling)
    ports, size = coupling.shape
    currents: list[jax.Array] = []
    for j in reversed(range(size)):
        value = multipliers[j][-ports:]
        for offset, later in enumerate(currents, start=1):
            value = value - multipliers[j][offset] * later
        currents.insert(0, value)
    return _corner(columns, multipliers, ports), _slope(tangents, stored(jnp.stack(currents)))


def _factorize(matrix: jax.Array, coupling: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
    """The columns of L·D and of L, from the diagonal down, with the coupling as extra rows."""
    border = jnp.broadcast_to(coupling[..., None], (*coupling.shape, matrix.shape[-1]))
    columns: list[jax.Array] = []
    multipliers: list[jax.Array] = []
    for j in range(len(matrix)):
        column = stored(jnp.concatenate([matrix[j, j:], border[:, j].astype(matrix.dtype)]))
        for k in range(j):
            column = column - columns[k][j - k :] * multipliers[k][j - k]
        columns.append(column)
        multipliers.append(column * reciprocal(column[0]))
    return columns, multipliers


def _corner(columns: list[jax.Array], multipliers: list[jax.Array], ports: int) -> jax.Array:
    terms = [c[-ports:, None] * m[-ports:] for c, m in zip(columns, multipliers, strict=True)]
    return sum(terms[1:], start=terms[0])
