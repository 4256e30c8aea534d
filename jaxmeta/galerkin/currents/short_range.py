"""The sum over infinitely many harmonics on a mesh, done in space instead.

Each kernel is 1 / 2πR, brought smoothly to zero at a radius by subtracting a polynomial in R². Its
spectrum tends to 1 / k, and its integral over a triangle has a closed form along the three sides.
"""

from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.polynomial import Polynomial
from scipy import sparse, spatial, special

from jaxmeta.structure.meshing import periodic

_TAPER = 1 - (Polynomial([1, 0, -1]) ** 5).integ() / (Polynomial([1, 0, -1]) ** 5).integ()(1)
_OUTSIDE = _TAPER.integ()(1) - _TAPER.integ()  # The part of the kernel's integral beyond a radius.
_POINTS_AT_ONCE = 600

# Radon's seven-point rule, of degree five.
_ROOT = np.sqrt(15)
_BARYCENTRIC = np.vstack(
    [np.full(3, 1 / 3)]
    + [a + (1 - 3 * a) * np.eye(3) for a in ((6 - _ROOT) / 21, (6 + _ROOT) / 21)]
)
_WEIGHTS = np.array([9 / 40] + [(155 - _ROOT) / 1200] * 3 + [(155 + _ROOT) / 1200] * 3)
_ALONG, _ALONG_WEIGHTS = special.roots_sh_legendre(3)


class ShortRangeTail:
    def __init__(self, first: Any, second: Any, start: float) -> None:
        self.first, self.second, self.radii = first, second, _radii(start)
        self.static_mix = np.eye(len(self.radii))[0]

    @staticmethod
    def kernels(start: float, wavenumber: np.ndarray) -> np.ndarray:
        nodes, weights = special.roots_sh_legendre(64)
        x = wavenumber[:, None] * _radii(start)
        spectra = 1 / np.maximum(x, 100)
        spectra[x < 100] = special.j0(x[x < 100, None] * nodes) @ (weights * _TAPER(nodes))
        return _radii(start) * spectra

    def potentials(self, mixes: np.ndarray, sources: np.ndarray, tested: np.ndarray) -> np.ndarray:
        if len(tested) not in self._operators:
            self._operators[len(tested)] = [_quickest(matrix[tested]) for matrix in self._matrices]
        each = np.stack([matrix @ sources for matrix in self._operators[len(tested)]])
        return np.tensordot(mixes, each, (0, 0))

    def static(self, elements: sparse.csr_array) -> np.ndarray:
        return (elements.T @ (self._matrices[0] @ elements)).toarray()

    @cached_property
    def _operators(self) -> dict[int, list[Any]]:
        return {}

    @cached_property
    def _matrices(self) -> list[sparse.csr_array]:
        first, second = self.first, self.second
        if first is second and not first.with_curl:
            return [(matrix + matrix.T) / 2 for matrix in _between(first, first, self.radii)]
        forward = _with_edges(first, second, self.radii)
        backward = forward if first is second else _with_edges(second, first, self.radii)
        # Triangles are tested both ways, and an edge only where it is the one that is tested.
        return [sparse.csr_array(f + b.T) for f, b in zip(forward, backward, strict=True)]


def _radii(start: float) -> np.ndarray:
    return 14 / start * 0.5 ** np.arange(10)


def _quickest(matrix: sparse.csr_array) -> Any:
    entries = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if 25 * matrix.nnz > entries and entries < 5e6 else matrix


def _with_edges(tested: Any, source: Any, radii: np.ndarray) -> list[sparse.csr_array]:
    """Half of each interaction between triangles, and the whole of each from a triangle to an edge."""
    matrices = [matrix / 2 for matrix in _between(tested, source, radii)]
    if tested.with_curl:
        lengths = np.linalg.norm(tested.edges[:, 1] - tested.edges[:, 0], axis=1)
        points = np.column_stack([_ALONG, _ALONG[::-1]]) @ tested.edges
        lines = _interactions(points, lengths[:, None] * _ALONG_WEIGHTS, source, radii)
        matrices = [sparse.vstack(pair, format="csr") for pair in zip(matrices, lines, strict=True)]
    for matrix in matrices:
        matrix.resize(matrix.shape[0], source.elements[0].shape[0])
    return matrices


