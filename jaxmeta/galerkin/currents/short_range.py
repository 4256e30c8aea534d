"""The sum over infinitely many harmonics on a mesh, done in space instead.

Each kernel is 1 / 2πR, brought smoothly to zero at a radius by subtracting a polynomial in R². Its
spectrum tends to 1 / k, and its integral over a triangle has a closed form along the three sides.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely
from jaxtyping import Float
from numpy.polynomial import Polynomial, polynomial
from scipy import sparse, spatial, special

from jaxmeta.numerics.arrays import library
from jaxmeta.numerics.devices import heavy_map
from jaxmeta.numerics.nested import NestedMatrices
from jaxmeta.numerics.threads import computed_once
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
    def __init__(
        self, first: Any, second: Any, start: float, reverse: "ShortRangeTail | None" = None
    ) -> None:
        self.first, self.second, self.start, self.radii = first, second, start, _radii(start)
        self.static_mix = np.eye(len(self.radii))[0]
        self._reverse = reverse

    def reversed(self) -> "ShortRangeTail":
        return ShortRangeTail(self.second, self.first, self.start, self)

    @staticmethod
    def kernels(start: float, wavenumber: np.ndarray) -> np.ndarray:
        nodes, weights = special.roots_sh_legendre(64)
        x = wavenumber[:, None] * _radii(start)
        spectra = 1 / np.maximum(x, 100)
        spectra[x < 100] = special.j0(x[x < 100, None] * nodes) @ (weights * _TAPER(nodes))
        return _radii(start) * spectra

    def potentials(self, mixes: np.ndarray, sources: np.ndarray, tested: np.ndarray) -> np.ndarray:
        if len(tested) not in self._operators:
            places = [self.first.triangles, self.first.edges][: 1 + self.first.with_curl]
            self._operators[len(tested)] = NestedMatrices(
                [matrix[tested] for matrix in self.matrices],
                np.concatenate([own.mean(axis=1) for own in places])[tested],
            )
        return self._operators[len(tested)].mixed(mixes, sources)

    def static(self, elements: sparse.csr_array) -> np.ndarray:
        rows, copies = self.first.originals
        tests = sparse.diags_array(1.0 * copies) @ elements[rows]
        return tests.T @ (self.matrices[0][rows] @ elements).toarray()

    @computed_once
    def _operators(self) -> dict[int, NestedMatrices]:
        return {}

    @computed_once
    def one_way(self) -> list[sparse.csr_array]:
        """For each radius, sampled on the first mesh's triangles and exact on the second's."""
        return _between(self.first, self.second, self.radii)

    @computed_once
    def matrices(self) -> list[sparse.csr_array]:
        first, second = self.first, self.second
        if first is second and not first.with_curl:
            return [(matrix + matrix.T) / 2 for matrix in self.one_way]
        if self._reverse is not None:
            return [sparse.csr_array(matrix.T) for matrix in self._reverse.matrices]
        forward = _with_edges(first, second, self.radii)
        backward = forward if first is second else _with_edges(second, first, self.radii)
        # Triangles are tested both ways, and an edge only where it is the one that is tested.
        return [sparse.csr_array(f + b.T) for f, b in zip(forward, backward, strict=True)]


def _radii(start: float) -> np.ndarray:
    return 14 / start * 0.5 ** np.arange(10)


def _with_edges(tested: Any, source: Any, radii: np.ndarray) -> list[sparse.csr_array]:
    """Half of each interaction between triangles, and the whole of each from a triangle to an edge."""
    matrices = [matrix / 2 for matrix in _between(tested, source, radii)]
    if tested.with_curl:
        rows = tested.originals[0][tested.originals[0] >= len(tested.triangles)]
        edges = tested.edges[rows - len(tested.triangles)]
        lengths = np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)
        points = np.column_stack([_ALONG, _ALONG[::-1]]) @ edges
        lines = _interactions(points, lengths[:, None] * _ALONG_WEIGHTS, source, radii)
        lines = _with_images(lines, rows, tested, source)
        matrices = [sparse.vstack(pair, format="csr") for pair in zip(matrices, lines, strict=True)]
    for matrix in matrices:
        matrix.resize(matrix.shape[0], source.elements[0].shape[0])
    return matrices


def samples_on(basis: Any) -> tuple[Float[np.ndarray, "triangle point 2"], np.ndarray]:
    """Points and weights on the triangles of which the others are mirror images."""
    count = len(basis.triangles) >> len(basis.mesh.mirrors)
    return _BARYCENTRIC @ basis.triangles[:count], basis.areas[:count, None] * _WEIGHTS


def _between(tested: Any, source: Any, radii: np.ndarray) -> list[sparse.csr_array]:
    """Between the triangles of two meshes. Those that are mirror images need no integrals of their own."""
    points, weights = samples_on(tested)
    matrices = _interactions(points, weights, source, radii)
    return _with_images(matrices, np.arange(len(points)), tested, source)


def _with_images(
    matrices: list[sparse.csr_array], rows: np.ndarray, tested: Any, source: Any
) -> list[sparse.csr_array]:
    """From the rows of some elements, those of all their mirror images too, in order."""
    for axis in tested.mesh.mirrors:
        images = source.images(axis)
        rows, first = np.unique([rows, tested.element_images(axis)[rows]], return_index=True)
        matrices = [
            sparse.vstack([m, sparse.csr_array((m.data, images[m.indices], m.indptr), m.shape)])[
                first
            ]
            for m in matrices
        ]
    return matrices


class Neighbours(NamedTuple):
    """The pairs of a point and an edge that are within one radius, for a run of elements."""

    elements: slice
    radius: int  # Which of them.
    point: np.ndarray
    edge: np.ndarray
    height: np.ndarray  # Of the edge's line from the point, in radii.
    start: np.ndarray  # Along that line, from the foot of the height.
    stop: np.ndarray


def neighbours(points: np.ndarray, source: Any, radii: np.ndarray) -> Iterator[Neighbours]:
    (elements, each, _), points = points.shape, _in_cell(points, source.lattice)
    edges, edge_ids = periodic.tiled(source.edges, source.lattice, radii[0])
    side_vectors = edges[:, 1] - edges[:, 0]
    length = np.linalg.norm(side_vectors, axis=1)
    (ux, uy), (x0, y0) = (side_vectors / length[:, None]).T, edges[:, 0].T
    tree = spatial.KDTree(edges.mean(axis=1))
    for begin in range(0, elements, _POINTS_AT_ONCE // each):
        run = slice(begin, min(begin + _POINTS_AT_ONCE // each, elements))
        near = spatial.KDTree(points[each * run.start : each * run.stop]).sparse_distance_matrix(
            tree, radii[0] + length.max() / 2, output_type="ndarray"
        )
        point, edge = near["i"] + each * run.start, near["j"].copy()
        dx, dy = x0[edge] - points[point, 0], y0[edge] - points[point, 1]
        height, start = dx * uy[edge] - dy * ux[edge], dx * ux[edge] + dy * uy[edge]
        stop = start + length[edge]
        squared = height**2 + np.maximum(np.maximum(start, -stop), 0) ** 2
        for index, radius in enumerate(radii):
            close = np.flatnonzero(squared < radius**2)
            point, edge, height, start, stop, squared = (
                values[close] for values in (point, edge, height, start, stop, squared)
            )
            yield Neighbours(
                run, index, point, edge_ids[edge], height / radius, start / radius, stop / radius
            )


def _in_cell(points: np.ndarray, lattice: Any) -> Float[np.ndarray, "point 2"]:
    # The nudge keeps every point off the other mesh's edges.
    points = points.reshape(-1, 2) + [3.1e-10, 1.3e-10]
    return points - periodic.cell_offset(points, lattice)


def _interactions(
    points: np.ndarray, weights: np.ndarray, source: Any, radii: np.ndarray
) -> list[sparse.csr_array]:
    """For each radius, the kernel from a mesh's triangles to elements sampled at (element, point, 2)."""
    (elements, each), weights = weights.shape, weights.ravel()
    copies, originals = periodic.tiled(source.triangles, source.lattice, 0.01)
    places = shapely.points(_in_cell(points, source.lattice))
    point, copy = shapely.STRtree(shapely.polygons(copies)).query(places, "within")
    shape = elements, len(source.triangles)
    covering = sparse.csr_array((weights[point], (point // each, originals[copy])), shape)

    pieces: list[list[sparse.csr_array]] = [[] for _ in radii]
    for run, index, point, edge, *place in neighbours(points, source, radii):
        entries = weights[point] * heavy_map(_swept_integral, *place)
        rows, edges = run.stop - run.start, len(source.edges)
        sums = np.bincount((point // each - run.start) * edges + edge, entries, rows * edges)
        filled = np.flatnonzero(sums != 0)  # NumPy searches booleans far faster.
        starts = np.searchsorted(filled, np.arange(rows + 1) * edges)
        pieces[index].append(
            sparse.csr_array((sums[filled], filled % edges, starts), (rows, edges))
        )
    return [
        radius * (_OUTSIDE(0) * covering - sparse.vstack(found) @ source.incidence / (2 * np.pi))
        for radius, found in zip(radii, pieces, strict=True)
    ]


def _swept_integral(height: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """∫ _OUTSIDE(R) dθ along a line at a signed `height`, as far as it lies within R = 1."""
    squared, start, stop = _within_unit_circle(height, start, stop)
    angle = library(height).arctan2(height * (stop - start), squared + start * stop)
    # dθ = h dl / R².
    return _OUTSIDE.coef[0] * angle + height * _along_line(_OUTSIDE.coef[1:], squared, start, stop)


def line_moments(
    height: np.ndarray, start: np.ndarray, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """∫ _TAPER(R) / R dl along the same line, and the same times l."""
    squared, start, stop = _within_unit_circle(height, start, stop)

    def inside(end: np.ndarray) -> np.ndarray:
        square = squared + end * end
        return np.sqrt(square) - square * polynomial.polyval(square, _OUTSIDE.coef[2::2])

    return _along_line(_TAPER.coef, squared, start, stop), inside(stop) - inside(start)


def _within_unit_circle(
    height: np.ndarray, start: np.ndarray, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    xp, squared = library(height), height * height + 1e-40
    chord = xp.sqrt(xp.maximum(1 - squared, 0))
    return squared, xp.maximum(start, -chord), xp.minimum(stop, chord)


def _along_line(
    coefficients: np.ndarray, squared: np.ndarray, start: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    """∫ p(R) / R dl, for a polynomial p whose only even term is its first."""
    xp, inverse = library(squared), 1 / squared**0.5
    total = coefficients[0] * (xp.arcsinh(stop * inverse) - xp.arcsinh(start * inverse))
    # ∫ R^2n dl follows from the power below it.
    near, far = squared + start * start, squared + stop * stop
    power = stop - start
    for n, coefficient in enumerate(coefficients[1::2]):
        if n:
            start, stop = start * near, stop * far
            power = (stop - start + 2 * n * squared * power) / (2 * n + 1)
        total += coefficient * power
    return total
