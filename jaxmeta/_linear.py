"""Small linear systems, many at a time. The point is the last axis.

Elimination is written out in JAX. At these sizes that is as quick as LAPACK, whose batched kernels
can deadlock XLA's thread pool when two of them run at once. It needs no pivoting: each leading
block is itself a loaded Galerkin system, singular only at isolated points.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmeta._arithmetic import Array, library, reciprocal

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
        solve=lambda _, b: _eliminate(matrix, b),
        transpose_solve=lambda _, b: _eliminate(matrix.swapaxes(0, 1), b),
    )


def reaction(matrix: Array, coupling: Array, symmetric: bool) -> Array:
    """coupling · matrix⁻¹ · couplingᵀ, for a real (port, p) coupling that all points share."""
    if symmetric and len(matrix) <= _LARGEST_UNROLLED and library(matrix) is jnp:
        return _symmetric_reaction(matrix, coupling)
    return product(coupling[..., None], solve(matrix, coupling.T[..., None]))


def _eliminate(matrix: jax.Array, sources: jax.Array) -> jax.Array:
    """Gaussian elimination in a few loops, each over a window that slides down the diagonal."""
    size, count = sources.shape[:2]
    window = jnp.concatenate([sources, matrix], axis=1)

    def remove_unknown(window: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        rest = jnp.concatenate(
            [window[:, :count], window[:, count + 1 :], 0 * window[:, :1]], axis=1
        )
        pivot_row = rest[0] * reciprocal(window[0, count])
        remaining = rest[1:] - window[1:, count, None] * pivot_row
        return jnp.pad(remaining, ((0, 1), (0, 0), (0, 0))), pivot_row

    pivot_rows = []
    left = size
    while left:
        steps = left if left <= 16 else left // 3
        window, rows = lax.scan(remove_unknown, window[:left, : count + left], length=steps)
        pivot_rows.append(jnp.pad(rows, ((0, 0), (0, size - left), (0, 0))))
        left -= steps

    def substitute(later: jax.Array, row: jax.Array) -> tuple[jax.Array, None]:
        unknown = row[:count] - (row[count:, None] * later).sum(axis=0)
        return jnp.concatenate([unknown[None], later[:-1]]), None

    return lax.scan(substitute, jnp.zeros_like(sources), jnp.concatenate(pivot_rows), reverse=True)[
        0
    ]


@jax.custom_jvp
def _symmetric_reaction(matrix: jax.Array, coupling: jax.Array) -> jax.Array:
    columns, multipliers = _factorize(matrix, coupling)
    return _corner(columns, multipliers, len(coupling))


@_symmetric_reaction.defjvp
def _reaction_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # The form is stationary, so its slope needs the currents but no second solve.
    (matrix, coupling), (matrix_slope, _) = primals, tangents
    columns, multipliers = _factorize(matrix, coupling)
    ports, size = coupling.shape
    currents: list[jax.Array] = []
    for j in reversed(range(size)):
        value = multipliers[j][-ports:]
        for offset, later in enumerate(currents, start=1):
            value = value - multipliers[j][offset] * later
        currents.insert(0, value)
    x = jnp.stack(currents)
    outer = x[:, None, :, None] * x[None, :, None, :]
    slope = -(matrix_slope[:, :, None, None] * outer).sum(axis=(0, 1))
    return _corner(columns, multipliers, ports), slope


def _factorize(matrix: jax.Array, coupling: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
    """The columns of L·D and of L, from the diagonal down, with the coupling as extra rows."""
    border = jnp.broadcast_to(coupling[..., None], (*coupling.shape, matrix.shape[-1]))
    columns: list[jax.Array] = []
    multipliers: list[jax.Array] = []
    for j in range(len(matrix)):
        column = jnp.concatenate([matrix[j, j:], border[:, j].astype(matrix.dtype)])
        for k in range(j):
            column = column - columns[k][j - k :] * multipliers[k][j - k]
        columns.append(column)
        multipliers.append(column * reciprocal(column[0]))
    return columns, multipliers


def _corner(columns: list[jax.Array], multipliers: list[jax.Array], ports: int) -> jax.Array:
    terms = [c[-ports:, None] * m[-ports:] for c, m in zip(columns, multipliers, strict=True)]
    return sum(terms[1:], start=terms[0])
