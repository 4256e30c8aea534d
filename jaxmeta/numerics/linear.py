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
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from jaxmeta.numerics.arrays import Array, library, reciprocal
from jaxmeta.numerics.fusion import stored

_LARGEST_UNROLLED = 16


def product(first: Array, second: Array) -> Array:
    """(i, k, point) times (k, j, point)."""
    if len(second) > _LARGEST_UNROLLED / 4 and library(first, second) is np:
        return (first.transpose(2, 0, 1) @ second.transpose(2, 0, 1)).transpose(1, 2, 0)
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
    flat = (
        jnp.moveaxis(array.reshape(-1, *array.shape[-2:]), 0, -1) for array in (matrices, sources)
    )
    return jnp.moveaxis(solve(*flat), -1, 0).reshape(sources.shape)


def reaction(matrix: Array, coupling: Array, symmetric: bool) -> Array:
    """T = C Z⁻¹ Cᵀ, for a real (port, p) coupling that all points share.

    Its derivative is the adjoint's, dT = -yᵀ dZ x + dC x + yᵀ dCᵀ, where Z x = Cᵀ and Zᵀ y = Cᵀ. That needs
    no pass back through the elimination, and for a symmetric matrix y is x.
    """
    if library(matrix, coupling) is np:
        return product(coupling[..., None], solve(matrix, coupling.T[..., None]))
    return _reaction(symmetric, matrix, coupling)


def stationary_reaction(matrix: Array, tests: Array, sources: Array, x: Array, y: Array) -> Array:
    """C x + yᵀ (D - Z x). It is C Z⁻¹ D to second order in the errors of x = Z⁻¹ D and y = Z⁻ᵀ Cᵀ."""
    return product(tests, x) + product(y.swapaxes(0, 1), sources - product(matrix, x))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _reaction(symmetric: bool, matrix: jax.Array, coupling: jax.Array) -> jax.Array:
    if symmetric and len(matrix) <= _LARGEST_UNROLLED:
        return _corner(*_factorize(matrix, coupling), len(coupling))
    return product(coupling[..., None], solve(matrix, coupling.T[..., None]))


@partial(_reaction.defjvp, symbolic_zeros=True)
def _reaction_derivative(
    symmetric: bool, primals: tuple, tangents: tuple
) -> tuple[jax.Array, jax.Array]:
    (matrix, coupling), (matrix_derivative, coupling_derivative) = primals, tangents
    if symmetric and len(matrix) <= _LARGEST_UNROLLED:
        x = y = _substituted(_factorize(matrix, coupling)[1], len(coupling))
    else:
        x = solve(matrix, coupling.T[..., None])
        y = x if symmetric else solve(matrix.swapaxes(0, 1), coupling.T[..., None])
    terms = []
    if not isinstance(matrix_derivative, SymbolicZero):
        terms.append(-product(y.swapaxes(0, 1), product(matrix_derivative, x)))
    if not isinstance(coupling_derivative, SymbolicZero):
        terms += [
            product(coupling_derivative[..., None], x),
            product(coupling_derivative[..., None], y).swapaxes(0, 1),
        ]
    return product(coupling[..., None], x), sum(terms[1:], start=terms[0])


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


def _substituted(multipliers: list[jax.Array], ports: int) -> jax.Array:
    """x, by back substitution."""
    currents: list[jax.Array] = []
    for column in reversed(multipliers):
        value = column[-ports:]
        for offset, later in enumerate(currents, start=1):
            value = value - column[offset] * later
        currents.insert(0, value)
    return stored(jnp.stack(currents))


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


def sparse_cholesky(matrix: sparse.sparray) -> SuperLU:
    """P A Pᵀ = L D Lᵀ for a positive definite matrix, held as L and U = D Lᵀ."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def principal_mixes(vectors: np.ndarray, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The proper orthogonal decomposition: mixes that are orthonormal, and their falling strengths.

    `duals` is the inner product's matrix times the vectors.
    """
    values, mixes = np.linalg.eigh(vectors.T @ duals)
    kept = np.flatnonzero(values > 1e-12 * values.max(initial=1e-100))[::-1]
    strengths = np.sqrt(values[kept])
    return mixes[:, kept] / strengths, strengths
