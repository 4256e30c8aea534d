"""Rao-Wilton-Glisson currents: a unit flux across each side that two triangles share."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import sparse

from jaxmeta.galerkin.currents.short_range import ShortRangeTail
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.meshing import periodic
from jaxmeta.structure.meshing.mesh import Mesh

_HARMONICS_AT_ONCE = 32
diagonal = sparse.diags_array


class EdgeIntegrals(NamedTuple):
    """Along each edge, for some harmonics."""

    chunk: slice
    wavevectors: Float[np.ndarray, "2 harmonic"]
    phase: Complex[np.ndarray, "edge harmonic"]  # In the middle.
    sinc: Float[np.ndarray, "edge harmonic"]
    moment: Float[np.ndarray, "edge harmonic"]  # Minus the slope of sinc.
    argument: Float[np.ndarray, "edge harmonic"]


class TriangleBasis:
    def __init__(self, mesh: Mesh, lattice: Lattice, with_curl: bool) -> None:
        self.mesh, self.lattice, self.with_curl = mesh, lattice, with_curl
        labels = periodic.identify(periodic.sides(mesh.triangles).mean(axis=1), lattice)
        _, self._first, sharing = np.unique(labels, return_index=True, return_counts=True)
        every = np.arange(len(labels))
        sign = np.where(self._first[labels] == every, 1.0, -1.0)
        self.size = int((sharing == 2).sum())
        self._side_to_edge = sparse.csr_array((sign, (every, labels)))
        self.outflow = self._side_to_edge[:, np.flatnonzero(sharing == 2)]
        self._sum_sides = sparse.csr_array((np.ones(len(labels)), (every // 3, every)))
        self.incidence = (self._sum_sides @ self._side_to_edge).T
        self._place(mesh.triangles)

    def moved(self, triangles: np.ndarray) -> "TriangleBasis":
        """The same fluxes, on a mesh whose nodes have moved."""
        twin = copy.copy(self)
        for remembered in ("elements", "_jumps"):
            vars(twin).pop(remembered, None)
        TriangleBasis._place(twin, triangles)
        return twin

    def _place(self, triangles: np.ndarray) -> None:
        self.triangles, self.areas = triangles, periodic.areas(triangles)
        self.edges = periodic.sides(triangles)[self._first]
        # A side's own current is (r - opposite corner) / 2A, and leaves through that side.
        mean = (triangles.mean(axis=1, keepdims=True) - triangles).reshape(-1, 2)
        twice_area = np.repeat(2 * self.areas, 3)
        self.on_triangles = tuple(
            self._sum_sides @ diagonal(values / twice_area) @ self.outflow
            for values in (mean[:, 0], mean[:, 1], 2.0)
        )

    @cached_property
    def elements(self) -> tuple[sparse.csr_array, ...]:
        """One for each triangle. The curl lies along the edges, which then are elements too."""
        if not self.with_curl:
            return self.on_triangles
        lengths = np.linalg.norm(self.edges[:, 1] - self.edges[:, 0], axis=1)
        curl = diagonal(-1 / lengths) @ self._tangential_jumps()[0].T
        padded = [sparse.vstack([part, 0 * curl], format="csr") for part in self.on_triangles]
        return (*padded, sparse.vstack([0 * self.on_triangles[0], curl], format="csr"))

    def spectrum(self, orders: np.ndarray, combinations: Any) -> np.ndarray:
        """From the divergence and the curl, both of which reduce to integrals along edges."""
        *level_jumps, slope_jump = self.jumps(combinations)
        spectrum = np.empty((2, len(orders), combinations.shape[1]), complex)
        for chunk, (kx, ky), phase, sinc, moment, _ in self.edge_integrals(orders):
            flat, sloped = ((phase * part).view(float) for part in (sinc, moment))
            out_x, out_y, mean = ((jump @ flat).view(complex) for jump in level_jumps)
            squared = np.maximum(kx**2 + ky**2, 1e-30)
            along = (out_x * kx + out_y * ky) / squared**2
            across = ((slope_jump @ sloped).view(complex) - 1j * mean) / squared
            spectrum[:, chunk] = (along * kx - across * ky).T, (along * ky + across * kx).T
        for axis in (0, 1):
            spectrum[axis, ~orders.any(axis=1)] = (
                self.areas @ self.on_triangles[axis] @ combinations
            )
        return spectrum / np.sqrt(self.lattice.area)

    def jumps(self, combinations: Any) -> list[Float[np.ndarray, "p edge"]]:
        """The jump in charge times the outward x and y, and then the two tangential jumps."""
        return [combinations.T @ jump for jump in self._jumps]

    def edge_integrals(self, orders: np.ndarray) -> Iterator[EdgeIntegrals]:
        half = (self.edges[:, 1] - self.edges[:, 0]) / 2
        middles, halves = (
            _Phases(self.lattice, v, orders) for v in (self.edges.mean(axis=1), half)
        )
        wavevectors = (orders @ self.lattice.reciprocal).T
        for start in range(0, len(orders), _HARMONICS_AT_ONCE):
            chunk = slice(start, start + _HARMONICS_AT_ONCE)
            x, turned = half @ wavevectors[:, chunk], halves[chunk]
            small = np.abs(x) < 1e-2
            inverse = 1 / np.where(small, 1, x)
            sinc, tiny = turned.imag * inverse, x[small]
            moment = (sinc - turned.real) * inverse
            sinc[small], moment[small] = 1 - tiny**2 / 6 + tiny**4 / 120, tiny / 3 - tiny**3 / 30
            yield EdgeIntegrals(chunk, wavevectors[:, chunk], middles[chunk], sinc, moment, x)

    @cached_property
    def _jumps(self) -> list[sparse.csr_array]:
        charge = (self.incidence @ self.on_triangles[2]).T
        outward = -periodic.left_of(self.edges[:, 1] - self.edges[:, 0])
        return [*(charge @ diagonal(part) for part in outward.T), *self._tangential_jumps()]

    def _tangential_jumps(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The jump in (J · edge vector) at each edge's middle, and its change out to the end."""
        sides = periodic.sides(self.triangles)
        side_vectors = sides[:, 1] - sides[:, 0]
        jx, jy = self.at_midpoints()
        middle = diagonal(side_vectors[:, 0]) @ jx + diagonal(side_vectors[:, 1]) @ jy
        slope = (
            diagonal((side_vectors * side_vectors).sum(axis=1) / 4)
            @ self._sum_sides.T
            @ self.on_triangles[2]
        )
        return (middle.T @ abs(self._side_to_edge)).tocsr(), (slope.T @ self._side_to_edge).tocsr()

    def at_midpoints(self) -> list[sparse.csr_array]:
        """Jx and Jy in the middle of each triangle's sides, which integrate a product exactly."""
        centres = np.repeat(self.triangles.mean(axis=1), 3, axis=0)
        lever = periodic.sides(self.triangles).mean(axis=1) - centres
        *means, divergence = (self._sum_sides.T @ values for values in self.on_triangles)
        return [
            mean + diagonal(arm / 2) @ divergence for mean, arm in zip(means, lever.T, strict=True)
        ]

    def overlap(self, shares: Any = 1.0) -> sparse.csr_array:
        """∫ J_p · J_q dS over a share of each triangle, which a sheet impedance multiplies."""
        weights = diagonal(np.repeat(self.areas * shares / 3, 3))
        return sum(values.T @ weights @ values for values in self.at_midpoints())

    def loops(self) -> sparse.csr_array:
        """(function, node): a unit current around each node that lies on no edge and on no thick metal."""
        nodes = periodic.identify(self.triangles.reshape(-1, 2), self.lattice).reshape(-1, 3)
        start, stop = nodes[:, [1, 2, 0]].ravel(), nodes[:, [2, 0, 1]].ravel()
        is_edge = (np.diff(self.outflow.indptr) == 0) | np.repeat(self.mesh.is_metal, 3)
        each = sparse.eye_array(nodes.max() + 1, format="csr")[
            :, np.setdiff1d(nodes, start[is_edge])
        ]
        return sparse.csr_array(self.outflow.T @ (each[stop] - each[start]) / 2)

    def tail(self, other: "TriangleBasis", start: float) -> ShortRangeTail:
        return ShortRangeTail(self, other, start)

    def images(self, axis: int) -> np.ndarray:
        """For each triangle, its mirror image."""
        count, bit = len(self.triangles) >> len(self.mesh.mirrors), self.mesh.mirrors.index(axis)
        copy_number, index = np.divmod(np.arange(len(self.triangles)), count)
        return (copy_number ^ (1 << bit)) * count + index

    def element_images(self, axis: int) -> np.ndarray:
        """The same for each triangle, and then for each edge if those are elements."""
        edges = self._side_to_edge.indices[self._side_images(axis)[self._first]]
        return np.concatenate([self.images(axis), *[len(self.triangles) + edges] * self.with_curl])

    @cached_property
    def originals(self) -> tuple[np.ndarray, np.ndarray]:
        """The elements of which all others are mirror images, and how many each stands for."""
        first = np.arange(len(self.triangles) + self.with_curl * len(self.edges))
        for axis in self.mesh.mirrors:
            first = np.minimum(first, first[self.element_images(axis)])
        return np.unique(first, return_counts=True)

    def mirror(self, axis: int) -> sparse.csr_array:
        return self.outflow.T @ self.outflow[self._side_images(axis)] / 2

    def _side_images(self, axis: int) -> np.ndarray:
        return (3 * self.images(axis)[:, None] + [0, 2, 1]).ravel()

    def picture(self) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
        return self.triangles, self.on_triangles[0], self.on_triangles[1]


class _Phases:
    """exp(jk·r) as (point, harmonic). It is a product of two short tables, one for each order."""

    def __init__(self, lattice: Lattice, points: np.ndarray, orders: np.ndarray) -> None:
        self.index = orders - orders.min(axis=0)
        self.tables = [
            np.exp(2j * np.pi * fraction[:, None] * np.arange(own.min(), own.max() + 1))
            for fraction, own in zip(lattice.fractions(points).T, orders.T, strict=True)
        ]

    def __getitem__(self, chunk: slice) -> np.ndarray:
        m, n = self.index[chunk].T
        return self.tables[0].take(m, axis=1) * self.tables[1].take(n, axis=1)
