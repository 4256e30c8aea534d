"""Rao-Wilton-Glisson currents: a unit flux across each side that two triangles share."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import sparse

from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.meshing import periodic
from jaxmeta.structure.meshing.mesh import Mesh

_ENTRIES_AT_ONCE = 2**15
diagonal = sparse.diags_array


class EdgeIntegrals(NamedTuple):
    """∫ exp(jG·r) along each edge is phase · sinc, and with a linear weight it is j phase · moment."""

    harmonics: slice
    wavevectors: Float[np.ndarray, "2 harmonic"]
    phase: Complex[np.ndarray, "edge harmonic"]  # In the middle.
    sinc: Float[np.ndarray, "edge harmonic"]
    moment: Float[np.ndarray, "edge harmonic"]  # Minus the derivative of sinc.
    argument: Float[np.ndarray, "edge harmonic"]


class RWGBasis:
    """A *side* belongs to one triangle, and an *edge* is one side or two that coincide."""

    def __init__(self, mesh: Mesh, lattice: Lattice) -> None:
        self.mesh, self.lattice, self.copies = mesh, lattice, 2 ** len(mesh.mirrors)
        labels = periodic.identify(periodic.sides(mesh.triangles).mean(axis=1), lattice)
        _, self._first_side, sharing = np.unique(labels, return_index=True, return_counts=True)
        sides = np.arange(len(labels))
        sign = np.where(self._first_side[labels] == sides, 1.0, -1.0)
        self.size = int((sharing == 2).sum())
        self._side_to_edge = sparse.csr_array((sign, (sides, labels)))
        self.outflow = self._side_to_edge[:, np.flatnonzero(sharing == 2)]  # (side, function).
        self._sum_sides = sparse.csr_array((np.ones(len(labels)), (sides // 3, sides)))
        self.incidence = sparse.csr_array((self._sum_sides @ self._side_to_edge).T)
        self._place(mesh.triangles)

    def moved(self, triangles: np.ndarray) -> "RWGBasis":
        """The same fluxes, on a mesh whose nodes have moved."""
        twin = copy.copy(self)
        for remembered in ("elements", "at_midpoints", "_jumps", "_along_sides"):
            vars(twin).pop(remembered, None)
        RWGBasis._place(twin, triangles)
        return twin

    def _place(self, triangles: np.ndarray) -> None:
        self.triangles, self.areas = triangles, periodic.areas(triangles)
        self.edges = periodic.sides(triangles)[self._first_side]
        # A side's own current is (r - opposite corner) / 2A, and leaves through that side.
        mean = (triangles.mean(axis=1, keepdims=True) - triangles).reshape(-1, 2)
        twice_area = np.repeat(2 * self.areas, 3)
        self.on_triangles = tuple(
            self._sum_sides @ _rows_scaled(values / twice_area, self.outflow)
            for values in (mean[:, 0], mean[:, 1], 2.0)
        )

    @cached_property
    def elements(self) -> tuple[sparse.csr_array, ...]:
        """The means on each triangle. The curl is a density along each side, listed image by image."""
        sides = np.arange(3 * len(self.triangles) // self.copies)
        for axis in self.mesh.mirrors:
            sides = np.append(sides, self._side_images(axis)[sides])
        lengths = np.linalg.norm(self._side_vectors, axis=1)
        return (*self.on_triangles, _rows_scaled(-1 / lengths, self._along_sides)[sides])

    def spectrum(self, orders: np.ndarray, coefficients: Any) -> np.ndarray:
        """From the divergence and the curl, both of which reduce to integrals along edges."""
        *level_jumps, slope_jump = self.jumps(coefficients)
        spectrum = np.empty((2, len(orders), coefficients.shape[1]), complex)
        for harmonics, (kx, ky), phase, sinc, moment, _ in self.edge_integrals(orders):
            flat, sloped = ((phase * part).view(float) for part in (sinc, moment))
            out_x, out_y, mean = ((jump @ flat).view(complex) for jump in level_jumps)
            squared = np.maximum(kx**2 + ky**2, 1e-30)
            along = (out_x * kx + out_y * ky) / squared**2
            across = ((slope_jump @ sloped).view(complex) - 1j * mean) / squared
            spectrum[:, harmonics] = (along * kx - across * ky).T, (along * ky + across * kx).T
        for axis in (0, 1):
            total = self.areas @ self.on_triangles[axis] @ coefficients
            spectrum[axis, ~orders.any(axis=1)] = total
        return spectrum / np.sqrt(self.lattice.area)

    def jumps(self, coefficients: Any) -> list[Float[np.ndarray, "p edge"]]:
        """Across each edge: in charge times the outward x and y, and in J along it and its change."""
        return [coefficients.T @ jump for jump in self._jumps]

    def edge_integrals(self, orders: np.ndarray) -> Iterator[EdgeIntegrals]:
        half = (self.edges[:, 1] - self.edges[:, 0]) / 2
        middles, halves = (
            _Phases(self.lattice, v, orders) for v in (self.edges.mean(axis=1), half)
        )
        wavevectors, step = (orders @ self.lattice.reciprocal).T, 8 + _ENTRIES_AT_ONCE // len(half)
        for start in range(0, len(orders), step):
            chosen = slice(start, start + step)
            x, turned = half @ wavevectors[:, chosen], halves[chosen]
            small = np.abs(x) < 1e-2
            inverse = 1 / np.where(small, 1, x)
            sinc, tiny = turned.imag * inverse, x[small]
            moment = (sinc - turned.real) * inverse
            sinc[small], moment[small] = 1 - tiny**2 / 6 + tiny**4 / 120, tiny / 3 - tiny**3 / 30
            yield EdgeIntegrals(chosen, wavevectors[:, chosen], middles[chosen], sinc, moment, x)

    @cached_property
    def at_midpoints(self) -> list[sparse.csr_array]:
        """Jx and Jy in the middle of each side, which integrate a product exactly."""
        centres = np.repeat(self.triangles.mean(axis=1), 3, axis=0)
        lever = periodic.sides(self.triangles).mean(axis=1) - centres
        owners = np.arange(len(lever)) // 3
        *means, divergence = (values[owners] for values in self.on_triangles)
        pairs = zip(means, lever.T, strict=True)
        return [mean + _rows_scaled(arm / 2, divergence) for mean, arm in pairs]

    def overlap(self, shares: Any = 1.0) -> sparse.csr_array:
        """∫ J_p · J_q dS over a share of each triangle, which a sheet impedance multiplies."""
        weights = np.repeat(self.areas * shares / 3, 3)
        return sum(values.T @ _rows_scaled(weights, values) for values in self.at_midpoints)

    def loops(self) -> sparse.csr_array:
        """(function, node): a unit current around each node that lies on no edge and on no thick metal."""
        nodes = periodic.identify(self.triangles.reshape(-1, 2), self.lattice).reshape(-1, 3)
        start, stop = nodes[:, [1, 2, 0]].ravel(), nodes[:, [2, 0, 1]].ravel()
        is_edge = (np.diff(self.outflow.indptr) == 0) | np.repeat(self.mesh.is_metal, 3)
        inner = np.setdiff1d(nodes, start[is_edge])
        each = sparse.eye_array(nodes.max() + 1, format="csr")[:, inner]
        return sparse.csr_array(self.outflow.T @ (each[stop] - each[start]) / 2)

    def images(self, axis: int) -> np.ndarray:
        """For each triangle, its mirror image."""
        count, bit = len(self.triangles) // self.copies, self.mesh.mirrors.index(axis)
        copy_number, index = np.divmod(np.arange(len(self.triangles)), count)
        return (copy_number ^ (1 << bit)) * count + index

    def mirror(self, axis: int) -> sparse.csr_array:
        return self.outflow.T @ self.outflow[self._side_images(axis)] / 2

    def picture(self) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
        return self.triangles, self.on_triangles[0], self.on_triangles[1]

    def _side_images(self, axis: int) -> np.ndarray:
        return (3 * self.images(axis)[:, None] + [0, 2, 1]).ravel()

    @property
    def _side_vectors(self) -> np.ndarray:
        return np.diff(periodic.sides(self.triangles), axis=1)[:, 0]

    @cached_property
    def _along_sides(self) -> sparse.csr_array:
        """J · (side vector) in the middle of each side."""
        return sum(map(_rows_scaled, self._side_vectors.T, self.at_midpoints))

    @cached_property
    def _jumps(self) -> list[sparse.csc_array]:
        charge = self.incidence @ self.on_triangles[2]
        outward = -periodic.left_of(self.edges[:, 1] - self.edges[:, 0])
        divergence = self.on_triangles[2][np.arange(3 * len(self.triangles)) // 3]
        change = _rows_scaled((self._side_vectors**2).sum(axis=1) / 4, divergence)
        tangential = abs(self._side_to_edge).T @ self._along_sides, self._side_to_edge.T @ change
        return [jump.T for jump in (*(_rows_scaled(v, charge) for v in outward.T), *tangential)]


def _rows_scaled(factors: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape, copy=True)


class _Phases:
    """exp(jG·r) as (point, harmonic). It is a product of two short tables, one for each order."""

    def __init__(self, lattice: Lattice, points: np.ndarray, orders: np.ndarray) -> None:
        self.index = orders - orders.min(axis=0)
        self.tables = [
            np.exp(2j * np.pi * fraction[:, None] * np.arange(order.min(), order.max() + 1))
            for fraction, order in zip(lattice.fractions(points).T, orders.T, strict=True)
        ]

    def __getitem__(self, harmonics: slice) -> np.ndarray:
        m, n = self.index[harmonics].T
        return self.tables[0].take(m, axis=1) * self.tables[1].take(n, axis=1)