def _between(tested: Any, source: Any, radii: np.ndarray) -> list[sparse.csr_array]:
    """Between the triangles of two meshes. Those that are mirror images need no integrals of their own."""
    count = len(tested.triangles) >> len(tested.mesh.mirrors)
    points, weights = _BARYCENTRIC @ tested.triangles[:count], tested.areas[:count, None] * _WEIGHTS
    matrices = _interactions(points, weights, source, radii)
    for axis in tested.mesh.mirrors:
        images = source.images(axis)
        matrices = [
            sparse.vstack([m, sparse.csr_array((m.data, images[m.indices], m.indptr), m.shape)])
            for m in matrices
        ]
    return matrices


def _interactions(
    points: np.ndarray, weights: np.ndarray, source: Any, radii: np.ndarray
) -> list[sparse.csr_array]:
    """For each radius, the kernel from a mesh's triangles to elements sampled at (element, point, 2)."""
    lattice, (elements, each) = source.lattice, weights.shape
    # The nudge keeps every point off the other mesh's edges.
    points, weights = points.reshape(-1, 2) + [3.1e-10, 1.3e-10], weights.ravel()
    points -= periodic.cell_offset(points, lattice)
    owners = np.arange(len(points)) // each

    copies, originals = periodic.tiled(source.triangles, lattice, 0.01)
    point, copy = shapely.STRtree(shapely.polygons(copies)).query(shapely.points(points), "within")
    shape = elements, len(source.triangles)
    covering = sparse.csr_array((weights[point], (owners[point], originals[copy])), shape)

    edges, edge_ids = periodic.tiled(source.edges, lattice, radii[0])
    span = edges[:, 1] - edges[:, 0]
    length = np.linalg.norm(span, axis=1)
    (ux, uy), (x0, y0) = (span / length[:, None]).T, edges[:, 0].T
    tree = spatial.KDTree(edges.mean(axis=1))
    pieces: list[list[sparse.csr_array]] = [[] for _ in radii]
    for begin in range(0, elements, _POINTS_AT_ONCE // each):
        rows = min(_POINTS_AT_ONCE // each, elements - begin)
        chunk = slice(each * begin, each * (begin + rows))
        near = spatial.KDTree(points[chunk]).sparse_distance_matrix(
            tree, radii[0] + length.max() / 2, output_type="ndarray"
        )
        point, edge = near["i"] + chunk.start, near["j"].copy()
        dx, dy = x0[edge] - points[point, 0], y0[edge] - points[point, 1]
        height, start = dx * uy[edge] - dy * ux[edge], dx * ux[edge] + dy * uy[edge]
        stop = start + length[edge]
        squared = height**2 + np.maximum(np.maximum(start, -stop), 0) ** 2
        for radius, found in zip(radii, pieces, strict=True):
            close = np.flatnonzero(squared < radius**2)
            point, edge, height, start, stop, squared = (
                values[close] for values in (point, edge, height, start, stop, squared)
            )
            swept = _swept_integral(height / radius, start / radius, stop / radius)
            entries = weights[point] * swept, (owners[point] - begin, edge_ids[edge])
            found.append(sparse.csr_array(entries, (rows, len(source.edges))))
    return [
        radius * (_OUTSIDE(0) * covering - sparse.vstack(found) @ source.incidence / (2 * np.pi))
        for radius, found in zip(radii, pieces, strict=True)
    ]


def _swept_integral(height: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """∫ _OUTSIDE(R) dθ along a line at a signed `height`, as far as it lies within R = 1."""
    squared = height * height + 1e-40
    chord = np.sqrt(np.maximum(1 - squared, 0))
    start, stop = np.maximum(start, -chord), np.minimum(stop, chord)
    angle = np.arctan2(height * (stop - start), squared + start * stop)
    distance = np.sqrt(squared)
    along_line = -(np.arcsinh(stop / distance) - np.arcsinh(start / distance))
    # dθ = h dl / R², and ∫ R^2n dl follows from the power below it.
    near, far = squared + start * start, squared + stop * stop
    power = stop - start
    for n, coefficient in enumerate(_OUTSIDE.coef[2::2]):
        if n:
            start, stop = start * near, stop * far
            power = (stop - start + 2 * n * squared * power) / (2 * n + 1)
        along_line += coefficient * power
    return _OUTSIDE.coef[0] * angle + height * along_line
