"""Values between the nodes of a grid, in NumPy or JAX."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft, special

from jaxmeta.numerics.arrays import Array, library

_WIDTH, _SHAPE = 6, 13.9  # Of the Kaiser-Bessel window. At twice the sampling it is good to 1e-5.
_AT_ONCE = 8192


class Stencil(NamedTuple):
    nodes: Int[Array, "point node"]
    weights: Float[Array, "point node"]


def cubic_stencil(place: Array, count: int) -> Stencil:
    """Lagrange's, on the four nearest of so many even nodes. `place` counts nodes from zero."""
    xp, width = library(place), min(4, count)
    first = xp.clip(xp.floor(place).astype(int) - 1, 0, count - width)
    x, nodes = place - first, range(width)
    weights = [xp.ones_like(x) for _ in nodes]
    for node, other in np.ndindex(width, width):
        if node != other:
            weights[node] = weights[node] * (x - other) / (node - other)
    return Stencil(first[:, None] + np.arange(width), xp.stack(weights, axis=1))


def combined(first: Stencil, second: Stencil, count: int) -> Stencil:
    """On the two axes as one, of which the second has so many nodes."""
    nodes = first.nodes[:, :, None] * count + second.nodes[:, None]
    weights = first.weights[:, :, None] * second.weights[:, None]
    return Stencil(nodes.reshape(len(nodes), -1), weights.reshape(len(nodes), -1))


def interpolate(
    table: Complex[Array, "node entry"], stencil: Stencil
) -> Complex[Array, "point entry"]:
    if library(table, stencil) is not np:
        return (
            library(table, stencil).asarray(table)[stencil.nodes] * stencil.weights[..., None]
        ).sum(axis=1)
    parts = (slice(start, start + _AT_ONCE) for start in range(0, len(stencil.nodes), _AT_ONCE))
    return np.concatenate(
        [(stencil.weights[p, None] @ table[stencil.nodes[p]])[:, 0] for p in parts]
    )


def fourier_sum(
    grid: Complex[Array, "row column entry"], phases: Float[np.ndarray, "point 2"]
) -> Complex[Array, "point entry"]:
    """Σ grid[m, n] exp(j (m p + n q)) at any (p, q), by one FFT and a window: a non-uniform FFT."""
    xp, stencils, sizes = (
        library(grid),
        [],
        [fft.next_fast_len(2 * n + _WIDTH) for n in grid.shape[:2]],
    )
    middle = np.array(grid.shape[:2]) // 2
    for axis, size in enumerate(sizes):
        from_middle = np.arange(grid.shape[axis]) - middle[axis]
        root = np.sqrt(_SHAPE**2 - (np.pi * _WIDTH * from_middle / size) ** 2)
        grid = grid * np.expand_dims(root / (_WIDTH * np.sinh(root)), (1 - axis, 2))
        place = phases[:, axis, None] * size / (2 * np.pi)
        nodes = np.ceil(place - _WIDTH / 2).astype(int) + np.arange(_WIDTH)
        inside = np.maximum(1 - (2 * (place - nodes) / _WIDTH) ** 2, 0)
        stencils.append(Stencil(nodes % size, special.i0(_SHAPE * np.sqrt(inside))))
    padded = xp.pad(grid, [(0, sizes[0] - grid.shape[0]), (0, sizes[1] - grid.shape[1]), (0, 0)])
    spectrum = xp.fft.ifft2(xp.roll(padded, tuple(-middle), (0, 1)), axes=(0, 1), norm="forward")
    interpolated = interpolate(
        spectrum.reshape(-1, grid.shape[2]), combined(stencils[0], stencils[1], sizes[1])
    )
    return interpolated * np.exp(1j * phases @ middle)[:, None]
