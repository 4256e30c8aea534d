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


class ShortRangeTail:
    def __init__(self, first: Any, second: Any, start: float) -> None:
        self.first, self.second = first, second
        self.radii = 14 / start * 0.5 ** np.arange(10)

    def kernels(self, wavenumber: np.ndarray) -> np.ndarray:
        nodes, weights = special.roots_sh_legendre(64)
        x = wavenumber[:, None] * self.radii
        close = special.j0(x[..., None] * nodes) @ (weights * _TAPER(nodes))
        return self.radii * np.where(x < 100, close, 1 / np.maximum(x, 100))

    def matrix(self, weights: np.ndarray) -> sparse.csr_array:
        return sum(
            w * matrix for w, matrix in zip(weights[::-1], self._matrices[::-1], strict=True)
        )

    @cached_property
    def _matrices(self) -> list[sparse.csr_array]:
        forward = _interactions(self.first, self.second, self.radii)
        same = self.first is self.second
        backward = forward if same else _interactions(self.second, self.first, self.radii)
        return [(f + b.T) / 2 for f, b in zip(forward, backward, strict=True)]


def _interactions(tested: Any, source: Any, radii: np.ndarray) -> list[sparse.csr_array]:
    """For each radius, the kernel between the triangles of two meshes."""
    lattice = tested.lattice
    # The nudge keeps every point off the other mesh's edges.
    points = (_BARYCENTRIC @ tested.triangles).reshape(-1, 2) + [3.1e-10, 1.3e-10]
    points -= periodic.cell_offset(points, lattice)
    weights = (tested.areas[:, None] * _WEIGHTS).ravel()
    owners = np.arange(len(points)) // len(_WEIGHTS)

    copies, originals = periodic.tiled(source.triangles, lattice, 0.01)
    point, copy = shapely.STRtree(shapely.polygons(copies)).query(shapely.points(points), "within")
    shape = len(tested.triangles), len(source.triangles)
    covering = sparse.csr_array((weights[point], (owners[point], originals[copy])), shape)

    edges, edge_ids = periodic.tiled(source.edges, lattice, radii[0])
    span = edges[:, 1] - edges[:, 0]
    length = np.linalg.norm(span, axis=1)
    (ux, uy), (x0, y0) = (span / length[:, None]).T, edges[:, 0].T
    tree = spatial.KDTree(edges.mean(axis=1))
    pieces: list[list[sparse.csr_array]] = [[] for _ in radii]
    for begin in range(0, len(tested.triangles), _POINTS_AT_ONCE // 7):
        rows = min(_POINTS_AT_ONCE // 7, len(tested.triangles) - begin)
        chunk = slice(7 * begin, 7 * (begin + rows))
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
