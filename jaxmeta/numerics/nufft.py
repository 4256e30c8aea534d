"""A Fourier series in two dimensions at scattered points, by a non-uniform FFT.

The kernel is Barnett's exponential of a semicircle (SIAM J. Sci. Comput. 41, 2019). FINUFFT does the same,
but JAX could not differentiate it.
"""

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft, sparse, special

from jaxmeta.numerics.arrays import Array, library

_WIDTH = (
    7  # In cells of a grid twice as fine as the series needs. The relative error is about 10⁻⁶.
)


def fourier_series(
    orders: Int[np.ndarray, "harmonic 2"],
    coefficients: Complex[Array, "harmonic column"],
    fractions: Float[Array, "place 2"],
) -> Complex[Array, "place column"]:
    """Σ c exp(-2πj (mu + nv)), for each (u, v) and each column of coefficients."""
    xp, reach = library(coefficients, fractions), np.abs(orders).max(axis=0)
    shape = tuple(fft.next_fast_len(max(4 * m + 2, 2 * _WIDTH)) for m in reach.tolist())
    gains = _gain(orders[:, 0] / shape[0]) * _gain(orders[:, 1] / shape[1])
    scaled, where = coefficients / gains[:, None], tuple((orders % shape).T)
    grid = xp.zeros((*shape, scaled.shape[1]), complex)
    if xp is np:
        grid[where] = scaled
        grid = fft.fft2(grid, axes=(0, 1), overwrite_x=True)
    else:
        grid = xp.fft.fft2(grid.at[where].set(scaled), axes=(0, 1))
    grid = grid.reshape(-1, scaled.shape[1])

    place = fractions % 1 * np.array(shape)
    cells = xp.ceil(place - _WIDTH / 2).astype(int)[..., None] + np.arange(_WIDTH)
    along = _kernel((cells - place[..., None]) * (2 / _WIDTH))
    weights = (along[:, 0, :, None] * along[:, 1, None]).reshape(len(place), -1)
    index = ((cells[:, 0, :, None] % shape[0]) * shape[1] + cells[:, 1, None] % shape[1]).reshape(
        weights.shape
    )
    if xp is not np:
        return sum(
            grid[column] * weight[:, None]
            for column, weight in zip(index.T, weights.T, strict=True)
        )
    starts = np.arange(0, index.size + 1, _WIDTH**2)
    spread = sparse.csr_array((weights.ravel(), index.ravel(), starts), (len(place), len(grid)))
    return (spread @ grid.view(float)).view(complex)


def _kernel(x: Array) -> Array:
    xp = library(x)
    return xp.exp(2.3 * _WIDTH * (xp.sqrt(xp.maximum(1 - x * x, 1e-6)) - 1))


def _gain(cycles_a_cell: np.ndarray) -> np.ndarray:
    """The kernel's Fourier transform."""
    nodes, weights = special.roots_legendre(4 * _WIDTH)
    distinct, inverse = np.unique(cycles_a_cell, return_inverse=True)
    return (np.cos(np.pi * _WIDTH * np.outer(distinct, nodes)) @ (weights * _kernel(nodes)))[
        inverse
    ] * (_WIDTH / 2)
