"""The sum over infinitely many harmonics on a mesh, done in space instead (as in Ewald's method).

Each kernel is 1 / 2πR, brought smoothly to zero at a radius by subtracting a polynomial in R². Its
spectrum tends to 1 / k, and its integral over a triangle has a closed form along the three sides. The
outer integral is by quadrature. Currents count as constant on each triangle.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float, Int
from numpy.polynomial import Polynomial
from scipy import sparse, spatial, special

from jaxmeta.galerkin.discretize.rwg import RWGBasis
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.structure.meshing import periodic

_TAPER = 1 - (Polynomial([1, 0, -1]) ** 5).integ() / (Polynomial([1, 0, -1]) ** 5).integ()(1)
_OUTSIDE = _TAPER.integ()(1) - _TAPER.integ()  # The part of the kernel's integral beyond a radius.
_RADII = 10
_POINTS_AT_ONCE = 10_000
_GAPS_APART = 2.5  # The mean spacing of the points on the largest triangle.
LEAST_GAP = 0.001  # Of the period. The count of points grows as its inverse square.

# Radon's seven-point rule, of degree five.
_ROOT = np.sqrt(15)
BARYCENTRIC = np.vstack(
    [np.full(3, 1 / 3)]
    + [a + (1 - 3 * a) * np.eye(3) for a in ((6 - _ROOT) / 21, (6 + _ROOT) / 21)]
)
WEIGHTS = np.array([9 / 40] + [(155 - _ROOT) / 1200] * 3 + [(155 + _ROOT) / 1200] * 3)
_ALONG, _ALONG_WEIGHTS = special.roots_sh_legendre(3)


class Quadrature(NamedTuple):
    """On the elements of which all the others are mirror images."""

    points: Float[np.ndarray, "element point 2"]
    weights: Float[np.ndarray, "element point"]

    @staticmethod
    def on_triangles(basis: RWGBasis) -> "Quadrature":
        count = len(basis.triangles) // basis.copies
        return Quadrature(
            BARYCENTRIC @ basis.triangles[:count], basis.areas[:count, None] * WEIGHTS
        )

    @staticmethod
    def on_sides(basis: RWGBasis) -> "Quadrature":
        sides = periodic.sides(basis.triangles[: len(basis.triangles) // basis.copies])
        lengths = np.linalg.norm(sides[:, 1] - sides[:, 0], axis=1)
        points = np.column_stack([_ALONG, _ALONG[::-1]]) @ sides
        return Quadrature(points, lengths[:, None] * _ALONG_WEIGHTS)


@dataclass(frozen=True)
class AcrossGap:
    """A rule on triangles for the potential of another sheet, which varies on the scale of the gap.

    Too low an order misses its peaks, and a close pair of sheets then has false resonances. The small
    triangles need the order of the largest.
    """

    gap: float

    def __call__(self, basis: RWGBasis) -> Quadrature:
        count = len(basis.triangles) // basis.copies
        sides = np.diff(periodic.sides(basis.triangles[:count]), axis=1).reshape(-1, 3, 2)
        lengths = np.linalg.norm(sides, axis=2).round(12)
        sharpest = lengths.argmin(axis=1)
        corners = basis.triangles[np.arange(count)[:, None], (sharpest[:, None] + [0, 1, 2]) % 3]
        extents = np.array([lengths.max(), lengths.min(axis=1).max()])
        orders = np.maximum(np.ceil(extents / (_GAPS_APART * max(self.gap, LEAST_GAP))), [6, 2])
        # Gauss's rules on a square, with one of its sides collapsed into the sharpest corner (Duffy).
        out, of_out = special.roots_sh_jacobi(int(orders[0]), 2, 2)
        across, of_across = special.roots_sh_legendre(int(orders[1]))
        places = np.array([[1 - u, u * (1 - v), u * v] for u in out for v in across])
        return Quadrature(
            places @ corners, 2 * basis.areas[:count, None] * np.outer(of_out, of_across).ravel()
        )


class ShortRangeTail:
    """Between two meshes. Only the rows of one mirror image are kept, for each radius in turn."""

    static_mix = np.eye(_RADII)[0]

    def __init__(self, integrals: sparse.sparray, copies: int) -> None:
        self.integrals, self.copies = sparse.csr_array(integrals), copies
        self.rows, self.columns = integrals.shape[0] // _RADII, integrals.shape[1] // copies

    @staticmethod
    def between_triangles(test: RWGBasis, source: RWGBasis, start: float) -> "ShortRangeTail":
        """The mean of the two ways in which the outer integral can be taken."""
        forward = ShortRangeTail.one_way(Quadrature.on_triangles(test), source, start)
        if test is not source:
            backward = ShortRangeTail.one_way(Quadrature.on_triangles(source), test, start)
        transposed = (forward if test is source else backward).transposed()
        return ShortRangeTail((forward.integrals + transposed.integrals) / 2, test.copies)

    @staticmethod
    def one_way(outer: Quadrature, source: RWGBasis, start: float) -> "ShortRangeTail":
        """∫ K dS over a triangle is its whole integral if that holds the point, less what its sides sweep."""
        radii, count = radii_for(start), len(outer.points)
        rows, edges, sums = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
        for pairs in pairs_in_range(outer.points, source, radii):
            swept = _swept_integral(pairs.height, pairs.start, pairs.stop)
            sums.append(np.einsum("pq,qp->p", outer.weights[pairs.element], swept))
            rows.append(pairs.radius * count + pairs.element)
            edges.append(pairs.edge)
        shape = _RADII * count, len(source.edges)
        of_edges = sparse.csr_array((np.hstack(sums), (np.hstack(rows), np.hstack(edges))), shape)
        inside = sparse.vstack([_OUTSIDE(0) * _overlaps(outer, source)] * _RADII, "csr")
        integrals = inside - of_edges @ (source.incidence / (2 * np.pi))
        integrals.data *= np.repeat(np.repeat(radii, count), np.diff(integrals.indptr))
        return ShortRangeTail(integrals, source.copies)

    def transposed(self) -> "ShortRangeTail":
        entries = self.integrals.tocoo()
        radius, row = np.divmod(entries.row, self.rows)
        image, column = np.divmod(entries.col, self.columns)
        places = radius * self.columns + column, image * self.rows + row
        shape = _RADII * self.columns, self.copies * self.rows
        return ShortRangeTail(sparse.csr_array((entries.data, places), shape), self.copies)

    @staticmethod
    def kernels(start: float, wavenumber: np.ndarray) -> np.ndarray:
        nodes, weights = special.roots_sh_legendre(64)
        x = wavenumber[:, None] * radii_for(start)
        spectra = 1 / np.maximum(x, 100)
        spectra[x < 100] = special.j0(x[x < 100, None] * nodes) @ (weights * _TAPER(nodes))
        return radii_for(start) * spectra

    def potentials(self, mixes: np.ndarray, sources: np.ndarray, tested: np.ndarray) -> np.ndarray:
        by_image = sources.reshape(self.copies, self.columns, sources.shape[1])

        def on_image(image: int) -> np.ndarray:
            # What an image sees is what the original sees of the sources' image.
            reflected = by_image[np.arange(self.copies) ^ image].reshape(sources.shape)
            by_radius = (self.integrals @ reflected).reshape(_RADII, -1)
            return (mixes.T @ by_radius).reshape(mixes.shape[1], self.rows, -1)

        return np.concatenate(in_parallel(on_image, tested[:: self.rows] // self.rows), axis=1)

    def static(self, elements: sparse.csr_array) -> np.ndarray:
        potentials = (self.integrals[: self.rows] @ elements).toarray()
        return self.copies * elements[: self.rows].T @ potentials


def radii_for(start: float) -> np.ndarray:
    """Those whose kernels can be mixed into any smooth one beyond the wavenumber `start`."""
    return 14 / start * 0.5 ** np.arange(_RADII)


class Pairs(NamedTuple):
    """Elements and edges that come within some radius. Lengths are in units of that radius."""

    radius: Int[np.ndarray, " pair"]
    element: Int[np.ndarray, " pair"]
    edge: Int[np.ndarray, " pair"]
    height: Float[np.ndarray, "point pair"]  # Of the edge's line from each point.
    start: Float[np.ndarray, "point pair"]  # Along that line, from the foot of the height.
    stop: Float[np.ndarray, "point pair"]


def pairs_in_range(points: np.ndarray, source: RWGBasis, radii: np.ndarray) -> Iterator[Pairs]:
    """A few at a time, so that their arrays stay in the cache."""
    points = _in_cell(points, source)
    centres = points.mean(axis=1)
    extents = np.linalg.norm(points - centres[:, None], axis=-1).max(axis=1)
    edges, originals = periodic.tiled(source.edges, source.lattice, radii[0] + extents.max())
    lengths = np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)
    (ux, uy), (x0, y0) = ((edges[:, 1] - edges[:, 0]) / lengths[:, None]).T, edges[:, 0].T
    near = spatial.KDTree(centres).sparse_distance_matrix(
        spatial.KDTree(edges.mean(axis=1)),
        radii[0] + extents.max() + lengths.max() / 2,
        output_type="ndarray",
    )
    near = near[near["v"] < radii[0] + extents[near["i"]] + lengths[near["j"]] / 2]
    x, y = np.ascontiguousarray(points.T)
    at_once = 1 + _POINTS_AT_ONCE // len(x)
    for first in range(0, len(near), at_once):
        element, edge = (near[key][first : first + at_once].copy() for key in "ij")
        dx, dy = x0[edge] - x.take(element, axis=1), y0[edge] - y.take(element, axis=1)
        height, start = dx * uy[edge] - dy * ux[edge], dx * ux[edge] + dy * uy[edge]
        stop = start + lengths[edge]
        nearest = (height**2 + np.maximum(np.maximum(start, -stop), 0) ** 2).min(axis=0)
        radius, pair = np.nonzero(nearest < radii[:, None] ** 2)
        place = (values.take(pair, axis=1) / radii[radius] for values in (height, start, stop))
        yield Pairs(radius, element[pair], originals[edge[pair]], *place)


def _in_cell(points: Float[np.ndarray, "element point 2"], source: RWGBasis) -> np.ndarray:
    # The nudge keeps every point off the other mesh's edges.
    offsets = periodic.cell_offset(points.mean(axis=1, keepdims=True), source.lattice)
    return points - offsets + [3.1e-10, 1.3e-10]


def _overlaps(outer: Quadrature, source: RWGBasis) -> sparse.csr_array:
    """(element, triangle): the weight of the element's points that lie in the triangle."""
    count, each = outer.weights.shape
    shape = count, len(source.triangles)
    if np.array_equal(outer.points, Quadrature.on_triangles(source).points):
        return sparse.diags_array(outer.weights.sum(axis=1), shape=shape, format="csr")
    points = _in_cell(outer.points, source).reshape(-1, 2)
    places = shapely.points(points - periodic.cell_offset(points, source.lattice))
    copies, originals = periodic.tiled(source.triangles, source.lattice, 0.01)
    copy, point = shapely.STRtree(places).query(shapely.polygons(copies), "contains")
    return sparse.csr_array((outer.weights.ravel()[point], (point // each, originals[copy])), shape)


def _swept_integral(height: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """∫ outside(R) dθ along a line at a signed `height`, as far as it lies within R = 1.

    There dθ = h dl / R², with R² = h² + l². For a length L whose ends are R₁ + R₂ = s from the point,
    ∫ dθ = 2 atan(2hL / (s² - L²)) and ∫ dl / R = ln((s + L) / (s - L)). The other powers are even.
    """
    squared = height * height
    chord = np.sqrt(np.maximum(1 - squared, 0))
    ends = np.empty((2, *height.shape))
    np.maximum(start, -chord, out=ends[0])
    np.maximum(np.minimum(stop, chord), ends[0], out=ends[1])
    distances = ends * ends + squared
    length, around = ends[1] - ends[0], np.sqrt(distances).sum(axis=0)
    more, less = around + length + 1e-40, np.maximum(around - length, 1e-40)
    along = _even_powers(_OUTSIDE.coef[2::2], squared, ends, distances)
    along += _OUTSIDE.coef[1] * np.log(more / less)
    return 2 * _OUTSIDE.coef[0] * np.arctan(2 * height * length / (more * less)) + height * along


def _even_powers(
    coefficients: np.ndarray, squared: np.ndarray, ends: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """∫ Σ cₙ R²ⁿ dl between the ends, at which R² is `distances`.

    The recurrence (2n + 1) ∫ R²ⁿ dl = l R²ⁿ + 2n h² ∫ R²ⁿ⁻² dl is summed by Horner's rule.
    """
    term = np.full_like(squared, coefficients[-1] / (2 * len(coefficients) - 1))
    total = np.stack([term, term])
    for n, coefficient in reversed(list(enumerate(coefficients[:-1]))):
        term *= squared
        term *= (2 * n + 2) / (2 * n + 1)
        term += coefficient / (2 * n + 1)
        total *= distances
        total += term
    total *= ends
    return np.asarray(total[1] - total[0])
